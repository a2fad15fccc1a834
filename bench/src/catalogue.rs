//! The experiments, as data.

mod outside;
mod programs;
mod published;
mod real_disk;
mod threads;
mod x11;

use redline_probe::Operation;

pub use self::published::PUBLISHED;
use crate::experiment::{Experiment, LinuxPolicy, System, Target};
use crate::workloads::load::{GREEDY, Load};
use crate::workloads::playing::{Player, Playing};
use crate::workloads::{cpu, disk, helpers, memory, monitor, mplayer, speed};

const REDLINE: System = System::Redline;
const UNIKERNEL: System = System::Unikernel;
const CONTROL: System = System::Without("all");
const LINUX: System = System::Linux(LinuxPolicy::None);
const FIFO: System = System::Linux(LinuxPolicy::Fifo);
const TUNED: System = System::Linux(LinuxPolicy::Tuned);
const BOTH_MODES: &[System] = &[REDLINE, CONTROL, UNIKERNEL];
const EVERY_SYSTEM: &[System] = &[
    REDLINE,
    CONTROL,
    System::NicedControl,
    LINUX,
    System::Linux(LinuxPolicy::Nice),
    FIFO,
    System::Linux(LinuxPolicy::Deadline),
    UNIKERNEL,
];

const fn bounds(least: Option<f64>, most: Option<f64>, against: Option<System>) -> Option<Target> {
    Some(Target {
        least,
        most,
        against,
    })
}

const fn at_least(least: f64) -> Option<Target> {
    bounds(Some(least), None, None)
}

const fn at_most(most: f64) -> Option<Target> {
    bounds(None, Some(most), None)
}

const fn beside(loads: &'static [Load], seconds: f64) -> Playing {
    Playing {
        player: Player::Looping,
        loads,
        seconds,
    }
}

const fn memory_bombs(reservation: Option<(u32, u32)>) -> Load {
    Load::Memory {
        tasks: 4,
        mib: 300,
        reservation,
    }
}

const fn readers(tasks: u32) -> Load {
    Load::Readers {
        tasks,
        mib: 100,
        chunk_mib: 20,
    }
}

const WRITERS: Load = Load::Writers { tasks: 2, mib: 200 };
const RINGS: &[u32] = &[2, 8, 32, 96];
const CROWDS: &[u32] = &[20, 200, 2000];

const FIGURE_5: Experiment = Experiment {
    name: "forks-50",
    title: "Figure 5(a): a fork bomb of 50",
    method: "The player runs at 5:30 while 50 best-effort tasks spin for 30 s.",
    paper: Some(
        "On Linux 2.6.22 the frame rate fell nearly to zero, even at nice -20. Redline's held.",
    ),
    workload: &beside(&[Load::spinners(50, None)], 30.0),
    systems: EVERY_SYSTEM,
    target: at_least(99.5),
    rounds: 1,
    quick: true,
};

/// What most experiments have in common.
const COMPARED: Experiment = Experiment {
    paper: None,
    systems: BOTH_MODES,
    ..FIGURE_5
};

const FIGURE_1: Experiment = Experiment {
    name: "make",
    title: "Figure 1: mplayer beside make -j32",
    method: "The host's mplayer plays H.264 at 5:30, in a window if there is a display, while \
             make runs 32 of the host's gcc at a time for 20 s. On Linux it draws nothing.",
    paper: Some("On Linux the video was unwatchable. Redline played it smoothly."),
    workload: &mplayer::BesideMake {
        seconds: 20.0,
        drops_frames: false,
        from_shell: false,
    },
    systems: &[
        REDLINE,
        CONTROL,
        System::NicedControl,
        LINUX,
        TUNED,
        UNIKERNEL,
    ],
    target: at_least(99.0),
    ..COMPARED
};

