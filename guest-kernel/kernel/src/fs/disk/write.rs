//! Writing to a file, changing its size, and syncing it.

use redline_ext3::{Attributes, Promise};

use super::write_back::{self, Dirty};
use super::{Device, Inode, VOLUME, commit};
use crate::drivers::block::{self, SECTOR};
use crate::fs::Transfer;
use crate::memory::{self, Mapper};
use crate::prelude::*;
use crate::sched::{Held, checkpoint};

/// What a sync must make durable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// The data, and what it takes to read it back.
    Data,
    Everything,
}

impl Inode {
    pub async fn write(self: &Rc<Self>, transfer: &mut Transfer<'_>) -> Result {
        ensure(
            !transfer.has(linux::O_DIRECT) || transfer.is_aligned(SECTOR),
            EINVAL,
        )?;
        if transfer.remaining() == 0 {
            return Ok(());
        }
        let writing = self.writing.acquire().await;
        if transfer.has(linux::O_APPEND) {
            transfer.position = self.size.get();
        }
        let start = transfer.position;
        let copied = self.copy_in(transfer).await;
        drop(writing);

        let mut result = Ok(());
        // A direct write passes through the cache, but is on the disk and out of it on return.
        if transfer.has(linux::O_DIRECT) {
            self.write_out().await;
            self.evict(start / PAGE..transfer.position.div_ceil(PAGE))
                .await;
            result = self.take_failure();
        }
        if transfer.has(linux::O_DSYNC) && result.is_ok() {
            let durability = if transfer.has(linux::__O_SYNC) {
                Durability::Everything
            } else {
                Durability::Data
            };
            result = transfer
                .thread
                .process
                .timed_sync(Box::pin(self.sync(durability)))
                .await;
        }
        result
            .inspect_err(|_| transfer.undo(transfer.done()))
            .and(copied)
    }

    async fn copy_in(self: &Rc<Self>, transfer: &mut Transfer<'_>) -> Result {
        let limit = VOLUME
            .max_file_size()
            .min(transfer.thread.process.limits.soft(linux::RLIMIT_FSIZE));
        transfer.thread.check_file_size(transfer.position + 1)?;
        ensure(transfer.position < limit, EFBIG)?;
        if transfer.position / PAGE > self.size.get() / PAGE {
            Box::pin(self.seal_tail(self.size.get())).await?;
        }
        while transfer.remaining() > 0 && transfer.position < limit && !transfer.is_abandoned() {
            // The bytes are fetched first, since a fault could come at any point of the copy.
            memory::make_room(1).await?;
            let (index, start) = (
                transfer.position / PAGE,
                (transfer.position % PAGE) as usize,
            );
            let (staged, before) = (memory::reserved_frame(), transfer.done());
            let fetched = transfer
                .take(&staged, start..PAGE.min(limit - index * PAGE) as usize)
                .await;
            let range = start..start + transfer.done() - before;
            if !range.is_empty() {
                self.put(index, staged, range.clone())
                    .await
                    .inspect_err(|_| transfer.undo(range.len()))?;
            }
            fetched?;
        }
        Ok(())
    }

    /// Makes `range` of `staged` part of page `index`.
    async fn put(self: &Rc<Self>, index: u64, staged: Frame, range: Range<usize>) -> Result {
        let promise = self.prepare_to_dirty(index).await?;
        let old_len = self.size.get().saturating_sub(index * PAGE).min(PAGE) as usize;
        let replaces_all = old_len == 0 || range.start == 0 && range.end >= old_len;
        let old = match replaces_all && !self.is_cached(index) {
            true => None,
            false => self.page_in_group(index, 1).await?,
        };
        let end = index * PAGE + range.end as u64;
        let frame = old.unwrap_or_else(|| {
            staged.zero(0..range.start);
            staged.zero(range.end..PAGE_SIZE);
            self.insert_page(index, staged.clone(), None);
            staged.clone()
        });
        if frame != staged {
            // A mapping may have written past the old end.
            frame.zero(old_len.min(range.start)..range.start);
            frame.copy_from(range.start, &staged, range);
        }
        self.size.update(|size| size.max(end));
        self.mark_dirty(index, Dirty::new(frame, promise));
        self.mark_written();
        Ok(())
    }

    /// Waits for the right to make a page dirty, and finds it room on the disk if it needs any.
    async fn prepare_to_dirty(self: &Rc<Self>, index: u64) -> Result<Option<Promise>> {
        write_back::throttle(self, index).await;
        match VOLUME.promise() {
            Ok(promise) => Ok(Some(promise)),
            Err(_) => Box::pin(self.find_last_room(index)).await,
        }
    }

