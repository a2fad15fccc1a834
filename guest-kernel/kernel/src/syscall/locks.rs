//! `flock`, and the locking commands of `fcntl`.

use super::prelude::*;
use crate::vfs::locks::{self, Lock, Owner};

/// `struct flock`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Record {
    kind: u16,
    whence: u16,
    padding: u32,
    start: i64,
    len: i64,
    pid: i32,
    more_padding: u32,
}

pub async fn flock(thread: &Thread, fd: Fd, operation: u32) -> Result {
    let file = thread.process.files.get(fd)?;
    let (owner, kind) = (Owner::Flock(Rc::as_ptr(&file)), operation & !linux::LOCK_NB);
    ensure(
        matches!(kind, linux::LOCK_SH | linux::LOCK_EX | linux::LOCK_UN),
        EINVAL,
    )?;
    // As on Linux, changing a lock's kind gives it up first.
    locks::release(&file, owner, 0..u64::MAX);
    if kind == linux::LOCK_UN {
        return Ok(());
    }
    let lock = Lock {
        owner,
        bytes: 0..u64::MAX,
        exclusive: kind == linux::LOCK_EX,
    };
    locks::acquire(thread, &file, lock, operation & linux::LOCK_NB == 0).await
}

async fn bytes(file: &File, record: Record) -> Result<Range<u64>> {
    let origin = match record.whence.into() {
        linux::SEEK_SET => 0,
        linux::SEEK_CUR => file.position.get(),
        linux::SEEK_END => file.ops.follow_size().await.map(|()| file.end())?,
        _ => return Err(EINVAL),
    };
    let start = (origin as i64).checked_add(record.start).ok_or(EOVERFLOW)?;
    let end = i128::from(start) + i128::from(record.len);
    ensure(start >= 0 && end >= 0, EINVAL)?;
    ensure(end - 1 <= i64::MAX.into(), EOVERFLOW)?;
    Ok(match record.len {
        0 => start as u64..u64::MAX,
        1.. => start as u64..end as u64,
        _ => end as u64..start as u64,
    })
}

pub(super) async fn fcntl(
    thread: &Thread,
    fd: Fd,
    command: u32,
    pointer: UserPtr<Record>,
) -> Result {
    let (file, record) = (thread.process.files.get(fd)?, pointer.read(thread).await?);
    let owner = match command {
        linux::F_GETLK | linux::F_SETLK | linux::F_SETLKW => Owner::Process(thread.process.pid),
        _ => ensure(record.pid == 0, EINVAL).map(|()| Owner::OpenFile(Rc::as_ptr(&file)))?,
    };
    let (bytes, kind) = (bytes(&file, record).await?, u32::from(record.kind));
    let is_question = matches!(command, linux::F_GETLK | linux::F_OFD_GETLK);
    if kind == linux::F_UNLCK && !is_question {
        return locks::unlock(&file, owner, bytes);
    }
    ensure(matches!(kind, linux::F_RDLCK | linux::F_WRLCK), EINVAL)?;
    let lock = Lock {
        owner,
        bytes,
        exclusive: kind == linux::F_WRLCK,
    };
    if is_question {
        let free = Record {
            kind: linux::F_UNLCK as u16,
            ..record
        };
        let describe = |Lock {
                            owner,
                            bytes,
                            exclusive,
                        }| Record {
            kind: if exclusive {
                linux::F_WRLCK
            } else {
                linux::F_RDLCK
            } as u16,
            whence: linux::SEEK_SET as u16,
            start: bytes.start as i64,
            len: if bytes.end == u64::MAX {
                0
            } else {
                (bytes.end - bytes.start) as i64
            },
            pid: if let Owner::Process(pid) = owner {
                pid.0 as i32
            } else {
                -1
            },
            ..record
        };
        return pointer
            .write(
                thread,
                locks::obstacle(&file, &lock).await?.map_or(free, describe),
            )
            .await;
    }
    ensure(
        file.access.contains(if lock.exclusive {
            Access::WRITE
        } else {
            Access::READ
        }),
        EBADF,
    )?;
    locks::acquire(
        thread,
        &file,
        lock,
        matches!(command, linux::F_SETLKW | linux::F_OFD_SETLKW),
    )
    .await
}
