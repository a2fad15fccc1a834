//! The blocks of a file, as the page cache reads and writes them.

use redline_ext3::Allocation;
use redline_machine::virtio::Buffer;

use super::inode::Ext3Inode;
use crate::clock::Timestamp;
use crate::drivers::PendingIo;
use crate::drivers::block::{Direction, Disk, IoPriority, Piece};
use crate::memory::cache::{BackingStore, Durability, Extents, Reservation, Write};
use crate::prelude::*;
use crate::sched::checkpoint;
use crate::vfs::{Attributes, Inode};

/// Runs of a file's bytes that lie together on the disk, in order, each with its offset there.
struct BlockMap {
    disk: &'static Disk,
    runs: Vec<(Range<u64>, u64)>,
}

impl BlockMap {
    /// The pieces that join each buffer, which stands for the file from a position on, to the runs
    /// that it overlaps. Calls `hole` for each part that lies in none.
    fn pieces(&self, buffers: &[(u64, Buffer)], hole: impl Fn(&Frame, Range<usize>)) -> Vec<Piece> {
        let mut pieces = Vec::new();
        for &(
            position,
            Buffer {
                ref frame,
                ref range,
            },
        ) in buffers
        {
            let in_frame = |at: u64| range.start + (at - position) as usize;
            let (mut next, end) = (position, position + range.len() as u64);
            let first = self.runs.partition_point(|(run, _)| run.end <= position);
            for (run, offset) in self.runs[first..]
                .iter()
                .take_while(|(run, _)| run.start < end)
            {
                let start = run.start.max(position);
                hole(frame, in_frame(next)..in_frame(start));
                next = run.end.min(end);
                let buffer = Buffer {
                    frame: frame.clone(),
                    range: in_frame(start)..in_frame(next),
                };
                pieces.push(Piece {
                    disk_offset: offset + (start - run.start),
                    buffer,
                });
            }
            hole(frame, in_frame(next)..range.end);
        }
        pieces
    }
}

impl Extents for BlockMap {
    fn count(&self) -> usize {
        self.runs.len()
    }

    fn allocated(&self) -> u64 {
        self.runs.iter().map(|(run, _)| run.end - run.start).sum()
    }

    fn read(&self, buffers: &[(u64, Buffer)]) -> Rc<dyn PendingIo> {
        let pieces = self.pieces(buffers, Frame::zero);
        self.disk
            .start(Direction::Read, &pieces, IoPriority::current())
    }
}

/// New blocks, by their offset in the file.
type Allocations = Vec<(u64, Allocation)>;

impl Ext3Inode {
    /// Where these `ranges` of bytes lie, in whole blocks. Holes are left out, unless there are
    /// `allocations` to add blocks for them to.
    async fn map(
        &self,
        ranges: impl Iterator<Item = Range<u64>>,
        mut allocations: Option<&mut Allocations>,
    ) -> Result<BlockMap> {
        let (volume, device, mut runs) = (&self.fs.volume, &self.fs.device, Vec::new());
        let block_size = u64::from(volume.usage().block_size);
        for bytes in ranges {
            let (mut offset, end) = (
                bytes.start - bytes.start % block_size,
                bytes.end.next_multiple_of(block_size),
            );
            while offset < end {
                let found = volume
                    .map(device, self.number, offset, end - offset)
                    .await?;
                let (mut disk_offset, mut len) = (found.disk_offset, found.len.min(end - offset));
                if let (None, Some(allocations)) = (disk_offset, &mut allocations) {
                    let new = volume.allocate(device, self.number, offset, len).await?;
                    (disk_offset, len) = (Some(new.disk_offset()), new.bytes());
                    allocations.push((offset, new));
                }
                runs.extend(disk_offset.map(|disk_offset| (offset..offset + len, disk_offset)));
                offset += len;
                checkpoint().await;
            }
        }
        Ok(BlockMap {
            disk: device.disk,
            runs,
        })
    }