    async fn find_last_room(self: &Rc<Self>, index: u64) -> Result<Option<Promise>> {
        let extents = self.extents(index * PAGE..(index + 1) * PAGE).await?;
        if extents
            .iter()
            .map(|extent| extent.in_file.end - extent.in_file.start)
            .sum::<u64>()
            >= PAGE
        {
            return Ok(None);
        }
        // Each dirty page holds room for the worst case, and freed blocks wait for a commit.
        _ = write_back::write_everything().await;
        if VOLUME.promise().is_err() && VOLUME.has_changes() {
            commit::wait().await?;
        }
        Ok(Some(VOLUME.promise()?))
    }

    /// Lets a mapping write to a page, if that is dirty already.
    pub fn add_writer(&self, index: u64, writer: Mapper) -> bool {
        let mut pages = self.pages.borrow_mut();
        let page = pages
            .get_mut(&index)
            .filter(|_| self.unsent.iter().any(|unsent| unsent.contains(index)));
        page.map(|page| page.writers.push(writer)).is_some()
    }

    pub async fn dirty_for_mapping(self: &Rc<Self>, index: u64) -> Result {
        let promise = self.prepare_to_dirty(index).await?;
        let frame = self.page(index).await?.ok_or(ENXIO)?;
        self.mark_dirty(index, Dirty::new(frame, promise));
        self.mark_written();
        Ok(())
    }

    /// Makes sure that the bytes from `end` to the end of its page are zeros, on the disk too.
    async fn seal_tail(self: &Rc<Self>, end: u64) -> Result {
        let index = end / PAGE;
        if end.is_multiple_of(PAGE)
            || !self.is_cached(index) && self.extents(index * PAGE..end).await?.is_empty()
        {
            return Ok(());
        }
        // It must work on a full disk, where the page is either dirty already or has its blocks.
        let promise = VOLUME.promise().ok();
        if let Some(frame) = self.page_in_group(index, 1).await? {
            frame.zero((end % PAGE) as usize..PAGE_SIZE);
            self.mark_dirty(index, Dirty::new(frame, promise));
        }
        Ok(())
    }

    pub async fn truncate(self: &Rc<Self>, size: u64) -> Result {
        ensure(size <= VOLUME.max_file_size(), EFBIG)?;
        let _writing = self.writing.acquire().await;
        let (old, end) = (self.size.get(), size.min(self.size.get()));
        if size != old {
            // The last page is held, so that it is not read again with its old tail.
            let _last = if end.is_multiple_of(PAGE) {
                None
            } else {
                self.page_in_group(end / PAGE, 1).await?
            };
            let mapping = self.mapping.acquire().await;
            self.drop_pages_after(size, &mapping).await;
            let result = VOLUME.set_size(&Device, self.number, size).await;
            self.needs.set(VOLUME.running());
            self.refresh();
            drop(mapping);
            result?;
            self.seal_tail(end).await?;
        }
        self.mark_written();
        self.store(Attributes::default()).await
    }

    /// Sets the size in memory, and takes the pages past it from the cache and from all mappings.
    pub async fn drop_pages_after(self: &Rc<Self>, size: u64, mapping: &Held<'_>) {
        while self.finish_batch(mapping).await {}
        self.size.set(size);
        self.layout.update(|layout| layout + 1);
        let (first, mut mapped) = (size.div_ceil(PAGE), false);
        while let Some(index) = self.first_cached(first..u64::MAX) {
            self.unsent
                .iter()
                .for_each(|unsent| drop(unsent.remove(index)));
            mapped |= self
                .remove_page(index)
                .is_some_and(|frame| frame.references() > 1);
            checkpoint().await;
        }
        if mapped {
            let file = self.file.borrow().as_ptr().cast();
            memory::discard_everywhere(file, first).await;
        }
    }

    /// Tells of lost data, once.
    pub fn take_failure(&self) -> Result {
        ensure(!self.failed.take(), EIO)
    }

    pub async fn sync(self: &Rc<Self>, durability: Durability) -> Result {
        self.write_out().await;
        self.burst.set(0);
        let synced = match durability == Durability::Data && VOLUME.is_durable(self.needs.get()) {
            true => block::flush().await,
            false => commit::wait().await,
        };
        self.take_failure().and(synced)
    }
}
