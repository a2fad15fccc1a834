//! `eventfd`: a counter to wait on.

use crate::prelude::*;
use crate::sched::WaitQueue;
use crate::vfs::{Events, FileOps, Transfer};

pub struct EventFd {
    count: Cell<u64>,
    /// A read takes one, instead of all.
    semaphore: bool,
    changed: WaitQueue,
}

impl EventFd {
    pub fn new(count: u64, semaphore: bool) -> Rc<Self> {
        Rc::new(Self {
            count: Cell::new(count),
            semaphore,
            changed: WaitQueue::new(),
        })
    }

    /// Adds one for the kernel, which cannot wait for room.
    pub fn increment(&self) {
        self.count.update(|count| count.saturating_add(1));
        self.changed.wake_all();
    }

    fn has_room(&self, more: u64) -> bool {
        more < u64::MAX - self.count.get()
    }
}

impl FileOps for EventFd {
    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            ensure(transfer.remaining() >= size_of::<u64>(), EINVAL)?;
            transfer
                .wait(&self.changed, || self.count.get() > 0)
                .await?;
            let taken = if self.semaphore { 1 } else { self.count.get() };
            self.count.update(|count| count - taken);
            self.changed.wake_all();
            transfer.give_bytes(taken.as_bytes()).await
        })
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            let bytes = transfer.clone().take_bytes(size_of::<u64>()).await?;
            let more = u64::read_from_bytes(&bytes)
                .ok()
                .filter(|&more| more != u64::MAX)
                .ok_or(EINVAL)?;
            transfer.wait(&self.changed, || self.has_room(more)).await?;
            self.count.update(|count| count + more);
            self.changed.wake_all();
            transfer.advance(bytes.len());
            Ok(())
        })
    }

    fn poll(&self) -> Events {
        Events::when(self.count.get() > 0, self.has_room(1))
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.changed)
    }
}
