//! Sending, blocking, catching and waiting for signals.

use super::never_restarted;
use super::prelude::*;
use super::time::{Timespec, UserTime};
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

pub async fn kill(thread: &Thread, target: i32, number: u32) -> Result {
    let caller = &thread.process;
    let info = Signal::optional(number)?.map(|signal| SigInfo::from_process(signal, caller.pid));
    let send = |process: &Rc<Process>| info.into_iter().for_each(|info| process.send(info));
    if target > 0 {
        let of_thread = |_| {
            thread
                .system
                .pids
                .thread(Pid(target as u32))
                .map(|thread| thread.process.clone())
        };
        return thread
            .system
            .pids
            .process(Pid(target as u32))
            .or_else(of_thread)
            .map(|process| send(&process));
    }
    let group = if target == 0 {
        caller.group.get()
    } else {
        Pid(target.unsigned_abs())
    };
    let mut found = false;
    thread
        .system
        .pids
        .for_each(|process| {
            if if target == -1 {
                process.pid != caller.pid
            } else {
                process.group.get() == group
            } {
                found = true;
                send(process);
            }
        })
        .await;
    ensure(found, ESRCH)
}

pub async fn tkill(thread: &Thread, id: i32, number: u32) -> Result {
    ensure(id > 0, EINVAL)?;
    let target = thread.system.pids.thread(Pid(id as u32))?;
    let Some(signal) = Signal::optional(number)? else {
        return Ok(());
    };
    target.process.queue(
        Some(&target),
        SigInfo {
            code: linux::SI_TKILL,
            ..SigInfo::from_process(signal, thread.process.pid)
        },
    )
}

pub async fn tgkill(thread: &Thread, pid: i32, id: i32, number: u32) -> Result {
    ensure(pid > 0 && id > 0, EINVAL)?;
    ensure(
        thread.system.pids.thread(Pid(id as u32))?.process.pid == Pid(pid as u32),
        ESRCH,
    )?;
    tkill(thread, id, number).await
}

/// Sends to the process, or if `id` is not 0 to that thread of it.
pub async fn sigqueueinfo(
    thread: &Thread,
    pid: u32,
    id: u32,
    number: u32,
    info: UserPtr<RawSigInfo>,
) -> Result {
    let RawSigInfo { code, fields, .. } = info.read(thread).await?;
    // Only to itself may a process pose as the kernel or as `kill`.
    ensure(
        code < 0 && code != linux::SI_TKILL || Pid(pid) == thread.process.pid,
        EPERM,
    )?;
    let target = thread.system.pids.process(Pid(pid))?;
    let one = (id != 0)
        .then(|| target.threads.borrow().get(&Pid(id)).cloned().ok_or(ESRCH))
        .transpose()?;
    Signal::optional(number)?.map_or(Ok(()), |signal| {
        target.queue(
            one.as_deref(),
            SigInfo {
                signal,
                code,
                fields,
            },
        )
    })
}
