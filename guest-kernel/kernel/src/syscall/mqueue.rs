//! POSIX message queues.

use super::descriptors::install;
use super::prelude::*;
use super::time::{Timespec, UserTime};
use crate::clock::Clock;
use crate::ipc::mqueue::{self, Capacity, Notification, PRIORITIES, Queue, Timeout};
use crate::process::Process;
use crate::signal::{SigInfo, Signal};

/// `struct mq_attr`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct QueueAttributes {
    flags: u64,
    most_messages: usize,
    message_size: usize,
    messages: usize,
    unused: [u64; 4],
}

/// The start of `struct sigevent`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Request {
    value: u64,
    signal: u32,
    how: u32,
}

fn find(thread: &Thread, fd: Fd, access: Access) -> Result<(Rc<File>, Rc<Queue>)> {
    let file = thread.process.files.get(fd)?;
    let queue = file.ops_as().ok_or(EBADF)?;
    ensure(file.access.contains(access), EBADF).and(Ok((file, queue)))
}

async fn timeout(thread: &Thread, file: &File, time: UserPtr<Timespec>) -> Result<Timeout> {
    let time = time.read_optional(thread).await?.map(Timespec::span);
    Ok(Timeout {
        blocks: file.flags() & linux::O_NONBLOCK == 0,
        deadline: time.transpose()?.map(|it| Clock::Real.deadline(it, true)),
    })
}

/// The process that asked for a notification, unless that has lapsed.
fn recipient(thread: &Thread, notification: &Notification) -> Option<Rc<Process>> {
    let process = thread.system.pids.process(notification.pid).ok()?;
    let (fd, file) = &notification.through;
    Rc::ptr_eq(&process.files.get(*fd).ok()?, &file.upgrade()?).then_some(process)
}

pub async fn open(
    thread: &Thread,
    name: UserPtr<u8>,
    flags: u32,
    mode: u32,
    attributes: UserPtr<QueueAttributes>,
) -> Result<Fd> {
    let attributes = attributes.read_optional(thread).await?;
    let capacity = attributes.map_or(Capacity::DEFAULT, |it| Capacity {
        messages: it.most_messages,
        message_size: it.message_size,
    });
    let (ipc, name) = (&thread.system.state.ipc, name.read_path(thread).await?);
    let file = mqueue::open(ipc, thread, name, flags, mode, capacity).await?;
    install(thread, file, linux::O_CLOEXEC)
}

pub async fn unlink(thread: &Thread, name: UserPtr<u8>) -> Result {
    let name = name.read_path(thread).await?;
    thread.system.state.ipc.posix_queues.unlink(thread, &name)
}

pub async fn send(
    thread: &Thread,
    fd: Fd,
    text: UserPtr<u8>,
    len: usize,
    priority: u32,
    time: UserPtr<Timespec>,
) -> Result {
    ensure(priority < PRIORITIES, EINVAL)?;
    let (file, queue) = find(thread, fd, Access::WRITE)?;
    let timeout = timeout(thread, &file, time).await?;
    ensure(len <= queue.capacity.message_size, EMSGSIZE)?;
    let message = (priority, text.read_array(thread, len).await?);
    if let Some(notification) = queue.send(thread, message, timeout).await?
        && let Some(process) = recipient(thread, &notification)
        && let Some(signal) = notification.signal
    {
        let sender = SigInfo::sender(thread.pid(), thread.credentials().uid.real);
        process.send(SigInfo {
            signal,
            code: linux::SI_MESGQ,
            fields: [sender, notification.value, 0, 0],
        });
    }
    Ok(())
}

pub async fn receive(
    thread: &Thread,
    fd: Fd,
    buffer: UserPtr<u8>,
    len: usize,
    priority_out: UserPtr<u32>,
    time: UserPtr<Timespec>,
) -> Result<usize> {
    let (file, queue) = find(thread, fd, Access::READ)?;
    let timeout = timeout(thread, &file, time).await?;
    ensure(len >= queue.capacity.message_size, EMSGSIZE)?;
    let (priority, text) = queue.receive(thread, timeout).await?;
    priority_out.write_optional(thread, priority).await?;
    buffer.write_array(thread, &text).await.and(Ok(text.len()))
}

pub async fn notify(thread: &Thread, fd: Fd, request: UserPtr<Request>) -> Result {
    let request = request.read_optional(thread).await?;
    let signal = match &request {
        Some(it) if it.how == linux::SIGEV_SIGNAL => Signal::optional(it.signal)?,
        Some(it) if it.how != linux::SIGEV_NONE => return Err(EINVAL),
        _ => None,
    };
    let (file, queue) = find(thread, fd, Access::empty())?;
    let mut current = queue.notification.borrow_mut();
    let Some(Request { value, .. }) = request else {
        current.take_if(|it| it.pid == thread.pid());
        return Ok(());
    };
    let holder = current.as_ref().and_then(|it| recipient(thread, it));
    ensure(holder.is_none(), EBUSY)?;
    *current = Some(Notification {
        pid: thread.pid(),
        through: (fd, Rc::downgrade(&file)),
        signal,
        value,
    });
    Ok(())
}

pub async fn getsetattr(
    thread: &Thread,
    fd: Fd,
    new: UserPtr<QueueAttributes>,
    old: UserPtr<QueueAttributes>,
) -> Result {
    let new = new.read_optional(thread).await?.map(|it| it.flags);
    ensure(
        new.unwrap_or(0) & !u64::from(linux::O_NONBLOCK) == 0,
        EINVAL,
    )?;
    let (file, queue) = find(thread, fd, Access::empty())?;
    let before = QueueAttributes {
        flags: (file.flags() & linux::O_NONBLOCK).into(),
        most_messages: queue.capacity.messages,
        message_size: queue.capacity.message_size,
        messages: queue.count(),
        unused: [0; 4],
    };
    if let Some(flags) = new {
        file.set_flags(file.flags() & !linux::O_NONBLOCK | flags as u32);
    }
    old.write_optional(thread, before).await
}
