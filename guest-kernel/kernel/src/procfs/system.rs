//! The files that describe the system as a whole.

use redline_machine::{clock, free_frames, heap_frames, table_frames, total_frames};

use super::process::PROCESSES;
use super::{Item, Subject};
use crate::memory;
use crate::prelude::*;
use crate::process::{RELEASE, TICK};
use crate::sched::{self, CpuTimes};
use crate::vfs::Link;

pub(super) static PROC: Item = Item::Folder(
    &[
        ("cmdline", Item::Constant("\n")),
        ("cpuinfo", Item::Text(super::cpu_info::describe)),
        ("filesystems", Item::Text(file_systems)),
        ("loadavg", Item::Text(load_average)),
        ("meminfo", Item::Text(memory_info)),
        ("mounts", Item::FixedLink("self/mounts")),
        (
            "self",
            Item::Link(|_, caller| Some(Link::Text(format!("{}", caller.pid().0).into()))),
        ),
        ("redline", Item::Survey(super::redline::survey)),
        ("stat", Item::Text(statistics)),
        ("sys", super::sysctl::ALL),
        ("sysvipc", Item::Folder(super::ipc::TABLES, None)),
        (
            "thread-self",
            Item::Link(|_, caller| {
                let id = caller.tid();
                Some(Link::Text(
                    format!("{}/task/{}", caller.pid().0, id.0).into(),
                ))
            }),
        ),
        (
            "tty",
            Item::Folder(&[("drivers", Item::Constant(TERMINAL_DRIVERS))], None),
        ),
        ("uptime", Item::Text(uptime)),
        (
            "version",
            Item::Text(|_| format!("Linux version {RELEASE}\n")),
        ),
    ],
    Some(&PROCESSES),
);

const TERMINAL_DRIVERS: &str = "\
/dev/tty             /dev/tty        5       0 system:/dev/tty
/dev/console         /dev/console    5       1 system:console
/dev/ptmx            /dev/ptmx       5       2 system
pty_slave            /dev/pts      136 0-4095 pty:slave
";

fn file_systems(subject: Subject) -> String {
    let virtual_ones = subject
        .system
        .vfs
        .type_names()
        .into_iter()
        .map(|name| format!("nodev\t{name}\n"));
    virtual_ones.chain(["\text3\n".into()]).collect()
}

fn hundredths(count: u64) -> String {
    format!("{}.{:02}", count / 100, count % 100)
}

fn load_average(subject: Subject) -> String {
    let [one, five, fifteen] =
        sched::load_averages().map(|load| hundredths((load * 100 + (1 << 15)) >> 16));
    format!(
        "{one} {five} {fifteen} {}/{} {}\n",
        sched::busy_tasks(),
        subject.system.pids.thread_count(),
        subject.system.pids.last_id().0
    )
}

fn total_times() -> CpuTimes {
    (0..sched::cpu_count())
        .map(sched::cpu_times)
        .fold(CpuTimes::default(), |sum, times| CpuTimes {
            user: sum.user + times.user,
            kernel: sum.kernel + times.kernel,
            idle: sum.idle + times.idle,
            stolen: sum.stolen + times.stolen,
        })
}

fn uptime(_: Subject) -> String {
    format!(
        "{} {}\n",
        hundredths(now().0 / TICK.0),
        hundredths(total_times().idle.0 / TICK.0)
    )
}

fn statistics(_: Subject) -> String {
    let line = |name: String, times: CpuTimes| {
        let [user, kernel, idle, stolen] =
            [times.user, times.kernel, times.idle, times.stolen].map(|time| time.0 / TICK.0);
        format!("{name} {user} 0 {kernel} {idle} 0 0 0 {stolen} 0 0\n")
    };
    let each: String = (0..sched::cpu_count())
        .map(|cpu| line(format!("cpu{cpu}"), sched::cpu_times(cpu)))
        .collect();
    let boot = clock::boot_time().0 / Nanos::from_secs(1).0;
    format!(
        "{}{each}btime {boot}\nprocs_running {}\n",
        line("cpu ".into(), total_times()),
        sched::busy_tasks()
    )
}

fn memory_info(_: Subject) -> String {
    let usage = memory::usage();
    let (cached, kernel) = (usage.cached, heap_frames() + usage.pinned);
    [
        ("MemTotal:", total_frames()),
        ("MemFree:", free_frames()),
        ("MemAvailable:", memory::available()),
        ("Buffers:", 0),
        ("Cached:", cached),
        ("SwapTotal:", usage.swap),
        ("SwapFree:", usage.free_swap),
        (
            "AnonPages:",
            total_frames().saturating_sub(free_frames() + cached + kernel),
        ),
        ("Slab:", heap_frames() + memory::buffer_pages().get()),
        ("PageTables:", table_frames()),
    ]
    .map(|(name, pages)| format!("{name:<16}{:>8} kB\n", pages * PAGE_SIZE / 1024))
    .concat()
}
