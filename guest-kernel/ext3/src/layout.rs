//! Where things are on the disk. Nothing here changes while the volume is mounted.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use crate::format::{self, DIRECT_POINTERS, GroupDescriptor, Superblock};
use crate::space::BlockSet;
use crate::{Disk, Error, InodeNo, features};

/// The smallest group that `mke2fs` makes.
const MIN_BLOCKS_PER_GROUP: u32 = 256;
const DESCRIPTOR_SIZE: u32 = size_of::<GroupDescriptor>() as u32;

pub struct Layout {
    pub block_size: u32,
    pub blocks: u32,
    pub inodes: u32,
    /// Holds the superblock, and starts group 0.
    pub first_block: u32,
    pub first_inode: u32,
    pub blocks_per_group: u32,
    pub inodes_per_group: u32,
    pub inode_size: u32,
    /// Whether the entries of folders give the type of each file.
    pub typed_entries: bool,
    pub groups: Vec<Group>,
    /// The group headers and the journal. No file may point here, whatever the bitmaps say.
    pub system: BlockSet,
}

pub struct Group {
    pub block_bitmap: u32,
    pub inode_bitmap: u32,
    inode_table: Range<u32>,
}

/// The sums of the groups' counts, which unlike the superblock's are right after a crash.
#[derive(Default)]
pub struct Free {
    pub blocks: u32,
    pub inodes: u32,
}

impl Layout {
    /// Checks the superblock, and reads and checks the group descriptors.
    pub async fn read(disk: &impl Disk, superblock: &Superblock) -> Result<(Self, Free), Error> {
        let mut layout = Self::without_groups(superblock)?;
        if layout.offset(layout.blocks) > disk.size() {
            return Err(Error::Corrupt("the image is shorter than its file system"));
        }
        let groups = layout.inodes / layout.inodes_per_group;
        let reserved = u32::from(superblock.reserved_descriptor_blocks);
        let headers_end = layout.descriptor_location(groups - 1).0 + 1 + reserved;
        layout.system.insert(0..headers_end);

        let mut free = Free::default();
        let mut bytes = vec![0; layout.block_size as usize];
        for group in 0..groups {
            let (block, offset) = layout.descriptor_location(group);
            if offset == 0 {
                disk.read(layout.offset(block), &mut bytes).await?;
            }
            let descriptor: GroupDescriptor = format::get(&bytes, offset);
            layout.add_group(group, &descriptor)?;
            free.blocks += u32::from(descriptor.free_blocks);
            free.inodes += u32::from(descriptor.free_inodes);
        }
        Ok((layout, free))
    }

    fn without_groups(superblock: &Superblock) -> Result<Self, Error> {
        if superblock.magic != format::MAGIC {
            return Err(Error::Corrupt("there is no ext3 superblock"));
        }
        features::check(superblock)?;

        let block_size = format::MIN_BLOCK_SIZE << superblock.log_block_size.get();
        let inode_size = u32::from(superblock.inode_size);
        let inode_sizes = u32::from(format::BASE_INODE_SIZE)..=block_size;
        if !inode_size.is_power_of_two() || !inode_sizes.contains(&inode_size) {
            return Err(Error::Corrupt("the inode size is impossible"));
        }

        // One block holds each of a group's bitmaps.
        let blocks_per_group = superblock.blocks_per_group.get();
        let inodes_per_group = superblock.inodes_per_group.get();
        if !(MIN_BLOCKS_PER_GROUP..=block_size * 8).contains(&blocks_per_group)
            || !(1..=block_size * 8).contains(&inodes_per_group)
        {
            return Err(Error::Corrupt("the size of a group is impossible"));
        }
        let (blocks, inodes) = (superblock.blocks.get(), superblock.inodes.get());
        let first_block = format::SUPERBLOCK_OFFSET as u32 / block_size;
        let groups = blocks
            .saturating_sub(first_block)
            .div_ceil(blocks_per_group);
        let first_inode = superblock.first_inode.get();
        if groups.checked_mul(inodes_per_group) != Some(inodes)
            || superblock.first_data_block != first_block
            || !(format::FIRST_INODE..=inodes).contains(&first_inode)
        {
            return Err(Error::Corrupt("the counts of blocks and inodes disagree"));
        }
        Ok(Self {
            block_size,
            blocks,
            inodes,
            first_block,
            first_inode,
            blocks_per_group,
            inodes_per_group,
            inode_size,
            typed_entries: superblock.incompat.get() & format::INCOMPAT_FILETYPE != 0,
            groups: Vec::new(),
            system: BlockSet::default(),
        })
    }

