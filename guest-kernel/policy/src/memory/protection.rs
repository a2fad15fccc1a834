//! Protected working sets, and speed bumps (§4).
//!
//! Reclaim sweeps an address space from end to end, clearing accessed bits. If a sweep begins π
//! after the last bit was cleared, a bit that it finds clear proves that the page has not been used
//! for π. So no page needs a time stamp, and a protected space costs reclaim nothing until then.

use redline_abi::spec::{Class, Spec};
use redline_abi::time::{Instant, Nanos};

use super::ReclaimLevel;
use crate::constants::{DEFAULT_PROTECTION, OLD_AGE};

/// π: how long a page that a task with this spec has used stays protected.
pub fn protection_period(spec: &Spec) -> Nanos {
    spec.protection.unwrap_or(DEFAULT_PROTECTION)
}

/// What reclaim knows of the accessed bits of one address space.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    last_cleared: Instant,
    /// While a sweep is under way: the least age of any clear bit that lies ahead of it.
    proven_age: Option<Nanos>,
}

/// What reclaim may do in an address space just now.
#[derive(Clone, Copy, Debug)]
pub struct Sweep {
    /// The sweep that was under way cannot go on. This one starts at the lowest address.
    pub restart: bool,
    /// It takes pages even if they have been accessed.
    forced: bool,
    bumps: bool,
}

/// What becomes of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It stays, with its accessed bit cleared.
    Stay,
    /// It is evicted.
    Evict,
    /// It is evicted, and its owner is slowed down if it comes back for it soon.
    EvictAndBump,
}

impl Clock {
    /// For a space that is made `now`.
    pub fn new(now: Instant) -> Self {
        Self {
            last_cleared: now,
            proven_age: None,
        }
    }

    /// Decides whether reclaim on `level` may sweep the space. `protection` is its owner's π, if it
    /// has one. `reclaimer` is the class for which memory is wanted, and `fruitless` counts the
    /// rounds of all spaces that have given nothing on this level.
    pub fn sweep(
        &mut self,
        protection: Option<Nanos>,
        level: ReclaimLevel,
        reclaimer: Class,
        fruitless: u32,
        now: Instant,
    ) -> Option<Sweep> {
        let least_age = match (protection, level) {
            (Some(_), ReclaimLevel::Protected) if reclaimer == Class::Interactive => Nanos::ZERO,
            (Some(period), _) => period,
            (None, ReclaimLevel::Old) => OLD_AGE,
            (None, _) => Nanos::ZERO,
        };
        let restart = self.proven_age.is_none_or(|age| age < least_age);
        if restart {
            self.proven_age = Some(Some(now - self.last_cleared).filter(|&age| age >= least_age)?);
        }
        let aggressive = least_age == Nanos::ZERO && level != ReclaimLevel::Old;
        Some(Sweep {
            restart,
            forced: aggressive && fruitless >= 2,
            bumps: aggressive && protection.is_none() && reclaimer == Class::Interactive,
        })
    }

    /// Notes that the sweep has cleared bits up to `now`, and whether it has reached the end.
    pub fn advance(&mut self, finished: bool, now: Instant) {
        self.last_cleared = now;
        if finished {
            self.proven_age = None;
        }
    }
}

impl Sweep {
    /// Judges a page by its accessed bit.
    pub fn judge(self, accessed: bool) -> Fate {
        match accessed && !self.forced {
            true => Fate::Stay,
            false if self.bumps => Fate::EvictAndBump,
            false => Fate::Evict,
        }
    }
}
