//! Reading and writing a file through the page cache, for any file system that keeps its data
//! there.

use redline_machine::virtio::Buffer;

use super::{Allocation, Caller, FileOps, Metadata, Transfer, timed_sync};
use crate::drivers::block::{MOST_BUFFERS, SECTOR};
use crate::memory::cache::CachedFile;
use crate::memory::{self, AccessKind, PageSource};
use crate::prelude::*;

/// The most bytes of the caller's memory that a direct read has on loan to a device.
const DIRECT_CHUNK: u64 = 4 << 20;

impl Metadata {
    /// Adds what the page cache knows, and the file's store does not yet.
    pub fn with_cache(self, file: &CachedFile) -> Self {
        let (size, written_at) = (file.size(), file.written_at());
        // Archivers take a file with no sectors to be all holes.
        let sectors = self.sectors + file.unwritten_pages() as u64 * PAGE / SECTOR;
        Self {
            size,
            sectors: sectors.min(self.sectors.max(size.next_multiple_of(PAGE) / SECTOR)),
            modified: written_at.unwrap_or(self.modified),
            changed: self.changed.max(written_at.unwrap_or(self.changed)),
            ..self
        }
    }
}

async fn read(file: &Rc<CachedFile>, transfer: &mut Transfer<'_>) -> Result {
    while transfer.goes_on()
        && let Some(Buffer { frame, range }) = file.bytes_at(transfer.position).await?
    {
        let index = transfer.position / PAGE;
        transfer.give(&frame, range).await?;
        file.read_ahead(index);
    }
    Ok(())
}

/// Reads straight into the caller's memory.
async fn read_direct(file: &Rc<CachedFile>, transfer: &mut Transfer<'_>) -> Result {
    ensure(transfer.is_aligned(SECTOR), EINVAL)?;
    file.write_out().await;
    while transfer.goes_on() && transfer.position < file.size() {
        let (before, size) = (transfer.clone(), file.size());
        let result = read_chunk(file, transfer, size).await;
        // A block that a truncation freed meanwhile may be another file's by now.
        if result != Ok(true) {
            *transfer = before;
            result?;
            return read(file, transfer).await;
        }
        // The device gave whole sectors.
        transfer.undo(transfer.position.saturating_sub(size) as usize);
        if transfer.position == size {
            break;
        }
    }
    Ok(())
}

/// Returns whether the data stayed where it was meanwhile.
async fn read_chunk(file: &CachedFile, transfer: &mut Transfer<'_>, size: u64) -> Result<bool> {
    let most = DIRECT_CHUNK.min(redline_machine::total_frames() as u64 / 64 * PAGE);
    let end = (transfer.position + most.min(transfer.remaining() as u64)).min(size);
    let (extents, is_current) = file
        .locate(transfer.position..end.next_multiple_of(SECTOR))
        .await?;
    let (mut buffers, mut reads) = (Vec::new(), Vec::new());
    let lend = async {
        while transfer.position < end {
            let mut buffer = transfer.next(AccessKind::Write).await?;
            let len = (buffer.range.len())
                .min((end - transfer.position).next_multiple_of(SECTOR) as usize);
            buffer.range.end = buffer.range.start + len;
            buffers.push((transfer.position, buffer));
            transfer.advance(len);
            if buffers.len() >= MOST_BUFFERS || transfer.position >= end {
                memory::make_room_for_disk(2 * extents.count().min(buffers.len())).await;
                reads.push(extents.read(&core::mem::take(&mut buffers)));
            }
        }
        Ok(())
    };
    let mut result: Result = lend.await;
    for read in reads.iter().rev() {
        result = result.and(read.wait().await);
    }
    result.map(|()| is_current())
}

async fn write(file: &Rc<CachedFile>, transfer: &mut Transfer<'_>) -> Result {
    ensure(
        !transfer.has(linux::O_DIRECT) || transfer.is_aligned(SECTOR),
        EINVAL,
    )?;
    if transfer.remaining() == 0 {
        return Ok(());
    }
    let writing = file.writing.acquire().await;
    let limit = transfer.begin_write(file.size(), file.max_size())?;
    let start = transfer.position;
    let copied = copy_in(file, transfer, limit).await;
    drop(writing);
    let mut result = Ok(());
    // A direct write passes through the cache, but is on the disk and out of it on return.
    if transfer.has(linux::O_DIRECT) {
        file.write_out().await;
        file.evict_range(start / PAGE..transfer.position.div_ceil(PAGE))
            .await;
        result = file.take_failure();
    }
    if transfer.has(linux::O_DSYNC) && result.is_ok() {
        result = timed_sync(
            transfer.caller,
            Box::pin(file.make_durable(transfer.durability())),
        )
        .await;
    }
    result
        .inspect_err(|_| transfer.undo(transfer.done()))
        .and(copied)
}

async fn copy_in(file: &Rc<CachedFile>, transfer: &mut Transfer<'_>, limit: u64) -> Result {
    if transfer.position / PAGE > file.size() / PAGE {
        Box::pin(file.seal_tail(file.size())).await?;
    }
    while transfer.goes_on() && transfer.position < limit {
        // The bytes are fetched first, since a fault could come at any point of the copy.
        let (staged, before) = (memory::frame().await?, transfer.done());
        let (index, part) = transfer.part_of_page(limit);
        let fetched = transfer.take(&staged, part.clone()).await;
        let range = part.start..part.start + transfer.done() - before;
        if !range.is_empty() {
            let put = file.put(index, staged, range.clone()).await;
            put.inspect_err(|_| transfer.undo(range.len()))?;
        }
        fetched?;
    }
    Ok(())
}

/// An open file whose data is in the page cache.
pub struct CachedOps(pub Rc<CachedFile>);

impl FileOps for CachedOps {
    fn is_seekable(&self) -> bool {
        true
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        match transfer.has(linux::O_DIRECT) {
            true => Box::pin(read_direct(&self.0, transfer)),
            false => Box::pin(read(&self.0, transfer)),
        }
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        Box::pin(write(&self.0, transfer))
    }

    fn allocate<'a>(
        &'a self,
        caller: &'a dyn Caller,
        change: Allocation,
        bytes: Range<u64>,
    ) -> Boxed<'a> {
        match change {
            Allocation::Fill => Box::pin(self.0.fill(bytes, || !caller.is_abandoned())),
            Allocation::Punch => Box::pin(self.0.punch(bytes)),
        }
    }

    fn pages(&self) -> Result<Rc<dyn PageSource>> {
        Ok(self.0.clone())
    }

    fn cache(&self) -> Option<&Rc<CachedFile>> {
        Some(&self.0)
    }
}
