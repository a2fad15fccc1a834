//! Sending, blocking, catching and waiting for signals.

use super::never_restarted;
use super::prelude::*;
use super::time::{Timespec, UserTime};
use crate::credentials::Credentials;
use crate::process::Process;
use crate::signal::{Action, AltStack, RawSigInfo, SigInfo, SigSet, Signal};

pub(super) fn check_set_size(size: usize) -> Result {
    ensure(size == size_of::<SigSet>(), EINVAL)
}

/// Uses `mask`, unless it is null, for the rest of the call.
pub(super) async fn wait_with_mask(thread: &Thread, mask: UserPtr<SigSet>, size: usize) -> Result {
    if !mask.is_null() {
        check_set_size(size)?;
        thread.signals.set_mask_for_call(mask.read(thread).await?);
    }
    Ok(())
}

pub async fn sigaction(
    thread: &Thread,
    number: u32,
    new: UserPtr<Action>,
    old: UserPtr<Action>,
    size: usize,
) -> Result {
    check_set_size(size)?;
    let signal = Signal::new(number)?;
    let previous = match new.read_optional(thread).await? {
        Some(action) => thread.process.set_action(signal, action)?,
        None => thread.process.signals.action(signal),
    };
    old.write_optional(thread, previous).await
}

pub async fn sigprocmask(
    thread: &Thread,
    how: u32,
    set: UserPtr<SigSet>,
    old: UserPtr<SigSet>,
    size: usize,
) -> Result {
    check_set_size(size)?;
    let previous = thread.signals.mask();
    if let Some(set) = set.read_optional(thread).await? {
        thread.signals.set_mask(match how {
            linux::SIG_BLOCK => previous | set,
            linux::SIG_UNBLOCK => previous & !set,
            linux::SIG_SETMASK => set,
            _ => return Err(EINVAL),
        });
        // This thread may have been the one that was to take a signal.
        thread.process.wake_for_pending_signals();
    }
    old.write_optional(thread, previous).await
}

pub async fn sigpending(thread: &Thread, out: UserPtr<SigSet>, size: usize) -> Result {
    check_set_size(size)?;
    out.write(thread, thread.pending() & thread.signals.mask())
        .await
}

pub async fn sigsuspend(thread: &Thread, mask: UserPtr<SigSet>, size: usize) -> Result {
    ensure(!mask.is_null(), EFAULT)?;
    wait_with_mask(thread, mask, size).await?;
    pause(thread).await
}

pub async fn pause(thread: &Thread) -> Result {
    thread
        .wait(&[], None, || None)
        .await
        .map_err(never_restarted)
}

pub async fn sigtimedwait(
    thread: &Thread,
    set: UserPtr<SigSet>,
    out: UserPtr<RawSigInfo>,
    timeout: UserPtr<Timespec>,
    size: usize,
) -> Result<u32> {
    check_set_size(size)?;
    let set = set.read(thread).await? & !SigSet::UNBLOCKABLE;
    let deadline = timeout
        .read_optional(thread)
        .await?
        .map(Timespec::span)
        .transpose()?
        .map(|span| now() + span);
    thread.signals.awaited.set(set);
    let result = thread.wait(&[], deadline, || thread.take_signal(set)).await;
    thread.signals.awaited.take();
    let info = result.map_err(|error| if error == ETIMEDOUT { EAGAIN } else { EINTR })?;
    out.write_optional(thread, info.raw()).await?;
    Ok(info.signal.number())
}

/// Returns what the restored rax holds, which leaves it as it is.
pub async fn sigreturn(thread: &Thread) -> Result<u64> {
    crate::process::signal::return_from_handler(thread).await;
    Ok(thread.context.borrow().registers.general.rax)
}

pub async fn sigaltstack(
    thread: &Thread,
    new: UserPtr<AltStack>,
    old: UserPtr<AltStack>,
) -> Result {
    let pointer = thread.context.borrow().registers.rsp;
    let previous = thread.signals.describe_stack(pointer);
    if let Some(stack) = new.read_optional(thread).await? {
        thread.signals.set_stack(stack, pointer)?;
    }
    old.write_optional(thread, previous).await
}