const FIGURE_4A: Experiment = Experiment {
    name: "switch",
    title: "Figure 4(a): context switches",
    method: "A byte goes around a ring of 2 to 96 best-effort processes, through pipes. A hop is \
             a write, a switch and a read.",
    paper: Some("From 2 to 96 processes, a switch took about as long on Redline as on Linux."),
    workload: &cpu::Switches {
        rings: RINGS,
        interactive: false,
    },
    systems: &[REDLINE, CONTROL, LINUX, UNIKERNEL],
    target: None,
    ..COMPARED
};

const FIGURE_4B: Experiment = Experiment {
    name: "crowd",
    title: "Figure 4(b): the work of many spinners",
    method: "20, 200 and 2,000 best-effort tasks spin, the last for 20 s, and count their rounds. \
             One task does so before and after.",
    paper: Some("Redline added at most 0.54% to the running time."),
    workload: &cpu::Crowds {
        sizes: CROWDS,
        interactive: false,
    },
    target: at_least(95.0),
    ..FIGURE_4A
};

const WAKE_UP: Experiment = Experiment {
    name: "wake-up",
    title: "Waking among 2,000 spinners",
    method: "A task at 1:10 sleeps until every tenth millisecond for 8 s, and notes how late it runs.",
    workload: &cpu::WakeUps {
        spinners: 2000,
        seconds: 8.0,
        polls: false,
        fresh_mib: 0,
    },
    systems: EVERY_SYSTEM,
    target: None,
    ..COMPARED
};

const FIGURE_7: Experiment = Experiment {
    name: "memory",
    title: "Figure 7: memory bombs",
    method: "The player runs at 5:30 while four best-effort tasks fill 300 MiB each, and rewrite \
             it for 25 s. Swap is on the hdd model.",
    paper: Some("On Linux the film was unwatchable. Redline had one disruption, of under 3 s."),
    workload: &beside(&[memory_bombs(None)], 25.0),
    ..COMPARED
};

const SLEEPER: Experiment = Experiment {
    name: "memory-sleeper",
    title: "A protected working set",
    method: "A task at 5:100 fills 64 MiB, sleeps for half a minute beside the bombs of Figure 7, \
             and reads it back.",
    workload: &memory::Sleeper {
        protection_seconds: None,
        bomb: memory_bombs(None),
        seconds: 24.0,
    },
    target: at_most(0.0),
    quick: false,
    ..COMPARED
};

const DISK_RATE: Experiment = Experiment {
    name: "disk-rate-readers",
    title: "What classes cost bulk readers",
    method: "The readers of Figure 10, by themselves.",
    workload: &disk::Throughput {
        load: readers(9),
        seconds: 12.0,
    },
    target: bounds(Some(0.9), None, Some(CONTROL)),
    quick: false,
    ..COMPARED
};

/// Short measurements, in turns with the host.
const SPEED: Experiment = Experiment {
    systems: &[REDLINE, LINUX],
    rounds: 7,
    ..COMPARED
};

/// Measurements that hold their own yardstick.
const ALONE: Experiment = Experiment {
    systems: &[REDLINE],
    ..SPEED
};

