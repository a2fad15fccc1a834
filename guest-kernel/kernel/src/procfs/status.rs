//! The files that tell a process's state in numbers: `stat`, `statm` and `status`.

use super::Subject;
use super::process::{name, thread};
use crate::memory::{AddressSpace, Owner};
use crate::prelude::*;
use crate::process::{Process, TICK};
use crate::sched::{self, Stop};

fn state(process: &Process, subject: Subject) -> &'static str {
    match thread(process, subject).map(|thread| thread.task.waiting()) {
        None => "Z (zombie)",
        _ if process.signals.is_stopped() => "T (stopped)",
        Some(None) => "R (running)",
        Some(Some(Stop::Stalled)) => "D (disk sleep)",
        Some(Some(_)) => "S (sleeping)",
    }
}

fn pages(process: &Process, count: fn(&AddressSpace) -> usize) -> usize {
    process.space().map_or(0, |space| count(&space))
}

pub(super) fn stat(process: &Rc<Process>, subject: Subject) -> String {
    let (thread, children) = (
        thread(process, subject),
        process.relatives.children_usage.get(),
    );
    let own = thread
        .as_ref()
        .filter(|_| subject.thread.is_some())
        .map_or(process.usage(), |thread| thread.usage());
    let terminal = process.system.terminals.of_session(process.session.get());
    let (device, foreground) =
        terminal.map_or((0, None), |it| (it.device.encode(), it.foreground.get()));
    let nice = thread.as_ref().map_or(0, |thread| thread.nice.get());
    let (policy, rank) = thread.as_ref().map_or((0, 0), |thread| thread.policy.get());
    let [pending, blocked] = thread.as_ref().map_or([0; 2], |thread| {
        [thread.pending().0, thread.signals.mask().0]
    });
    let ticks = |time: Nanos| time.0 / TICK.0;
    // By their numbers in `proc(5)`. The others are 0.
    let known: [(usize, i128); _] = [
        (4, process.relatives.parent_id().0.into()),
        (5, process.group.get().0.into()),
        (6, process.session.get().0.into()),
        (7, device.into()),
        (8, foreground.map_or(-1, |group| group.0.into())),
        (10, own.memory.minor_faults.into()),
        (11, children.memory.minor_faults.into()),
        (12, own.memory.major_faults.into()),
        (13, children.memory.major_faults.into()),
        (14, ticks(own.user).into()),
        (15, ticks(own.cpu - own.user).into()),
        (16, ticks(children.user).into()),
        (17, ticks(children.cpu - children.user).into()),
        (18, (20 + nice).into()),
        (19, nice.into()),
        (20, process.threads.borrow().len() as i128),
        (22, ticks(process.started - Instant(0)).into()),
        (23, (pages(process, AddressSpace::size) * PAGE_SIZE) as i128),
        (24, pages(process, AddressSpace::resident) as i128),
        (25, u64::MAX.into()),
        (31, pending.into()),
        (32, blocked.into()),
        (33, process.signals.ignored().0.into()),
        (34, process.signals.caught().0.into()),
        (38, linux::SIGCHLD.into()),
        (39, thread.as_ref().map_or(0, |it| it.task.cpu()) as i128),
        (40, rank.into()),
        (41, policy.into()),
    ];
    let field = |number| known.iter().find(|it| it.0 == number).map_or(0, |it| it.1);
    let fields: String = (4..=52)
        .map(|number| format!(" {}", field(number)))
        .collect();
    let id = subject.thread.unwrap_or(process.pid).0;
    format!(
        "{id} ({}) {}{fields}\n",
        name(process, subject),
        &state(process, subject)[..1]
    )
}

pub(super) fn statm(process: &Rc<Process>, _: Subject) -> String {
    format!(
        "{} {} 0 0 0 0 0\n",
        pages(process, AddressSpace::size),
        pages(process, AddressSpace::resident)
    )
}

pub(super) fn status(process: &Rc<Process>, subject: Subject) -> String {
    let thread = thread(process, subject);
    let kibibytes = |pages: usize| format!("{:>8} kB", pages * PAGE_SIZE / 1024);
    let who = thread
        .as_ref()
        .map_or_else(|| process.credentials(), |it| it.own_credentials());
    let (uid, gid, sets) = (who.uid, who.gid, who.capabilities);
    let ids = |ids: [u32; 4]| ids.map(|id| format!("{id}")).join("\t");
    let set = |bits: u64| format!("{bits:016x}");
    let cpus = thread
        .as_ref()
        .map_or(sched::all_cpus(), |thread| thread.task.affinity());
    [
        ("Name", name(process, subject)),
        ("Umask", format!("{:04o}", process.fs.umask.get())),
        ("State", state(process, subject).into()),
        ("Tgid", format!("{}", process.pid.0)),
        (
            "Pid",
            format!("{}", subject.thread.unwrap_or(process.pid).0),
        ),
        ("PPid", format!("{}", process.relatives.parent_id().0)),
        ("TracerPid", "0".into()),
        (
            "Uid",
            ids([uid.real, uid.effective, uid.saved, uid.fs].map(|id| id.0)),
        ),
        (
            "Gid",
            ids([gid.real, gid.effective, gid.saved, gid.fs].map(|id| id.0)),
        ),
        ("FDSize", format!("{}", process.files.numbers().len())),
        (
            "Groups",
            who.groups.iter().map(|id| format!("{} ", id.0)).collect(),
        ),
        ("VmSize", kibibytes(pages(process, AddressSpace::size))),
        (
            "VmLck",
            kibibytes(pages(process, |it| it.locked() as usize)),
        ),
        (
            "VmHWM",
            kibibytes(process.memory_use().peak_resident as usize),
        ),
        ("VmRSS", kibibytes(pages(process, AddressSpace::resident))),
        ("VmSwap", kibibytes(pages(process, AddressSpace::swapped))),
        ("Threads", format!("{}", process.threads.borrow().len())),
        (
            "SigPnd",
            set(thread.as_ref().map_or(0, |thread| thread.pending().0)),
        ),
        (
            "SigBlk",
            set(thread.as_ref().map_or(0, |thread| thread.signals.mask().0)),
        ),
        ("SigIgn", set(process.signals.ignored().0)),
        ("SigCgt", set(process.signals.caught().0)),
        ("CapInh", set(sets.inheritable)),
        ("CapPrm", set(sets.permitted)),
        ("CapEff", set(sets.effective)),
        ("CapBnd", set(sets.bounding)),
        ("CapAmb", set(sets.ambient)),
        ("NoNewPrivs", format!("{}", u8::from(who.no_new_privs))),
        ("Cpus_allowed", format!("{cpus:x}")),
    ]
    .map(|(name, value)| format!("{name}:\t{value}\n"))
    .concat()
}