/// Sends `info`, or with none only checks that it could. `target` is one thread of `process`.
fn send(
    thread: &Thread,
    process: &Rc<Process>,
    target: Option<&Thread>,
    info: Option<SigInfo>,
) -> Result {
    let owner: Rc<Credentials> =
        target.map_or_else(|| process.credentials(), Thread::own_credentials);
    let resumes = info.is_some_and(|it| it.signal == Signal::CONT)
        && process.session.get() == thread.process.session.get();
    ensure(
        process.pid == thread.pid() || resumes || thread.credentials().may_signal(&owner),
        EPERM,
    )?;
    info.map_or(Ok(()), |info| process.queue(target, info))
}

/// The process that has this id, or a thread with it.
fn process_of(thread: &Thread, id: u32) -> Result<Rc<Process>> {
    let (pids, id) = (thread.system.pids, Pid(id));
    pids.process(id)
        .or_else(|_| Ok(pids.thread(id)?.process.clone()))
}

pub async fn kill(thread: &Thread, target: i32, number: u32) -> Result {
    let info = Signal::optional(number)?.map(|signal| thread.signal_from(signal));
    // A signal that finds the queue full is lost, which is no error.
    let send =
        |process: &Rc<Process>| ensure(send(thread, process, None, info) != Err(EPERM), EPERM);
    let group = match target {
        1.. => return send(&process_of(thread, target as u32)?),
        0 => Some(thread.process.group.get()),
        -1 => None,
        _ => Some(Pid(target.unsigned_abs())),
    };
    let mut result = Err(ESRCH);
    let visit = |process: &Rc<Process>| match group {
        Some(group) if process.group.get() == group => result = result.or(send(process)),
        None if process.pid != thread.pid() => result = send(process).or(Ok(())),
        _ => {}
    };
    thread.system.pids.for_each(visit).await;
    result
}

pub async fn tkill(thread: &Thread, id: i32, number: u32) -> Result {
    ensure(id > 0, EINVAL)?;
    let (target, code) = (thread.system.pids.thread(Pid(id as u32))?, linux::SI_TKILL);
    let info = Signal::optional(number)?.map(|signal| SigInfo {
        code,
        ..thread.signal_from(signal)
    });
    send(thread, &target.process, Some(&target), info)
}

pub async fn tgkill(thread: &Thread, pid: i32, id: i32, number: u32) -> Result {
    ensure(pid > 0 && id > 0, EINVAL)?;
    ensure(
        thread.system.pids.thread(Pid(id as u32))?.pid() == Pid(pid as u32),
        ESRCH,
    )?;
    tkill(thread, id, number).await
}

/// Sends a signal that the caller has described itself to a process, or to one thread of it.
pub(super) fn send_with(
    thread: &Thread,
    pid: u32,
    id: Option<Pid>,
    number: u32,
    info: RawSigInfo,
) -> Result {
    let RawSigInfo { code, fields, .. } = info;
    let process = process_of(thread, pid);
    // Only to itself may a process pose as the kernel or as `kill`.
    let is_own = process.as_ref().is_ok_and(|it| it.pid == thread.pid());
    ensure(code < 0 && code != linux::SI_TKILL || is_own, EPERM)?;
    let process = process?;
    let target = id
        .map(|id| process.threads.borrow().get(&id).cloned().ok_or(ESRCH))
        .transpose()?;
    let info = Signal::optional(number)?.map(|signal| SigInfo {
        signal,
        code,
        fields,
    });
    send(thread, &process, target.as_deref(), info)
}

pub async fn sigqueueinfo(
    thread: &Thread,
    pid: u32,
    number: u32,
    info: UserPtr<RawSigInfo>,
) -> Result {
    send_with(thread, pid, None, number, info.read(thread).await?)
}

pub async fn tgsigqueueinfo(
    thread: &Thread,
    pid: i32,
    id: i32,
    number: u32,
    info: UserPtr<RawSigInfo>,
) -> Result {
    let info = info.read(thread).await?;
    ensure(pid > 0 && id > 0, EINVAL)?;
    send_with(thread, pid as u32, Some(Pid(id as u32)), number, info)
}
