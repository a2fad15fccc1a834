//! A step: a short piece of work on cached blocks, which happens entirely or not at all.

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::rc::Rc;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use super::cache::{Block, Changes};
use super::{Phase, State, Summary};
use crate::folder::{IndexChange, IndexPin};
use crate::layout::Layout;
use crate::orphan::Orphan;
use crate::space::{Allocation, Request, Space};
use crate::{Error, InodeNo, Timestamp};

/// The most blocks that are read because one is missing.
pub const READ_AHEAD: u32 = 8;

/// Why a step was abandoned. After any but the last, it is tried again.
pub enum Stall {
    /// The first of these blocks is not cached. The others are likely to be wanted soon.
    Miss(Range<u32>),
    /// It has got further with a search, and has used up its time.
    Pause,
    /// It needs one more free block.
    Block(Request),
    /// It needs the running transaction to be committed.
    Commit,
    Fail(Error),
}

impl From<Error> for Stall {
    fn from(error: Error) -> Self {
        Self::Fail(error)
    }
}

/// The outcome of a step, or of a part of one.
pub type Attempt<T> = Result<T, Stall>;

/// What a caller keeps from one attempt at a step to the next. Each attempt adds to it, so the
/// step gets through however small the cache is. None of it keeps another caller waiting.
#[derive(Default)]
pub struct Pinned {
    pub blocks: Vec<Block>,
    pub indexes: Vec<IndexPin>,
    /// Single free blocks.
    pub spares: Vec<Allocation>,
}

/// The volume as a step sees it, with the changes that it has made so far.
pub struct Step<'a> {
    pub layout: &'a Layout,
    pub space: &'a Rc<Space>,
    pub clock: &'a dyn Fn() -> Timestamp,
    /// As it was before the step. Only what it caches may be changed directly.
    pub state: &'a mut State,
    pub pinned: &'a mut Pinned,
    pub draft: Draft,
}

/// The changes that a step has made.
#[derive(Default)]
pub struct Draft {
    pub summary: Summary,
    pub changes: Changes,
    /// `None` for an inode that has left the list.
    pub orphans: BTreeMap<InodeNo, Option<Orphan>>,
    pub indexes: Vec<(InodeNo, IndexChange)>,
    pub spares_used: usize,
    /// The step only gives back what a file no longer needs, which is allowed during an unmount.
    pub reclaims: bool,
}

impl Step<'_> {
    pub fn now(&self) -> Timestamp {
        (self.clock)()
    }

    pub fn read(&mut self, number: u32) -> Attempt<Block> {
        self.read_first(number..number + 1)
    }

    /// Reads the first of some blocks that tend to be used together.
    pub fn read_first(&mut self, run: Range<u32>) -> Attempt<Block> {
        let own = self.draft.changes.blocks.get(&run.start).cloned();
        let end = run.end.min(run.start.saturating_add(READ_AHEAD));
        own.or_else(|| self.state.cache.get(run.start))
            .ok_or(Stall::Miss(run.start..end))
    }

    /// The step's own copy of a block.
    pub fn write(&mut self, number: u32) -> Attempt<&mut [u8]> {
        let block = match self.draft.changes.blocks.entry(number) {
            Entry::Occupied(own) => own.into_mut(),
            Entry::Vacant(vacant) => {
                let cached = self.state.cache.get(number);
                vacant.insert(cached.ok_or(Stall::Miss(number..number + 1))?)
            }
        };
        Ok(Rc::make_mut(block).as_mut_slice())
    }

    /// Fills a block with zeros, without reading it.
    pub fn zero(&mut self, number: u32) {
        let zeros = Rc::new(vec![0; self.layout.block_size as usize]);
        self.draft.changes.blocks.insert(number, zeros);
    }

    /// Makes the step happen.
    pub(super) fn finish(self) -> Attempt<()> {
        let Self { state, draft, .. } = self;
        if draft.changes.is_empty() {
            return Ok(());
        }
        if !(draft.reclaims && state.phase == Phase::Closing) {
            state.check_open()?;
        }
        if state.cache.running.weight() >= state.transaction_limit {
            return Err(Stall::Commit);
        }
        for blocks in &draft.changes.freed {
            self.space.quarantine(blocks.clone());
        }
        state.cache.apply(draft.changes);
        state.summary = draft.summary;
        for (number, orphan) in draft.orphans {
            match orphan {
                Some(orphan) => state.orphans.insert(number, orphan),
                None => state.orphans.remove(&number),
            };
        }
        for (folder, change) in draft.indexes {
            state.indexes.apply(folder, change);
        }
        Ok(())
    }
}