pub static EXPERIMENTS: &[Experiment] = &[
    FIGURE_1,
    Experiment {
        name: "make-framedrop",
        method: "The same with a silent sound track and -framedrop, so that mplayer drops frames to catch \
                 up. Each 40 ms in which it shows a new picture counts.",
        workload: &mplayer::BesideMake {
            seconds: 20.0,
            drops_frames: true,
            from_shell: false,
        },
        systems: &[REDLINE, CONTROL, LINUX, TUNED, UNIKERNEL],
        quick: false,
        ..FIGURE_1
    },
    FIGURE_4A,
    Experiment {
        name: "switch-iact",
        title: "Figure 4(a): context switches, with reservations",
        method: "The same rings, with 1 ms reserved for each process, in 1.5 ms times their number.",
        workload: &cpu::Switches {
            rings: RINGS,
            interactive: true,
        },
        systems: BOTH_MODES,
        quick: false,
        ..FIGURE_4A
    },
    FIGURE_4B,
    Experiment {
        name: "crowd-iact",
        title: "Figure 4(b): the work of many spinners, with reservations",
        method: "The same crowds at 1:3, 1:30, 1:300 and 1:3000.",
        workload: &cpu::Crowds {
            sizes: CROWDS,
            interactive: true,
        },
        systems: BOTH_MODES,
        target: None,
        quick: false,
        ..FIGURE_4B
    },
    FIGURE_5,
    Experiment {
        name: "forks-50-iact",
        title: "Figure 5(a): an interactive fork bomb of 50",
        method: "The same, but each spinner inherits 10:100.",
        workload: &beside(&[Load::spinners(50, GREEDY)], 30.0),
        systems: BOTH_MODES,
        quick: false,
        ..FIGURE_5
    },
    Experiment {
        name: "forks-2000",
        title: "Figure 5(b): a fork bomb of 2,000",
        method: "The player runs at 5:30 while 2,000 best-effort tasks are forked, and then spin \
                 for 30 s.",
        workload: &beside(&[Load::spinners(2000, None)], 30.0),
        quick: false,
        ..FIGURE_5
    },
    Experiment {
        name: "forks-2000-iact",
        title: "Figure 5(b): an interactive fork bomb of 2,000",
        method: "The same, but each spinner inherits 10:100.",
        paper: Some("Redline's player fell to 20 frames a second for a moment."),
        workload: &beside(&[Load::spinners(2000, GREEDY)], 30.0),
        ..COMPARED
    },
    Experiment {
        name: "forks-at-once",
        title: "An interactive fork bomb that spins as it grows",
        method: "Each of 200 tasks inherits 10:100 and spins as soon as it is forked, for 20 s \
                 from the first fork.",
        workload: &beside(
            &[Load::Forks {
                tasks: 200,
                reservation: GREEDY,
                at_once: true,
            }],
            20.0,
        ),
        quick: false,
        ..COMPARED
    },
    Experiment {
        name: "forks-late-player",
        title: "Starting a player during an interactive fork bomb",
        method: "The player starts once 2,000 tasks that inherit 10:100 are spinning. The time that \
                 it takes to start counts as frames lost.",
        target: at_least(99.0),
        workload: &Playing {
            player: Player::Late,
            ..beside(&[Load::spinners(2000, GREEDY)], 15.0)
        },
        quick: false,
        ..COMPARED
    },
    x11::DRAGGING,
    x11::SOUND,
    x11::TYPING,
    x11::BROWSER,
    WAKE_UP,
    Experiment {
        name: "share",
        title: "What a reservation is worth",
        method: "A task at 10:100 spins among 50 best-effort spinners. It is due its 10%, and a \
                 51st of the rest.",
        workload: &cpu::Share {
            spinners: 50,
            seconds: 10.0,
        },
        target: bounds(Some(11.3), Some(12.3), None),
        quick: false,
        ..COMPARED
    },
    FIGURE_7,
    Experiment {
        name: "memory-iact",
        title: "Figures 7 and 8: interactive memory bombs, and the reserve",
        method: "The same, but each task inherits 10:100.",
        paper: Some(
            "Redline had one disruption, of under 3 s. Without the reserve it was unresponsive \
             for about 10 s in one run, and for over a minute in another.",
        ),
        workload: &beside(&[memory_bombs(GREEDY)], 25.0),
        systems: &[REDLINE, CONTROL, System::Without("reserve"), UNIKERNEL],
        ..FIGURE_7
    },
    Experiment {
        name: "memory-newcomer",
        title: "Figure 9: winning a working set",
        method: "In 768 MiB, a task at 10:100 starts to rewrite 500 MiB beside a best-effort one \
                 that does the same. The least time is what the hdd model needs to write the excess.",
        paper: Some(
            "On Linux the newcomer never got its working set, even at nice -20. On Redline it got \
             it quickly.",
        ),
        workload: &memory::Newcomer {
            memory_mib: 768,
            bomb_mib: 500,
            seconds: 10.0,
        },
        systems: &[REDLINE, CONTROL, System::Without("speed-bump")],
        target: at_most(1.5),
        ..COMPARED
    },
    SLEEPER,
    Experiment {
        name: "memory-sleeper-expired",
        title: "A working set whose protection has run out",
        method: "The same, with π = 2 s.",
        workload: &memory::Sleeper {
            protection_seconds: Some(2),
            bomb: memory_bombs(None),
            seconds: 24.0,
        },
        target: at_least(1.0),
        ..SLEEPER
    },
    Experiment {
        name: "disk-player",
        title: "Figure 10: nine bulk readers",
        method: "The player gets every frame from the hdd model, while nine tasks each read 100 MiB \
                 over and over for 20 s, 20 MiB at a time with O_DIRECT. None may be starved.",
        paper: Some("On Linux the frame rate was severely degraded and erratic. Redline's held."),
        workload: &Playing {
            player: Player::FromDisk,
            ..beside(&[readers(9)], 20.0)
        },
        ..COMPARED
    },
    Experiment {
        name: "disk-save",
        title: "§8.3: saving beside bulk writers",
        method: "An editor at 5:100 saves 30 KB with fsync about once a second, while two tasks \
                 each rewrite a file of 200 MiB on the hdd model.",
        paper: Some("A save took 28 s on Linux, and 2.5 s on Redline."),
        workload: &disk::Saves {
            is_real: false,
            load: WRITERS,
            seconds: 16.0,
        },
        target: at_most(250.0),
        ..COMPARED
    },
    DISK_RATE,
    Experiment {
        name: "disk-rate-writers",
        title: "What classes cost bulk writers",
        method: "The writers of §8.3, by themselves. Only bytes that reach the disk count.",
        workload: &disk::Throughput {
            load: WRITERS,
            seconds: 12.0,
        },
        ..DISK_RATE
    },
    Experiment {
        name: "disk-direct",
        title: "Direct reads",
        method: "One task reads 512 MiB over and over, 1 MiB at a time with O_DIRECT, with no disk \
                 model. The monitor reads its image through the host's cache, which O_DIRECT on \
                 the host does not use.",
        workload: &disk::DirectReads {
            mib: 512,
            seconds: 2.0,
        },
        target: bounds(Some(0.7), None, Some(LINUX)),
        rounds: 5,
        quick: false,
        ..SPEED
    },
    Experiment {
        name: "everything",
        title: "All bombs at once",
        method: "The player runs beside the memory bombs of Figure 7, and once those are at their \
                 full size, 50 spinners, two readers and two writers too.",
        workload: &beside(
            &[
                memory_bombs(None),
                Load::spinners(50, None),
                readers(2),
                WRITERS,
            ],
            25.0,
        ),
        target: at_least(99.0),
        quick: false,
        ..COMPARED
    },
    Experiment {
        name: "hoards",
        title: "A hostile task",
        method: "The player runs while a task gathers tens of thousands of polled descriptors, \
                 watches, timers, threads, shared pages, messages, locks and nested folders in \
                 turn, and makes the calls that deal with all of them.",
        workload: &beside(&[Load::Hoards(64_000)], 10.0),
        quick: false,
        ..COMPARED
    },
    threads::WAKE_UP_POLL,
    threads::WAKE_UP_FRESH,
    threads::THREADS_IDLE,
    threads::THREADS_LOADED,
    threads::HELPER,
    threads::HELPER_POLL,
    threads::HELPER_COMMAND,
    threads::HELPER_MAKE,
    threads::BUSY_HOST,
    real_disk::PLAYER,
    real_disk::SAVE,
    real_disk::EVERYTHING,
    outside::HOST_START,
    outside::HOST_READ,
    outside::HOST_READ_128K,
    outside::HOST_READ_8K,
    outside::HOST_PLAYER,
    outside::SERVER,
    outside::SERVER_FLOOD,
    outside::SERVER_CONNECTIONS,
    outside::STREAM_IN,
    outside::STREAM_OUT,
    programs::SERVER_RATE,
    programs::JOBS,
    programs::JOBS_UNIKERNEL,
    programs::TWO_COMPILERS,
    programs::TWO_COMPILERS_ON_HOST,
    programs::CALL,
    Experiment {
        name: "two-cpus",
        title: "Two vCPUs",
        method: "Two compute jobs run on one vCPU, and then on two.",
        workload: &cpu::TwoCpus,
        target: at_least(1.8),
        rounds: 3,
        ..ALONE
    },
    Experiment {
        name: "speed-compute",
        title: "Computing",
        method: "Integer arithmetic on a table of 16 KiB, with the monitor on the core that Linux gets.",
        workload: &speed::Compute,
        target: bounds(Some(0.97), None, Some(LINUX)),
        ..SPEED
    },
    Experiment {
        name: "speed-call",
        title: "A null system call",
        method: "getppid, against a kernel that only sends its task back.",
        workload: &speed::NullCall,
        target: at_most(1.25),
        ..ALONE
    },
    Experiment {
        name: "speed-clock",
        title: "Reading the clock",
        method: "clock_gettime of CLOCK_MONOTONIC.",
        workload: &speed::Cost(Operation::ReadClock),
        target: bounds(None, Some(2.0), Some(LINUX)),
        ..SPEED
    },
    Experiment {
        name: "speed-touch",
        title: "Touching fresh memory",
        method: "A byte is written to each page of 320 MiB, in order.",
        workload: &speed::Cost(Operation::Touch),
        target: bounds(None, Some(3.0), Some(LINUX)),
        ..SPEED
    },
    Experiment {
        name: "speed-wake-up",
        systems: &[REDLINE, FIFO, UNIKERNEL],
        target: bounds(None, Some(2.0), Some(FIFO)),
        rounds: 5,
        quick: false,
        ..WAKE_UP
    },
    Experiment {
        name: "speed-start",
        title: "Starting and ending",
        method: "redline-vmm -- busybox true, in turns with a process that makes a VM with memory, \
                 a vCPU, an interrupt controller and an ioeventfd, and exits.",
        workload: &monitor::StartUp,
        target: at_most(3.0),
        ..ALONE
    },
    Experiment {
        name: "speed-memory",
        title: "The monitor's memory",
        method: "Anonymous memory of the monitor, with no window and a sleeping guest.",
        workload: &monitor::Footprint,
        target: at_most(5.0),
        rounds: 1,
        ..ALONE
    },
    Experiment {
        name: "speed-idle",
        title: "An idle guest",
        method: "CPU time of all of the monitor's threads, while the guest sleeps for 10 s.",
        workload: &monitor::Idle,
        target: at_most(1.0),
        rounds: 1,
        ..ALONE
    },
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_published_ones_exist() {
        for name in PUBLISHED {
            assert!(EXPERIMENTS.iter().any(|it| it.name == *name), "{name}");
        }
    }

    #[test]
    fn each_has_a_name_of_its_own_and_the_systems_that_it_compares() {
        for (index, experiment) in EXPERIMENTS.iter().enumerate() {
            let Experiment { name, systems, .. } = experiment;
            assert!(EXPERIMENTS[..index].iter().all(|it| it.name != *name));
            assert!(
                [REDLINE, UNIKERNEL, System::Realtime].contains(&systems[0]),
                "{name}"
            );
            let against = experiment.target.and_then(|target| target.against);
            assert!(against.is_none_or(|it| systems.contains(&it)), "{name}");
        }
    }
}
