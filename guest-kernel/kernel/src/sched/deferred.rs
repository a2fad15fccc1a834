//! What a CPU does between steps: it fires timers, and makes the wake-ups that were put off.
//!
//! Tasks decide how many of those there are, and nobody is charged for them. So they are done a
//! little at a time, and only urgent timers may interrupt a reservation often.

use super::timer::{self, Priority};
use super::{SCHED, earliest, wait};
use crate::prelude::*;

/// How long a program runs while such work is waiting.
pub(super) const STRETCH_WHILE_BEHIND: Nanos = Nanos::from_micros(250);
/// How long a reservation is spared all but urgent timers.
const CALM: Nanos = Nanos::from_millis(1);

#[derive(Default)]
pub(super) struct DeferredWork {
    /// When any were last seen to, and when the ordinary ones were.
    seen: Instant,
    last: Instant,
    /// The head start for which the last step or halt was to be interrupted.
    alarm: Option<Instant>,
}

impl DeferredWork {
    /// Does some. `is_reserved` says that a reservation is in the middle of its work.
    pub fn do_some(&mut self, is_reserved: bool) {
        let time = now();
        self.seen = time;
        if let Some(alarm) = self.alarm.take().filter(|&alarm| alarm <= time) {
            let mut learnt = SCHED.timer_head_start.get();
            learnt.learn(time - alarm);
            SCHED.timer_head_start.set(learnt);
        }
        wait::begin_step();
        timer::fire_some(Priority::Urgent, time);
        if !is_reserved || time >= self.last + CALM {
            timer::fire_some(Priority::Ordinary, time);
            wait::wake_some();
            self.last = time;
        }
    }

    /// Whether some are due at `time`.
    pub fn are_waiting(&self, time: Instant) -> bool {
        let first = earliest(
            timer::next(Priority::Urgent),
            timer::next(Priority::Ordinary),
        );
        wait::has_backlog() || first.is_some_and(|due| due <= time)
    }

    /// Whether an interactive task's timer is so near that best-effort work should wait for it.
    pub fn is_imminent(&self, time: Instant) -> bool {
        timer::next_head_start().is_some_and(|alarm| alarm <= time)
            && timer::next(Priority::Urgent) > Some(self.seen)
    }

    /// When a step that begins at `start` is to be interrupted for them.
    pub fn next(&mut self, start: Instant, is_reserved: bool) -> Option<Instant> {
        self.alarm = timer::next_head_start().filter(|&alarm| !is_reserved && alarm > start);
        let ahead = |due| {
            if due > self.seen {
                due
            } else {
                start + STRETCH_WHILE_BEHIND
            }
        };
        let ordinary = match wait::has_backlog() {
            true => Some(self.seen),
            false => timer::next(Priority::Ordinary),
        };
        let soonest = if is_reserved { self.last + CALM } else { start };
        let ordinary = ordinary.map(|due| ahead(due).max(soonest));
        earliest(
            self.alarm.or(timer::next(Priority::Urgent).map(ahead)),
            ordinary,
        )
    }
}
