//! What the kernel does when the machine has stood still: the monitor was stopped, or the host suspended.

use redline_machine::{clock, current_cpu, host, stolen};

use super::SCHED;
use crate::prelude::*;

/// A stretch in a program that a pause falls into is not charged for, so none may be longer than this.
const LONGEST_STRETCH: Nanos = Nanos::from_millis(250);

#[derive(Default)]
pub(super) struct Pauses {
    seen: Cell<u64>,
    clock_changed: OnceCell<Box<dyn Fn()>>,
}

/// Has `action` called whenever the time of day may have jumped.
pub fn on_clock_change(action: impl Fn() + 'static) {
    SCHED.pauses.clock_changed.get_or_init(|| Box::new(action));
}

/// Deals with a pause, if one has ended since the last call.
pub(super) fn notice() {
    let pauses = host::pauses();
    if SCHED.pauses.seen.replace(pauses) != pauses {
        super::end_step_soon();
        clock::follow_host();
        SCHED.pauses.clock_changed.get().inspect(|action| action());
        SCHED.scheduler.borrow_mut().resume(now());
    }
}

/// When a stretch that begins now must end. It seldom changes, since setting the timer is dear.
pub(super) fn end_of_stretch() -> Instant {
    Instant((now().0 + 1).next_multiple_of(LONGEST_STRETCH.0))
}

/// Measures time on one CPU.
#[derive(Clone, Copy)]
pub struct Stopwatch {
    pub start: Instant,
    cpu: usize,
    stolen: Nanos,
    pauses: u64,
}

impl Stopwatch {
    pub fn start() -> Self {
        Self {
            pauses: host::pauses(),
            start: now(),
            cpu: current_cpu(),
            stolen: stolen(current_cpu()),
        }
    }

    pub fn was_paused(&self) -> bool {
        host::pauses() != self.pauses
    }

    /// How long the host has run something else.
    pub fn stolen(&self) -> Nanos {
        stolen(self.cpu) - self.stolen
    }

    /// The time that the CPU has had, or none if there was a pause.
    pub fn cpu_time(&self) -> Nanos {
        let time = now() - self.start - self.stolen();
        if self.was_paused() { Nanos::ZERO } else { time }
    }
}
