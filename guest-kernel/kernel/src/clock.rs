//! The clocks that run whether or not a task does.

use redline_machine::clock::boot_time;
use redline_machine::vdso::{MONOTONIC_CLOCKS, REAL_CLOCKS};

use crate::prelude::*;

#[derive(Clone, Copy)]
pub enum Clock {
    Real,
    Monotonic,
}

impl Clock {
    pub fn from_id(id: i32) -> Option<Self> {
        let is_among = |clocks: u32| {
            clocks
                .checked_shr(id as u32)
                .is_some_and(|bits| bits & 1 != 0)
        };
        [
            (REAL_CLOCKS, Self::Real),
            (MONOTONIC_CLOCKS, Self::Monotonic),
        ]
        .into_iter()
        .find_map(|(clocks, clock)| is_among(clocks).then_some(clock))
    }

    fn at_boot(self) -> Nanos {
        match self {
            Self::Real => boot_time(),
            Self::Monotonic => Nanos::ZERO,
        }
    }

    pub fn read(self) -> Nanos {
        self.at_boot() + Nanos(now().0)
    }

    /// When the clock reads `time` if that is `absolute`, and otherwise `time` from now.
    pub fn deadline(self, time: Nanos, absolute: bool) -> Instant {
        if absolute {
            Instant((time - self.at_boot()).0)
        } else {
            now() + time
        }
    }
}

/// A time of day, as files have it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl Timestamp {
    pub fn at(time: Instant) -> Self {
        let (nanos, second) = (boot_time().0 + time.0, Nanos::from_secs(1).0);
        Self {
            seconds: (nanos / second) as i64,
            nanos: (nanos % second) as u32,
        }
    }

    pub fn now() -> Self {
        Self::at(now())
    }
}
