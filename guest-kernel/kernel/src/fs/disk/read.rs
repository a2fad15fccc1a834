//! Reading a file: through the page cache with read-ahead, or straight into the caller's memory.

use redline_machine::virtio::Buffer;

use super::cache::Loading;
use super::{Device, Inode, VOLUME};
use crate::drivers::block::{self, Direction, MOST_BUFFERS, Piece, SECTOR, Urgency};
use crate::fs::Transfer;
use crate::memory::{self, Touch};
use crate::prelude::*;
use crate::sched::{self, checkpoint};

/// How many pages are read together.
const WINDOW: u64 = 64;
/// How many windows are read ahead of a reader that goes in order.
const WINDOWS_AHEAD: u64 = 4;
/// The most bytes of the caller's memory that a direct read has on loan to the disk.
const DIRECT_CHUNK: u64 = 4 << 20;

/// Bytes of a file that lie together on the disk.
pub(super) struct Extent {
    pub in_file: Range<u64>,
    pub disk_offset: u64,
}

/// Adds the pieces that join `buffer`, which stands for the file from `position` on, to those of
/// `extents` that it overlaps. They are in order. Calls `hole` for each part that lies in none.
pub(super) fn pair_up(
    extents: &[Extent],
    position: u64,
    buffer: &Buffer,
    pieces: &mut Vec<Piece>,
    hole: impl Fn(Range<usize>),
) {
    let end = position + buffer.range.len() as u64;
    let in_buffer = |part: Range<u64>| {
        buffer.range.start + (part.start - position) as usize
            ..buffer.range.start + (part.end - position) as usize
    };
    let mut next = position;
    let first = extents.partition_point(|extent| extent.in_file.end <= position);
    for Extent {
        in_file,
        disk_offset,
    } in extents[first..]
        .iter()
        .take_while(|extent| extent.in_file.start < end)
    {
        let part = in_file.start.max(position)..in_file.end.min(end);
        hole(in_buffer(next..part.start));
        next = part.end;
        let disk_offset = disk_offset + (part.start - in_file.start);
        pieces.push(Piece {
            disk_offset,
            buffer: Buffer {
                frame: buffer.frame.clone(),
                range: in_buffer(part),
            },
        });
    }
    hole(in_buffer(next..end));
}

impl Inode {
    /// Where `bytes` lie on the disk, in whole blocks. Holes are left out.
    pub async fn extents(&self, bytes: Range<u64>) -> Result<Vec<Extent>> {
        let (mut offset, mut extents) =
            (bytes.start - bytes.start % super::block_size(), Vec::new());
        while offset < bytes.end {
            let run = VOLUME
                .map(&Device, self.number, offset, bytes.end - offset)
                .await?;
            extents.extend(run.disk_offset.map(|disk_offset| Extent {
                in_file: offset..offset + run.len,
                disk_offset,
            }));
            offset += run.len;
            checkpoint().await;
        }
        Ok(extents)
    }

    /// Begins to read those of these pages that are missing, unless the file changes meanwhile. If
    /// they are not `needed` yet, it does not wait for memory either.
    async fn load(self: &Rc<Self>, indices: Range<u64>, needed: bool) -> Result {
        let (layout, size) = (self.layout.get(), self.size.get());
        let extents = self
            .extents(indices.start * PAGE..size.min(indices.end * PAGE))
            .await?;
        let count = indices
            .end
            .min(size.div_ceil(PAGE))
            .saturating_sub(indices.start) as usize;
        match needed {
            true => memory::make_room(count).await?,
            false => ensure(memory::take_spare_room(count), ENOMEM)?,
        }
        if layout != self.layout.get() {
            return Ok(());
        }
        let (mut pieces, mut frames) = (Vec::new(), Vec::new());
        for index in (indices.start..indices.end.min(size.div_ceil(PAGE)))
            .filter(|&index| !self.is_cached(index))
        {
            let buffer = Buffer {
                frame: memory::reserved_frame(),
                range: 0..PAGE_SIZE,
            };
            pair_up(&extents, index * PAGE, &buffer, &mut pieces, |hole| {
                buffer.frame.zero(hole)
            });
            frames.push((index, buffer.frame));
        }
        let read = block::start(Direction::Read, &pieces, Urgency::current());
        for (index, frame) in frames {
            let len = (size - index * PAGE).min(PAGE) as usize;
            self.insert_page(
                index,
                frame,
                Some(Loading {
                    read: read.clone(),
                    len,
                }),
            );
        }
        Ok(())
    }

