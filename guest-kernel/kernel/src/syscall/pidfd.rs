//! Descriptors that stand for processes.

use super::descriptors::{install, install_object};
use super::prelude::*;
use crate::process::Process;
use crate::process::pidfd::PidFd;
use crate::signal::RawSigInfo;

pub(super) fn open_for(thread: &Thread, process: Rc<Process>, flags: u32) -> Result<Fd> {
    install_object(
        thread,
        Rc::new(PidFd(process)),
        "[pidfd]",
        flags | linux::O_CLOEXEC,
    )
}

pub(super) fn pidfd_at(thread: &Thread, fd: Fd) -> Result<Rc<PidFd>> {
    thread.process.files.get(fd)?.ops_as().ok_or(EBADF)
}

pub async fn open(thread: &Thread, pid: i32, flags: u32) -> Result<Fd> {
    ensure(pid > 0 && flags & !linux::O_NONBLOCK == 0, EINVAL)?;
    let (pids, pid) = (thread.system.pids, Pid(pid as u32));
    let process = pids
        .process(pid)
        .map_err(|_| pids.thread(pid).map_or(ESRCH, |_| EINVAL))?;
    open_for(thread, process, flags)
}

pub async fn send_signal(
    thread: &Thread,
    fd: Fd,
    number: u32,
    info: UserPtr<RawSigInfo>,
    flags: u32,
) -> Result {
    ensure(flags == 0, EINVAL)?;
    let (pidfd, info) = (pidfd_at(thread, fd)?, info.read_optional(thread).await?);
    let pid = pidfd.process()?.pid.0;
    match info {
        Some(info) if info.signal != number => Err(EINVAL),
        Some(info) => super::signal::send_with(thread, pid, None, number, info),
        None => super::signal::kill(thread, pid as i32, number).await,
    }
}

pub async fn getfd(thread: &Thread, fd: Fd, wanted: Fd, flags: u32) -> Result<Fd> {
    ensure(flags == 0, EINVAL)?;
    let process = pidfd_at(thread, fd)?.process()?;
    ensure(process.is_open_to(thread), EPERM)?;
    ensure(!process.is_zombie.get(), ESRCH)?;
    install(thread, process.files.get_any(wanted)?, linux::O_CLOEXEC)
}
