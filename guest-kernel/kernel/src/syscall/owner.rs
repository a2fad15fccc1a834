//! The commands of `fcntl` that have a file send signals.

use linux_raw_sys::general::*;

use super::prelude::*;
use crate::process::signal::owner::{FileOwner, Recipient};
use crate::signal::Signal;

async fn set_recipient(thread: &Thread, owner: &FileOwner, kind: u32, id: u32) -> Result<usize> {
    let (pids, pid) = (thread.system.pids, Pid(id));
    let recipient = match kind {
        F_OWNER_TID => Recipient::Thread(pid),
        F_OWNER_PID => Recipient::Process(pid),
        F_OWNER_PGRP => Recipient::Group(pid),
        _ => return Err(EINVAL),
    };
    let mut exists = id == 0 || pids.credentials(pid).is_ok();
    if !exists {
        pids.for_each(|process| exists |= process.group.get() == pid)
            .await;
    }
    ensure(exists, ESRCH)?;
    owner.set_recipient(thread, (id != 0).then_some(recipient));
    Ok(0)
}

pub(super) async fn fcntl(thread: &Thread, fd: Fd, command: u32, argument: u64) -> Result<usize> {
    let file = thread.process.files.get(fd)?;
    let (owner, pair) = (
        FileOwner::of(thread, &file),
        UserPtr::<[u32; 2]>::new(argument),
    );
    let [kind, id] = match owner.recipient() {
        Some(Recipient::Process(pid)) => [F_OWNER_PID, pid.0],
        Some(Recipient::Group(group)) => [F_OWNER_PGRP, group.0],
        Some(Recipient::Thread(id)) => [F_OWNER_TID, id.0],
        None => [F_OWNER_TID, 0],
    };
    match command {
        F_GETOWN if kind == F_OWNER_PGRP => Ok((id as usize).wrapping_neg()),
        F_GETOWN => Ok(id as usize),
        F_GETOWN_EX => pair.write(thread, [kind, id]).await.and(Ok(0)),
        F_SETOWN => {
            let kind = if (argument as i32) < 0 {
                F_OWNER_PGRP
            } else {
                F_OWNER_PID
            };
            set_recipient(thread, &owner, kind, (argument as i32).unsigned_abs()).await
        }
        F_SETOWN_EX => {
            let [kind, id] = pair.read(thread).await?;
            set_recipient(thread, &owner, kind, id).await
        }
        F_GETSIG => Ok(owner.signal.get().map_or(0, Signal::number) as usize),
        F_SETSIG => Signal::optional(argument as u32)
            .map(|it| owner.signal.set(it))
            .and(Ok(0)),
        F_NOTIFY => owner.watch(thread, &file, fd, argument as u32).and(Ok(0)),
        _ => Err(EINVAL),
    }
}
