//! Locks that the host's programs heed too. Data is coherent from an unlock to the next lock.

use redline_abi::fuse::{FileLock, LK_FLOCK, LockIn, OFFSET_MAX, Opcode};

use super::node::Node;
use crate::prelude::*;
use crate::sched::{self, Mutex};
use crate::vfs::locks::{Lock, Owner, RemoteLocks};

/// The locks on one file that have been given up, and that the host has yet to hear of.
#[derive(Default)]
pub(super) struct Unlocks {
    waiting: RefCell<VecDeque<LockIn>>,
    /// Held to tell the host of any lock, so that it hears of them in order.
    telling: Mutex,
}

fn encode(owner: Owner, bytes: &Range<u64>, kind: u32) -> LockIn {
    let (owner, flags) = match owner {
        Owner::Process(pid) => (pid.0.into(), 0),
        Owner::OpenFile(file) => (file.addr() as u64, 0),
        Owner::Flock(file) => (file.addr() as u64, LK_FLOCK),
    };
    let (start, end) = (bytes.start, (bytes.end - 1).min(OFFSET_MAX));
    let lock = FileLock {
        start,
        end,
        kind,
        pid: 0,
    };
    LockIn {
        owner,
        lock,
        flags,
        ..LockIn::default()
    }
}

fn encode_lock(lock: &Lock) -> LockIn {
    let kind = if lock.exclusive {
        linux::F_WRLCK
    } else {
        linux::F_RDLCK
    };
    encode(lock.owner, &lock.bytes, kind)
}

impl Node {
    /// Tells the host of the unlocks that wait, and then makes `call`.
    async fn after_unlocks<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let _telling = self.locks.telling.acquire().await;
        while let Some(unlock) = { self.locks.waiting.borrow_mut().pop_front() } {
            self.flush().await;
            // This can fail only to split a lock, which then stays until its holder has no other.
            _ = self.call::<()>(Opcode::Setlk, &[unlock.as_bytes()]).await;
        }
        call.await
    }
}

impl RemoteLocks for Node {
    fn try_lock<'a>(&'a self, lock: &'a Lock) -> Boxed<'a> {
        Box::pin(self.after_unlocks(async {
            self.call::<()>(Opcode::Setlk, &[encode_lock(lock).as_bytes()])
                .await?;
            if let Some(data) = self.cached()
                && self.fetch().await.is_ok()
            {
                self.validate(&data).await;
            }
            Ok(())
        }))
    }

    fn unlock(self: Rc<Self>, owner: Owner, bytes: Range<u64>) {
        self.locks
            .waiting
            .borrow_mut()
            .push_back(encode(owner, &bytes, linux::F_UNLCK));
        sched::defer(Box::pin(async move {
            self.after_unlocks(async { Ok(()) }).await
        }));
    }

    fn obstacle<'a>(&'a self, wanted: &'a Lock) -> Boxed<'a, Option<Lock>> {
        Box::pin(self.after_unlocks(async {
            let found: FileLock = self
                .call(Opcode::Getlk, &[encode_lock(wanted).as_bytes()])
                .await?;
            Ok((found.kind != linux::F_UNLCK).then(|| Lock {
                owner: Owner::OpenFile(core::ptr::null()),
                bytes: found.start..if found.end == OFFSET_MAX {
                    u64::MAX
                } else {
                    found.end + 1
                },
                exclusive: found.kind == linux::F_WRLCK,
            }))
        }))
    }
}
