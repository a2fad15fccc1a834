//! The clocks that run whether or not a task does.

use redline_machine::clock::boot_time;
use redline_machine::vdso::{MONOTONIC_CLOCKS, REAL_CLOCKS};

use crate::prelude::*;

const SECOND: u64 = 1_000_000_000;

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
        let nanos = boot_time().0 + time.0;
        Self {
            seconds: (nanos / SECOND) as i64,
            nanos: (nanos % SECOND) as u32,
        }
    }

    pub fn now() -> Self {
        Self::at(now())
    }
}

/// Seconds, and a fraction in units of `UNIT` nanoseconds.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(transparent)]
pub struct Time<const UNIT: u64>([i64; 2]);

pub type Timespec = Time<1>;
pub type Timeval = Time<1000>;

/// A span of time as a program writes it.
pub trait UserTime: FromBytes + IntoBytes + Immutable {
    fn span(self) -> Result<Nanos>;
    fn from_span(span: Nanos) -> Self;
}

impl<const UNIT: u64> UserTime for Time<UNIT> {
    fn span(self) -> Result<Nanos> {
        let [seconds, fraction] = self.0;
        ensure(seconds >= 0 && (fraction as u64) < SECOND / UNIT, EINVAL)?;
        Ok(Nanos::from_secs(seconds as u64) + Nanos(fraction as u64 * UNIT))
    }

    fn from_span(span: Nanos) -> Self {
        Self([(span.0 / SECOND) as i64, (span.0 % SECOND / UNIT) as i64])
    }
}

impl From<Timestamp> for Timespec {
    fn from(time: Timestamp) -> Self {
        Self([time.seconds, time.nanos.into()])
    }
}

impl<const UNIT: u64> Time<UNIT> {
    /// As a point in time, which may be before 1970.
    pub fn timestamp(self) -> Result<Timestamp> {
        let [seconds, fraction] = self.0;
        Ok(Timestamp {
            seconds,
            nanos: Self([0, fraction]).span()?.0 as u32,
        })
    }

    pub fn fraction(self) -> i64 {
        self.0[1]
    }
}
