//! Futexes: waiting on a word of memory.

use core::ops::RangeInclusive;

use redline_machine::Page;

use super::Thread;
use crate::memory::{AccessKind, UserMemory, UserPtr};
use crate::prelude::*;
use crate::sched::{Sleep, Task, checkpoint};

/// Names a word, whichever address it is seen at: the address space or the page source that it
/// belongs to, and its offset there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(usize, u64);

/// A word, and a serial number that orders its waiters.
type QueueKey = (Key, u64);

struct Waiter {
    task: Task,
    bitset: u32,
    /// Its key in [`Futexes`], or `None` once it has been woken.
    position: Cell<Option<QueueKey>>,
}

/// All threads that wait on a futex.
#[derive(Default)]
pub struct Futexes {
    waiters: RefCell<BTreeMap<QueueKey, Rc<Waiter>>>,
    serial: Serial,
}

impl Key {
    pub fn of(thread: &Thread, word: UserPtr<u32>) -> Result<Self> {
        ensure(word.address.is_multiple_of(4), EINVAL)?;
        let (space, page) = (thread.space(), Page::containing(word.address));
        let shared = space
            .first_area_in(page..page + 1)
            .filter(|area| area.is_shared());
        Ok(match shared.as_ref().and_then(|area| area.source(page)) {
            Some((source, index)) => Self(
                Rc::as_ptr(source).addr(),
                index * PAGE + word.address % PAGE,
            ),
            None => Self(Rc::as_ptr(&space).addr(), word.address),
        })
    }

    fn keys_from(self, serial: u64) -> RangeInclusive<QueueKey> {
        (self, serial)..=(self, u64::MAX)
    }
}

impl Futexes {
    fn enqueue(&self, key: Key, waiter: Rc<Waiter>) {
        let position = (key, self.serial.next());
        waiter.position.set(Some(position));
        self.waiters.borrow_mut().insert(position, waiter);
    }

    fn dequeue(&self, waiter: &Waiter) {
        if let Some(position) = waiter.position.take() {
            self.waiters.borrow_mut().remove(&position);
        }
    }

    /// Sleeps until woken, if the word holds `expected`. An interactive waiter lends its time to `owner`.
    pub async fn wait(
        &self,
        thread: &Thread,
        word: UserPtr<u32>,
        expected: u32,
        bitset: u32,
        deadline: Option<Instant>,
        owner: Option<Pid>,
    ) -> Result {
        let key = Key::of(thread, word)?;
        // Joining the queue first means that no wake-up is lost while the word is read.
        let waiter = Rc::new(Waiter {
            task: thread.task,
            bitset,
            position: Cell::new(None),
        });
        self.enqueue(key, waiter.clone());
        let woken = || waiter.position.get().is_none().then_some(());
        let owner = || Some(thread.system.pids.thread(owner?).ok()?.task);
        let result = match word.read(thread).await {
            Ok(value) if value == expected => thread.wait_behind(owner, &[], deadline, woken).await,
            Ok(_) => woken().ok_or(EAGAIN),
            Err(error) => Err(error),
        };
        self.dequeue(&waiter);
        result
    }

    /// Takes up to `most` of those waiting now off the queue, and gives each to `visit`.
    async fn take(&self, key: Key, bitset: u32, most: usize, visit: impl Fn(Rc<Waiter>)) -> usize {
        let (mut serial, end, mut count) = (0, self.serial.last() + 1, 0);
        while count < most {
            let next = self
                .waiters
                .borrow()
                .range(key.keys_from(serial))
                .next()
                .map(|(position, waiter)| (position.1, waiter.clone()));
            let Some((found, waiter)) = next.filter(|(found, _)| *found < end) else {
                break;
            };
            serial = found + 1;
            if waiter.bitset & bitset != 0 {
                self.dequeue(&waiter);
                visit(waiter);
                count += 1;
            }
            checkpoint().await;
        }
        count
    }

    pub fn has_waiters(&self, key: Key) -> bool {
        self.waiters
            .borrow()
            .range(key.keys_from(0))
            .next()
            .is_some()
    }

    pub async fn wake(&self, key: Key, bitset: u32, most: usize) -> usize {
        self.take(key, bitset, most, |waiter| waiter.task.wake())
            .await
    }

    pub async fn requeue(&self, from: Key, to: Key, most: usize) -> usize {
        self.take(from, u32::MAX, most, |waiter| self.enqueue(to, waiter))
            .await
    }
}

/// Changes a word in one step, and returns what it held.
pub async fn update(
    thread: &Thread,
    word: UserPtr<u32>,
    change: impl Fn(u32) -> u32,
) -> Result<u32> {
    ensure(word.address.is_multiple_of(4), EINVAL)?;
    let buffer = thread
        .space()
        .buffer(word.address, 4, AccessKind::Write)
        .await?;
    Ok(buffer.frame.update_word(buffer.range.start, change))
}

/// Tells those who share the thread's memory that it is leaving. Bad addresses are its own loss.
pub(super) async fn abandon(thread: &Thread) {
    let list = thread.robust_list.replace(UserPtr::new(0));
    if !list.is_null() {
        _ = release_robust_locks(thread, list).await;
    }
    let word = thread.clear_on_exit.replace(UserPtr::new(0));
    // Writing would copy a page that no one else can see.
    let observed =
        Rc::strong_count(&thread.space()) > 2 || thread.process.threads.borrow().len() > 1;
    if observed
        && word.write_optional(thread, 0).await.is_ok()
        && let Ok(key) = Key::of(thread, word)
    {
        thread.system.state.futexes.wake(key, u32::MAX, 1).await;
    }
}

async fn release_robust_locks(thread: &Thread, head: UserPtr<u64>) -> Result {
    let [first, offset, pending] = UserPtr::<[u64; 3]>::new(head.address).read(thread).await?;
    let release = async |entry: u64| {
        let word = UserPtr::new((entry & !1).wrapping_add(offset));
        let is_ours = |value: u32| value & linux::FUTEX_TID_MASK == thread.id.get().0;
        let orphan = |value| {
            if is_ours(value) {
                value & linux::FUTEX_WAITERS | linux::FUTEX_OWNER_DIED
            } else {
                value
            }
        };
        let old = update(thread, word, orphan).await?;
        if is_ours(old) || old == 0 {
            // The low bit marks a lock with priority inheritance, whose waiters all wake.
            thread
                .system
                .state
                .futexes
                .wake(
                    Key::of(thread, word)?,
                    u32::MAX,
                    if entry & 1 == 0 { 1 } else { usize::MAX },
                )
                .await;
        }
        Result::<()>::Ok(())
    };
    let mut entry = first;
    for _ in 0..linux::ROBUST_LIST_LIMIT {
        if entry & !1 == head.address {
            break;
        }
        let next = UserPtr::<u64>::new(entry & !1).read(thread).await?;
        if entry != pending {
            release(entry).await?;
        }
        entry = next;
        checkpoint().await;
    }
    if pending == 0 {
        Ok(())
    } else {
        release(pending).await
    }
}
