//! The experiments with programs that are more than one thread in `nanosleep` on a quiet guest.

use super::*;

pub const WAKE_UP_POLL: Experiment = Experiment {
    name: "wake-up-poll",
    title: "Waking an event loop",
    method: "A task at 1:10 waits in poll for a timerfd, every 10 ms for 8 s, among 2,000 spinners.",
    workload: &cpu::WakeUps {
        spinners: 2000,
        seconds: 8.0,
        polls: true,
        fresh_mib: 0,
    },
    systems: &[REDLINE, FIFO, UNIKERNEL],
    target: bounds(None, Some(1.5), Some(FIFO)),
    rounds: 3,
    quick: false,
    ..WAKE_UP
};

pub const WAKE_UP_FRESH: Experiment = Experiment {
    name: "wake-up-fresh",
    title: "Waking beside a task that grows",
    method: "A task at 1:10 sleeps until every tenth millisecond for 8 s, beside one spinner and a \
             task that touches 800 MiB of fresh memory in that time.",
    workload: &cpu::WakeUps {
        spinners: 1,
        seconds: 8.0,
        polls: false,
        fresh_mib: 800,
    },
    target: bounds(None, Some(2.0), Some(FIFO)),
    ..WAKE_UP_POLL
};

pub const THREADS_IDLE: Experiment = Experiment {
    name: "threads-idle",
    title: "Two threads",
    method: "On two CPUs, two threads each work for 24 ms of every 40, for 10 s. The line is 35:40.",
    workload: &cpu::Mixer {
        spinners: 0,
        line: (1, 35),
    },
    systems: &[REDLINE, CONTROL, LINUX, UNIKERNEL],
    target: at_least(99.0),
    quick: false,
    ..COMPARED
};

pub const THREADS_LOADED: Experiment = Experiment {
    name: "threads-loaded",
    method: "The same beside 16 spinners, with the line 2x32:40.",
    workload: &cpu::Mixer {
        spinners: 16,
        line: (2, 32),
    },
    systems: &[
        REDLINE,
        CONTROL,
        LINUX,
        System::Linux(LinuxPolicy::Nice),
        FIFO,
        UNIKERNEL,
    ],
    ..THREADS_IDLE
};

pub const HELPER: Experiment = Experiment {
    name: "helper-read",
    title: "Waiting for a helper",
    method: "Every 40 ms for 8 s, a client at 5:30 asks an unlisted helper for 3 ms of work over a Unix \
             socket, beside 50 spinners. Tuned Linux favours the helper too.",
    workload: &helpers::Helped { polls: false },
    systems: &[REDLINE, CONTROL, LINUX, FIFO, TUNED, UNIKERNEL],
    ..THREADS_IDLE
};

pub const HELPER_POLL: Experiment = Experiment {
    name: "helper-poll",
    method: "The same, but the client waits in poll.",
    workload: &helpers::Helped { polls: true },
    ..HELPER
};

pub const HELPER_COMMAND: Experiment = Experiment {
    name: "helper-command",
    title: "A command at a listed shell",
    method: "In 256 MiB, bash at 10:100 runs ls three times, beside four bombs of 100 MiB on the hdd model.",
    workload: &helpers::Commands,
    systems: BOTH_MODES,
    target: None,
    ..HELPER
};

pub const HELPER_MAKE: Experiment = Experiment {
    name: "helper-make",
    title: "make -j32 from a listed shell",
    method: "Figure 1, but a bash at 10:100 starts make and waits for it.",
    workload: &mplayer::BesideMake {
        seconds: 20.0,
        drops_frames: false,
        from_shell: true,
    },
    systems: &[REDLINE, UNIKERNEL],
    target: at_least(100.0),
    ..HELPER
};

pub const BUSY_HOST: Experiment = Experiment {
    name: "busy-host",
    title: "A busy host",
    method: "The player runs at 5:30 for 15 s beside 50 spinners, while 50 more run on the host.",
    workload: &Playing {
        player: Player::OnBusyHost(50),
        ..beside(&[Load::spinners(50, None)], 15.0)
    },
    systems: &[System::Realtime, REDLINE, LINUX, FIFO],
    target: at_least(99.5),
    ..HELPER
};
