//! Freeing a file's blocks, from the end and a few at a time.

use core::ops::Range;

use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use crate::block_map::pointers;
use crate::format::{self, DIRECT_POINTERS};
use crate::store::{Attempt, Step};
use crate::{Disk, Error, Inode, InodeNo, Volume};

/// How many runs of blocks one step frees. Each may be in another group.
const RUNS_PER_STEP: u32 = 16;
/// Freeing a table counts as this many runs, for the pointers that were scanned.
const RUNS_PER_TABLE: u32 = 4;
/// The longest run of a folder's blocks, each of which needs a revoke record.
const MAX_JOURNALED_RUN: usize = 16;

impl Volume {
    /// Grows a regular file with a hole, or shrinks it and frees its blocks. Its times, and the
    /// bytes past the end in its last block, are left alone.
    pub async fn set_size(
        &self,
        disk: &impl Disk,
        number: InodeNo,
        size: u64,
    ) -> Result<(), Error> {
        if size > self.max_file_size() {
            return Err(Error::TooLarge);
        }
        self.finish_truncation(disk, number).await?;
        let begin = |step: &mut Step| {
            let mut inode = step.regular_file(number)?;
            if size < core::mem::replace(&mut inode.size, size) {
                step.truncate(&mut inode)
            } else {
                step.store_inode(&inode)
            }
        };
        self.store.run(disk, begin).await?;
        self.finish_truncation(disk, number).await
    }

    /// Frees the blocks of a regular file that lie wholly within `bytes`. Its size, its times and
    /// the blocks at the edges are left alone. A crash or an error may leave some of them unfreed.
    pub async fn punch_hole(
        &self,
        disk: &impl Disk,
        number: InodeNo,
        bytes: Range<u64>,
    ) -> Result<(), Error> {
        let layout = &self.store.layout;
        let end = bytes.end - bytes.end % u64::from(layout.block_size);
        let blocks = layout.blocks_in(bytes.start)..layout.blocks_in(end);
        let punch = |step: &mut Step| {
            let mut inode = step.regular_file(number)?;
            let finished = step.prune(&mut inode, blocks.clone())?;
            if !step.draft.changes.is_empty() {
                step.store_inode(&inode)?;
            }
            Ok(finished)
        };
        self.store.repeat(disk, punch).await
    }

    /// Frees what a truncation has left past the end of a file. That can outlast
    /// [`Volume::set_size`] if it fails, and must be gone before the file grows again.
    pub(crate) async fn finish_truncation(
        &self,
        disk: &impl Disk,
        number: InodeNo,
    ) -> Result<(), Error> {
        let unfinished = |step: &Step| step.orphan(number).is_some_and(|orphan| orphan.truncating);
        while self.store.peek(|step| Ok(unfinished(step))) == Some(true) {
            disk.pause().await;
            let resume = |step: &mut Step| {
                if !unfinished(step) {
                    return Ok(());
                }
                step.draft.reclaims = true;
                let mut inode = step.inode(number)?;
                step.truncate(&mut inode)
            };
            self.store.run(disk, resume).await?;
        }
        Ok(())
    }

    /// Frees an inode that has lost its last name, with all that it holds.
    pub async fn release(&self, disk: &impl Disk, number: InodeNo) -> Result<(), Error> {
        let release = |step: &mut Step| {
            step.draft.reclaims = true;
            if step.orphan(number).is_none() || step.inode(number)?.links != 0 {
                return Err(Error::Invalid.into());
            }
            let mut inode = step.inode(number)?;
            if !step.prune(&mut inode, 0..u32::MAX)? {
                step.add_orphan(&mut inode).linkable = false;
                return step.store_inode(&inode).map(|()| false);
            }
            step.drop_attribute_block(&mut inode)?;
            step.remove_orphan(&mut inode)?;
            step.free_inode(&inode).map(|()| true)
        };
        self.store.repeat(disk, release).await
    }
}

