//! Process ids, process groups, sessions and a thread's own settings.

use redline_machine::USER_END;

use super::prelude::*;
use crate::process::Process;
use crate::signal::Signal;
use crate::terminal::JobControl;

/// The process with this id, where 0 means the caller's.
pub(super) fn process_by_id(thread: &Thread, pid: i32) -> Result<Rc<Process>> {
    if pid == 0 {
        Ok(thread.process.clone())
    } else {
        thread.system.pids.process(Pid(pid as u32))
    }
}

pub async fn getpid(thread: &Thread) -> Result<Pid> {
    Ok(thread.process.pid)
}

pub async fn gettid(thread: &Thread) -> Result<Pid> {
    Ok(thread.id.get())
}

pub async fn getppid(thread: &Thread) -> Result<Pid> {
    Ok(thread.process.relatives.parent_id())
}

pub async fn getpgid(thread: &Thread, pid: i32) -> Result<Pid> {
    Ok(process_by_id(thread, pid)?.group.get())
}

pub async fn getsid(thread: &Thread, pid: i32) -> Result<Pid> {
    Ok(process_by_id(thread, pid)?.session.get())
}

pub async fn setpgid(thread: &Thread, pid: i32, group: i32) -> Result {
    ensure(group >= 0, EINVAL)?;
    let (caller, target) = (&thread.process, process_by_id(thread, pid)?);
    let session = caller.session.get();
    if target.pid != caller.pid {
        ensure(target.relatives.parent_id() == caller.pid, ESRCH)?;
        ensure(target.session.get() == session, EPERM)?;
        ensure(!target.has_execed.get(), EACCES)?;
    }
    ensure(session != target.pid, EPERM)?;
    let group = if group == 0 {
        target.pid
    } else {
        Pid(group as u32)
    };
    if group != target.pid {
        thread.system.pids.check_group(group, session).await?;
    }
    target.group.set(group);
    Ok(())
}

pub async fn setsid(thread: &Thread) -> Result<Pid> {
    let process = &thread.process;
    ensure(process.group.get() != process.pid, EPERM)?;
    process.group.set(process.pid);
    process.session.set(process.pid);
    Ok(process.pid)
}

/// Only Linux's own personality, without address randomisation, is to be had.
pub async fn personality(_: &Thread, wanted: u32) -> Result<u32> {
    const ADDR_NO_RANDOMIZE: u32 = 0x4_0000;
    ensure(matches!(wanted, u32::MAX | ADDR_NO_RANDOMIZE), EINVAL).and(Ok(ADDR_NO_RANDOMIZE))
}

pub async fn prctl(
    thread: &Thread,
    option: u32,
    argument: u64,
    third: u64,
    fourth: u64,
    fifth: u64,
) -> Result<u32> {
    use linux_raw_sys::prctl::*;
    let death_signal = &thread.process.relatives.parent_death_signal;
    match option {
        PR_SET_PDEATHSIG => {
            death_signal.set(Signal::optional(argument.try_into().map_err(|_| EINVAL)?)?)
        }
        PR_GET_PDEATHSIG => {
            UserPtr::new(argument)
                .write(thread, death_signal.get().map_or(0, Signal::number))
                .await?
        }
        PR_SET_DUMPABLE if argument <= 1 => thread.process.dumpable.set(argument == 1),
        PR_GET_DUMPABLE => return Ok(thread.process.dumpable.get().into()),
        PR_SET_CHILD_SUBREAPER => thread.process.relatives.adopts.set(argument != 0),
        PR_GET_CHILD_SUBREAPER => {
            UserPtr::new(argument)
                .write(thread, u32::from(thread.process.relatives.adopts.get()))
                .await?
        }
        PR_SET_NAME => {
            thread.set_name(&UserPtr::<u8>::new(argument).read_string(thread, 16).await?)
        }
        PR_GET_NAME => {
            UserPtr::new(argument)
                .write(thread, thread.name.get())
                .await?
        }
        _ => return super::credentials::prctl(thread, option, [argument, third, fourth, fifth]),
    }
    Ok(0)
}

pub async fn arch_prctl(thread: &Thread, option: u32, argument: u64) -> Result {
    const SET_GS: u32 = 0x1001;
    const SET_FS: u32 = 0x1002;
    const GET_FS: u32 = 0x1003;
    const GET_GS: u32 = 0x1004;
    let base = {
        let context = &mut *thread.context.borrow_mut();
        let base = if matches!(option, SET_FS | GET_FS) {
            &mut context.fs_base
        } else {
            &mut context.gs_base
        };
        match option {
            SET_FS | SET_GS => {
                return ensure(argument < USER_END, EPERM).map(|()| *base = argument);
            }
            GET_FS | GET_GS => *base,
            _ => return Err(EINVAL),
        }
    };
    UserPtr::new(argument).write(thread, base).await
}
