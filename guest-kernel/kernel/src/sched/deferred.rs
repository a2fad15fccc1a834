//! What a CPU does between steps: it fires timers, and makes the wake-ups that were put off.
//!
//! Tasks decide how many of those there are, and nobody is charged for them. So they are done a
//! little at a time, and only urgent timers may interrupt a reservation often.

use redline_machine::clock;
use redline_policy::constants::LONGEST_HEAD_START;

use super::timer::{self, Priority};
use super::{SCHED, earliest, wait};
use crate::prelude::*;

/// How long a program runs while such work is waiting.
pub(super) const STRETCH_WHILE_BEHIND: Nanos = Nanos::from_micros(250);
/// How long a reservation is spared all but urgent timers.
const CALM: Nanos = Nanos::from_millis(1);
/// The least time between two head starts, which no one is charged for.
const REST: Nanos = Nanos::from_millis(4);

#[derive(Default)]
pub(super) struct DeferredWork {
    /// When any were last seen to, and when the ordinary ones were.
    seen: Instant,
    last: Instant,
    /// When a timer may next get a head start.
    rested: Instant,
}

/// Waits, before a program is entered, for the time that the kernel has run ahead to.
pub(super) fn catch_up() {
    if let Some(Range {
        start: alarm,
        end: due,
    }) = SCHED.ahead.take()
    {
        let (arrival, mut learnt) = (clock::as_tasks_see_it(), SCHED.timer_head_start.get());
        learnt.learn(arrival - alarm);
        SCHED.timer_head_start.set(learnt);
        while clock::as_tasks_see_it() < due.min(arrival + LONGEST_HEAD_START) {}
    }
}

impl DeferredWork {
    /// Does some. `is_reserved` says that a reservation is in the middle of its work.
    pub fn do_some(&mut self, is_reserved: bool) {
        // The kernel's part of a wake-up is done ahead of time. No program can tell, since none is entered.
        if let Some(head_start) = self.head_start(is_reserved).filter(|it| it.start <= now()) {
            clock::advance_to(head_start.end);
            self.rested = head_start.end + REST;
            SCHED.ahead.set(Some(head_start));
        }
        let time = now();
        self.seen = time;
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

    /// From when best-effort work gives way to the next urgent timer, until that is due.
    fn head_start(&self, is_reserved: bool) -> Option<Range<Instant>> {
        timer::next_head_start().filter(|it| !is_reserved && it.start >= self.rested)
    }

    /// When a step that begins at `start` is to be interrupted for them.
    pub fn next(&self, start: Instant, is_reserved: bool) -> Option<Instant> {
        let alarm = self
            .head_start(is_reserved)
            .map(|it| it.start)
            .filter(|&alarm| alarm > start);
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
        earliest(alarm.or(timer::next(Priority::Urgent).map(ahead)), ordinary)
    }
}
