//! Memory (§4): who may take a free page, and whose pages go when there is none.
//!
//! | file | job |
//! |---|---|
//! | this one | the levels of free memory, and where reclaim looks in turn |
//! | `allocation` | who may take free pages, and how many may be pinned |
//! | `growth` | batches for a process that outgrows the writing of swap |
//! | `protection` | protected working sets, and speed bumps |
//! | `reserve` | the rate-controlled reserve |

mod allocation;
mod growth;
mod protection;
mod reserve;

pub use allocation::{Allocator, Usage};
pub use growth::Growth;
pub use protection::{Clock, Fate, Sweep, protection_period};
use redline_abi::spec::Class;
pub use reserve::{Budget, Pool};

use crate::constants::{KERNEL_PAGES, RESERVE_PAGES, SMALLEST_OFFENDER};

/// Which of the mechanisms are on.
#[derive(Clone, Copy, Debug)]
pub struct Mechanisms {
    /// Protected working sets, and demotion. Without them reclaim is one clock over all pages.
    pub protection: bool,
    /// The reserve.
    pub reserve: bool,
    /// Speed bumps.
    pub speed_bumps: bool,
}

/// Levels of free memory, in pages, from the lowest up.
#[derive(Clone, Copy, Debug)]
pub struct Watermarks {
    /// What is kept for the kernel's own small needs. The reserve lies above it.
    pub kernel: usize,
    /// The top of the reserve. Best-effort tasks take nothing below it.
    pub reserve: usize,
    /// An interactive task below this needs the reserve. It is a little higher, so that working
    /// sets never leave best-effort tasks with no memory to run in at all.
    pub interactive: usize,
    /// Below this the background reclaimer starts.
    pub low: usize,
    /// Here it stops.
    pub high: usize,
}

impl Watermarks {
    /// For a guest with so many pages.
    pub fn new(total: usize, mechanisms: Mechanisms) -> Self {
        let reserve = KERNEL_PAGES
            + if mechanisms.reserve {
                RESERVE_PAGES.min(total / 16)
            } else {
                0
            };
        let step = (total / 256).clamp(128, 2048);
        let interactive = reserve + if mechanisms.protection { step } else { 0 };
        Self {
            kernel: KERNEL_PAGES,
            reserve,
            interactive,
            low: interactive + step,
            high: interactive + 2 * step,
        }
    }

    /// How the reserve stands when so many pages are free, and reclaim has freed so many in all.
    pub fn pool(&self, free: usize, reclaimed: u64) -> Pool {
        let is_low = free < self.kernel.midpoint(self.reserve);
        Pool { reclaimed, is_low }
    }

    /// What must stay free after a task of `class` has taken pages, the reserve aside.
    pub fn floor(&self, class: Class) -> usize {
        match class {
            Class::Interactive => self.interactive,
            Class::BestEffort => self.reserve,
        }
    }
}

/// Where reclaim looks for pages. An interactive task has tried the reserve before any of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReclaimLevel {
    /// Old best-effort pages, and expired interactive ones.
    Old,
    /// Any best-effort page, least recently used first.
    Recent,
    /// Make an interactive task best-effort, and start again.
    Demote,
    /// Protected pages. This comes only when no task can be demoted, and only before killing one.
    Protected,
    /// Kill a process.
    Kill,
}

impl ReclaimLevel {
    /// What a task of `class` tries when this level has given nothing.
    pub fn next(self, class: Class) -> Self {
        match (self, class) {
            (Self::Old, _) => Self::Recent,
            (Self::Recent, Class::Interactive) => Self::Demote,
            (Self::Demote, Class::Interactive) => Self::Protected,
            _ => Self::Kill,
        }
    }
}

/// A process, as a candidate for demotion or killing.
#[derive(Clone, Copy, Debug)]
pub struct Candidate<T> {
    /// The caller's name for it.
    pub id: T,
    /// Its class.
    pub class: Class,
    /// Whether its spec has flag R.
    pub revocable: bool,
    /// All that it has, in memory and in swap.
    pub pages: usize,
    /// The part that is in swap.
    pub swapped: usize,
    /// So many more pages count as its own when a best-effort process is to be killed.
    pub bias: isize,
}

/// Finds whom to demote, page against and kill, from the holders that it is shown one by one.
pub struct Victims<T> {
    interactive: Option<Candidate<T>>,
    revocable: Option<Candidate<T>>,
    best_effort: Option<Candidate<T>>,
}

impl<T> Default for Victims<T> {
    fn default() -> Self {
        Self {
            interactive: None,
            revocable: None,
            best_effort: None,
        }
    }
}

impl<T: Copy> Victims<T> {
    /// Takes a process into account.
    pub fn consider(&mut self, holder: Candidate<T>) {
        let score = |it: &Candidate<T>| match it.class {
            Class::BestEffort => it.pages as isize + it.bias,
            Class::Interactive => it.pages as isize,
        };
        let keep_largest = |slot: &mut Option<Candidate<T>>| {
            if holder.pages > 0 && slot.is_none_or(|largest| score(&holder) > score(&largest)) {
                *slot = Some(holder);
            }
        };
        match holder.class {
            Class::BestEffort => keep_largest(&mut self.best_effort),
            Class::Interactive => keep_largest(&mut self.interactive),
        }
        if holder.class == Class::Interactive && holder.revocable {
            keep_largest(&mut self.revocable);
        }
    }

    /// The largest revocable process, unless it is a bystander beside a far larger irrevocable one.
    pub fn to_demote(&self) -> Option<T> {
        let (candidate, largest) = (self.revocable?, self.interactive?);
        (candidate.pages * SMALLEST_OFFENDER >= largest.pages).then_some(candidate.id)
    }

    /// Whose pages [`ReclaimLevel::Protected`] takes.
    pub fn largest_interactive(&self) -> Option<T> {
        self.interactive.map(|holder| holder.id)
    }

    /// Whether it is the working sets that leave best-effort tasks no memory: they owe the reserve
    /// so many pages, and killing would free too few to make up for that. They must then give way,
    /// as they would have had to with no reserve to borrow from.
    pub fn must_repay(&self, owed: usize, watermarks: &Watermarks) -> bool {
        let freed = (self.best_effort).map_or(0, |victim| victim.pages - victim.swapped);
        owed > 0 && freed < owed + watermarks.interactive - watermarks.reserve
    }

    /// The largest best-effort process, and an interactive one only if there is none.
    pub fn to_kill(&self) -> Option<T> {
        self.best_effort
            .or(self.interactive)
            .map(|holder| holder.id)
    }
}
