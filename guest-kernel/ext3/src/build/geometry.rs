//! Where each group keeps its headers and its data.

use core::ops::Range;

use crate::format::GroupDescriptor;

pub const BLOCK_SIZE: usize = 4096;
pub const INODE_SIZE: usize = 256;
/// One block holds each of a group's bitmaps.
pub const BLOCKS_PER_GROUP: u32 = BLOCK_SIZE as u32 * 8;
const INODES_PER_BLOCK: u32 = (BLOCK_SIZE / INODE_SIZE) as u32;
/// The usual one inode for every 16 KiB.
pub const INODES_PER_GROUP: u32 = BLOCKS_PER_GROUP / 4;
/// 1 TiB, which also keeps every file's count of sectors within 32 bits.
const MAX_GROUPS: u32 = 8192;

pub fn byte_offset(block: u32) -> u64 {
    u64::from(block) * BLOCK_SIZE as u64
}

/// A file system of whole groups.
#[derive(Clone, Copy)]
pub struct Geometry {
    pub groups: u32,
}

impl Geometry {
    /// The smallest with room for so many data blocks and inodes.
    pub fn holding(blocks: u64, inodes: u64) -> Option<Self> {
        let least = (blocks / u64::from(BLOCKS_PER_GROUP))
            .max(inodes.div_ceil(INODES_PER_GROUP.into()))
            .try_into()
            .ok()?;
        (least..=MAX_GROUPS)
            .map(|groups| Self { groups })
            .find(|geometry| geometry.data_blocks() >= blocks)
    }

    fn data_blocks(self) -> u64 {
        (0..self.groups).map(|g| self.data(g).len() as u64).sum()
    }

    /// Whether a group starts with copies of the superblock and the group descriptors.
    pub fn has_superblock(group: u32) -> bool {
        let is_power_of = |base: u32| base.pow(group.ilog(base)) == group;
        group == 0 || [3, 5, 7].into_iter().any(is_power_of)
    }

    pub fn block_bitmap(self, group: u32) -> u32 {
        let descriptors =
            (self.groups as usize * size_of::<GroupDescriptor>()).div_ceil(BLOCK_SIZE);
        let copies = u32::from(Self::has_superblock(group)) * (1 + descriptors as u32);
        group * BLOCKS_PER_GROUP + copies
    }

    pub fn inode_bitmap(self, group: u32) -> u32 {
        self.block_bitmap(group) + 1
    }

    pub fn inode_table(self, group: u32) -> u32 {
        self.block_bitmap(group) + 2
    }

    pub fn data(self, group: u32) -> Range<u32> {
        let start = self.inode_table(group) + INODES_PER_GROUP / INODES_PER_BLOCK;
        start..(group + 1) * BLOCKS_PER_GROUP
    }
}
