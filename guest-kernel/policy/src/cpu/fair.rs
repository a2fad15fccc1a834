//! The weighted fair class: the thread with the least virtual time runs for a slice.
//!
//! Every runnable thread is here, so interactive ones share the spare time too (§6.2). Time that a
//! reservation pays for does not count as virtual time.

use alloc::collections::BTreeSet;

use redline_abi::time::Nanos;

use super::ThreadId;
use crate::constants::{FAIR_SLICE, FAIR_SLICE_SLACK, LEAST_TURN, SLEEPER_CREDIT, WAKEUP_LEAD};

const MIN_NICE: i8 = -20;
const MAX_NICE: i8 = 19;

/// How fast virtual time passes at each nice value, in 65,536ths. As on Linux, each step is a
/// factor of 1.25 in weight.
const PACE: [u64; 40] = {
    let mut pace = [1 << 16; 40];
    let zero = -MIN_NICE as usize;
    let mut step = 1;
    while step <= zero {
        pace[zero - step] = pace[zero - step + 1] * 4 / 5;
        if zero + step < pace.len() {
            pace[zero + step] = pace[zero + step - 1] * 5 / 4;
        }
        step += 1;
    }
    pace
};

/// One thread's weight, and what it has had.
#[derive(Clone, Copy, Default)]
pub struct FairShare {
    virtual_time: Nanos,
    nice: i8,
}

impl FairShare {
    pub fn nice(self) -> i8 {
        self.nice
    }

    pub fn set_nice(&mut self, nice: i8) {
        self.nice = nice.clamp(MIN_NICE, MAX_NICE);
    }

    fn scale(self, span: Nanos) -> Nanos {
        let pace = PACE[(self.nice - MIN_NICE) as usize];
        let scaled = (u128::from(span.0) * u128::from(pace)) >> 16;
        Nanos(scaled.try_into().unwrap_or(u64::MAX))
    }
}

/// The thread whose slice it is. It keeps the turn while reservations run.
#[derive(Clone, Copy)]
struct Turn {
    thread: ThreadId,
    virtual_time: Nanos,
    left: Nanos,
}

#[derive(Default)]
pub struct FairQueue {
    turn: Option<Turn>,
    /// All other runnable threads, by virtual time.
    waiting: BTreeSet<(Nanos, ThreadId)>,
    /// Threads that woke far enough ahead to end the turn. One that a reservation serves is
    /// usually asleep again before that, and then costs the turn nothing.
    challengers: BTreeSet<ThreadId>,
    /// The least virtual time among runnable threads, but never going backwards.
    floor: Nanos,
}

impl FairQueue {
    /// A new thread starts behind all that are waiting, so that forking gains nothing.
    pub fn share_for_child(&self, parent: FairShare) -> FairShare {
        let back = self.floor + parent.scale(FAIR_SLICE);
        FairShare {
            virtual_time: parent.virtual_time.max(back),
            ..parent
        }
    }

    /// How many threads are runnable.
    pub fn len(&self) -> usize {
        self.waiting.len() + usize::from(self.turn.is_some())
    }

    /// The runnable threads, those furthest from their turn first.
    pub fn members(&self) -> impl Iterator<Item = ThreadId> {
        self.waiting
            .iter()
            .rev()
            .map(|&(_, thread)| thread)
            .chain(self.turn.map(|turn| turn.thread))
    }

    /// The share of a thread that comes from `other`. It keeps its lead or its lag.
    pub fn adopt(&self, share: FairShare, other: &Self) -> FairShare {
        FairShare {
            virtual_time: share.virtual_time + self.floor - other.floor,
            ..share
        }
    }

    pub fn insert(&mut self, thread: ThreadId, share: &mut FairShare) {
        share.virtual_time = share.virtual_time.max(self.floor - SLEEPER_CREDIT);
        self.waiting.insert((share.virtual_time, thread));
        let contested = share.virtual_time + share.scale(WAKEUP_LEAD);
        if self.turn.is_some_and(|turn| contested < turn.virtual_time) {
            self.challengers.insert(thread);
        }
    }

    pub fn remove(&mut self, thread: ThreadId, share: FairShare) {
        if self.turn.take_if(|turn| turn.thread == thread).is_none() {
            self.waiting.remove(&(share.virtual_time, thread));
            self.challengers.remove(&thread);
        }
    }

    /// The thread to run, and what is left of its slice if another is waiting.
    pub fn select(&mut self) -> Option<(ThreadId, Option<Nanos>)> {
        let forfeit = if self.challengers.is_empty() {
            Nanos::ZERO
        } else {
            FAIR_SLICE - LEAST_TURN
        };
        let over = |turn: &mut Turn| turn.left - forfeit <= FAIR_SLICE_SLACK;
        if !self.waiting.is_empty() {
            if let Some(turn) = self.turn.take_if(over) {
                self.waiting.insert((turn.virtual_time, turn.thread));
            }
            if self.turn.is_none() {
                self.start_turn();
            }
        }
        let turn = self.turn?;
        let left = if self.challengers.is_empty() {
            turn.left
        } else {
            turn.left - forfeit
        };
        Some((turn.thread, (!self.waiting.is_empty()).then_some(left)))
    }

    /// Hands the turn of `thread` to the next in line, if there is one.
    pub fn pass(&mut self, thread: ThreadId) {
        if !self.waiting.is_empty()
            && let Some(turn) = self.turn.take_if(|turn| turn.thread == thread)
        {
            self.start_turn();
            self.waiting.insert((turn.virtual_time, thread));
        }
    }

    fn start_turn(&mut self) {
        self.challengers.clear();
        self.turn = self.waiting.pop_first().map(|(virtual_time, thread)| Turn {
            thread,
            virtual_time,
            left: FAIR_SLICE,
        });
    }

    /// Charges the thread whose turn it is. `share` is its own.
    pub fn charge(&mut self, share: &mut FairShare, ran: Nanos) {
        let Some(turn) = &mut self.turn else { return };
        share.virtual_time += share.scale(ran);
        turn.virtual_time = share.virtual_time;
        turn.left -= ran;
        let next = self
            .waiting
            .first()
            .map_or(turn.virtual_time, |&(time, _)| time);
        self.floor = self.floor.max(next.min(turn.virtual_time));
    }
}
