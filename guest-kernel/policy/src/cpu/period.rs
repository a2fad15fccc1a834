//! Reservation periods (§6.2).

use core::ops::AddAssign;

use redline_abi::spec::Spec;
use redline_abi::time::{Instant, Nanos};

use super::edf::Span;

/// The current period of one reservation.
pub struct Period {
    c: i64,
    t: Nanos,
    start: Instant,
    deadline: Instant,
    /// Negative after an overrun.
    budget: i64,
    /// It has had an interruptible sleep in this period.
    slept: bool,
    /// It is in such a sleep now, so it has no work that could be late.
    asleep: bool,
    /// This period is already counted as missed.
    missed: bool,
    stats: PeriodStats,
}

/// Periods begun, and deadlines missed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PeriodStats {
    pub periods: u64,
    pub misses: u64,
}

impl AddAssign for PeriodStats {
    fn add_assign(&mut self, other: Self) {
        self.periods += other.periods;
        self.misses += other.misses;
    }
}

impl Period {
    /// The first period. The reservation is asleep until [`wake`](Self::wake).
    pub fn first(spec: &Spec, now: Instant) -> Self {
        Self {
            c: signed(spec.budget),
            t: spec.period,
            start: now,
            deadline: now + spec.period,
            budget: signed(spec.budget),
            slept: false,
            asleep: true,
            missed: false,
            stats: PeriodStats {
                periods: 1,
                misses: 0,
            },
        }
    }

    /// Listing 1: assigns a new period if this one is over.
    ///
    /// Line 16 of the paper has `max`, which forgives overruns and lets a sleeper hoard budget.
    /// With `min`, an overrun is paid back, over several periods if need be.
    fn renew(&mut self, now: Instant) {
        while self.budget <= 0 || (now >= self.deadline && self.slept) {
            self.start = now.max(self.deadline);
            self.deadline = self.start + self.t;
            self.budget = (self.budget + self.c).min(self.c);
            (self.slept, self.missed) = (false, false);
            self.stats.periods += 1;
        }
    }

    /// Takes `ran`, which ended at `now`, from the budget. Returns whether that exhausted it.
    pub fn charge(&mut self, ran: Nanos, now: Instant) -> bool {
        let overrun = ran - self.budget();
        self.note_miss(Instant(now.0.saturating_sub(overrun.0)));
        self.budget -= signed(ran);
        let exhausted = self.budget <= 0;
        self.renew(now);
        exhausted
    }

    /// Moves a period that has begun to `now`, with the budget that it has left.
    pub fn restart(&mut self, now: Instant) {
        if self.start < now {
            (self.start, self.deadline) = (now, now + self.t);
            self.budget = if self.asleep { self.c } else { self.budget };
        }
    }

    /// The last thread went into an interruptible sleep.
    pub fn sleep(&mut self) {
        self.asleep = true;
    }

    /// There is work again, after a sleep or a stall.
    pub fn wake(&mut self, now: Instant) {
        self.note_miss(now);
        if core::mem::take(&mut self.asleep) && now > self.start {
            self.slept = true;
            if self.too_late_for_budget(now) {
                self.deadline = self.deadline.min(now);
            }
        }
        self.renew(now);
    }

    /// Whether spending the budget by the deadline would take more than C/T of the CPU. That
    /// could make others late, so such a period ends at once, as in a constant bandwidth server.
    fn too_late_for_budget(&self, now: Instant) -> bool {
        let time_left = i128::from((self.deadline - now).0);
        i128::from(self.budget) * i128::from(self.t.0) > i128::from(self.c) * time_left
    }

    fn newly_missed(&self, now: Instant) -> bool {
        now > self.deadline && !self.asleep && !self.missed
    }

    pub fn note_miss(&mut self, now: Instant) {
        if self.newly_missed(now) {
            self.missed = true;
            self.stats.misses += 1;
        }
    }

    pub fn is_asleep(&self) -> bool {
        self.asleep
    }

    /// The misses that have been noted.
    pub fn misses(&self) -> u64 {
        self.stats.misses
    }

    pub fn length(&self) -> Nanos {
        self.t
    }

    pub fn span(&self) -> Span {
        Span {
            start: self.start,
            deadline: self.deadline,
        }
    }

    pub fn budget(&self) -> Nanos {
        Nanos(self.budget.try_into().unwrap_or(0))
    }

    pub fn stats(&self, now: Instant) -> PeriodStats {
        PeriodStats {
            misses: self.stats.misses + u64::from(self.newly_missed(now)),
            ..self.stats
        }
    }
}

/// Leaves room to add two such values.
fn signed(span: Nanos) -> i64 {
    span.0.min(1 << 61) as i64
}

#[cfg(test)]
mod tests {
    use redline_abi::spec::Class;

    use super::*;

    fn ms(millis: u64) -> Nanos {
        Nanos::from_millis(millis)
    }

    fn at(millis: u64) -> Instant {
        Instant(ms(millis).0)
    }

    /// 5:30, with work from time 0.
    fn period() -> Period {
        let spec = Spec {
            class: Class::Interactive,
            budget: ms(5),
            period: ms(30),
            inherit: false,
            revocable: false,
            protection: None,
            io_priority: None,
            cpus: 1,
        };
        let mut period = Period::first(&spec, at(0));
        period.wake(at(0));
        period
    }

    fn state(period: &Period) -> (Instant, Instant, Nanos) {
        (period.start, period.deadline, period.budget())
    }

    #[test]
    fn an_exhausted_budget_comes_back_at_the_deadline() {
        let mut period = period();
        assert!(!period.charge(ms(4), at(4)));
        assert!(period.charge(ms(1), at(5)));
        assert_eq!(state(&period), (at(30), at(60), ms(5)));
    }

    #[test]
    fn an_overrun_is_paid_back() {
        let mut period = period();
        period.charge(ms(12), at(12));
        assert_eq!(state(&period), (at(60), at(90), ms(3)));
    }

    #[test]
    fn a_sleeper_hoards_nothing() {
        let mut period = period();
        period.sleep();
        period.wake(at(9000));
        assert_eq!(state(&period), (at(9000), at(9030), ms(5)));
        assert_eq!(
            period.stats(at(9000)),
            PeriodStats {
                periods: 2,
                misses: 0
            }
        );
    }

    #[test]
    fn a_short_sleep_earns_no_new_budget() {
        let mut period = period();
        period.charge(ms(3), at(3));
        period.sleep();
        period.wake(at(4));
        assert_eq!(state(&period), (at(0), at(30), ms(2)));
    }

    #[test]
    fn waking_just_before_the_deadline_starts_a_period_at_once() {
        let mut period = period();
        period.charge(ms(1), at(1));
        period.sleep();
        period.wake(at(29));
        assert_eq!(state(&period), (at(29), at(59), ms(5)));
    }

    #[test]
    fn a_stall_past_the_deadline_is_one_miss_and_is_pushed_through() {
        let mut period = period();
        period.charge(ms(3), at(3));
        period.wake(at(100));
        assert_eq!(state(&period), (at(0), at(30), ms(2)));
        period.charge(ms(2), at(102));
        assert_eq!(state(&period), (at(102), at(132), ms(5)));
        assert_eq!(period.stats(at(102)).misses, 1);
    }
}
