//! Things that are to happen at a given time.

use redline_machine::current_cpu;

use super::{Stop, Task, suspend};
use crate::prelude::*;

/// How many timers fire between two steps.
const BATCH: usize = 64;

enum Action {
    Wake(Task),
    Call(Box<dyn FnOnce()>),
}

type Key = (Instant, u64);

/// By CPU. A timer fires on the one that started it.
static TIMERS: Late<Vec<RefCell<BTreeMap<Key, Action>>>> = Late::unset();
static SERIAL: Global<Cell<u64>> = Global::new(Cell::new(0));

pub(super) fn init(cpus: usize) {
    TIMERS.init((0..cpus).map(|_| RefCell::default()).collect());
}

/// When something that may repeat is next due. Its interval is zero if it does not.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub due: Instant,
    pub interval: Nanos,
}

impl Schedule {
    /// How many more times it has come due by `time`.
    pub fn missed(self, time: Instant) -> u64 {
        (time - self.due)
            .0
            .checked_div(self.interval.0)
            .unwrap_or(0)
    }

    /// The schedule from the first repetition after `time` on.
    pub fn after(self, time: Instant) -> Option<Self> {
        let due = self.due + Nanos(self.interval.0.saturating_mul(self.missed(time) + 1));
        (self.interval > Nanos::ZERO).then_some(Self { due, ..self })
    }
}

/// A one-shot timer. Dropping it cancels it.
pub struct Timer(Key, usize);

impl Timer {
    /// Wakes the current task at `time`.
    pub fn wake(time: Instant) -> Self {
        Self::start(time, Action::Wake(Task::current()))
    }

    /// Calls `action`, which must be brief, at `time`.
    pub fn call(time: Instant, action: impl FnOnce() + 'static) -> Self {
        Self::start(time, Action::Call(Box::new(action)))
    }

    fn start(time: Instant, action: Action) -> Self {
        let key = (time, SERIAL.replace(SERIAL.get() + 1));
        TIMERS[current_cpu()].borrow_mut().insert(key, action);
        Self(key, current_cpu())
    }

    pub fn due(&self) -> Instant {
        self.0.0
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let action = TIMERS[self.1].borrow_mut().remove(&self.0);
        drop(action);
    }
}

/// Waits for `span`, whatever signals come.
pub async fn sleep(span: Nanos) {
    let timer = Timer::wake(now() + span);
    while now() < timer.due() {
        suspend(Stop::Slept).await;
    }
}

/// When the next timer is due.
pub(super) fn next() -> Option<Instant> {
    TIMERS[current_cpu()]
        .borrow()
        .first_key_value()
        .map(|((time, _), _)| *time)
}

/// Fires a batch of the timers that are due. Returns whether more may be.
pub(super) fn fire_some() -> bool {
    for _ in 0..BATCH {
        if next().is_none_or(|time| time > now()) {
            return false;
        }
        let timer = TIMERS[current_cpu()].borrow_mut().pop_first();
        match timer.expect("a timer is due") {
            ((due, _), Action::Wake(task)) => task.wake_late(due),
            (_, Action::Call(action)) => action(),
        }
    }
    true
}
