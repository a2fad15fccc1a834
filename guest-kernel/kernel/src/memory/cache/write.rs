//! Writing to a file, changing its size, and syncing it.

use super::write_back::{self, Dirty};
use super::{CachedFile, Durability, Reservation};
use crate::clock::Timestamp;
use crate::memory;
use crate::prelude::*;
use crate::sched::{MutexGuard, checkpoint};

impl CachedFile {
    fn mark_written(&self) {
        self.written_at.set(Some(Timestamp::now()));
    }

    /// Has `change` store attributes of the file. It must store the time of the last write with
    /// them, if it is given one.
    pub async fn change_attributes(
        &self,
        change: impl AsyncFnOnce(Option<Timestamp>) -> Result,
    ) -> Result {
        let _mapping = self.mapping.acquire().await;
        let written_at = self.written_at.get();
        change(written_at).await?;
        self.written_at
            .update(|latest| latest.filter(|_| latest != written_at));
        Ok(())
    }

    pub(super) async fn store_modified(&self) -> Result {
        self.change_attributes(async |written_at| match written_at {
            Some(time) => self.store.set_modified(time).await,
            None => Ok(()),
        })
        .await
    }

    /// Makes `range` of `staged`, whose other bytes are zero, part of page `index`. The caller
    /// holds `writing`.
    pub async fn put(self: &Rc<Self>, index: u64, staged: Frame, range: Range<usize>) -> Result {
        let reservation = self.prepare_to_dirty(index).await?;
        let old_len = self.size.get().saturating_sub(index * PAGE).min(PAGE) as usize;
        let replaces_all = old_len == 0 || range.start == 0 && range.end >= old_len;
        let old = match replaces_all && !self.is_cached(index) {
            true => None,
            false => self.page_in_group(index, 1).await?,
        };
        let end = index * PAGE + range.end as u64;
        let frame = old.unwrap_or_else(|| {
            self.insert_page(index, staged.clone(), None);
            staged.clone()
        });
        if frame != staged {
            // A mapping may have written past the old end.
            frame.zero(old_len.min(range.start)..range.start);
            frame.copy_from(range.start, &staged, range);
        }
        self.size.update(|size| size.max(end));
        self.mark_dirty(index, Dirty::new(frame, reservation));
        self.mark_written();
        Ok(())
    }

    /// Waits for the right to make a page dirty, and finds it room on the disk if it needs any.
    async fn prepare_to_dirty(self: &Rc<Self>, index: u64) -> Result<Option<Reservation>> {
        write_back::throttle(self, index).await;
        match self.store.reserve() {
            Ok(reservation) => Ok(Some(reservation)),
            Err(_) => Box::pin(self.find_last_room(index)).await,
        }
    }

    async fn find_last_room(self: &Rc<Self>, index: u64) -> Result<Option<Reservation>> {
        if self
            .store
            .locate(index * PAGE..(index + 1) * PAGE)
            .await?
            .allocated()
            >= PAGE
        {
            return Ok(None);
        }
        // Each dirty page holds room for the worst case.
        _ = write_back::write_everything().await;
        self.store.free_room().await?;
        Ok(Some(self.store.reserve()?))
    }

    /// Makes a page dirty as it is.
    pub(super) async fn dirty_page(self: &Rc<Self>, index: u64) -> Result {
        let reservation = self.prepare_to_dirty(index).await?;
        let frame = self.page(index).await?.ok_or(ENXIO)?;
        self.mark_dirty(index, Dirty::new(frame, reservation));
        self.mark_written();
        Ok(())
    }

    /// Makes sure that the bytes from `end` to the end of its page are zeros, on the disk too.
    pub async fn seal_tail(self: &Rc<Self>, end: u64) -> Result {
        self.zero(end..end.next_multiple_of(PAGE)).await
    }

    /// Zeroes `bytes`, which lie in one page.
    async fn zero(self: &Rc<Self>, bytes: Range<u64>) -> Result {
        let (index, start) = (bytes.start / PAGE, (bytes.start % PAGE) as usize);
        if bytes.is_empty()
            || !self.is_cached(index)
                && self
                    .store
                    .locate(index * PAGE..bytes.end)
                    .await?
                    .allocated()
                    == 0
        {
            return Ok(());
        }
        // It must work on a full disk, where the page is either dirty already or has its blocks.
        let reservation = self.store.reserve().ok();
        if let Some(frame) = self.page_in_group(index, 1).await? {
            frame.zero(start..start + (bytes.end - bytes.start) as usize);
            self.mark_dirty(index, Dirty::new(frame, reservation));
        }
        Ok(())
    }

