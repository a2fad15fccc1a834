//! Finding a file's data, and giving it more.

use alloc::vec::Vec;

use zerocopy::IntoBytes;

use crate::block_map::Extent;
use crate::space::{Purpose, Request};
use crate::store::{Attempt, Step};
use crate::{Allocation, Disk, Error, Inode, InodeNo, Volume, format};

/// How many tables of pointers one call of [`Volume::map`] may scan.
const MAX_TABLES: usize = 8;
/// What an inode's 32-bit count of sectors can cover, less room for the tables.
const MAX_COUNTABLE_SIZE: u64 = (2 << 40) - (4 << 30);

/// A part of a file that is all in one place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// Where it starts on the disk, in bytes; `None` for a hole.
    pub disk_offset: Option<u64>,
    /// Its length in bytes: one or more whole blocks.
    pub len: u64,
}

impl Volume {
    /// The greatest size that a file can be given.
    pub fn max_file_size(&self) -> u64 {
        let layout = &self.store.layout;
        layout
            .offset(layout.max_file_blocks())
            .min(MAX_COUNTABLE_SIZE)
    }

    /// Finds the run that starts with the block that holds `offset` in a file.
    ///
    /// The run is no longer than `max_len` rounded up to whole blocks. A very long one may come in
    /// pieces. Past the end of the file there is a hole.
    pub async fn map(
        &self,
        disk: &impl Disk,
        number: InodeNo,
        offset: u64,
        max_len: u64,
    ) -> Result<Run, Error> {
        let layout = &self.store.layout;
        let index = layout.blocks_in(offset - offset % u64::from(layout.block_size));
        let limit = layout.blocks_in(max_len).max(1);
        let find = |step: &mut Step| step.long_extent(number, index, limit);
        let extent = self.store.run(disk, find).await?;
        Ok(Run {
            disk_offset: (!extent.is_hole()).then(|| layout.offset(extent.first)),
            len: layout.offset(extent.count),
        })
    }

    /// Sets aside blocks for the hole at `offset`, the start of a block of a regular file.
    ///
    /// They cover no more than the hole, `max_len` rounded up to whole blocks, or what one table of
    /// pointers does, and may cover less. This may use the room of any [`Promise`](crate::Promise).
    pub async fn allocate(
        &self,
        disk: &impl Disk,
        number: InodeNo,
        offset: u64,
        max_len: u64,
    ) -> Result<Allocation, Error> {
        let index = self.writable_block(offset)?;
        let len = max_len.min(self.max_file_size() - offset);
        let limit = self.store.layout.blocks_in(len).max(1);
        self.finish_truncation(disk, number).await?;
        let plan = |step: &mut Step| step.request_for_hole(number, index, limit);
        let request = self.store.run(disk, plan).await?;
        self.store.reserve(disk, request).await
    }

    /// Makes an allocation part of its file, once the data is on the disk, and grows the file to
    /// `size` if it is shorter. Blocks that would lie wholly past the end are given back instead.
    pub async fn attach(
        &self,
        disk: &impl Disk,
        number: InodeNo,
        offset: u64,
        allocation: Allocation,
        size: u64,
    ) -> Result<(), Error> {
        let index = self.writable_block(offset)?;
        if size > self.max_file_size() {
            return Err(Error::TooLarge);
        }
        self.finish_truncation(disk, number).await?;
        let attach = |step: &mut Step| {
            let mut inode = step.regular_file(number)?;
            inode.size = inode.size.max(size);
            let within = step.layout.blocks_in(inode.size).saturating_sub(index);
            let first = allocation.blocks.start;
            let blocks = first..allocation.blocks.end.min(first.saturating_add(within));
            if !blocks.is_empty() {
                step.fill_hole(&mut inode, index, blocks.clone(), Purpose::Table)?;
                step.take_blocks(&mut inode, blocks)?;
            }
            step.store_inode(&inode)
        };
        self.store.run(disk, attach).await
    }

    /// The index of the block that starts at `offset` in a file.
    fn writable_block(&self, offset: u64) -> Result<u32, Error> {
        let layout = &self.store.layout;
        if offset >= self.max_file_size() {
            Err(Error::TooLarge)
        } else if !offset.is_multiple_of(layout.block_size.into()) {
            Err(Error::Invalid)
        } else {
            Ok(layout.blocks_in(offset))
        }
    }

    /// Reads the target of a symbolic link.
    pub async fn read_link(&self, disk: &impl Disk, number: InodeNo) -> Result<Vec<u8>, Error> {
        let read = |step: &mut Step| {
            let inode = step.inode(number)?;
            if inode.file_type() != format::TYPE_SYMLINK {
                return Err(Error::Invalid.into());
            }
            if !(1..step.layout.block_size.into()).contains(&inode.size) {
                return Err(Error::Corrupt("a symbolic link is empty or too long").into());
            }
            let len = inode.size as usize;
            if !inode.has_blocks() {
                return Ok(inode.pointers.as_bytes()[..len].to_vec());
            }
            let block = step.layout.check_blocks(inode.pointers[0].get(), 1)?;
            Ok(step.read(block.start)?[..len].to_vec())
        };
        self.store.run(disk, read).await
    }
}

impl Step<'_> {
    pub fn regular_file(&mut self, number: InodeNo) -> Attempt<Inode> {
        let inode = self.inode(number)?;
        match inode.file_type() {
            format::TYPE_FILE => Ok(inode),
            format::TYPE_FOLDER => Err(Error::IsFolder.into()),
            _ => Err(Error::Invalid.into()),
        }
    }

    /// Like [`Step::extent`], but across several tables.
    fn long_extent(&mut self, number: InodeNo, index: u32, limit: u32) -> Attempt<Extent> {
        let inode = self.inode(number)?;
        if !inode.has_blocks() {
            return Err(Error::Invalid.into());
        }
        // Blocks that a truncation has yet to free are already no part of the file.
        let end = if self.orphan(number).is_some_and(|orphan| orphan.truncating) {
            self.layout.blocks_in(inode.size)
        } else {
            self.layout.max_file_blocks()
        };
        if index >= end {
            return Ok(Extent {
                first: 0,
                count: limit,
                missing_tables: 0,
            });
        }
        let limit = limit.min(end - index);
        let mut extent = self.extent(&inode, index, limit)?;
        for _ in 1..MAX_TABLES {
            if extent.count == limit {
                break;
            }
            let more = self.extent(&inode, index + extent.count, limit - extent.count)?;
            if !extent.continues_at(more.first) {
                break;
            }
            extent.count += more.count;
        }
        Ok(extent)
    }

    fn request_for_hole(&mut self, owner: InodeNo, index: u32, limit: u32) -> Attempt<Request> {
        let inode = self.regular_file(owner)?;
        let hole = self.extent(&inode, index, limit.min(self.layout.side_by_side(index)))?;
        if !hole.is_hole() {
            return Err(Error::Invalid.into());
        }
        let window = self.space.windows.borrow().goal(owner, index);
        Ok(Request {
            goal: window.map_or_else(|| self.goal(&inode, index), Ok)?,
            count: hole.count,
            purpose: Purpose::Data {
                owner,
                index,
                tables: hole.missing_tables,
            },
        })
    }

    /// Where block `index` of a file would best go: after the one before it.
    pub fn goal(&mut self, inode: &Inode, index: u32) -> Attempt<u32> {
        if let Some(previous) = index.checked_sub(1) {
            let extent = self.extent(inode, previous, 1)?;
            if !extent.is_hole() {
                return Ok(extent.first + 1);
            }
        }
        Ok(self.layout.home(inode.number))
    }
}
