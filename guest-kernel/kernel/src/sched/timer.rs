//! Things that are to happen at a given time.

use redline_machine::current_cpu;

use super::executor::{self, STEP};
use super::{Principal, SCHED, Stop, Task, suspend};
use crate::prelude::*;

/// How many timers of a process can be urgent at once.
const MOST_URGENT: usize = 64;

/// However many ordinary timers are due, an urgent one does not wait for them.
#[derive(Clone, Copy)]
pub(super) enum Priority {
    /// The first few of a process that has a reservation, and those that no task started.
    Urgent,
    Ordinary,
}

pub(super) enum Action {
    Wake(Task),
    Call(Box<dyn FnOnce()>),
}

type Key = (Instant, u64);
/// Each has its head start, if it is to get one.
pub(super) type Queue = RefCell<BTreeMap<Key, (Action, Option<Nanos>)>>;

fn queue(rank: Priority) -> &'static Queue {
    &SCHED.timers[current_cpu()][rank as usize]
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
pub struct Timer {
    key: Key,
    queue: &'static Queue,
    /// Counts it among its process's urgent timers.
    _token: Option<Rc<()>>,
}

impl Timer {
    /// Wakes the current task at `time`.
    pub fn wake(time: Instant) -> Self {
        Self::start(time, Action::Wake(Task::current()), true)
    }

    /// Calls `action`, which must be brief, at `time`.
    pub fn call(time: Instant, action: impl FnOnce() + 'static) -> Self {
        Self::start(time, Action::Call(Box::new(action)), true)
    }

    /// Wakes the current task at `time`, which allows for the way to the task already.
    pub(super) fn wake_plainly(time: Instant) -> Self {
        Self::start(time, Action::Wake(Task::current()), false)
    }

    fn start(time: Instant, action: Action, is_punctual: bool) -> Self {
        super::end_step_soon();
        let key = (time, SCHED.timer_serial.next());
        let (rank, _token) = match executor::payer_if_any() {
            None => (Priority::Urgent, None),
            Some(payer)
                if payer.is_reserved() && Rc::strong_count(&payer.timers) <= MOST_URGENT =>
            {
                (Priority::Urgent, Some(payer.timers.clone()))
            }
            Some(_) => (Priority::Ordinary, None),
        };
        let queue = queue(rank);
        let spec = (is_punctual && _token.is_some())
            .then(Principal::current)
            .filter(|it| it.pid.is_some());
        let early = |spec| SCHED.timer_head_start.get().before(&spec, time - now());
        queue
            .borrow_mut()
            .insert(key, (action, spec.and_then(|it| it.spec).map(early)));
        Self { key, queue, _token }
    }

    pub fn due(&self) -> Instant {
        self.key.0
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let action = self.queue.borrow_mut().remove(&self.key);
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

/// When the next timer of this rank is due.
pub(super) fn next(rank: Priority) -> Option<Instant> {
    Some(queue(rank).borrow().first_key_value()?.0.0)
}

/// The head start of the next urgent timer, if that has one.
pub(super) fn next_head_start() -> Option<Range<Instant>> {
    let timers = queue(Priority::Urgent).borrow();
    let ((due, _), (_, early)) = timers.first_key_value()?;
    Some(Instant(due.0 - (*early)?.0)..*due)
}

/// Fires those that were due at `time`, for at most about a step.
pub(super) fn fire_some(rank: Priority, time: Instant) {
    while next(rank).is_some_and(|due| due <= time) {
        let timer = queue(rank).borrow_mut().pop_first();
        match timer.expect("a timer is due") {
            ((due, _), (Action::Wake(task), _)) => task.wake_late(due),
            (_, (Action::Call(action), _)) => action(),
        }
        if now() > time + STEP {
            break;
        }
    }
}
