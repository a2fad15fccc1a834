//! Who may take free pages, and how much of memory may go to what reclaim cannot take back.

use redline_abi::spec::Class;
use redline_abi::time::Instant;

use super::{Mechanisms, Pool, Watermarks};
use crate::constants::SPEED_BUMP_LIFE;

/// How far a system call that asks for no pages may dip below its class's level.
const OVERDRAFT: usize = 96;

/// Decides on each request for free pages.
#[derive(Clone, Copy, Debug)]
pub struct Allocator {
    mechanisms: Mechanisms,
    watermarks: Watermarks,
    /// How many pages reclaim has ever freed.
    pub reclaimed: u64,
    /// How many interactive tasks are waiting for pages. Best-effort ones get none meanwhile.
    pub urgent_waiters: usize,
    /// When an interactive task last found free memory short.
    last_urgent: Option<Instant>,
    owed: usize,
}

impl Allocator {
    /// For a guest with these levels of free memory.
    pub fn new(watermarks: Watermarks, mechanisms: Mechanisms) -> Self {
        Self {
            mechanisms,
            watermarks,
            reclaimed: 0,
            urgent_waiters: 0,
            last_urgent: None,
            owed: 0,
        }
    }

    /// Whether anyone may take `pages` of the `free` ones. If not, background reclaim is due, and
    /// [`grant`](Self::grant) decides.
    pub fn is_plentiful(&mut self, pages: usize, free: usize) -> bool {
        if free >= self.watermarks.interactive {
            self.owed = 0;
        }
        free >= self.watermarks.low + pages && self.urgent_waiters == 0
    }

    /// Whether a task of `class` may take `pages` while memory is short. If they are the
    /// reserve's, `pay` says whether the task's budget covers them.
    pub fn grant(
        &mut self,
        class: Class,
        pages: usize,
        free: usize,
        now: Instant,
        pay: impl FnOnce(Pool) -> bool,
    ) -> bool {
        let watermarks = self.watermarks;
        match (class, pages) {
            (Class::BestEffort, 0) => return free + OVERDRAFT >= watermarks.reserve,
            (Class::BestEffort, _) => {
                return free >= watermarks.reserve + pages && self.urgent_waiters == 0;
            }
            (Class::Interactive, 0) => return free + OVERDRAFT >= watermarks.kernel,
            (Class::Interactive, _) => self.last_urgent = Some(now),
        }
        if free >= watermarks.interactive + pages {
            return true;
        }
        let lent = self.mechanisms.reserve
            && free >= watermarks.kernel + pages
            && pay(watermarks.pool(free, self.reclaimed));
        if lent {
            self.owed = (self.owed + pages).min(watermarks.interactive);
        }
        lent
    }

    /// Whether an interactive task has been short of memory lately.
    pub fn is_urgent(&self, now: Instant) -> bool {
        self.mechanisms.protection
            && self
                .last_urgent
                .is_some_and(|time| now < time + SPEED_BUMP_LIFE)
    }

    /// The pages that have been taken from the reserve since it was last seen to be full.
    pub fn owed(&self) -> usize {
        self.owed
    }
}

/// How memory is used, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// All of it.
    pub total: usize,
    /// What nothing uses.
    pub free: usize,
    /// The page cache.
    pub cached: usize,
    /// The kernel's records, on its heap.
    pub records: usize,
    /// Page tables and the buffers of pipes.
    pub pinned: usize,
    /// All of swap.
    pub swap: usize,
    /// The part of swap that nothing uses.
    pub free_swap: usize,
}

impl Usage {
    /// How many pages could be had without swapping, at a guess.
    pub fn available(&self, watermarks: &Watermarks) -> usize {
        (self.free + self.cached / 2).saturating_sub(watermarks.reserve)
    }

    /// Whether another task that takes `cost` pages may be made. Page tables, records and pipe
    /// buffers cannot be reclaimed, so they get a fixed share of memory, of which the last part is
    /// only for a `privileged` maker.
    pub fn has_room_for_task(
        &self,
        watermarks: &Watermarks,
        cost: usize,
        privileged: bool,
    ) -> bool {
        /// What a new task needs in order to get anywhere.
        const MARGIN: usize = 256;
        let (eighths, margin) = match privileged {
            true => (5, MARGIN),
            false => (4, MARGIN + self.total / 32),
        };
        self.records + self.pinned + cost < self.total * eighths / 8
            && self.available(watermarks) + self.free_swap > cost + margin
    }

    /// Whether a process that has `held` records of some kind may have more. The heap that they
    /// take never shrinks, so hoarders get a quarter of memory between them, and the others a
    /// little more than [`has_room_for_task`](Self::has_room_for_task) gives.
    pub fn has_room_for_record(&self, class: Class, held: usize) -> bool {
        const MODEST: usize = 256;
        let sixteenths = match class {
            _ if held > MODEST => 4,
            Class::BestEffort => 9,
            Class::Interactive => 11,
        };
        self.records < self.total * sixteenths / 16
    }

    /// The most pages in objects that outlive their makers, such as System V segments and the
    /// files of a tmpfs. No kill frees those, so they must leave room for programs.
    pub fn most_persistent(&self) -> usize {
        self.total / 4 + self.swap / 2
    }
}
