//! Priority-inheriting futexes. The word holds its owner's thread id, and an interactive waiter
//! lends the owner its time, as it does for a lock in the kernel.

use linux_raw_sys::general::{FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAITERS};

use super::Thread;
use super::futex::{self, Key};
use crate::memory::UserPtr;
use crate::prelude::*;

/// Takes the lock. If it is held it waits until `deadline`, or else fails with `EAGAIN`.
pub async fn lock(
    thread: &Thread,
    word: UserPtr<u32>,
    wait: bool,
    deadline: Option<Instant>,
) -> Result {
    let (key, id) = (Key::of(thread, word)?, thread.id.get().0);
    loop {
        // With the waiters bit set, the owner unlocks through the kernel.
        let old = futex::update(thread, word, |value| match value & FUTEX_TID_MASK {
            0 => {
                id | value & FUTEX_OWNER_DIED
                    | if thread.system.state.futexes.has_waiters(key) {
                        FUTEX_WAITERS
                    } else {
                        0
                    }
            }
            owner if owner == id => value,
            _ => value | FUTEX_WAITERS,
        });
        let old = old.await?;
        let owner = match old & FUTEX_TID_MASK {
            0 => return Ok(()),
            owner if owner == id => return Err(EDEADLK),
            owner => Pid(owner),
        };
        ensure(wait, EAGAIN)?;
        thread.system.pids.thread(owner)?;
        match thread
            .system
            .state
            .futexes
            .wait(
                thread,
                word,
                old | FUTEX_WAITERS,
                u32::MAX,
                deadline,
                Some(owner),
            )
            .await
        {
            Err(error) if error == RESTART => return Err(RESTART_ALWAYS),
            Err(error) if error != EAGAIN => return Err(error),
            _ => {}
        }
    }
}

/// All waiters are woken, since each must learn whom to lend its time to next.
pub async fn unlock(thread: &Thread, word: UserPtr<u32>) -> Result {
    let is_ours = |value: u32| value & FUTEX_TID_MASK == thread.id.get().0;
    ensure(
        is_ours(futex::update(thread, word, |value| if is_ours(value) { 0 } else { value }).await?),
        EPERM,
    )?;
    thread
        .system
        .state
        .futexes
        .wake(Key::of(thread, word)?, u32::MAX, usize::MAX)
        .await;
    Ok(())
}
