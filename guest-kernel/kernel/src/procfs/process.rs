//! The folder of a process, and of each of its threads.

use core::fmt::Write;

use redline_machine::{Page, USER_END};

use super::{Item, Numbered, Subject, mounts};
use crate::memory::{AddressSpace, Owner};
use crate::prelude::*;
use crate::process::{Process, TICK, Thread};
use crate::sched::{self, Stop, checkpoint};
use crate::vfs::{Fd, File, Link};

/// What a process's folder and a thread's have in common, followed by the rest.
macro_rules! folder {
    ($($rest:expr),*) => {
        Item::Folder(
            &[
                ("cgroup", Item::Constant("0::/\n")),
                ("cmdline", Item::Slow(|process| strings(process, 0))),
                ("comm", Item::About(|process, subject| format!("{}\n", name(process, subject)))),
                ("cwd", Item::Link(|subject, _| Some(Link::Direct(subject.process().ok()?.fs.workdir())))),
                ("environ", Item::Slow(|process| strings(process, 1))),
                ("exe", Item::Link(|subject, _| Some(Link::Direct(subject.process().ok()?.program.borrow().as_ref()?.path.clone())))),
                ("fd", Item::Folder(&[], Some(&DESCRIPTORS))),
                ("maps", Item::Slow(|process| Box::pin(maps(process)))),
                ("mountinfo", Item::Text(mounts::details)),
                ("mounts", Item::Text(mounts::table)),
                ("redline", Item::Redline),
                ("root", Item::Link(|subject, _| Some(Link::Direct(subject.process().ok()?.fs.root())))),
                ("stat", Item::About(stat)),
                ("statm", Item::About(statm)),
                ("status", Item::About(status)),
                $($rest),*
            ],
            None,
        )
    };
}

pub(super) static PROCESSES: Numbered = Numbered {
    prefix: "",
    first: |subject, lowest| {
        let process = subject
            .system
            .pids
            .process_after(Pid(lowest.saturating_sub(1)))?
            .pid;
        Some((process.0, Subject { process, ..subject }))
    },
    item: folder!(("task", Item::Folder(&[], Some(&THREADS)))),
};

static THREADS: Numbered = Numbered {
    prefix: "",
    first: |subject, lowest| {
        let id = *subject
            .process()
            .ok()?
            .threads
            .borrow()
            .range(Pid(lowest)..)
            .next()?
            .0;
        Some((
            id.0,
            Subject {
                thread: Some(id),
                ..subject
            },
        ))
    },
    item: folder!(),
};

static DESCRIPTORS: Numbered = Numbered {
    prefix: "",
    first: |subject, lowest| {
        let files = &subject.process().ok()?.files;
        let number = files
            .numbers()
            .skip(lowest as usize)
            .find(|&fd| files.get_any(fd).is_ok())?
            .0 as u32;
        Some((number, Subject { number, ..subject }))
    },
    item: Item::Link(|subject, _| {
        Some(Link::Direct(
            subject
                .process()
                .ok()?
                .files
                .get_any(Fd(subject.number as i32))
                .ok()?
                .path
                .clone(),
        ))
    }),
};

/// The thread that is meant, or else the first.
fn thread(process: &Process, subject: Subject) -> Option<Rc<Thread>> {
    let threads = process.threads.borrow();
    threads
        .get(&subject.thread.unwrap_or(process.pid))
        .or(threads.values().next())
        .cloned()
}

fn name(process: &Process, subject: Subject) -> String {
    let name = thread(process, subject).map_or(process.last_name.get(), |thread| thread.name.get());
    String::from_utf8_lossy(name.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

fn state(process: &Process, subject: Subject) -> &'static str {
    match thread(process, subject).map(|thread| thread.task.waiting()) {
        None => "Z (zombie)",
        _ if process.signals.is_stopped() => "T (stopped)",
        Some(None) => "R (running)",
        Some(Some(Stop::Stalled)) => "D (disk sleep)",
        Some(Some(_)) => "S (sleeping)",
    }
}

/// The process's arguments, or if `which` is 1 its environment, as they are in its memory now.
fn strings(process: Rc<Process>, which: usize) -> Boxed<'static, Vec<u8>> {
    Box::pin(async move {
        let Some(space) = process.space() else {
            return Ok(Vec::new());
        };
        let bounds = space.strings.get();
        let len = (bounds[which + 1] - bounds[which]) as usize;
        crate::memory::make_room_for_buffer(2 * len).await?;
        let mut bytes = vec![0; len];
        Ok(space
            .read(bounds[which], &mut bytes)
            .await
            .map(|()| bytes)
            .unwrap_or_default())
    })
}

