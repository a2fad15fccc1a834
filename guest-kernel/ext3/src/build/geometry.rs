//! Where each group keeps its headers and its data.

use core::ops::Range;

use crate::format::{GroupDescriptor, MIN_JOURNAL_BLOCKS};

pub const BLOCK_SIZE: usize = 4096;
pub const INODE_SIZE: usize = 256;
/// One block holds each of a group's bitmaps.
pub const BLOCKS_PER_GROUP: u32 = BLOCK_SIZE as u32 * 8;
const INODES_PER_BLOCK: u32 = (BLOCK_SIZE / INODE_SIZE) as u32;
/// The usual one inode for every 16 KiB.
const BLOCKS_PER_INODE: u32 = 4;
/// This keeps every file's count of sectors within 32 bits.
pub const MAX_SIZE: u64 = 1 << 40;
const MAX_GROUPS: u32 = (MAX_SIZE / BLOCK_SIZE as u64) as u32 / BLOCKS_PER_GROUP;

pub fn byte_offset(block: u32) -> u64 {
    u64::from(block) * BLOCK_SIZE as u64
}

/// The length of the journal in an image of so many blocks: from 4 to 32 MiB.
pub fn journal_blocks(image_blocks: u32) -> u32 {
    (image_blocks / 64).clamp(MIN_JOURNAL_BLOCKS, 8 * MIN_JOURNAL_BLOCKS)
}

/// The shape of a file system. Its last group may be short.
#[derive(Clone, Copy)]
pub struct Geometry {
    pub blocks: u32,
    pub inodes_per_group: u32,
}

impl Geometry {
    /// The smallest of whole groups with room for so many data blocks and inodes.
    pub fn holding(blocks: u64, inodes: u32) -> Option<Self> {
        let inodes_per_group = BLOCKS_PER_GROUP / BLOCKS_PER_INODE;
        let least = u32::try_from(blocks / u64::from(BLOCKS_PER_GROUP)).ok()?;
        (least.max(inodes.div_ceil(inodes_per_group))..=MAX_GROUPS)
            .map(|groups| Self {
                blocks: groups * BLOCKS_PER_GROUP,
                inodes_per_group,
            })
            .find(|geometry| geometry.data_blocks() >= blocks)
    }

    /// The largest within so many blocks. It has `inodes` inodes and, if it can, as many to spare.
    pub fn within(blocks: u32, inodes: u32) -> Option<Self> {
        let last_group = blocks.checked_sub(1)? / BLOCKS_PER_GROUP;
        let wanted = (blocks / BLOCKS_PER_INODE).max(inodes.saturating_mul(2));
        let inodes_per_group = (wanted.div_ceil(last_group + 1))
            .min(BLOCKS_PER_GROUP)
            .next_multiple_of(INODES_PER_BLOCK);
        let geometry = Self {
            blocks,
            inodes_per_group,
        };
        if geometry.data(last_group).is_empty() {
            return Self::within(last_group * BLOCKS_PER_GROUP, inodes);
        }
        (geometry.groups() * inodes_per_group >= inodes).then_some(geometry)
    }

    pub fn groups(self) -> u32 {
        self.blocks.div_ceil(BLOCKS_PER_GROUP)
    }

    pub fn data_blocks(self) -> u64 {
        (0..self.groups()).map(|g| self.data(g).len() as u64).sum()
    }

    /// Whether a group starts with copies of the superblock and the group descriptors.
    pub fn has_superblock(group: u32) -> bool {
        let is_power_of = |base: u32| base.pow(group.ilog(base)) == group;
        group == 0 || [3, 5, 7].into_iter().any(is_power_of)
    }

    pub fn block_bitmap(self, group: u32) -> u32 {
        let descriptors =
            (self.groups() as usize * size_of::<GroupDescriptor>()).div_ceil(BLOCK_SIZE);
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
        let start = self.inode_table(group) + self.inodes_per_group / INODES_PER_BLOCK;
        start..self.blocks.min((group + 1) * BLOCKS_PER_GROUP)
    }
}