    /// Makes blocks part of the file, and that at least `end` long. Returns whether it changed.
    async fn attach(self: Rc<Self>, allocations: Allocations, end: u64) -> Result<bool> {
        let changes = !allocations.is_empty() || end > self.stored.borrow().size;
        for (offset, allocation) in allocations {
            let size = end.min(offset + allocation.bytes());
            self.fs
                .volume
                .attach(&self.fs.device, self.number, offset, allocation, size)
                .await?;
            self.data_moved();
        }
        if end > self.stored.borrow().size {
            self.set_size(end).await?;
        }
        Ok(changes)
    }

    fn data_moved(&self) {
        self.needs.set(self.fs.volume.running());
        self.fs.changed(&[self.number]);
    }
}

impl BackingStore for Ext3Inode {
    fn max_size(&self) -> u64 {
        self.fs.volume.max_file_size()
    }

    fn locate(&self, bytes: Range<u64>) -> Boxed<'_, Box<dyn Extents>> {
        Box::pin(async {
            Ok(Box::new(self.map(core::iter::once(bytes), None).await?) as Box<dyn Extents>)
        })
    }

    fn reserve(&self) -> Result<Reservation> {
        Ok(Box::new(self.fs.volume.promise()?))
    }

    /// Freed blocks wait for a commit.
    fn free_room(&self) -> Boxed<'_> {
        Box::pin(async {
            self.fs.free_orphans().await;
            match self.reserve().is_err() && self.fs.volume.has_changes() {
                true => self.fs.device.commits.wait().await,
                false => Ok(()),
            }
        })
    }

    fn write<'a>(
        self: Rc<Self>,
        pages: &'a [(u64, Frame)],
        end: u64,
        urgency: &'a dyn Fn() -> IoPriority,
    ) -> Boxed<'a, Write> {
        let runs = pages.chunk_by(|a, b| a.0 + 1 == b.0);
        let ranges =
            runs.map(move |run| run[0].0 * PAGE..end.min((run[0].0 + run.len() as u64) * PAGE));
        let buffer = |(index, frame): &(u64, Frame)| {
            (
                index * PAGE,
                Buffer {
                    frame: frame.clone(),
                    range: 0..PAGE_SIZE,
                },
            )
        };
        Box::pin(async move {
            /// A batch of pages makes few more requests than this, however its blocks lie.
            const MOST_REQUESTS: usize = 64;
            let mut allocations = Vec::new();
            let map = self.map(ranges, Some(&mut allocations)).await?;
            crate::memory::make_room_for_disk(2 * map.count().min(MOST_REQUESTS)).await;
            let pieces = map.pieces(&pages.iter().map(buffer).collect::<Vec<_>>(), |_, _| ());
            let io = map.disk.start(Direction::Write, &pieces, urgency());
            Ok(Write {
                io,
                finish: Box::pin(self.attach(allocations, end)),
            })
        })
    }

    fn set_size(&self, size: u64) -> Boxed<'_> {
        Box::pin(async move {
            let result = self
                .fs
                .volume
                .set_size(&self.fs.device, self.number, size)
                .await;
            self.data_moved();
            Ok(result?)
        })
    }

    fn punch(&self, bytes: Range<u64>) -> Boxed<'_> {
        Box::pin(async move {
            let result = self
                .fs
                .volume
                .punch_hole(&self.fs.device, self.number, bytes)
                .await;
            self.data_moved();
            Ok(result?)
        })
    }

    fn set_modified(&self, time: Timestamp) -> Boxed<'_> {
        let attributes = Attributes {
            modified: Some(time),
            ..Attributes::default()
        };
        Box::pin(self.store(attributes, self.metadata().changed))
    }

    fn sync(&self, durability: Durability) -> Boxed<'_> {
        match durability == Durability::Data && self.fs.volume.is_durable(self.needs.get()) {
            true => Box::pin(self.fs.device.disk.flush()),
            false => Box::pin(self.fs.device.commits.wait()),
        }
    }
}
