//! Missed deadlines, and where their time went.

use core::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use crate::time::{Instant, Nanos};

/// What kept an interactive process from getting on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    /// Its budget was spent.
    Budget,
    /// Other reservations had the CPU.
    Interactive,
    /// It waited for a page, or for memory to be freed.
    PageIn,
    /// It waited for a file's data, a commit, or room for dirty pages.
    Disk,
    /// It waited for the holder of a lock.
    Lock,
    /// The host did not run the vCPU.
    Host,
    /// The kernel's own work, best-effort steps that cannot be cut short, and delays by the host
    /// that could not be seen.
    Other,
}

impl Cause {
    /// Every cause.
    pub const ALL: [Self; 7] = [
        Self::Budget,
        Self::Interactive,
        Self::PageIn,
        Self::Disk,
        Self::Lock,
        Self::Host,
        Self::Other,
    ];
}

/// A value for each [`Cause`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByCause<T>([T; Cause::ALL.len()]);

impl<T> Index<Cause> for ByCause<T> {
    type Output = T;
    fn index(&self, cause: Cause) -> &T {
        &self.0[cause as usize]
    }
}

impl<T> IndexMut<Cause> for ByCause<T> {
    fn index_mut(&mut self, cause: Cause) -> &mut T {
        &mut self.0[cause as usize]
    }
}

/// How a deadline was missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// It passed while the process had both work and budget left.
    Unserved,
    /// It passed while the process had work, and no budget.
    Overrun,
    /// A wake-up came more than a period after it was due.
    LateWakeUp,
}

/// One missed deadline. `ran` and `lost` add up to the time from `from` to `until`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Miss {
    /// How.
    pub kind: Kind,
    /// When the work began, or its period did, or the last miss was noticed.
    pub from: Instant,
    /// The deadline.
    pub deadline: Instant,
    /// When the miss was noticed.
    pub until: Instant,
    /// The time in which the process got on with its work on its reservation.
    pub ran: Nanos,
    /// The rest of the time.
    pub lost: ByCause<Nanos>,
    /// The process that it was waiting for, and had lent its reservation to.
    pub waiting_for: Option<u32>,
}

impl Miss {
    /// What took the most time. Other reservations are not to blame for an overrun, since they
    /// left it its whole budget.
    pub fn cause(&self) -> Cause {
        (Cause::ALL.into_iter())
            .filter(|&cause| (self.kind, cause) != (Kind::Overrun, Cause::Interactive))
            .max_by_key(|&cause| self.lost[cause])
            .unwrap_or(Cause::Other)
    }
}

/// All the misses of one process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// How many had each [`Miss::cause`].
    pub count: ByCause<u64>,
    /// The sum of their [`Miss::lost`].
    pub lost: ByCause<Nanos>,
}

impl Totals {
    /// Counts `miss`.
    pub fn add(&mut self, miss: &Miss) {
        self.count[miss.cause()] += 1;
        for cause in Cause::ALL {
            self.lost[cause] += miss.lost[cause];
        }
    }
}
