//! epoll, eventfd, signalfd and inotify.

use super::descriptors::{file_flags, install_object};
use super::prelude::*;
use super::signal::{check_set_size, wait_with_mask};
use super::time::{Timespec, UserTime};
use crate::events::epoll::{Epoll, Event};
use crate::events::eventfd::EventFd;
use crate::events::inotify::Inotify;
use crate::process::signal::fd::SignalFd;
use crate::sched::{Wait, Waiting, checkpoint};
use crate::signal::SigSet;

pub async fn eventfd(thread: &Thread, count: u32, flags: u32) -> Result<Fd> {
    let counter = EventFd::new(count.into(), flags & linux::EFD_SEMAPHORE != 0);
    install_object(thread, counter, "[eventfd]", flags & !linux::EFD_SEMAPHORE)
}

pub async fn signalfd(
    thread: &Thread,
    fd: Fd,
    set: UserPtr<SigSet>,
    size: usize,
    flags: u32,
) -> Result<Fd> {
    check_set_size(size)?;
    let (set, flags) = (
        set.read(thread).await? & !SigSet::UNBLOCKABLE,
        file_flags(flags)?,
    );
    if fd == Fd(-1) {
        let (system, wanted) = (thread.system, Cell::new(set));
        return install_object(
            thread,
            Rc::new(SignalFd { system, wanted }),
            "[signalfd]",
            flags,
        );
    }
    let old = thread.process.files.get(fd)?.ops_as::<SignalFd>();
    old.ok_or(EINVAL)?.wanted.set(set);
    thread.system.state.signal_queued.wake_all();
    Ok(fd)
}

pub async fn inotify_init(thread: &Thread, flags: u32) -> Result<Fd> {
    install_object(thread, Rc::<Inotify>::default(), "inotify", flags)
}

pub async fn inotify_watch(thread: &Thread, fd: Fd, path: UserPtr<u8>, mask: u32) -> Result<i32> {
    use linux::*;
    const NEWS: u32 = IN_ALL_EVENTS | IN_UNMOUNT | IN_Q_OVERFLOW | IN_IGNORED | IN_ISDIR;
    const OPTIONS: u32 =
        IN_ONLYDIR | IN_DONT_FOLLOW | IN_EXCL_UNLINK | IN_MASK_CREATE | IN_MASK_ADD | IN_ONESHOT;
    let has = |flags| mask & flags == flags;
    ensure(mask != 0 && mask & !(NEWS | OPTIONS) == 0, EINVAL)?;
    let file = thread.process.files.get(fd)?;
    ensure(!has(IN_MASK_ADD | IN_MASK_CREATE), EINVAL)?;
    let instance = file.ops_as::<Inotify>().ok_or(EINVAL)?;
    let flags = flag_if(has(IN_DONT_FOLLOW), AT_SYMLINK_NOFOLLOW);
    let path = super::names::find(thread, Fd::WORKDIR, path, flags).await?;
    ensure(
        !has(IN_ONLYDIR) || path.file_type() == FileType::Directory,
        ENOTDIR,
    )?;
    path.check_access(&thread.credentials(), R_OK)?;
    instance.watch(path.vnode(), mask)
}

pub async fn inotify_unwatch(thread: &Thread, fd: Fd, id: i32) -> Result {
    let instance = thread.process.files.get(fd)?.ops_as::<Inotify>();
    instance.ok_or(EINVAL)?.unwatch(id)
}

pub async fn epoll_create(thread: &Thread, size: i32, flags: u32) -> Result<Fd> {
    ensure(size > 0 && flags & !linux::O_CLOEXEC == 0, EINVAL)?;
    install_object(thread, Rc::<Epoll>::default(), "[eventpoll]", flags)
}

pub async fn epoll_ctl(
    thread: &Thread,
    epoll: Fd,
    operation: u32,
    fd: Fd,
    event: UserPtr<Event>,
) -> Result {
    let event = if operation == linux::EPOLL_CTL_DEL {
        Event::new_zeroed()
    } else {
        event.read(thread).await?
    };
    let (epoll, file) = (
        thread.process.files.get(epoll)?,
        thread.process.files.get(fd)?,
    );
    ensure(file.ops.changed().is_some(), EPERM)?;
    ensure(!Rc::ptr_eq(&epoll, &file), EINVAL)?;
    let epoll = epoll.ops_as::<Epoll>().ok_or(EINVAL)?;
    match operation {
        linux::EPOLL_CTL_ADD => epoll.add(&thread.system.state.epolls, fd, &file, event),
        linux::EPOLL_CTL_MOD => epoll.modify(fd, &file, event),
        linux::EPOLL_CTL_DEL => epoll.remove(fd, &file),
        _ => Err(EINVAL),
    }
}

async fn wait(
    thread: &Thread,
    fd: Fd,
    out: UserPtr<Event>,
    most: i32,
    timeout: Option<Nanos>,
) -> Result<usize> {
    let most = usize::try_from(most)
        .ok()
        .filter(|&most| most > 0)
        .ok_or(EINVAL)?;
    let file = thread.process.files.get(fd)?;
    let (epoll, queue) = file
        .ops_as::<Epoll>()
        .zip(file.ops.changed())
        .ok_or(EINVAL)?;
    let deadline = timeout.map(|timeout| now() + timeout);
    let begin = || {
        let round = epoll.begin_round();
        Some((round, epoll.collect(round, most)?))
    };
    let _waiting = Waiting::begin(Wait::Poll);
    let first = loop {
        match thread.wait(&[queue], deadline, begin).await {
            Ok((_, events)) if events.is_empty() && !thread.is_ending() => checkpoint().await,
            Err(error) if error == ETIMEDOUT => break None,
            result => break Some(result.map_err(|_| EINTR)?),
        }
    };
    thread.signals.restore_mask();
    let Some((round, mut events)) = first else {
        return Ok(0);
    };
    let mut count = 0;
    loop {
        out.at(count).write_array(thread, &events).await?;
        count += events.len();
        match epoll.collect(round, most - count) {
            Some(more) if count < most => events = more,
            _ => return Ok(count),
        }
        checkpoint().await;
    }
}

pub async fn epoll_pwait(
    thread: &Thread,
    fd: Fd,
    out: UserPtr<Event>,
    most: i32,
    millis: i32,
    mask: UserPtr<SigSet>,
    size: usize,
) -> Result<usize> {
    wait_with_mask(thread, mask, size).await?;
    wait(
        thread,
        fd,
        out,
        most,
        u64::try_from(millis).ok().map(Nanos::from_millis),
    )
    .await
}

pub async fn epoll_pwait2(
    thread: &Thread,
    fd: Fd,
    out: UserPtr<Event>,
    most: i32,
    timeout: UserPtr<Timespec>,
    mask: UserPtr<SigSet>,
    size: usize,
) -> Result<usize> {
    let timeout = timeout
        .read_optional(thread)
        .await?
        .map(Timespec::span)
        .transpose()?;
    wait_with_mask(thread, mask, size).await?;
    wait(thread, fd, out, most, timeout).await
}
