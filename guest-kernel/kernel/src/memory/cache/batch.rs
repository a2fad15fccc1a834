//! Dirty pages on their way to their store.

use redline_abi::spec::Class;

use super::write_back::Dirty;
use super::{CachedFile, Write};
use crate::drivers::PendingIo;
use crate::drivers::block::IoPriority;
use crate::memory::MEMORY;
use crate::prelude::*;
use crate::sched::MutexGuard;

/// The most pages in a batch.
pub(super) const BATCH_PAGES: usize = 128;
/// The most runs of adjacent pages in a batch. Each may be a request, which takes memory.
const BATCH_RUNS: usize = 16;
/// How many batches a sync has under way.
const SYNC_BATCHES: usize = 16;

pub(super) struct Batch {
    write: Rc<dyn PendingIo>,
    pages: Vec<(u64, Dirty)>,
    finish: Cell<Option<Boxed<'static, bool>>>,
}

/// What went into a batch.
pub(super) struct Started {
    pub pages: usize,
    /// The index after the last.
    pub next: u64,
}

impl CachedFile {
    /// Starts a batch of the pages that `class` made dirty, from index `from` on. Returns
    /// `None` if there are none that can go now.
    pub(super) async fn start_batch(
        self: &Rc<Self>,
        class: Class,
        from: u64,
        urgency: impl Fn() -> IoPriority,
    ) -> Option<Started> {
        let _mapping = self.mapping.acquire().await;
        let pages = self.take_unsent(class, from);
        let next = pages.last()?.0 + 1;
        let started = Started {
            pages: pages.len(),
            next,
        };
        let end = self.size.get().min(next * PAGE);
        let frames: Vec<_> = pages
            .iter()
            .map(|(index, it)| (*index, it.frame.clone()))
            .collect();
        match self.store.clone().write(&frames, end, &urgency).await {
            Ok(Write { io, finish }) => {
                let batch = Batch {
                    write: io,
                    pages,
                    finish: Cell::new(Some(finish)),
                };
                self.batches.borrow_mut().push_back(Rc::new(batch));
            }
            Err(error) => self.settle(&pages, Err(error)),
        }
        Some(started)
    }

    /// A page that is still in one batch cannot join another, since it may be about to get blocks.
    fn take_unsent(&self, class: Class, mut from: u64) -> Vec<(u64, Dirty)> {
        let (unsent, mut cached) = (&self.unsent[class as usize], self.pages.borrow_mut());
        let (mut taken, mut runs) = (Vec::<(u64, Dirty)>::new(), 0);
        while taken.len() < BATCH_PAGES
            && let Some(index) = unsent.first_from(from)
        {
            from = index + 1;
            let page = cached.get_mut(&index).expect("a dirty page is cached");
            runs += usize::from(taken.last().is_none_or(|(last, _)| last + 1 != index));
            if page.being_written || runs > BATCH_RUNS {
                break;
            }
            page.being_written = true;
            page.writers
                .drain(..)
                .for_each(|writer| writer.revoke_write(&page.frame));
            // A mapping may have written past the end.
            page.frame
                .zero((self.size.get() - index * PAGE).min(PAGE) as usize..PAGE_SIZE);
            taken.extend(unsent.remove(index).map(|dirty| (index, dirty)));
        }
        taken
    }

    /// Finishes the oldest batch, if there is one.
    pub(super) async fn finish_batch(&self, _mapping: &MutexGuard<'_>) -> bool {
        let Some(batch) = self.batches.borrow().front().cloned() else {
            return false;
        };
        let attach = async {
            batch.write.wait().await?;
            let finish = batch.finish.take().expect("a batch is finished once");
            let moved = finish.await;
            self.layout
                .update(|layout| layout + u64::from(moved != Ok(false)));
            moved.map(drop)
        };
        let result = attach.await;
        self.batches.borrow_mut().pop_front();
        self.settle(&batch.pages, result);
        true
    }

    /// As on Linux, a page that could not be written counts as clean, and the next sync fails.
    fn settle(&self, pages: &[(u64, Dirty)], result: Result) {
        for (index, _) in pages {
            self.pages
                .borrow_mut()
                .entry(*index)
                .and_modify(|page| page.being_written = false);
        }
        if result.is_err() {
            self.failed.set(true);
            MEMORY.write_back.lost_data.set(true);
        }
    }

    /// Finishes the oldest batch, holding no lock while the disk is at work.
    pub(super) async fn await_batch(&self) {
        let Some(oldest) = self.batches.borrow().front().cloned() else {
            return;
        };
        _ = oldest.write.wait().await;
        let mapping = self.mapping.acquire().await;
        if self
            .batches
            .borrow()
            .front()
            .is_some_and(|batch| Rc::ptr_eq(batch, &oldest))
        {
            self.finish_batch(&mapping).await;
        }
    }

    /// Finishes the batches that have been started, or are being.
    async fn await_batches(&self) {
        self.mapping.wait_until_free().await;
        let started: Vec<_> = self.batches.borrow().iter().map(Rc::downgrade).collect();
        started
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|batch| batch.write.promote());
        for batch in started {
            while self
                .batches
                .borrow()
                .iter()
                .any(|other| Rc::as_ptr(other) == batch.as_ptr())
            {
                self.await_batch().await;
            }
        }
    }

    /// Stores the time of the last write.
    pub(super) async fn store_times(&self) {
        if self.store_modified().await.is_err() {
            self.failed.set(true);
        }
    }

    /// Gets all that has been written so far to the disk, at the current task's urgency. It is
    /// durable after the next commit.
    pub async fn write_out(self: &Rc<Self>) {
        let end = self.page_count();
        // A page moves from the first of these to the second, never back.
        for class in [Class::BestEffort, Class::Interactive] {
            let mut from = 0;
            while let Some(index) = self.unsent[class as usize]
                .first_from(from)
                .filter(|&index| index < end)
            {
                match self.start_batch(class, index, IoPriority::current).await {
                    Some(started) => from = started.next,
                    None => self.await_batch().await,
                }
                if self.batches.borrow().len() >= SYNC_BATCHES {
                    self.await_batch().await;
                }
            }
        }
        self.await_batches().await;
        self.store_times().await;
        super::write_back::forget(self).await;
    }
}