    /// A page, which is read along with the others in its group of `together` if it is missing.
    /// It is `None` past the end of the file.
    pub async fn page_in_group(
        self: &Rc<Self>,
        index: u64,
        together: u64,
    ) -> Result<Option<Frame>> {
        while index < self.page_count() {
            if let Some(frame) = self.resident(index) {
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

    pub async fn page(self: &Rc<Self>, index: u64) -> Result<Option<Frame>> {
        self.page_in_group(index, WINDOW).await
    }

    /// The page at `position`, and its bytes from there to its end or the file's, if there are any.
    async fn bytes_at(self: &Rc<Self>, position: u64) -> Result<Option<Buffer>> {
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
    fn read_ahead(self: &Rc<Self>, index: u64) {
        let window = index / WINDOW;
        let is_missing = |inode: &Self, window: u64| {
            window * WINDOW < inode.page_count() && !inode.is_cached(window * WINDOW)
        };
        let is_due = index % (WINDOW / 4) == 1
            && [1, WINDOWS_AHEAD / 2]
                .iter()
                .any(|ahead| is_missing(self, window + ahead));
        if !is_due || self.reading_ahead.replace(true) {
            return;
        }
        // Finding the blocks may take the disk too, which must not hold the reader up.
        let inode = self.clone();
        sched::detach(async move {
            for ahead in
                (window + 1..=window + WINDOWS_AHEAD).filter(|&ahead| is_missing(&inode, ahead))
            {
                // Whoever comes to need the pages hears of any error.
                if inode
                    .load(ahead * WINDOW..(ahead + 1) * WINDOW, false)
                    .await
                    .is_err()
                {
                    break;
                }
            }
            inode.reading_ahead.set(false);
        });
    }

    pub async fn read(self: &Rc<Self>, transfer: &mut Transfer<'_>) -> Result {
        while transfer.remaining() > 0
            && !transfer.is_abandoned()
            && let Some(Buffer { frame, range }) = self.bytes_at(transfer.position).await?
        {
            let index = transfer.position / PAGE;
            transfer.give(&frame, range).await?;
            self.read_ahead(index);
        }
        Ok(())
    }

    pub async fn read_at(self: &Rc<Self>, position: u64, bytes: &mut [u8]) -> Result<usize> {
        let mut done = 0;
        while done < bytes.len()
            && let Some(Buffer { frame, range }) =
                self.bytes_at(position.saturating_add(done as u64)).await?
        {
            let len = range.len().min(bytes.len() - done);
            frame.read(range.start, &mut bytes[done..done + len]);
            done += len;
        }
        Ok(done)
    }

    pub async fn read_direct(self: &Rc<Self>, transfer: &mut Transfer<'_>) -> Result {
        ensure(transfer.is_aligned(SECTOR), EINVAL)?;
        self.write_out().await;
        while transfer.remaining() > 0
            && transfer.position < self.size.get()
            && !transfer.is_abandoned()
        {
            let (before, size) = (transfer.clone(), self.size.get());
            let layout = self.layout.get();
            let result = self.read_chunk(transfer, size).await;
            // A block that a truncation freed meanwhile may be another file's by now.
            if result.is_err() || self.layout.get() != layout {
                *transfer = before;
                result?;
                return self.read(transfer).await;
            }
            // The disk gave whole sectors.
            transfer.undo(transfer.position.saturating_sub(size) as usize);
            if transfer.position == size {
                break;
            }
        }
        Ok(())
    }

    async fn read_chunk(&self, transfer: &mut Transfer<'_>, size: u64) -> Result {
        let most = DIRECT_CHUNK.min(redline_machine::total_frames() as u64 / 64 * PAGE);
        let end = (transfer.position + most.min(transfer.remaining() as u64)).min(size);
        let extents = self
            .extents(transfer.position..end.next_multiple_of(SECTOR))
            .await?;
        let (mut pieces, mut reads) = (Vec::new(), Vec::new());
        let lend = async {
            while transfer.position < end {
                let mut buffer = transfer.next(Touch::Write).await?;
                let len = buffer
                    .range
                    .len()
                    .min((end - transfer.position).next_multiple_of(SECTOR) as usize);
                buffer.range.end = buffer.range.start + len;
                pair_up(&extents, transfer.position, &buffer, &mut pieces, |hole| {
                    buffer.frame.zero(hole)
                });
                transfer.advance(len);
                if pieces.len() >= MOST_BUFFERS || transfer.position >= end {
                    memory::make_room_for_disk(2 * extents.len().min(pieces.len())).await;
                    reads.push(block::start(
                        Direction::Read,
                        &core::mem::take(&mut pieces),
                        Urgency::current(),
                    ));
                }
            }
            Ok(())
        };
        let mut result: Result = lend.await;
        for read in reads.iter().rev() {
            result = result.and(read.wait().await);
        }
        result
    }
}
