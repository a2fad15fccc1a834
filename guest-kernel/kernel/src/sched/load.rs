//! Linux's load averages, worked out only when the number of busy tasks changes or is asked for.

use crate::prelude::*;

const INTERVAL: Nanos = Nanos::from_secs(5);
/// One, in the units of the averages.
const ONE: u64 = 1 << 16;
/// What remains after an interval of the averages over 1, 5 and 15 minutes: e^(-5 s / period).
const DECAYS: [u64; 3] = [60_296, 64_453, 65_173];
/// After so many intervals all averages have settled.
const SETTLED: u64 = 2048;

/// Tasks that are runnable, or stalled.
static BUSY: Global<Cell<usize>> = Global::new(Cell::new(0));
/// The averages, and the number of the interval that they are for.
static AVERAGES: Global<Cell<([u64; 3], u64)>> = Global::new(Cell::new(([0; 3], 0)));

pub fn busy_tasks() -> usize {
    BUSY.get()
}

pub(super) fn count_busy(change: isize) {
    if change != 0 {
        load_averages();
        BUSY.update(|count| count.saturating_add_signed(change));
    }
}

/// In 65,536ths.
pub fn load_averages() -> [u64; 3] {
    let ((mut averages, last), interval) = (AVERAGES.get(), now().0 / INTERVAL.0);
    for _ in 0..SETTLED.min(interval - last) {
        for (average, decay) in averages.iter_mut().zip(DECAYS) {
            *average = (*average * decay + BUSY.get() as u64 * ONE * (ONE - decay)) / ONE;
        }
    }
    AVERAGES.set((averages, interval));
    averages
}
