//! Mounting: checking the superblock, and finding things on the disk by it.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use zerocopy::FromBytes;

use crate::format::{self, GroupDescriptor, Superblock};
use crate::{Disk, Error, InodeNo, PAGE_SIZE};

/// A mounted file system.
#[derive(Debug)]
pub struct Volume {
    usage: Usage,
    inodes_per_group: u32,
    descriptor_block: u32,
    pub(crate) inode_size: u16,
}

/// How large and how full a volume is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// Bytes in a block: 1024, 2048 or 4096.
    pub block_size: u32,
    /// All blocks.
    pub blocks: u64,
    /// Unused blocks.
    pub free_blocks: u64,
    /// All inodes.
    pub inodes: u64,
    /// Unused inodes.
    pub free_inodes: u64,
}

impl Volume {
    /// Reads and checks the superblock.
    pub async fn mount(disk: &impl Disk) -> Result<Volume, Error> {
        let superblock: Superblock = read_struct(disk, format::SUPERBLOCK_OFFSET).await?;
        if superblock.magic != format::MAGIC {
            return Err(Error::Corrupt("there is no ext3 superblock"));
        }
        check_features(&superblock)?;

        let block_size = format::MIN_BLOCK_SIZE << superblock.log_block_size.get();
        let inode_size = match superblock.revision.get() {
            0 => format::BASE_INODE_SIZE,
            _ => superblock.inode_size.get(),
        };
        let inode_sizes = u32::from(format::BASE_INODE_SIZE)..=block_size;
        if !inode_size.is_power_of_two() || !inode_sizes.contains(&inode_size.into()) {
            return Err(Error::Corrupt("the inode size is impossible"));
        }

        // One block holds each of a group's bitmaps.
        let group_sizes = 1..=block_size * 8;
        let blocks_per_group = superblock.blocks_per_group.get();
        let inodes_per_group = superblock.inodes_per_group.get();
        if !group_sizes.contains(&blocks_per_group) || !group_sizes.contains(&inodes_per_group) {
            return Err(Error::Corrupt("the size of a group is impossible"));
        }
        let first_block = format::SUPERBLOCK_OFFSET as u32 / block_size;
        let grouped_blocks = superblock.blocks.get().saturating_sub(first_block);
        let groups = grouped_blocks.div_ceil(blocks_per_group);
        if groups.checked_mul(inodes_per_group) != Some(superblock.inodes.get()) {
            return Err(Error::Corrupt("the counts of blocks and inodes disagree"));
        }

        Ok(Volume {
            usage: Usage {
                block_size,
                blocks: superblock.blocks.into(),
                free_blocks: superblock.free_blocks.min(superblock.blocks).into(),
                inodes: superblock.inodes.into(),
                free_inodes: superblock.free_inodes.min(superblock.inodes).into(),
            },
            inodes_per_group,
            descriptor_block: first_block + 1,
            inode_size,
        })
    }

    /// How large and how full the volume is.
    pub fn usage(&self) -> Usage {
        self.usage
    }

    pub(crate) fn block_size(&self) -> u64 {
        self.usage.block_size.into()
    }

    /// Where `count` blocks from `first` start on the disk, if the volume has them all.
    pub(crate) fn block_offset(&self, first: u64, count: u64) -> Result<u64, Error> {
        if first < self.descriptor_block.into() || first + count > self.usage.blocks {
            return Err(Error::Corrupt("a block number is out of range"));
        }
        Ok(first * self.block_size())
    }

    /// Where an inode is on the disk.
    pub(crate) async fn inode_offset(
        &self,
        disk: &impl Disk,
        number: InodeNo,
    ) -> Result<u64, Error> {
        if !(1..=self.usage.inodes).contains(&number.0.into()) {
            return Err(Error::Corrupt("an inode number is out of range"));
        }
        let group = u64::from((number.0 - 1) / self.inodes_per_group);
        let index = u64::from((number.0 - 1) % self.inodes_per_group);
        let descriptor = group * size_of::<GroupDescriptor>() as u64;
        let descriptor = self.table_offset(self.descriptor_block, descriptor)?;
        let descriptor: GroupDescriptor = read_struct(disk, descriptor).await?;
        let within_table = index * u64::from(self.inode_size);
        self.table_offset(descriptor.inode_table.get(), within_table)
    }

    /// Where byte `within` of a table that starts at block `table` is on the disk.
    fn table_offset(&self, table: u32, within: u64) -> Result<u64, Error> {
        Ok(self.block_offset(table.into(), within / self.block_size() + 1)? + within)
    }
}

fn check_features(superblock: &Superblock) -> Result<(), Error> {
    let unknown = superblock.incompat.get() & !format::INCOMPAT_FILETYPE;
    let name = |bit: u32| match format::INCOMPAT_NAMES.iter().find(|known| known.0 == bit) {
        Some(&(_, name)) => name.into(),
        None => format!("FEATURE_I{}", bit.trailing_zeros()),
    };
    let mut names: Vec<String> = (0..u32::BITS)
        .map(|shift| 1 << shift)
        .filter(|bit| unknown & bit != 0)
        .map(name)
        .collect();
    if superblock.log_block_size > (PAGE_SIZE as u32 / format::MIN_BLOCK_SIZE).ilog2() {
        names.push("blocks over 4 KiB".into());
    }
    if superblock.revision > 1 {
        names.push(format!("revision {}", superblock.revision));
    }
    if names.is_empty() {
        Ok(())
    } else {
        Err(Error::Unsupported(names.join(", ")))
    }
}

/// Lends `len` bytes of the disk to `read`. They must lie within one page.
pub(crate) async fn with_bytes<R>(
    disk: &impl Disk,
    offset: u64,
    len: usize,
    read: impl FnOnce(&[u8]) -> R,
) -> Result<R, Error> {
    let start = offset as usize % PAGE_SIZE;
    let read = |page: &[u8; PAGE_SIZE]| page.get(start..start + len).map(read);
    disk.with_page(offset / PAGE_SIZE as u64, read)
        .await?
        .ok_or(Error::Corrupt("a structure crosses the end of its block"))
}

pub(crate) async fn read_struct<T: FromBytes>(disk: &impl Disk, offset: u64) -> Result<T, Error> {
    let parse = |bytes: &[u8]| T::read_from_bytes(bytes).expect("the length is that of T");
    with_bytes(disk, offset, size_of::<T>(), parse).await
}
