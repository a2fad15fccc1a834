//! File locks, which the guest's programs share with the host's.
//!
//! Each holder in the guest has a descriptor of its own here, whose locks are those of an open
//! file. No request waits for a lock: the guest asks again.

use std::sync::Arc;

use redline_abi::fuse::{FileLock, LK_FLOCK, LockIn, OFFSET_MAX};
use redline_abi::spec::Class;
use rustix::fs::{self, FlockOperation, OFlags};
use rustix::io::Errno;

use super::{Result, Server, ensure, errno, locked};
use crate::descriptors::OpenFile;
use crate::host::record_lock;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Holder {
    node: u64,
    owner: u64,
    is_flock: bool,
}

impl Holder {
    fn of(node: u64, request: &LockIn) -> Self {
        Self {
            node,
            owner: request.owner,
            is_flock: request.flags & LK_FLOCK != 0,
        }
    }
}

fn to_host(lock: FileLock) -> Result<libc::flock> {
    ensure(
        lock.start <= lock.end && lock.end <= OFFSET_MAX,
        Errno::INVAL,
    )?;
    Ok(libc::flock {
        l_type: lock.kind.try_into().map_err(|_| Errno::INVAL)?,
        l_whence: libc::SEEK_SET as i16,
        l_start: lock.start as i64,
        l_len: match lock.end {
            OFFSET_MAX => 0,
            end => (end - lock.start + 1) as i64,
        },
        l_pid: 0,
    })
}

impl Server {
    fn lock_descriptor(&self, holder: Holder, class: Class) -> Result<Arc<OpenFile>> {
        if let Some(open) = locked(&self.locks).get(&holder) {
            return Ok(open.clone());
        }
        let (file, permit) = (self.pin(holder.node)?, self.descriptors.take(class));
        // A lock would hold up the host's programs, which a read-only share must not.
        file.check_writable()?;
        let modes = match holder.is_flock {
            true => &[OFlags::RDONLY, OFlags::WRONLY][..],
            false => &[OFlags::RDWR, OFlags::RDONLY, OFlags::WRONLY],
        };
        let open = modes.iter().find_map(|&mode| file.open(mode).ok());
        let (permit, open) = permit.ok().zip(open).ok_or(Errno::NOLCK)?;
        Ok(permit.hold(open))
    }

    /// Takes or gives up a lock, or fails with `EAGAIN`.
    pub(super) fn set_lock(&self, id: u64, class: Class, request: LockIn) -> Result {
        let (holder, lock) = (Holder::of(id, &request), to_host(request.lock)?);
        let kind = i32::from(lock.l_type);
        if kind == libc::F_UNLCK && (lock.l_start, lock.l_len) == (0, 0) {
            let held = locked(&self.locks).remove(&holder);
            drop(held);
            return Ok(());
        }
        let open = self.lock_descriptor(holder, class)?;
        match (holder.is_flock, kind) {
            (true, libc::F_RDLCK) => fs::flock(&open.file, FlockOperation::NonBlockingLockShared),
            (true, libc::F_WRLCK) => {
                fs::flock(&open.file, FlockOperation::NonBlockingLockExclusive)
            }
            (true, _) => Err(Errno::INVAL),
            (false, _) => record_lock(&open.file, false, lock)
                .map(drop)
                .map_err(errno),
        }?;
        let replaced = locked(&self.locks).insert(holder, open);
        drop(replaced);
        Ok(())
    }

    /// The lock that stands in the way of this one. Its kind is `F_UNLCK` if there is none.
    pub(super) fn find_lock(&self, id: u64, class: Class, request: LockIn) -> Result<FileLock> {
        let open = self.lock_descriptor(Holder::of(id, &request), class)?;
        let found = record_lock(&open.file, true, to_host(request.lock)?).map_err(errno)?;
        Ok(FileLock {
            start: found.l_start as u64,
            end: match found.l_len {
                0 => OFFSET_MAX,
                len => (found.l_start + (len - 1)) as u64,
            },
            kind: found.l_type as u32,
            pid: 0,
        })
    }
}