async fn maps(process: Rc<Process>) -> Result<Vec<u8>> {
    let (mut text, mut rest) = (String::new(), Page(0)..Page::containing(USER_END));
    while let Some(space) = process.space()
        && let Some(area) = space.first_area_in(rest.clone())
    {
        rest.start = area.pages.end;
        let (start, end) = (area.pages.start.address(), area.pages.end.address());
        let offset = area.backing.as_ref().map_or(0, |it| it.first * PAGE);
        let object = area.backing.as_ref().and_then(|it| it.object.as_ref());
        let (volume, inode, name) = match object.and_then(|it| it.downcast_ref()) {
            Some(File { path, .. }) => (
                path.mount.superblock().device,
                path.metadata().inode,
                path.text(&process.fs.root()),
            ),
            None if end == USER_END => (0, 0, b"[stack]".into()),
            None if (start..end).contains(&space.heap.get().0) => (0, 0, b"[heap]".into()),
            None => Default::default(),
        };
        let flag = |set, letter| if set { letter } else { '-' };
        let [read, write, execute] = [
            flag(area.permissions.read, 'r'),
            flag(area.permissions.write, 'w'),
            flag(area.permissions.execute, 'x'),
        ];
        let sharing = if area.is_shared() { 's' } else { 'p' };
        let line = format!(
            "{start:08x}-{end:08x} {read}{write}{execute}{sharing} {offset:08x} 00:{volume:02x} {inode} "
        );
        _ = writeln!(
            text,
            "{line:<width$}{}",
            String::from_utf8_lossy(&name),
            width = if name.is_empty() { 0 } else { 73 }
        );
        drop(space);
        crate::memory::make_room_for_buffer(2 * text.len()).await?;
        checkpoint().await;
    }
    Ok(text.into())
}

fn pages(process: &Process, count: fn(&AddressSpace) -> usize) -> usize {
    process.space().map_or(0, |space| count(&space))
}

fn stat(process: &Rc<Process>, subject: Subject) -> String {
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
    let fields: [i128; 49] = [
        process.relatives.parent_id().0.into(),
        process.group.get().0.into(),
        process.session.get().0.into(),
        device.into(),
        foreground.map_or(-1, |group| group.0.into()),
        0,
        own.memory.minor_faults.into(),
        children.memory.minor_faults.into(),
        own.memory.major_faults.into(),
        children.memory.major_faults.into(),
        ticks(own.user).into(),
        ticks(own.cpu - own.user).into(),
        ticks(children.user).into(),
        ticks(children.cpu - children.user).into(),
        (20 + nice).into(),
        nice.into(),
        process.threads.borrow().len() as i128,
        0,
        ticks(process.started - Instant(0)).into(),
        (pages(process, AddressSpace::size) * PAGE_SIZE) as i128,
        pages(process, AddressSpace::resident) as i128,
        u64::MAX.into(),
        0,
        0,
        0,
        0,
        0,
        pending.into(),
        blocked.into(),
        process.signals.ignored().0.into(),
        process.signals.caught().0.into(),
        0,
        0,
        0,
        linux::SIGCHLD.into(),
        thread.as_ref().map_or(0, |thread| thread.task.cpu()) as i128,
        rank.into(),
        policy.into(),
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
    ];
    let (id, fields) = (
        subject.thread.unwrap_or(process.pid).0,
        fields.map(|field| format!("{field}")).join(" "),
    );
    format!(
        "{id} ({}) {} {fields}\n",
        name(process, subject),
        &state(process, subject)[..1]
    )
}

fn statm(process: &Rc<Process>, _: Subject) -> String {
    format!(
        "{} {} 0 0 0 0 0\n",
        pages(process, AddressSpace::size),
        pages(process, AddressSpace::resident)
    )
}

fn status(process: &Rc<Process>, subject: Subject) -> String {
    let thread = thread(process, subject);
    let kibibytes = |pages: usize| format!("{:>8} kB", pages * PAGE_SIZE / 1024);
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
        ("Uid", "0\t0\t0\t0".into()),
        ("Gid", "0\t0\t0\t0".into()),
        ("FDSize", format!("{}", process.files.numbers().len())),
        ("Groups", String::new()),
        ("VmSize", kibibytes(pages(process, AddressSpace::size))),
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
        ("Cpus_allowed", format!("{cpus:x}")),
    ]
    .map(|(name, value)| format!("{name}:\t{value}\n"))
    .concat()
}
