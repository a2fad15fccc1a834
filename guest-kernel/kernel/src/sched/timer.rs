//! Things that are to happen at a given time.

use super::{Stop, Task, suspend};
use crate::prelude::*;

/// How many timers fire between two steps.
const BATCH: usize = 64;

enum Action {
    Wake(Task),
    Call(Box<dyn FnOnce()>),
}

type Key = (Instant, u64);

static TIMERS: Global<RefCell<BTreeMap<Key, Action>>> = Global::new(RefCell::new(BTreeMap::new()));
static SERIAL: Global<Cell<u64>> = Global::new(Cell::new(0));

/// A one-shot timer. Dropping it cancels it.
pub struct Timer(Key);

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
        TIMERS.borrow_mut().insert(key, action);
        Self(key)
    }

    pub fn due(&self) -> Instant {
        self.0.0
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let action = TIMERS.borrow_mut().remove(&self.0);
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
    TIMERS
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
        let timer = TIMERS.borrow_mut().pop_first();
        match timer.expect("a timer is due") {
            ((due, _), Action::Wake(task)) => task.wake_late(due),
            (_, Action::Call(action)) => action(),
        }
    }
    true
}
