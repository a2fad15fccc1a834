//! Waiting for something to change.

use alloc::collections::btree_map;

use super::{Stop, Task, suspend};
use crate::prelude::*;

/// How many tasks are woken in one go. The executor wakes the rest between steps.
const BATCH: usize = 32;

/// Tasks that should have woken at the given time.
type Crowd = (btree_map::IntoValues<u64, Task>, Instant);

static BACKLOG: Global<RefCell<VecDeque<Crowd>>> = Global::new(RefCell::new(VecDeque::new()));

/// Hears of changes to a file without a task waiting for them.
pub trait Listener: core::any::Any {
    fn notify(self: Rc<Self>);
    fn file_closed(self: Rc<Self>);
}

/// Tasks that wait for the same thing, in order of arrival.
#[derive(Default)]
pub struct WaitQueue {
    tasks: RefCell<BTreeMap<u64, Task>>,
    tickets: Cell<u64>,
    listeners: RefCell<Vec<Weak<dyn Listener>>>,
}

/// A place in a [`WaitQueue`], good for one wake-up. Dropping it leaves the queue.
pub struct Ticket<'a>(&'a WaitQueue, u64);

impl WaitQueue {
    pub const fn new() -> Self {
        Self {
            tasks: RefCell::new(BTreeMap::new()),
            tickets: Cell::new(0),
            listeners: RefCell::new(Vec::new()),
        }
    }

    /// Puts the current task in the queue.
    pub fn join(&self) -> Ticket<'_> {
        let number = self.tickets.replace(self.tickets.get() + 1);
        self.tasks.borrow_mut().insert(number, Task::current());
        Ticket(self, number)
    }

    /// Tells `listener` of each [`wake_all`](Self::wake_all) for as long as it exists.
    pub fn listen(&self, listener: Weak<dyn Listener>) {
        let mut listeners = self.listeners.borrow_mut();
        listeners.retain(|listener| listener.strong_count() > 0);
        listeners.push(listener);
    }

    pub fn listeners(&self) -> Vec<Rc<dyn Listener>> {
        self.listeners
            .borrow()
            .iter()
            .filter_map(Weak::upgrade)
            .collect()
    }

    pub fn wake_all(&self) {
        self.wake_waiters();
        self.listeners().into_iter().for_each(Listener::notify);
    }

    /// Wakes the tasks, for a change that is no news to listeners.
    pub fn wake_waiters(&self) {
        let mut tasks = self.tasks.take().into_values();
        tasks.by_ref().take(BATCH).for_each(Task::wake);
        if tasks.len() > 0 {
            BACKLOG.borrow_mut().push_back((tasks, now()));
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
            let _ticket = self.join();
            suspend(why).await;
        }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.0.tasks.borrow_mut().remove(&self.1);
    }
}

/// Makes a batch of the wake-ups that were put off. Returns whether more remain.
pub(super) fn wake_some() -> bool {
    let mut backlog = BACKLOG.borrow_mut();
    if let Some((mut tasks, due)) = backlog.pop_front() {
        tasks
            .by_ref()
            .take(BATCH)
            .for_each(|task| task.wake_late(due));
        if tasks.len() > 0 {
            backlog.push_back((tasks, due));
        }
    }
    !backlog.is_empty()
}