impl Step<'_> {
    /// Frees some of the blocks past an inode's size, and stores it. While more remain it is on the
    /// orphan list, so that the next mount finishes the job after a crash.
    fn truncate(&mut self, inode: &mut Inode) -> Attempt<()> {
        let finished = self.prune(inode, self.layout.blocks_in(inode.size)..u32::MAX)?;
        if finished && inode.links != 0 {
            self.remove_orphan(inode)?;
        } else {
            self.add_orphan(inode).truncating = !finished;
        }
        self.store_inode(inode)
    }

    /// Frees some of a file's blocks whose indexes are in `range`. Says whether that was all of them.
    fn prune(&mut self, inode: &mut Inode, range: Range<u32>) -> Attempt<bool> {
        if !inode.has_blocks() || range.is_empty() {
            return Ok(true);
        }
        self.space.windows.borrow_mut().close(inode.number);
        let mut roots = inode.pointers;
        let mut base = self.layout.max_file_blocks();
        let mut pruner = Pruner {
            step: self,
            inode,
            range,
            budget: RUNS_PER_STEP,
        };
        let (direct, indirect) = roots.split_at_mut(DIRECT_POINTERS);
        for (root, depth) in indirect.chunks_mut(1).rev().zip([3, 2, 1]) {
            base -= pruner.step.layout.reach(depth);
            pruner.tables(root, depth, base)?;
        }
        pruner.leaves(direct, 0)?;
        let finished = pruner.budget > 0;
        inode.pointers = roots;
        Ok(finished)
    }
}

/// One step's walk backwards through a tree of pointers.
///
/// Its methods take some pointers and the index in the file of the first block below them. They
/// zero the pointers to what they free.
struct Pruner<'a, 'b> {
    step: &'a mut Step<'b>,
    inode: &'a mut Inode,
    /// The indexes of the blocks to free.
    range: Range<u32>,
    /// How many more runs may be freed.
    budget: u32,
}

impl Pruner<'_, '_> {
    /// Which of `count` pointers lead into the range, if each reaches so many blocks.
    fn slots_in_range(&self, count: usize, reach: u32, base: u32) -> Range<usize> {
        let first = self.range.start.saturating_sub(base) / reach;
        let end = self.range.end.saturating_sub(base).div_ceil(reach);
        first as usize..count.min(end as usize)
    }

    /// Prunes pointers to the file's own blocks.
    fn leaves(&mut self, slots: &mut [U32], base: u32) -> Attempt<()> {
        let journaled = self.inode.file_type() != format::TYPE_FILE;
        let max_run = if journaled {
            MAX_JOURNALED_RUN
        } else {
            slots.len()
        };
        let in_range = self.slots_in_range(slots.len(), 1, base);
        let (kept, mut left) = (in_range.start, in_range.end);
        while left > kept && self.budget > 0 {
            let end = left;
            left -= 1;
            if slots[left] == 0 {
                continue;
            }
            let adjoins = |at: usize| slots[at] > 1 && slots[at - 1] == slots[at].get() - 1;
            while left > kept && end - left < max_run && adjoins(left) {
                left -= 1;
            }
            let (first, count) = (slots[left].get(), (end - left) as u32);
            self.step.free_blocks(self.inode, first, count, journaled)?;
            slots[left..end].fill(U32::ZERO);
            self.budget -= 1;
        }
        Ok(())
    }

    /// Prunes pointers that each lead through `depth` levels of tables.
    fn tables(&mut self, slots: &mut [U32], depth: u32, base: u32) -> Attempt<()> {
        let reach = self.step.layout.reach(depth);
        for at in self.slots_in_range(slots.len(), reach, base).rev() {
            if self.budget == 0 {
                break;
            }
            if slots[at] != 0 && self.table(slots[at].get(), depth, base + at as u32 * reach)? {
                slots[at].set(0);
            }
        }
        Ok(())
    }

    /// Prunes one table. Says whether that left it empty, and so freed it.
    fn table(&mut self, number: u32, depth: u32, base: u32) -> Attempt<bool> {
        self.step.layout.check_blocks(number, 1)?;
        let table = self.step.read(number)?;
        let mut slots = pointers(&table).to_vec();
        match depth {
            1 => self.leaves(&mut slots, base)?,
            _ => self.tables(&mut slots, depth - 1, base)?,
        }
        if slots.iter().all(|&slot| slot == 0) {
            self.step.free_blocks(self.inode, number, 1, true)?;
            self.budget = self.budget.saturating_sub(RUNS_PER_TABLE);
            return Ok(true);
        }
        if slots.as_bytes() != &table[..] {
            self.step.write(number)?.copy_from_slice(slots.as_bytes());
        }
        Ok(false)
    }
}
