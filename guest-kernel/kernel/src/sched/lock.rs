//! A lock that may be held across an `await`. An interactive waiter lends the holder its time.

use super::executor::stall_behind;
use super::{Task, WaitQueue};
use crate::prelude::*;

#[derive(Default)]
pub struct Lock {
    holder: Cell<Option<Task>>,
    released: WaitQueue,
}

pub struct Held<'a>(&'a Lock);

impl Lock {
    pub async fn acquire(&self) -> Held<'_> {
        self.wait_until_free().await;
        self.holder.set(Some(Task::current()));
        Held(self)
    }

    /// Returns with the lock free, as it stays until the next `await`.
    pub async fn wait_until_free(&self) {
        while let Some(holder) = self.holder.get() {
            let _ticket = self.released.join();
            stall_behind(holder).await;
        }
    }

    pub fn is_held(&self) -> bool {
        self.holder.get().is_some()
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.holder.set(None);
        self.0.released.wake_all();
    }
}
