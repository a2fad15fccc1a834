//! Reading pages into the cache, and ahead of their reader.

use redline_machine::virtio::Buffer;

use super::lru::Loading;
use super::{CachedFile, Extents};
use crate::memory;
use crate::prelude::*;
use crate::sched;

/// How many pages are read together.
const WINDOW: u64 = 64;
/// How many windows are read ahead of a reader that goes in order.
const WINDOWS_AHEAD: u64 = 4;
impl CachedFile {
    /// Finds out where `bytes` are. That holds for as long as the closure says so.
    pub async fn locate(&self, bytes: Range<u64>) -> Result<(Box<dyn Extents>, impl Fn() -> bool)> {
        let layout = self.layout.get();
        Ok((self.store.locate(bytes).await?, move || {
            self.layout.get() == layout
        }))
    }

    /// Begins to read those of these pages that are missing, unless the file changes meanwhile. If
    /// they are not `needed` yet, it does not wait for memory either.
    async fn load(self: &Rc<Self>, indices: Range<u64>, needed: bool) -> Result {
        let (size, end) = (self.size(), indices.end.min(self.page_count()));
        let (extents, is_current) = self
            .locate(indices.start * PAGE..size.min(end * PAGE))
            .await?;
        let count = end.saturating_sub(indices.start) as usize;
        match needed {
            true => memory::make_room(count).await?,
            false => ensure(memory::try_make_room(count), ENOMEM)?,
        }
        let missing = (indices.start..end).filter(|&index| is_current() && !self.is_cached(index));
        let buffers: Vec<_> = missing
            .map(|index| (index * PAGE, crate::drivers::blank_buffer(PAGE_SIZE)))
            .collect();
        let read = extents.read(&buffers);
        for (position, Buffer { frame, .. }) in buffers {
            let (read, len) = (read.clone(), (size - position).min(PAGE) as usize);
            self.insert_page(position / PAGE, frame, Some(Loading { read, len }));
        }
        Ok(())
    }

    /// A page, which is read along with the others in its group of `together` if it is missing.
    /// It is `None` past the end of the file.
    pub(super) async fn page_in_group(
        self: &Rc<Self>,
        index: u64,
        together: u64,
    ) -> Result<Option<Frame>> {
        while index < self.page_count() {
            if let Some(frame) = self.loaded(index) {
                self.touch(index);
                return Ok(Some(frame));
            }
            let first = index - index % together;
            match self.is_cached(index) {
                true => self.wait_for_read(index).await?,
                false => Box::pin(self.load(first..first + together, true)).await?,
            }
        }
        Ok(None)
    }

    pub(super) async fn page(self: &Rc<Self>, index: u64) -> Result<Option<Frame>> {
        self.page_in_group(index, WINDOW).await
    }

    /// The page at `position`, and its bytes from there to its end or the file's, if there are any.
    pub async fn bytes_at(self: &Rc<Self>, position: u64) -> Result<Option<Buffer>> {
        let frame = self.page(position / PAGE).await?;
        let start = position % PAGE;
        let range =
            start as usize..(start + self.size.get().saturating_sub(position)).min(PAGE) as usize;
        Ok(frame
            .filter(|_| !range.is_empty())
            .map(|frame| Buffer { frame, range }))
    }

    /// A reader that gets well into a window will want the next ones. They are asked for
    /// half of the way at a time, which makes for long transfers.
    pub fn read_ahead(self: &Rc<Self>, index: u64) {
        let window = index / WINDOW;
        let is_missing = |file: &Self, window: u64| {
            window * WINDOW < file.page_count() && !file.is_cached(window * WINDOW)
        };
        let is_due = index % (WINDOW / 4) == 1
            && [1, WINDOWS_AHEAD / 2]
                .iter()
                .any(|ahead| is_missing(self, window + ahead));
        if !is_due || self.reading_ahead.replace(true) {
            return;
        }
        // Finding the blocks may take the disk too, which must not hold the reader up.
        let file = self.clone();
        sched::detach(async move {
            for ahead in
                (window + 1..=window + WINDOWS_AHEAD).filter(|&ahead| is_missing(&file, ahead))
            {
                // Whoever comes to need the pages hears of any error.
                if file
                    .load(ahead * WINDOW..(ahead + 1) * WINDOW, false)
                    .await
                    .is_err()
                {
                    break;
                }
            }
            file.reading_ahead.set(false);
        });
    }
}