    pub async fn truncate(self: &Rc<Self>, size: u64) -> Result {
        ensure(size <= self.max_size(), EFBIG)?;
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
            let result = self.store.set_size(size).await;
            drop(mapping);
            result?;
            self.seal_tail(end).await?;
        }
        self.mark_written();
        self.store_modified().await
    }

    /// Finds room for `bytes`, and makes the file long enough, for as long as it `goes_on`. A
    /// store cannot have room that was never written, so holes are filled with zeros.
    pub async fn fill(self: &Rc<Self>, bytes: Range<u64>, goes_on: impl Fn() -> bool) -> Result {
        ensure(bytes.end <= self.max_size(), EFBIG)?;
        let _writing = self.writing.acquire().await;
        if bytes.end > self.size() {
            self.seal_tail(self.size()).await?;
        }
        for index in bytes.start / PAGE..bytes.end.div_ceil(PAGE) {
            ensure(goes_on(), EINTR)?;
            let (start, end) = (index * PAGE, bytes.end.min((index + 1) * PAGE));
            if end > self.size() {
                let zeros = (self.size().max(start) - start) as usize..(end - start) as usize;
                self.put(index, memory::frame().await?, zeros).await?;
            } else if self.store.locate(start..end).await?.allocated() < end - start {
                self.dirty_page(index).await?;
            }
            checkpoint().await;
        }
        Ok(())
    }

    /// Makes `bytes` a hole. The size stays as it is.
    pub async fn punch(self: &Rc<Self>, bytes: Range<u64>) -> Result {
        let _writing = self.writing.acquire().await;
        let end = bytes.end.min(self.page_count() * PAGE);
        let (edges, pages) = memory::split_by_pages(bytes.start.min(end)..end);
        for edge in edges {
            self.zero(edge).await?;
        }
        let mapping = self.mapping.acquire().await;
        while self.finish_batch(&mapping).await {}
        self.drop_pages(pages.clone()).await;
        let result = self.store.punch(pages.start * PAGE..pages.end * PAGE).await;
        // A reader may have got the old data meanwhile.
        self.drop_pages(pages).await;
        drop(mapping);
        self.mark_written();
        result.and(self.store_modified().await)
    }

    /// Forgets all data of a file that has been deleted.
    pub async fn discard(self: &Rc<Self>) {
        let _writing = self.writing.acquire().await;
        self.drop_pages_after(0, &self.mapping.acquire().await)
            .await;
        self.written_at.take();
        write_back::forget(self).await;
    }

    /// Sets the size in memory, and takes the pages past it from the cache and from all mappings.
    pub(super) async fn drop_pages_after(self: &Rc<Self>, size: u64, mapping: &MutexGuard<'_>) {
        while self.finish_batch(mapping).await {}
        self.size.set(size);
        self.drop_pages(size.div_ceil(PAGE)..u64::MAX).await;
    }

    async fn drop_pages(self: &Rc<Self>, indices: Range<u64>) {
        self.layout.update(|layout| layout + 1);
        let (mut rest, mut mapped) = (indices.clone(), false);
        while let Some(index) = self.first_cached(rest.clone()) {
            rest.start = index + 1;
            self.unsent
                .iter()
                .for_each(|unsent| drop(unsent.remove(index)));
            mapped |= self
                .remove_page(index)
                .is_some_and(|frame| frame.references() > 1);
            checkpoint().await;
        }
        if mapped {
            memory::discard_everywhere(&**self, indices).await;
        }
    }

    /// Tells of lost data, once.
    pub fn take_failure(&self) -> Result {
        ensure(!self.failed.take(), EIO)
    }

    pub async fn make_durable(self: &Rc<Self>, durability: Durability) -> Result {
        self.write_out().await;
        self.burst.set(0);
        let synced = self.store.sync(durability).await;
        self.take_failure().and(synced)
    }
}
