//! Finding free blocks.
//!
//! A search goes round the disk from its goal. At first it is choosy: it keeps out of other files'
//! windows, and passes over short runs. If that takes too long it starts again and takes anything.

use core::ops::Range;

use super::{Allocation, bitmap};
use crate::store::{Attempt, Stall, Step, Store};
use crate::{Disk, Error, InodeNo};

/// How many full groups or unsuitable runs one step passes over.
const PROBES_PER_STEP: u32 = 64;
/// How many unsuitable runs a choosy search passes over in all.
const PATIENCE: u32 = 512;
/// A run of this many blocks is worth a seek.
const LONG_RUN: u32 = 64;

#[derive(Clone, Copy)]
pub struct Request {
    pub goal: u32,
    /// The most blocks wanted.
    pub count: u32,
    pub purpose: Purpose,
}

/// Decides whose room a request may use.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// From block `index` of a file, which lacks so many tables. It may use promised room.
    Data {
        owner: InodeNo,
        index: u32,
        tables: u32,
    },
    /// A table that an allocation has kept room for.
    Table,
    /// For a folder, a symbolic link or extended attributes, which may use neither.
    Name,
}

impl Store {
    /// Sets aside at least one block.
    pub async fn reserve(&self, disk: &impl Disk, request: Request) -> Result<Allocation, Error> {
        let goal = match request.goal {
            goal if (self.layout.first_block..self.layout.blocks).contains(&goal) => goal,
            _ => self.layout.first_block,
        };
        let request = Request { goal, ..request };
        let mut search = Search::new(request, PATIENCE, self.space.returns.get());
        self.run(disk, |step| search.advance(step)).await
    }
}

struct Search {
    request: Request,
    cursor: u32,
    wrapped: bool,
    /// The search is choosy until this runs out.
    patience: u32,
    /// [`super::Space::returns`] when this round began.
    returns: u64,
}

impl Search {
    fn new(request: Request, patience: u32, returns: u64) -> Self {
        Self {
            request,
            cursor: request.goal,
            wrapped: false,
            patience,
            returns,
        }
    }

    fn advance(&mut self, step: &mut Step) -> Attempt<Allocation> {
        step.state.check_open()?;
        let (space, free) = (step.space, step.draft.summary.free_blocks);
        let (room, tables) = match self.request.purpose {
            Purpose::Data { tables, .. } => (space.unheld(free).saturating_sub(tables), tables),
            Purpose::Table => (free, 0),
            Purpose::Name => (space.unpromised(free), 0),
        };
        if room == 0 {
            return Err(Error::NoSpace.into());
        }
        for _ in 0..PROBES_PER_STEP {
            if self.cursor == step.layout.blocks {
                (self.cursor, self.wrapped) = (step.layout.first_block, true);
            }
            if self.wrapped && self.cursor >= self.request.goal {
                return Err(self.start_again(step));
            }
            let choosy = self.patience > 0;
            if let Some(blocks) = self.probe(step, self.request.count.min(room))? {
                if let Purpose::Data { owner, index, .. } = self.request.purpose {
                    let next = index + blocks.len() as u32;
                    space.windows.borrow_mut().open(owner, next, blocks.end);
                }
                return Ok(space.hold(blocks, tables));
            }
            if choosy && self.patience == 0 {
                *self = Self::new(self.request, 0, space.returns.get());
            }
        }
        Err(Stall::Pause)
    }

    /// Decides what to do after a whole round has found nothing.
    fn start_again(&mut self, step: &Step) -> Stall {
        let returns = step.space.returns.get();
        let may_have_missed = self.patience > 0 || self.returns != returns;
        *self = Self::new(self.request, 0, returns);
        if may_have_missed {
            Stall::Pause
        } else if step.space.quarantined.get() > 0 {
            Stall::Commit
        } else {
            Error::NoSpace.into()
        }
    }

    /// Looks at the next free run in the cursor's group, and moves past it if it will not do.
    fn probe(&mut self, step: &mut Step, count: u32) -> Attempt<Option<Range<u32>>> {
        let group = step.layout.group_of_block(self.cursor);
        let span = step.layout.group_blocks(group);
        if step.descriptor(group)?.free_blocks == 0 {
            self.cursor = span.end;
            return Ok(None);
        }
        let map = step.read(step.layout.groups[group as usize].block_bitmap)?;
        let find = |blocks: Range<u32>, in_use| {
            let bits = blocks.start - span.start..blocks.end - span.start;
            bitmap::find(&map, bits, in_use).map_or(blocks.end, |bit| span.start + bit)
        };
        let start = find(self.cursor..span.end, false);
        let mut end = find(start..start.saturating_add(count).min(span.end), true);
        let choosy = self.patience > 0;
        self.patience = self.patience.saturating_sub(1);

        if let Some(obstacle) = self.obstacle(step, start, choosy) {
            if obstacle.start <= start {
                self.cursor = obstacle.end.min(step.layout.blocks);
                return Ok(None);
            }
            end = end.min(obstacle.start);
        }
        let least = if choosy && start != self.request.goal {
            count.min(LONG_RUN)
        } else {
            1
        };
        self.cursor = end;
        Ok((end - start >= least).then_some(start..end))
    }

    /// The first blocks from `block` on that cannot be had, whatever the bitmap says.
    fn obstacle(&self, step: &Step, block: u32, choosy: bool) -> Option<Range<u32>> {
        let owner = match self.request.purpose {
            Purpose::Data { owner, .. } => Some(owner),
            Purpose::Table | Purpose::Name => None,
        };
        let window = step.space.windows.borrow().foreign_from(owner, block);
        let obstacles = [
            step.layout.system.run_from(block),
            step.space.busy.borrow().run_from(block),
            window.filter(|_| choosy),
        ];
        obstacles.into_iter().flatten().min_by_key(|run| run.start)
    }
}
