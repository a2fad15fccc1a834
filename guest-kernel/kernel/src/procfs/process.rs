//! The folder of a process, and of each of its threads.

use core::fmt::Write;

use redline_machine::{Page, USER_END};

use super::{Item, Numbered, Subject, mounts, redline, status};
use crate::memory::Owner;
use crate::prelude::*;
use crate::process::{Process, Thread};
use crate::sched::checkpoint;
use crate::vfs::{Caller, Fd, File, Link};

/// What a process's folder and a thread's have in common, followed by the rest.
macro_rules! folder {
    ($($rest:expr),*) => {
        Item::Folder(
            &[
                ("cgroup", Item::Constant("0::/\n")),
                ("cmdline", Item::Slow(|process| strings(process, 0))),
                ("comm", Item::Setting(|it| it.process().map_or(String::new(), |process| name(&process, it)) + "\n", rename)),
                ("cwd", Item::Private(&Item::Link(|it, _| Some(Link::Direct(it.process().ok()?.fs.workdir()))))),
                ("environ", Item::Private(&Item::Slow(|process| strings(process, 1)))),
                ("exe", Item::Private(&Item::Link(|it, _| Some(Link::Direct(it.process().ok()?.program.borrow().as_ref()?.path.clone()))))),
                ("fd", Item::Folder(&[], Some(&DESCRIPTORS))),
                ("fdinfo", Item::Folder(&[], Some(&DESCRIPTOR_DETAILS))),
                ("limits", Item::About(limits)),
                ("maps", Item::Private(&Item::Slow(|process| Box::pin(maps(process))))),
                ("mountinfo", Item::Text(mounts::details)),
                ("mounts", Item::Text(mounts::table)),
                ("oom_score_adj", Item::Setting(|it| format!("{}\n", it.process().map_or(0, |it| it.oom_adjustment.get())), adjust_oom)),
                ("redline", Item::Setting(redline::describe, redline::change)),
                ("root", Item::Private(&Item::Link(|it, _| Some(Link::Direct(it.process().ok()?.fs.root()))))),
                ("stat", Item::About(status::stat)),
                ("statm", Item::About(status::statm)),
                ("status", Item::About(status::status)),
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
    first: first_descriptor,
    item: Item::Private(&Item::Link(|subject, _| {
        let file = subject
            .process()
            .ok()?
            .files
            .get_any(Fd(subject.number as i32));
        Some(Link::Direct(file.ok()?.path.clone()))
    })),
};

static DESCRIPTOR_DETAILS: Numbered = Numbered {
    prefix: "",
    first: first_descriptor,
    item: Item::Private(&Item::About(|process, subject| {
        let fd = Fd(subject.number as i32);
        let Ok(file) = process.files.get_any(fd) else {
            return String::new();
        };
        let flags = file.flags()
            | flag_if(
                process.files.close_on_exec(fd) == Ok(true),
                linux::O_CLOEXEC,
            );
        let (position, mount, inode) = (
            file.position.get(),
            file.path.mount.id,
            file.path.metadata().inode,
        );
        format!("pos:\t{position}\nflags:\t0{flags:o}\nmnt_id:\t{mount}\nino:\t{inode}\n")
    })),
};

fn first_descriptor(subject: Subject, lowest: u32) -> Option<(u32, Subject)> {
    let files = &subject.process().ok()?.files;
    let mut later = files.numbers().skip(lowest as usize);
    let number = later.find(|&fd| files.get_any(fd).is_ok())?.0 as u32;
    Some((number, Subject { number, ..subject }))
}

/// Only a process may name its own threads.
fn rename(subject: Subject, caller: &dyn Caller, name: &[u8]) -> Result {
    ensure(subject.process == caller.pid(), EINVAL)?;
    thread(&*subject.process()?, subject)
        .ok_or(ESRCH)
        .map(|thread| thread.set_name(name))
}

/// Making a process safer than any is at first takes a right.
fn adjust_oom(subject: Subject, caller: &dyn Caller, line: &[u8]) -> Result {
    let (process, new) = (subject.process()?, super::parse::<i16>(line)?);
    ensure((-1000..=1000).contains(&new), EINVAL)?;
    let is_free = new >= process.oom_adjustment.get().min(0);
    ensure(
        is_free || caller.credentials().has(linux::CAP_SYS_RESOURCE),
        EACCES,
    )?;
    process.oom_adjustment.set(new);
    Ok(())
}

fn limits(process: &Rc<Process>, _: Subject) -> String {
    const NAMES: &str = "cpu time:seconds,file size:bytes,data size:bytes,stack size:bytes,\
    core file size:bytes,resident set:bytes,processes:processes,open files:files,\
    locked memory:bytes,address space:bytes,file locks:locks,pending signals:signals,\
    msgqueue size:bytes,nice priority:,realtime priority:,realtime timeout:us";
    let line = |name: &str, soft: &str, hard: &str, unit: &str| {
        format!("{name:<25} {soft:<20} {hard:<20} {unit:<10}\n")
    };
    let value = |it: u64| {
        if it == u64::MAX {
            "unlimited".into()
        } else {
            format!("{it}")
        }
    };
    let rows = (0..).zip(NAMES.split(',')).filter_map(|(resource, text)| {
        let ((name, unit), limit) = (text.split_once(':')?, process.limits.get(resource).ok()?);
        Some(line(
            &format!("Max {name}"),
            &value(limit.soft),
            &value(limit.hard),
            unit,
        ))
    });
    line("Limit", "Soft Limit", "Hard Limit", "Units") + &rows.collect::<String>()
}

/// The thread that is meant, or else the first.
pub(super) fn thread(process: &Process, subject: Subject) -> Option<Rc<Thread>> {
    let meant = subject
        .thread
        .and_then(|id| process.threads.borrow().get(&id).cloned());
    meant.or_else(|| process.speaker())
}

pub(super) fn name(process: &Process, subject: Subject) -> String {
    let name = thread(process, subject).map_or(process.last_name.get(), |thread| thread.name.get());
    String::from_utf8_lossy(name.split(|&byte| byte == 0).next().unwrap_or_default()).into()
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
