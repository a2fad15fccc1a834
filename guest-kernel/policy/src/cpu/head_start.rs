//! Waking an interactive sleeper early by what a wake-up takes, so that it goes on at the time it
//! asked for. It waits out the rest in the kernel, on its own budget.
//!
//! The way from the timer to the task takes about 100 µs on a PVM host, and a few on others.

use redline_abi::spec::Spec;
use redline_abi::time::Nanos;

use crate::constants::{HEAD_START_SHARE, LONGEST_HEAD_START};

/// Follows the time within which 63 wake-ups in 64 reach their task.
#[derive(Clone, Copy, Debug, Default)]
pub struct HeadStart(Nanos);

impl HeadStart {
    /// None, until it has learnt better.
    pub const NONE: Self = Self(Nanos::ZERO);

    /// How early to wake a task with this spec that is about to sleep for so long.
    pub fn before(self, spec: &Spec, sleep: Nanos) -> Nanos {
        let affordable = spec.budget.min(sleep).0 / HEAD_START_SHARE;
        self.0.min(Nanos(affordable))
    }

    /// Learns from a wake-up that reached its task so long after it was due.
    pub fn learn(&mut self, delay: Nanos) {
        const STEP: Nanos = Nanos(250);
        if delay <= self.0 {
            self.0 -= STEP;
        } else if delay <= LONGEST_HEAD_START {
            self.0 = (self.0 + Nanos(63 * STEP.0)).min(LONGEST_HEAD_START);
        }
        // A longer delay is another reservation's doing, or the host's, and cannot be foreseen.
    }
}

#[cfg(test)]
mod tests {
    use redline_abi::spec::Class;

    use super::*;

    const SPEC: Spec = Spec {
        class: Class::Interactive,
        budget: Nanos::from_millis(5),
        period: Nanos::from_millis(30),
        inherit: false,
        revocable: false,
        protection: None,
        io_priority: None,
        cpus: 1,
    };

    fn after(micros: impl Iterator<Item = u64>) -> HeadStart {
        let mut head_start = HeadStart::NONE;
        micros.for_each(|delay| head_start.learn(Nanos::from_micros(delay)));
        head_start
    }

    #[test]
    fn it_covers_the_usual_delays_and_ignores_long_ones() {
        let delays = [60, 70, 5000, 80, 90].into_iter().cycle().take(1000);
        let early = after(delays).before(&SPEC, SPEC.period);
        assert!((89_000..110_000).contains(&early.0), "{early:?}");
    }

    #[test]
    fn it_shrinks_when_wake_ups_get_faster() {
        let delays = [150; 100].into_iter().chain([5; 1000]);
        assert!(after(delays).before(&SPEC, SPEC.period) < Nanos::from_micros(25));
    }

    #[test]
    fn it_costs_little_of_a_small_budget_or_a_short_sleep() {
        let (head_start, small) = (after([150; 100].into_iter()), Nanos::from_micros(80));
        let frugal = Spec {
            budget: small,
            ..SPEC
        };
        for early in [
            head_start.before(&SPEC, small),
            head_start.before(&frugal, SPEC.period),
        ] {
            assert_eq!(early.0, small.0 / HEAD_START_SHARE);
        }
    }
}
