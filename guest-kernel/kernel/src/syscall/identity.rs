//! Ids, groups, sessions and a thread's own settings.
//!
//! Root is the only user, as in a Linux user namespace that maps no other.

use redline_machine::USER_END;

use super::prelude::*;
use crate::credentials::{Capabilities, Credentials};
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

pub async fn get_root(_: &Thread) -> Result<u32> {
    Ok(0)
}

pub async fn get_three_roots(
    thread: &Thread,
    real: UserPtr<u32>,
    effective: UserPtr<u32>,
    saved: UserPtr<u32>,
) -> Result {
    for id in [real, effective, saved] {
        id.write(thread, 0).await?;
    }
    Ok(())
}

/// -1 leaves an id as it is.
pub async fn set_roots(_: &Thread, real: i32, effective: i32, saved: i32) -> Result {
    ensure(
        [real, effective, saved]
            .iter()
            .all(|id| matches!(id, -1 | 0)),
        EINVAL,
    )
}

/// There are no supplementary groups.
pub async fn getgroups(_: &Thread, size: i32) -> Result {
    ensure(size >= 0, EINVAL)
}

pub async fn setgroups(_: &Thread) -> Result {
    Err(EPERM)
}

/// Reads the header of `capget` or `capset`, and returns the process that it names. If its version
/// is not the kernel's, it is changed to that.
async fn capability_target(thread: &Thread, header: UserPtr<[u32; 2]>) -> Result<Rc<Process>> {
    let [version, pid] = header.read(thread).await?;
    if version != linux::_LINUX_CAPABILITY_VERSION_3 {
        header
            .write(thread, [linux::_LINUX_CAPABILITY_VERSION_3, pid])
            .await?;
        return Err(EINVAL);
    }
    ensure(pid as i32 >= 0, EINVAL)?;
    process_by_id(thread, pid as i32)
}

/// The sets come as their low words, then their high words.
pub async fn capget(
    thread: &Thread,
    header: UserPtr<[u32; 2]>,
    out: UserPtr<[[u32; 3]; 2]>,
) -> Result {
    let target = capability_target(thread, header).await;
    if out.is_null() {
        return ensure(target.err() != Some(EFAULT), EFAULT);
    }
    let Capabilities {
        effective,
        permitted,
        inheritable,
        ..
    } = target?.credentials.borrow().capabilities;
    out.write(
        thread,
        [0, 32].map(|shift| [effective, permitted, inheritable].map(|set| (set >> shift) as u32)),
    )
    .await
}

pub async fn capset(
    thread: &Thread,
    header: UserPtr<[u32; 2]>,
    sets: UserPtr<[[u32; 3]; 2]>,
) -> Result {
    let target = capability_target(thread, header).await;
    ensure(
        target
            .map_err(|error| if error == ESRCH { EPERM } else { error })?
            .pid
            == thread.process.pid,
        EPERM,
    )?;
    let [low, high] = sets.read(thread).await?;
    let sets = [0, 1, 2].map(|set| u64::from(high[set]) << 32 | u64::from(low[set]));
    let mut new = Credentials::clone(&thread.credentials());
    new.set_capabilities(sets)
        .map(|()| thread.set_credentials(new))
}

/// Only Linux's own personality, without address randomisation, is to be had.
pub async fn personality(_: &Thread, wanted: u32) -> Result<u32> {
    const ADDR_NO_RANDOMIZE: u32 = 0x4_0000;
    ensure(matches!(wanted, u32::MAX | ADDR_NO_RANDOMIZE), EINVAL).and(Ok(ADDR_NO_RANDOMIZE))
}

pub async fn prctl(thread: &Thread, option: u32, argument: u64) -> Result<u32> {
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
        PR_SET_NO_NEW_PRIVS if argument == 1 => thread.set_credentials(Credentials {
            no_new_privs: true,
            ..Credentials::clone(&thread.credentials())
        }),
        PR_GET_NO_NEW_PRIVS => return Ok(thread.credentials().no_new_privs.into()),
        PR_SET_NAME => {
            thread.set_name(&UserPtr::<u8>::new(argument).read_string(thread, 16).await?)
        }
        PR_GET_NAME => {
            UserPtr::new(argument)
                .write(thread, thread.name.get())
                .await?
        }
        _ => return Err(EINVAL),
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
