//! Dirty pages on their way to the disk.
//!
//! Starting a batch gives its pages blocks and sends them. Finishing it, which any task may do,
//! makes those blocks part of the file.

use redline_abi::spec::Class;
use redline_ext3::{Allocation, Attributes};
use redline_machine::virtio::Buffer;

use super::read::{Extent, pair_up};
use super::write_back::Dirty;
use super::{Device, Inode, VOLUME};
use crate::drivers::block::{self, Completion, Direction, Urgency};
use crate::memory;
use crate::prelude::*;
use crate::sched::{Held, checkpoint};

/// The most pages in a batch.
pub(super) const BATCH_PAGES: usize = 128;
/// The most runs of adjacent pages in a batch. Each may be a request, which takes memory.
const BATCH_RUNS: usize = 16;
/// How many batches a sync has under way.
const SYNC_BATCHES: usize = 16;

pub(super) struct Batch {
    write: Rc<Completion>,
    pages: Vec<(u64, Dirty)>,
    /// New blocks, by their offset in the file.
    allocations: RefCell<Vec<(u64, Allocation)>>,
    /// The file is at least this long once the batch is on the disk.
    end: u64,
}

/// What went into a batch.
pub(super) struct Started {
    pub pages: usize,
    /// The index after the last.
    pub next: u64,
}

static LOST_DATA: Global<Cell<bool>> = Global::new(Cell::new(false));

/// Whether any data has failed to reach the disk.
pub(super) fn has_lost_data() -> bool {
    LOST_DATA.get()
}

impl Inode {
    /// Starts a batch of the pages that `class` made dirty, from index `from` on. Returns
    /// `None` if there are none that can go now.
    pub async fn start_batch(
        self: &Rc<Self>,
        class: Class,
        from: u64,
        urgency: impl Fn() -> Urgency,
    ) -> Option<Started> {
        let _mapping = self.mapping.acquire().await;
        let pages = self.take_unsent(class, from);
        let next = pages.last()?.0 + 1;
        let started = Started {
            pages: pages.len(),
            next,
        };
        let end = self.size.get().min(next * PAGE);
        let mut allocations = Vec::new();
        match self.find_blocks(&pages, end, &mut allocations).await {
            Ok(extents) => {
                memory::make_room_for_disk(2 * extents.len().min(4 * BATCH_RUNS)).await;
                let mut pieces = Vec::new();
                for (index, dirty) in &pages {
                    let buffer = Buffer {
                        frame: dirty.frame.clone(),
                        range: 0..PAGE_SIZE,
                    };
                    pair_up(&extents, index * PAGE, &buffer, &mut pieces, drop);
                }
                let write = block::start(Direction::Write, &pieces, urgency());
                let batch = Batch {
                    write,
                    pages,
                    allocations: RefCell::new(allocations),
                    end,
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

    /// The blocks for `pages`, up to byte `end`. Those for holes are added to `allocations`.
    async fn find_blocks(
        &self,
        pages: &[(u64, Dirty)],
        end: u64,
        allocations: &mut Vec<(u64, Allocation)>,
    ) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for run in pages.chunk_by(|a, b| a.0 + 1 == b.0) {
            let mut offset = run[0].0 * PAGE;
            let end =
                (offset + run.len() as u64 * PAGE).min(end.next_multiple_of(super::block_size()));
            while offset < end {
                let found = VOLUME
                    .map(&Device, self.number, offset, end - offset)
                    .await?;
                let (disk_offset, len) = match found.disk_offset {
                    Some(disk_offset) => (disk_offset, found.len),
                    None => {
                        let new = VOLUME
                            .allocate(&Device, self.number, offset, found.len.min(end - offset))
                            .await?;
                        let place = (new.disk_offset(), new.bytes());
                        allocations.push((offset, new));
                        place
                    }
                };
                extents.push(Extent {
                    in_file: offset..end.min(offset + len),
                    disk_offset,
                });
                offset += len;
                checkpoint().await;
            }
        }
        Ok(extents)
    }

    /// Finishes the oldest batch, if there is one.
    pub async fn finish_batch(&self, _mapping: &Held<'_>) -> bool {
        let Some(batch) = self.batches.borrow().front().cloned() else {
            return false;
        };
        let attach = async {
            batch.write.wait().await?;
            let allocations = batch.allocations.take();
            if allocations.is_empty() && batch.end <= self.stored_size() {
                return Ok(());
            }
            for (offset, allocation) in allocations {
                let size = batch.end.min(offset + allocation.bytes());
                VOLUME
                    .attach(&Device, self.number, offset, allocation, size)
                    .await?;
                self.refresh();
            }
            if batch.end > self.stored_size() {
                VOLUME.set_size(&Device, self.number, batch.end).await?;
                self.refresh();
            }
            self.needs.set(VOLUME.running());
            self.layout.update(|layout| layout + 1);
            Ok(())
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
            LOST_DATA.set(true);
        }
    }

    /// Finishes the oldest batch, holding no lock while the disk is at work.
    pub async fn await_batch(&self) {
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
            .for_each(|batch| batch.write.hurry());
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
    pub async fn store_times(&self) {
        if self.store(Attributes::default()).await.is_err() {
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
                match self.start_batch(class, index, Urgency::current).await {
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
