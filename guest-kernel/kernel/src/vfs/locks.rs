//! Advisory file locks.

use super::{Caller, File};
use crate::memory::has_room_for_record;
use crate::prelude::*;
use crate::sched::{Sleep, WaitQueue};

/// The most locks on one file.
const MOST_LOCKS: usize = 4096;
/// How often a task that waits for a lock outside the guest tries again.
const RETRY: Nanos = Nanos::from_millis(20);

/// Who holds a lock, which says what kind it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    /// A POSIX record lock.
    Process(Pid),
    /// A record lock of an open file.
    OpenFile(*const File),
    /// A `flock` lock. These know nothing of record locks.
    Flock(*const File),
}

#[derive(Clone)]
pub struct Lock {
    pub owner: Owner,
    pub bytes: Range<u64>,
    pub exclusive: bool,
}

/// The locks of a file that programs outside the guest use too. Those inside are among them.
pub trait RemoteLocks {
    /// Takes a lock, or fails with `EAGAIN`.
    fn try_lock<'a>(&'a self, lock: &'a Lock) -> Boxed<'a>;

    /// Gives locks up before the current task next returns to its program.
    fn unlock(self: Rc<Self>, owner: Owner, bytes: Range<u64>);

    fn obstacle<'a>(&'a self, wanted: &'a Lock) -> Boxed<'a, Option<Lock>>;
}

/// Those on one file.
#[derive(Default)]
pub(super) struct Locks {
    held: RefCell<Vec<Lock>>,
    released: WaitQueue,
}

impl Lock {
    fn conflicts_with(&self, other: &Self) -> bool {
        matches!(self.owner, Owner::Flock(_)) == matches!(other.owner, Owner::Flock(_))
            && self.owner != other.owner
            && (self.exclusive || other.exclusive)
            && self.bytes.start < other.bytes.end
            && other.bytes.start < self.bytes.end
    }
}

impl Locks {
    fn obstacle(&self, wanted: &Lock) -> Option<Lock> {
        self.held
            .borrow()
            .iter()
            .find(|held| held.conflicts_with(wanted))
            .cloned()
    }

    fn has_any(&self, owner: Owner) -> bool {
        self.held.borrow().iter().any(|lock| lock.owner == owner)
    }

    fn check_room(&self) -> Result {
        let count = self.held.borrow().len();
        ensure(count < MOST_LOCKS && has_room_for_record(count), ENOLCK)
    }

    fn remove(&self, owner: Owner, bytes: &Range<u64>) {
        let remains = |lock: Lock| {
            let parts = match lock.owner == owner {
                true => [
                    lock.bytes.start..lock.bytes.end.min(bytes.start),
                    lock.bytes.start.max(bytes.end)..lock.bytes.end,
                ],
                false => [lock.bytes.clone(), 0..0],
            };
            parts
                .into_iter()
                .filter(|part| !part.is_empty())
                .map(move |bytes| Lock { bytes, ..lock })
        };
        self.held
            .replace(self.held.take().into_iter().flat_map(remains).collect());
        self.released.wake_all();
    }

    /// Adds a lock in place of its owner's others there, joined to any like it that it touches.
    fn insert(&self, mut new: Lock) {
        self.remove(new.owner, &new.bytes);
        let mut held = self.held.borrow_mut();
        held.retain(|old| {
            let joins = (old.owner, old.exclusive) == (new.owner, new.exclusive)
                && (old.bytes.end == new.bytes.start || new.bytes.end == old.bytes.start);
            if joins {
                new.bytes = old.bytes.start.min(new.bytes.start)..old.bytes.end.max(new.bytes.end);
            }
            !joins
        });
        let index = held.partition_point(|old| old.bytes.start < new.bytes.start);
        held.insert(index, new);
    }
}

/// The first lock that stands in the way of `wanted`.
pub async fn obstacle(file: &File, wanted: &Lock) -> Result<Option<Lock>> {
    let local = file
        .path
        .vnode()
        .locks
        .get()
        .and_then(|locks| locks.obstacle(wanted));
    match remote(file).filter(|_| local.is_none()) {
        Some(remote) => remote.obstacle(wanted).await,
        None => Ok(local),
    }
}

fn remote(file: &File) -> Option<Rc<dyn RemoteLocks>> {
    file.path.inode().clone().remote_locks()
}

/// Takes a lock. If another is in the way it waits, or else fails with `EAGAIN`.
pub async fn acquire(caller: &dyn Caller, file: &File, wanted: Lock, wait: bool) -> Result {
    let locks = file.path.vnode().locks.get_or_init(Box::default);
    loop {
        wait_until_free(caller, locks, &wanted, wait).await?;
        let Some(remote) = remote(file) else { break };
        match remote.try_lock(&wanted).await {
            Err(error) if error == EAGAIN && wait => caller.sleep_until(now() + RETRY).await?,
            Err(error) => return Err(error),
            Ok(()) => break,
        }
    }
    locks.insert(wanted);
    Ok(())
}

/// Returns when no lock in the guest is in the way.
async fn wait_until_free(caller: &dyn Caller, locks: &Locks, wanted: &Lock, wait: bool) -> Result {
    let attempt = || match (wanted.owner, locks.obstacle(wanted).map(|lock| lock.owner)) {
        (_, None) => Some(locks.check_room()),
        _ if !wait => Some(Err(EAGAIN)),
        (Owner::Process(waiter), Some(Owner::Process(holder))) => {
            let mut waits = caller.fs().vfs.lock_waits.borrow_mut();
            let chain = core::iter::successors(Some(holder), |pid| waits.get(pid).copied());
            let deadlock = chain.take(10).any(|pid| pid == waiter);
            waits.insert(waiter, holder);
            deadlock.then_some(Err(EDEADLK))
        }
        _ => None,
    };
    let result = caller
        .wait(&[&locks.released], None, attempt)
        .await
        .flatten();
    caller
        .fs()
        .vfs
        .lock_waits
        .borrow_mut()
        .remove(&caller.pid());
    result
}

/// [`release`], for bytes that may lie in the middle of a lock, and so leave two.
pub fn unlock(file: &File, owner: Owner, bytes: Range<u64>) -> Result {
    let is_cut = |lock: &Lock| {
        lock.owner == owner && lock.bytes.start < bytes.start && bytes.end < lock.bytes.end
    };
    if let Some(locks) = file.path.vnode().locks.get()
        && locks.held.borrow().iter().any(is_cut)
    {
        locks.check_room()?;
    }
    release(file, owner, bytes);
    Ok(())
}

pub fn release(file: &File, owner: Owner, bytes: Range<u64>) {
    if let Some(locks) = file
        .path
        .vnode()
        .locks
        .get()
        .filter(|locks| locks.has_any(owner))
    {
        locks.remove(owner, &bytes);
        if let Some(remote) = remote(file) {
            remote.unlock(
                owner,
                if locks.has_any(owner) {
                    bytes
                } else {
                    0..u64::MAX
                },
            );
        }
    }
}
