//! A lock that may be held across an `await`. An interactive waiter lends the holder its time.

use super::executor::stall_behind;
use super::{Task, WaitQueue};
use crate::prelude::*;

#[derive(Default)]
pub struct Mutex {
    holder: Cell<Option<Task>>,
    released: WaitQueue,
}

pub struct MutexGuard<'a>(&'a Mutex);

impl Mutex {
    pub async fn acquire(&self) -> MutexGuard<'_> {
        self.wait_until_free().await;
        self.holder.set(Some(Task::current()));
        MutexGuard(self)
    }

    /// Returns with the lock free, as it stays until the next `await`.
    pub async fn wait_until_free(&self) {
        while let Some(holder) = self.holder.get() {
            let _entries = self.released.join();
            stall_behind(holder).await;
        }
    }

    pub fn is_held(&self) -> bool {
        self.holder.get().is_some()
    }
}

impl Drop for MutexGuard<'_> {
    fn drop(&mut self) {
        self.0.holder.set(None);
        self.0.released.wake_all();
    }
}
