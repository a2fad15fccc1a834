//! The EDF run queue (§6.2).
//!
//! The paper tags one tree, sorted by start time, with the earliest deadline in each subtree.
//! Time only moves forwards, so two plain trees do the same: an entry moves once from the first to
//! the second, when its period starts.

use alloc::collections::BTreeSet;

use redline_abi::time::Instant;

/// When an entry becomes eligible, and when it is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub start: Instant,
    pub deadline: Instant,
}

/// Every operation is amortised O(log n).
pub struct EdfQueue<T> {
    early: BTreeSet<(Span, T)>,
    eligible: BTreeSet<(Instant, T)>,
}

impl<T: Copy + Ord> EdfQueue<T> {
    pub fn new() -> Self {
        Self {
            early: BTreeSet::new(),
            eligible: BTreeSet::new(),
        }
    }

    pub fn insert(&mut self, entry: T, span: Span) {
        self.early.insert((span, entry));
    }

    pub fn remove(&mut self, entry: T, span: Span) {
        if !self.eligible.remove(&(span.deadline, entry)) {
            self.early.remove(&(span, entry));
        }
    }

    /// The entry with the earliest deadline among those that have started. It stays queued.
    pub fn select(&mut self, now: Instant) -> Option<T> {
        while let Some(&(span, entry)) = self.early.first()
            && span.start <= now
        {
            self.early.pop_first();
            self.eligible.insert((span.deadline, entry));
        }
        self.eligible.first().map(|&(_, entry)| entry)
    }

    /// When the answer of the last [`select`](Self::select) may change by itself.
    pub fn next_start(&self) -> Option<Instant> {
        self.early.first().map(|(span, _)| span.start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_naive_queue() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut queue = EdfQueue::new();
            let mut naive: Vec<(u32, Span)> = Vec::new();
            let mut now = 100;
            for entry in 0..500 {
                if naive.is_empty() || rng.u8(..5) < 3 {
                    let start = now - 50 + rng.u64(..150);
                    let deadline = Instant(start + rng.u64(1..100));
                    let span = Span {
                        start: Instant(start),
                        deadline,
                    };
                    queue.insert(entry, span);
                    naive.push((entry, span));
                } else {
                    let (entry, span) = naive.swap_remove(rng.usize(..naive.len()));
                    queue.remove(entry, span);
                }
                now += rng.u64(..4);
                let (started, early): (Vec<_>, Vec<_>) = naive
                    .iter()
                    .copied()
                    .partition(|(_, span)| span.start.0 <= now);
                let first = started
                    .iter()
                    .min_by_key(|(entry, span)| (span.deadline, *entry));
                assert_eq!(
                    queue.select(Instant(now)),
                    first.map(|first| first.0),
                    "seed {seed}"
                );
                let next_start = early.iter().map(|(_, span)| span.start).min();
                assert_eq!(queue.next_start(), next_start, "seed {seed}");
            }
        }
    }
}
