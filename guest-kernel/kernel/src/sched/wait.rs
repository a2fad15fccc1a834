//! Waiting for something to change.

use super::executor::payer;
use super::{SCHED, Stop, Task, suspend};
use crate::prelude::*;

/// How many tasks are woken in one step, but for the first of each queue. The executor wakes the
/// rest between steps, as many at a time.
const BATCH: usize = 32;
/// How many listeners a queue can have. All are told in one step.
const MOST_LISTENERS: usize = 512;
/// Added to the ticket of a task that has no reservation, which puts it behind those that have.
const BEST_EFFORT: u64 = 1 << 63;

/// Tasks that should have woken at the given time. `None` is one that was looked at and passed over.
pub(super) type WakeList = (Box<dyn Iterator<Item = Option<Task>>>, Instant);

/// Hears of changes to a file without a task waiting for them.
pub trait Listener {
    /// If it takes turns with others to wake a task: the queue in which that would be waiting.
    fn exclusive_queue(&self) -> Option<Rc<WaitQueue>> {
        None
    }

    fn notify(self: Rc<Self>, turn: Turn);

    fn file_closed(self: Rc<Self>);
}

/// The part that a listener has in one change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    Shared,
    /// Of the exclusive listeners, it alone wakes a task. If the change is not for it alone, it must
    /// call [`WaitQueue::pass_on`].
    Chosen,
    PassedOver,
}

/// Tasks that wait for the same thing, in order of class and then of arrival.
#[derive(Default)]
pub struct WaitQueue {
    tasks: RefCell<BTreeMap<u64, Task>>,
    tickets: Cell<u64>,
    listeners: RefCell<Vec<Weak<dyn Listener>>>,
}

/// A place in a [`WaitQueue`], good for one wake-up. Dropping it leaves the queue.
pub struct WaitEntry<'a>(&'a WaitQueue, u64);

impl WaitQueue {
    pub const fn new() -> Self {
        Self {
            tasks: RefCell::new(BTreeMap::new()),
            tickets: Cell::new(0),
            listeners: RefCell::new(Vec::new()),
        }
    }

    /// Puts the current task in the queue.
    pub fn join(&self) -> WaitEntry<'_> {
        let class = if payer().is_reserved() {
            0
        } else {
            BEST_EFFORT
        };
        let number = class + self.tickets.replace(self.tickets.get() + 1);
        self.tasks.borrow_mut().insert(number, Task::current());
        WaitEntry(self, number)
    }

    /// Tells `listener` of each [`wake_all`](Self::wake_all) for as long as it exists.
    pub fn listen(&self, listener: Weak<dyn Listener>) -> Result {
        let mut listeners = self.listeners.borrow_mut();
        listeners.retain(|listener| listener.strong_count() > 0);
        ensure(listeners.len() < MOST_LISTENERS, ENOSPC)?;
        listeners.push(listener);
        Ok(())
    }

    pub fn wake_all(&self) {
        self.wake_waiters();
        let listeners = self.listeners.borrow();
        let all = || listeners.iter().filter_map(Weak::upgrade);
        // One whose first waiter has a reservation goes before the others.
        let class = |listener: &Rc<dyn Listener>| {
            Some(listener.exclusive_queue()?.tasks.borrow().keys().next()? & BEST_EFFORT)
        };
        let chosen = all()
            .filter_map(|it| Some((class(&it)?, it)))
            .min_by_key(|(class, _)| *class);
        for listener in all() {
            let turn = match &chosen {
                Some((_, chosen)) if Rc::ptr_eq(chosen, &listener) => Turn::Chosen,
                Some(_) if class(&listener).is_some() => Turn::PassedOver,
                _ => Turn::Shared,
            };
            listener.notify(turn);
        }
    }

    /// Tells the exclusive listeners that were passed over after all.
    pub fn pass_on(&self) {
        let listeners = self.listeners.borrow();
        let all = listeners.iter().filter_map(Weak::upgrade);
        all.filter(|it| it.exclusive_queue().is_some())
            .for_each(|it| it.notify(Turn::Shared));
    }

    /// Wakes the tasks, for a change that is no news to listeners.
    pub fn wake_waiters(&self) {
        let mut tasks = self.tasks.take().into_values();
        let count = BATCH
            .saturating_sub(SCHED.woken.get())
            .max(1)
            .min(tasks.len());
        SCHED.woken.update(|woken| woken + count);
        tasks.by_ref().take(count).for_each(Task::wake);
        if tasks.len() > 0 {
            wake_later(tasks.map(Some));
        }
    }

    /// Waits for what the task did not choose to wait for, such as a disk. Signals must wait too.
    pub async fn stall_until(&self, condition: impl FnMut() -> bool) {
        self.wait(Stop::Stalled, condition).await;
    }

    /// Waits by choice, but whatever signals come.
    pub async fn sleep_until(&self, condition: impl FnMut() -> bool) {
        self.wait(Stop::Slept, condition).await;
    }

    async fn wait(&self, why: Stop, mut condition: impl FnMut() -> bool) {
        while !condition() {
            let _entries = self.join();
            suspend(why).await;
        }
    }
}

impl Drop for WaitEntry<'_> {
    fn drop(&mut self) {
        self.0.tasks.borrow_mut().remove(&self.1);
    }
}

/// Has the executor wake a crowd, between steps.
pub fn wake_later(tasks: impl Iterator<Item = Option<Task>> + 'static) {
    super::end_step_soon();
    SCHED
        .backlog
        .borrow_mut()
        .push_back((Box::new(tasks), now()));
}

pub(super) fn begin_step() {
    SCHED.woken.set(0);
}

pub(super) fn has_backlog() -> bool {
    !SCHED.backlog.borrow().is_empty()
}

/// Makes a batch of the wake-ups that were put off.
pub(super) fn wake_some() {
    let mut backlog = SCHED.backlog.borrow_mut();
    for _ in 0..BATCH {
        let Some((tasks, due)) = backlog.front_mut() else {
            return;
        };
        match tasks.next() {
            Some(Some(task)) => task.wake_late(*due),
            Some(None) => {}
            None => drop(backlog.pop_front()),
        }
    }
    if !backlog.is_empty() {
        backlog.rotate_left(1);
    }
}
