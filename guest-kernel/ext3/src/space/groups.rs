//! Taking and freeing blocks and inodes, in the groups' bitmaps and counts.

use core::ops::Range;

use zerocopy::little_endian::U16;

use super::{Purpose, Request, bitmap};
use crate::format::{self, GroupDescriptor};
use crate::store::{Attempt, Stall, Step};
use crate::{Error, Inode, InodeNo};

const GROUPS_PER_STEP: u32 = 64;
const MISCOUNTED: Error = Error::Corrupt("a group's counts disagree with its bitmaps");

/// How far the search for a free inode has got. It outlives the attempts at a step.
#[derive(Default)]
pub struct InodeSearch {
    groups_passed: u32,
}

impl Step<'_> {
    pub(super) fn descriptor(&mut self, group: u32) -> Attempt<GroupDescriptor> {
        let (block, offset) = self.layout.descriptor_location(group);
        Ok(format::get(&self.read(block)?, offset))
    }

    /// Adds `change` to one of a group's counts.
    fn count(
        &mut self,
        group: u32,
        field: fn(&mut GroupDescriptor) -> &mut U16,
        change: i32,
    ) -> Attempt<()> {
        let mut descriptor = self.descriptor(group)?;
        let count = field(&mut descriptor);
        count.set(u16::try_from(i32::from(count.get()) + change).or(Err(MISCOUNTED))?);
        let (block, offset) = self.layout.descriptor_location(group);
        format::put(self.write(block)?, offset, &descriptor);
        Ok(())
    }

    /// Changes bits that must all have the other value, and returns the change in what is free.
    fn mark(&mut self, bitmap_block: u32, bits: Range<u32>, in_use: bool) -> Attempt<i32> {
        let map = self.write(bitmap_block)?;
        if bitmap::find(map, bits.clone(), in_use).is_some() {
            return Err(Error::Corrupt("a bitmap disagrees with what is in use").into());
        }
        let count = bits.len() as i32;
        bitmap::flip(map, bits);
        Ok(if in_use { -count } else { count })
    }

    fn mark_blocks(&mut self, mut blocks: Range<u32>, in_use: bool) -> Attempt<()> {
        while !blocks.is_empty() {
            let group = self.layout.group_of_block(blocks.start);
            let span = self.layout.group_blocks(group);
            let end = blocks.end.min(span.end);
            let map = self.layout.groups[group as usize].block_bitmap;
            let change = self.mark(map, blocks.start - span.start..end - span.start, in_use)?;
            self.count(group, |counts| &mut counts.free_blocks, change)?;
            let free = &mut self.draft.summary.free_blocks;
            *free = free.checked_add_signed(change).ok_or(MISCOUNTED)?;
            blocks.start = end;
        }
        Ok(())
    }

    /// Charges an allocation's blocks to an inode.
    pub fn take_blocks(&mut self, owner: &mut Inode, blocks: Range<u32>) -> Attempt<()> {
        owner.sectors += blocks.len() as u64 * self.layout.sectors_per_block();
        self.mark_blocks(blocks, true)
    }

    /// Gives an inode a zeroed block of metadata, at or after `goal` if possible.
    pub fn new_block(&mut self, owner: &mut Inode, goal: u32, purpose: Purpose) -> Attempt<u32> {
        let request = Request {
            goal,
            count: 1,
            purpose,
        };
        let spare = self.pinned.spares.get(self.draft.spares_used);
        let block = spare.ok_or(Stall::Block(request))?.blocks.start;
        self.draft.spares_used += 1;
        self.take_blocks(owner, block..block + 1)?;
        self.zero(block);
        Ok(block)
    }

    /// Frees `count` of an inode's blocks. Those that went through the journal are revoked, so that
    /// a replay cannot write over whatever they hold next.
    pub fn free_blocks(
        &mut self,
        owner: &mut Inode,
        first: u32,
        count: u32,
        journaled: bool,
    ) -> Attempt<()> {
        let blocks = self.layout.check_blocks(first, count)?;
        let sectors = u64::from(count) * self.layout.sectors_per_block();
        owner.sectors = owner.sectors.saturating_sub(sectors);
        self.mark_blocks(blocks.clone(), false)?;
        if journaled {
            self.draft.changes.revoked.extend(blocks.clone());
        }
        self.draft.changes.freed.push(blocks);
        Ok(())
    }

    fn mark_inode(&mut self, number: InodeNo, is_folder: bool, in_use: bool) -> Attempt<()> {
        let (group, bit) = self.layout.group_of_inode(number);
        let map = self.layout.groups[group as usize].inode_bitmap;
        let change = self.mark(map, bit..bit + 1, in_use)?;
        self.count(group, |counts| &mut counts.free_inodes, change)?;
        if is_folder {
            self.count(group, |counts| &mut counts.folders, -change)?;
        }
        let free = &mut self.draft.summary.free_inodes;
        *free = free.checked_add_signed(change).ok_or(MISCOUNTED)?;
        Ok(())
    }

    /// Takes the first free inode in the group of `parent`, or in the nearest group after it.
    pub fn take_inode(
        &mut self,
        search: &mut InodeSearch,
        parent: InodeNo,
        is_folder: bool,
    ) -> Attempt<InodeNo> {
        let layout = self.layout;
        let groups = layout.groups.len() as u32;
        for _ in 0..GROUPS_PER_STEP {
            // The second round finds an inode that was freed behind the first.
            if self.draft.summary.free_inodes == 0 || search.groups_passed == 2 * groups {
                return Err(Error::NoSpace.into());
            }
            let group = (layout.group_of_inode(parent).0 + search.groups_passed) % groups;
            if self.descriptor(group)?.free_inodes != 0 {
                let map = self.read(layout.groups[group as usize].inode_bitmap)?;
                let first = group * layout.inodes_per_group + 1;
                let bits = layout.first_inode.saturating_sub(first)..layout.inodes_per_group;
                if let Some(bit) = bitmap::find(&map, bits, false) {
                    let number = InodeNo(first + bit);
                    self.mark_inode(number, is_folder, true)?;
                    return Ok(number);
                }
            }
            search.groups_passed += 1;
        }
        Err(Stall::Pause)
    }

    pub fn free_inode(&mut self, inode: &Inode) -> Attempt<()> {
        self.mark_inode(inode.number, inode.is_folder(), false)?;
        self.erase_inode(inode.number)
    }
}
