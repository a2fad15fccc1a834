//! From a place in a file to a place on the disk.

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use crate::format::DIRECT_POINTERS;
use crate::volume::{read_struct, with_bytes};
use crate::{Disk, Error, Inode, Volume};

/// How many tables of pointers one call of [`Volume::map`] may scan.
const MAX_TABLES: usize = 8;
const POINTER_SIZE: u64 = size_of::<U32>() as u64;

/// A part of a file that is all in one place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// Where it starts on the disk, in bytes; `None` for a hole.
    pub disk_offset: Option<u64>,
    /// Its length in bytes: one or more whole blocks.
    pub len: u64,
}

/// Consecutive blocks, or a hole if `first` is 0.
#[derive(Clone, Copy)]
struct Extent {
    first: u64,
    count: u64,
}

impl Extent {
    /// The extent that `pointers` starts with, up to `limit` blocks.
    fn leading(pointers: &[U32], limit: u64) -> Self {
        let mut extent = Self {
            first: pointers[0].into(),
            count: 1,
        };
        for &pointer in &pointers[1..] {
            if extent.count == limit || extent.successor() != u64::from(pointer) {
                break;
            }
            extent.count += 1;
        }
        extent
    }

    /// The pointer that would continue this extent.
    fn successor(self) -> u64 {
        match self.first {
            0 => 0,
            first => first + self.count,
        }
    }
}

impl Volume {
    /// Finds the run that starts at `offset` in a file, which must be the start of a block.
    ///
    /// The run is no longer than `max_len` rounded up to whole blocks. A very long one may come in
    /// pieces. The file's size is not looked at: what lies past it is normally a hole.
    pub async fn map(
        &self,
        disk: &impl Disk,
        inode: &Inode,
        offset: u64,
        max_len: u64,
    ) -> Result<Run, Error> {
        let start = offset / self.block_size();
        let room = self.max_file_blocks().saturating_sub(start);
        let limit = max_len.div_ceil(self.block_size()).min(room).max(1);

        let mut extent = self.extent(disk, inode, start, limit).await?;
        for _ in 1..MAX_TABLES {
            if extent.count == limit {
                break;
            }
            let (next, left) = (start + extent.count, limit - extent.count);
            let more = self.extent(disk, inode, next, left).await?;
            if more.first != extent.successor() {
                break;
            }
            extent.count += more.count;
        }
        Ok(Run {
            disk_offset: match extent.first {
                0 => None,
                first => Some(self.block_offset(first, extent.count)?),
            },
            len: extent.count * self.block_size(),
        })
    }

    /// How many blocks an inode's pointers can reach.
    pub(crate) fn max_file_blocks(&self) -> u64 {
        DIRECT_POINTERS as u64 + (1..=3).map(|depth| self.reach(depth)).sum::<u64>()
    }

    /// How many blocks a pointer reaches through `depth` levels of tables.
    fn reach(&self, depth: u32) -> u64 {
        (self.block_size() / POINTER_SIZE).pow(depth)
    }

    /// The extent at block `index` of a file, as far as one table of pointers tells.
    async fn extent(
        &self,
        disk: &impl Disk,
        inode: &Inode,
        index: u64,
        limit: u64,
    ) -> Result<Extent, Error> {
        let (direct, indirect) = inode.pointers.split_at(DIRECT_POINTERS);
        let Some(mut index) = index.checked_sub(DIRECT_POINTERS as u64) else {
            return Ok(Extent::leading(&direct[index as usize..], limit));
        };
        for (depth, &table) in (1..).zip(indirect) {
            match index.checked_sub(self.reach(depth)) {
                Some(beyond) => index = beyond,
                None => return self.descend(disk, table, depth, index, limit).await,
            }
        }
        Ok(Extent { first: 0, count: 1 })
    }

    /// The extent at the `index`th block below `table`.
    async fn descend(
        &self,
        disk: &impl Disk,
        mut table: U32,
        mut depth: u32,
        mut index: u64,
        limit: u64,
    ) -> Result<Extent, Error> {
        while table != 0 {
            let slot = index / self.reach(depth - 1) * POINTER_SIZE;
            let offset = self.block_offset(table.into(), 1)? + slot;
            if depth == 1 {
                let scan = |bytes: &[u8]| {
                    let pointers = <[U32]>::ref_from_bytes(bytes).expect("these are whole slots");
                    Extent::leading(pointers, limit)
                };
                return with_bytes(disk, offset, (self.block_size() - slot) as usize, scan).await;
            }
            table = read_struct(disk, offset).await?;
            depth -= 1;
            index %= self.reach(depth);
        }
        Ok(Extent {
            first: 0,
            count: limit.min(self.reach(depth) - index),
        })
    }
}
