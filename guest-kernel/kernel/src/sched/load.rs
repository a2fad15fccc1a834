//! Linux's load averages, worked out only when the number of busy tasks changes or is asked for.

use super::SCHED;
use crate::prelude::*;

const INTERVAL: Nanos = Nanos::from_secs(5);
/// One, in the units of the averages.
const ONE: u64 = 1 << 16;
/// What remains after an interval of the averages over 1, 5 and 15 minutes: e^(-5 s / period).
const DECAYS: [u64; 3] = [60_296, 64_453, 65_173];
/// After so many intervals all averages have settled.
const SETTLED: u64 = 2048;

#[derive(Default)]
pub(super) struct Load {
    /// Tasks that are runnable, or stalled.
    busy: Cell<usize>,
    /// The averages, and the number of the interval that they are for.
    averages: Cell<([u64; 3], u64)>,
}

pub fn busy_tasks() -> usize {
    SCHED.load.busy.get()
}

pub(super) fn count_busy(change: isize) {
    if change != 0 {
        load_averages();
        SCHED
            .load
            .busy
            .update(|count| count.saturating_add_signed(change));
    }
}

/// In 65,536ths.
pub fn load_averages() -> [u64; 3] {
    let ((mut averages, last), interval) = (SCHED.load.averages.get(), now().0 / INTERVAL.0);
    for _ in 0..SETTLED.min(interval - last) {
        for (average, decay) in averages.iter_mut().zip(DECAYS) {
            *average =
                (*average * decay + SCHED.load.busy.get() as u64 * ONE * (ONE - decay)) / ONE;
        }
    }
    SCHED.load.averages.set((averages, interval));
    averages
}
