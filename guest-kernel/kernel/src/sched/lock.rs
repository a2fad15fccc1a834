//! A lock that may be held across an `await`.

use super::WaitQueue;
use crate::prelude::*;

#[derive(Default)]
pub struct Lock {
    held: Cell<bool>,
    released: WaitQueue,
}

pub struct Held<'a>(&'a Lock);

impl Lock {
    pub async fn acquire(&self) -> Held<'_> {
        self.wait_until_free().await;
        self.held.set(true);
        Held(self)
    }

    /// Returns with the lock free, as it stays until the next `await`.
    pub async fn wait_until_free(&self) {
        self.released.stall_until(|| !self.held.get()).await;
    }

    pub fn is_held(&self) -> bool {
        self.held.get()
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.held.set(false);
        self.0.released.wake_all();
    }
}
