//! Load tracking (§6.1): R_load, the measured load, and S_load, the projected one.

use core::iter::Sum;
use core::ops::{Add, AddAssign, Sub, SubAssign};

use redline_abi::spec::Spec;
use redline_abi::time::Nanos;

use crate::constants::{S_LOAD_DECAY, SAMPLE_INTERVAL, WINDOW_SAMPLES};

/// A part of one CPU, in billionths. Its arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Share(u64);

impl Share {
    pub const ZERO: Self = Self(0);

    pub const fn percent(percent: u64) -> Self {
        Self(percent * 10_000_000)
    }

    /// B = C/T.
    pub fn reserved_by(spec: &Spec) -> Self {
        Self::ratio(spec.budget, spec.period)
    }

    fn ratio(part: Nanos, whole: Nanos) -> Self {
        let ratio = (u128::from(part.0) * 1_000_000_000).checked_div(whole.0.into());
        Self(
            ratio
                .and_then(|ratio| ratio.try_into().ok())
                .unwrap_or(u64::MAX),
        )
    }

    pub fn millionths(self) -> u32 {
        (self.0 / 1000).try_into().unwrap_or(u32::MAX)
    }
}

impl Add for Share {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Share {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Share {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Share {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Sum for Share {
    fn sum<I: Iterator<Item = Self>>(shares: I) -> Self {
        shares.fold(Self::ZERO, Add::add)
    }
}

/// The load of one reservation, or of many together.
///
/// Both measures are linear, so a CPU's load is the sum of its reservations' loads. Each
/// reservation catches up on samples only when it is looked at, and its exact contribution can be
/// taken out of the sum at any time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    /// The number of the sample being gathered.
    sample: u64,
    gathered: Nanos,
    /// Reserved time in each past sample, newest first.
    window: [Nanos; WINDOW_SAMPLES],
    s_load: Share,
}

impl Load {
    /// The load of a reservation of `share` that is admitted during `sample`.
    pub fn projected(share: Share, sample: u64) -> Self {
        Self {
            sample,
            s_load: share,
            ..Self::default()
        }
    }

    pub fn sample(&self) -> u64 {
        self.sample
    }

    pub fn record(&mut self, reserved_time: Nanos) {
        self.gathered += reserved_time;
    }

    /// Closes every sample before `sample`. Any load decays to nothing in under 100 of them.
    pub fn advance_to(&mut self, sample: u64) {
        while self.sample < sample && !self.is_nothing() {
            self.window.rotate_right(1);
            self.window[0] = core::mem::take(&mut self.gathered);
            self.s_load.0 = (self.s_load.0 * (S_LOAD_DECAY - 1) + self.r_load().0) / S_LOAD_DECAY;
            self.sample += 1;
        }
        self.sample = sample;
    }

    pub fn is_nothing(&self) -> bool {
        self.s_load == Share::ZERO
            && self.gathered == Nanos::ZERO
            && self.window == [Nanos::ZERO; WINDOW_SAMPLES]
    }

    pub fn r_load(&self) -> Share {
        let used = self.window.into_iter().fold(Nanos::ZERO, Add::add);
        Share::ratio(used, Nanos(SAMPLE_INTERVAL.0 * WINDOW_SAMPLES as u64))
    }

    pub fn s_load(&self) -> Share {
        self.s_load
    }

    /// Adds a load that is at the same sample.
    pub fn include(&mut self, other: &Self) {
        self.combine(other, Nanos::add);
        self.s_load += other.s_load;
    }

    /// Takes out a load that is at the same sample.
    pub fn exclude(&mut self, other: &Self) {
        self.combine(other, Nanos::sub);
        self.s_load -= other.s_load;
    }

    fn combine(&mut self, other: &Self, operation: fn(Nanos, Nanos) -> Nanos) {
        debug_assert_eq!(self.sample, other.sample);
        self.gathered = operation(self.gathered, other.gathered);
        for (own, other) in self.window.iter_mut().zip(other.window) {
            *own = operation(*own, other);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn r_load_is_the_mean_of_four_samples() {
        let mut load = Load::default();
        let means = [400, 800, 0, 400, 0, 0].map(|millis| {
            load.record(Nanos::from_millis(millis));
            load.advance_to(load.sample() + 1);
            load.r_load()
        });
        assert_eq!(means, [10, 30, 30, 40, 30, 10].map(Share::percent));
    }

    #[test]
    fn s_load_decays_towards_r_load() {
        let mut load = Load::projected(Share::percent(80), 0);
        load.advance_to(2);
        assert_eq!(load.s_load(), Share::percent(45));
        load.advance_to(u64::MAX);
        assert!(load.is_nothing());
    }
}