    fn add_group(&mut self, group: u32, descriptor: &GroupDescriptor) -> Result<(), Error> {
        let span = self.group_blocks(group);
        if usize::from(descriptor.free_blocks) > span.len()
            || u32::from(descriptor.free_inodes) > self.inodes_per_group
        {
            return Err(Error::Corrupt("a group has more free than it holds"));
        }
        let table_blocks = (self.inodes_per_group * self.inode_size).div_ceil(self.block_size);
        let mut claim = |first: u32, count: u32| {
            let blocks = self.check_blocks(first, count)?;
            if blocks.start < span.start || blocks.end > span.end {
                return Err(Error::Corrupt("a group's tables lie outside it"));
            }
            self.system.insert(blocks.clone());
            Ok(blocks)
        };
        let group = Group {
            block_bitmap: claim(descriptor.block_bitmap.get(), 1)?.start,
            inode_bitmap: claim(descriptor.inode_bitmap.get(), 1)?.start,
            inode_table: claim(descriptor.inode_table.get(), table_blocks)?,
        };
        self.groups.push(group);
        Ok(())
    }

    /// Where a block is on the disk, or how long so many blocks are, in bytes.
    pub fn offset(&self, block: u32) -> u64 {
        u64::from(block) * u64::from(self.block_size)
    }

    /// The `count` blocks from `first`, if a file may own them.
    pub fn check_blocks(&self, first: u32, count: u32) -> Result<Range<u32>, Error> {
        match first.checked_add(count) {
            Some(end) if end <= self.blocks && !self.system.overlaps(first..end) => Ok(first..end),
            _ => Err(Error::Corrupt("a block number is out of range")),
        }
    }

    pub fn group_blocks(&self, group: u32) -> Range<u32> {
        let start = self.first_block + group * self.blocks_per_group;
        start..start.saturating_add(self.blocks_per_group).min(self.blocks)
    }

    pub fn group_of_block(&self, block: u32) -> u32 {
        (block - self.first_block) / self.blocks_per_group
    }

    /// An inode's group, and its index there.
    pub fn group_of_inode(&self, number: InodeNo) -> (u32, u32) {
        let index = number.0 - 1;
        (index / self.inodes_per_group, index % self.inodes_per_group)
    }

    /// Where to look for an inode's blocks, for want of a better idea.
    pub fn home(&self, number: InodeNo) -> u32 {
        self.group_blocks(self.group_of_inode(number).0).start
    }

    /// The block that holds a group's descriptor, and its offset there.
    pub fn descriptor_location(&self, group: u32) -> (u32, usize) {
        let offset = group * DESCRIPTOR_SIZE;
        let block = self.first_block + 1 + offset / self.block_size;
        (block, (offset % self.block_size) as usize)
    }

    /// The inode table from the block that holds an inode onwards, and its offset in that block.
    pub fn inode_location(&self, number: InodeNo) -> Result<(Range<u32>, usize), Error> {
        if !(1..=self.inodes).contains(&number.0) {
            return Err(Error::Corrupt("an inode number is out of range"));
        }
        let (group, index) = self.group_of_inode(number);
        let table = &self.groups[group as usize].inode_table;
        let offset = index * self.inode_size;
        let block = table.start + offset / self.block_size;
        Ok((block..table.end, (offset % self.block_size) as usize))
    }

    pub fn sectors_per_block(&self) -> u64 {
        u64::from(self.block_size) / format::SECTOR_SIZE
    }

    /// How many blocks a pointer reaches through `depth` levels of tables.
    pub fn reach(&self, depth: u32) -> u32 {
        (self.block_size / size_of::<u32>() as u32).pow(depth)
    }

    /// How many blocks an inode's pointers can reach.
    pub fn max_file_blocks(&self) -> u32 {
        DIRECT_POINTERS as u32 + (1..=3).map(|depth| self.reach(depth)).sum::<u32>()
    }

    /// How many blocks of a file the first `bytes` bytes touch, up to all that it can have.
    pub fn blocks_in(&self, bytes: u64) -> u32 {
        let blocks = bytes.div_ceil(self.block_size.into());
        blocks.min(self.max_file_blocks().into()) as u32
    }
}
