//! Freeing a file's blocks, from the end and a few at a time.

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
            if !step.prune(&mut inode, 0)? {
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
        let finished = self.prune(inode, self.layout.blocks_in(inode.size))?;
        if finished && inode.links != 0 {
            self.remove_orphan(inode)?;
        } else {
            self.add_orphan(inode).truncating = !finished;
        }
        self.store_inode(inode)
    }

    /// Frees some of a file's blocks after the first `keep`. Says whether that was all of them.
    fn prune(&mut self, inode: &mut Inode, keep: u32) -> Attempt<bool> {
        if !inode.has_blocks() {
            return Ok(true);
        }
        self.space.windows.borrow_mut().close(inode.number);
        let mut roots = inode.pointers;
        let mut base = self.layout.max_file_blocks();
        let mut pruner = Pruner {
            step: self,
            inode,
            keep,
            budget: RUNS_PER_STEP,
        };
        let (direct, indirect) = roots.split_at_mut(DIRECT_POINTERS);
        for (root, depth) in indirect.iter_mut().rev().zip([3, 2, 1]) {
            base -= pruner.step.layout.reach(depth);
            if pruner.tables(&[*root], depth, base)? == 0 {
                root.set(0);
            }
        }
        let left = pruner.leaves(direct, 0)?;
        direct[left..].fill(U32::ZERO);
        let finished = pruner.budget > 0;
        inode.pointers = roots;
        Ok(finished)
    }
}

/// One step's walk backwards through a tree of pointers.
///
/// Its methods take some pointers and the index in the file of the first block below them. They
/// return how many of the pointers remain; the caller zeroes the rest.
struct Pruner<'a, 'b> {
    step: &'a mut Step<'b>,
    inode: &'a mut Inode,
    keep: u32,
    /// How many more runs may be freed.
    budget: u32,
}

impl Pruner<'_, '_> {
    /// Prunes pointers to the file's own blocks.
    fn leaves(&mut self, slots: &[U32], base: u32) -> Attempt<usize> {
        let journaled = self.inode.file_type() != format::TYPE_FILE;
        let max_run = if journaled {
            MAX_JOURNALED_RUN
        } else {
            slots.len()
        };
        let kept = self.keep.saturating_sub(base) as usize;
        let mut left = slots.len();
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
            self.budget -= 1;
        }
        Ok(left)
    }

    /// Prunes pointers that each lead through `depth` levels of tables.
    fn tables(&mut self, slots: &[U32], depth: u32, base: u32) -> Attempt<usize> {
        let reach = self.step.layout.reach(depth);
        for (at, slot) in slots.iter().enumerate().rev() {
            let base = base + at as u32 * reach;
            if self.budget == 0
                || base + reach <= self.keep
                || *slot != 0 && !self.table(slot.get(), depth, base)?
            {
                return Ok(at + 1);
            }
        }
        Ok(0)
    }

    /// Prunes one table. Says whether that left it empty, and so freed it.
    fn table(&mut self, number: u32, depth: u32, base: u32) -> Attempt<bool> {
        self.step.layout.check_blocks(number, 1)?;
        let table = self.step.read(number)?;
        let slots = pointers(&table);
        let left = match depth {
            1 => self.leaves(slots, base)?,
            _ => self.tables(slots, depth - 1, base)?,
        };
        let unused = |slots: &[U32]| slots.iter().all(|&slot| slot == 0);
        if unused(&slots[..left]) {
            self.step.free_blocks(self.inode, number, 1, true)?;
            self.budget = self.budget.saturating_sub(RUNS_PER_TABLE);
            return Ok(true);
        }
        if !unused(&slots[left..]) {
            self.step.write(number)?[left * size_of::<U32>()..].fill(0);
        }
        Ok(false)
    }
}
