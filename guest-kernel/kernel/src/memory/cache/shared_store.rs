//! The cache of a file whose store is written to directly, by the kernel or by someone else.

use redline_machine::virtio::Buffer;

use super::CachedFile;
use crate::prelude::*;
use crate::sched::checkpoint;

/// How many pages are read again together.
const RELOAD_BATCH: usize = 64;

impl CachedFile {
    /// Takes in `len` bytes of `buffers` that the store has just been given at `position`. The
    /// caller holds `writing`.
    pub async fn stored(&self, mut position: u64, buffers: &[Buffer], len: usize) {
        let end = position + len as u64;
        let indices = position / PAGE..end.div_ceil(PAGE);
        // A read that began earlier may bring the old bytes.
        while let Some(index) = indices.clone().find(|&index| self.is_being_read(index)) {
            _ = self.wait_for_read(index).await;
        }
        for Buffer { frame, range } in buffers {
            let mut rest = range.start..range.end.min(range.start + (end - position) as usize);
            while !rest.is_empty() {
                let offset = (position % PAGE) as usize;
                let part = rest.start..rest.end.min(rest.start + PAGE_SIZE - offset);
                (rest.start, position) = (part.end, position + part.len() as u64);
                if let Some(page) = self.loaded((position - 1) / PAGE) {
                    page.copy_from(offset, frame, part);
                }
            }
        }
        if end > self.size() {
            self.size.set(end);
            self.layout.update(|layout| layout + 1);
        }
    }

    fn is_being_read(&self, index: u64) -> bool {
        index < self.page_count() && self.is_cached(index) && self.loaded(index).is_none()
    }

    /// Lets go of what it knows of a file that someone else has changed, and takes its new `size`.
    /// Pages that are mapped are read again where they are, and dirty ones stay as they are.
    pub async fn reload(self: &Rc<Self>, size: impl Fn() -> u64) {
        let mapping = self.mapping.acquire().await;
        while self.finish_batch(&mapping).await {}
        self.drop_pages_after(size(), &mapping).await;
        drop(mapping);
        let (mut rest, mut mapped) = (0..self.page_count(), Vec::new());
        while let Some(index) = self.first_cached(rest.clone()) {
            rest.start = index + 1;
            _ = self.wait_for_read(index).await;
            self.evict_range(index..index + 1).await;
            mapped.extend(self.is_cached(index).then_some(index));
            if mapped.len() == RELOAD_BATCH {
                self.read_again(&core::mem::take(&mut mapped)).await;
            }
            checkpoint().await;
        }
        self.read_again(&mapped).await;
    }

    async fn read_again(&self, indices: &[u64]) {
        let Some((&first, &last)) = indices.first().zip(indices.last()) else {
            return;
        };
        let Ok(extents) = self.store.locate(first * PAGE..(last + 1) * PAGE).await else {
            return;
        };
        let is_clean = |index: &&u64| {
            !self.unsent.iter().any(|unsent| unsent.contains(**index))
                && self
                    .pages
                    .borrow()
                    .get(index)
                    .is_some_and(|page| !page.being_written)
        };
        let buffer = |&index: &u64| {
            let (frame, range) = (self.loaded(index)?, 0..PAGE_SIZE);
            Some((index * PAGE, Buffer { frame, range }))
        };
        let buffers: Vec<_> = indices.iter().filter(is_clean).filter_map(buffer).collect();
        let read = extents.read(&buffers);
        for (position, _) in &buffers {
            self.mark_being_read(position / PAGE, read.clone());
        }
        _ = read.wait().await;
        buffers
            .iter()
            .for_each(|(position, _)| drop(self.loaded(position / PAGE)));
    }
}
