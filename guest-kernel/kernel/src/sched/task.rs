//! A task: something that the scheduler can run.

use core::pin::Pin;
use core::task::{Context, Waker};

use redline_abi::spec::Class;
use redline_policy::cpu::{Stop, ThreadId, Wait};

use super::account::{Account, scheduler};
use super::{SCHED, executor, load};
use crate::prelude::*;

/// Waking one needlessly is harmless, since every wait checks its condition again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Task(pub(super) ThreadId);

pub(super) struct TaskData {
    /// Taken out while it runs.
    pub future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    /// Outlives the task in the scheduler.
    pub account: Rc<Account>,
    /// Tasks that wait to lend it their steps. They wake when it does.
    pub lenders: Vec<Task>,
    waiting: Option<Stop>,
    /// What it waits for if it sleeps. See [`Waiting`](super::Waiting).
    pub wait: Option<Wait>,
    wake_ups: u64,
    /// See [`Principal`](super::Principal).
    pub io_level: u8,
    /// See [`defer`].
    deferred: Vec<Boxed<'static>>,
}

impl Task {
    /// The task that is running.
    pub fn current() -> Self {
        executor::running()
    }

    /// A new task with the same account.
    pub fn sibling(self) -> Self {
        Self(scheduler().add_thread(self.0, now()))
    }

    /// Gives a new task its work, and makes it runnable.
    pub fn start(self, account: Rc<Account>, future: impl Future<Output = ()> + 'static) {
        let mut work = SCHED.tasks.borrow_mut();
        let len = work.len().max(self.0.index() + 1);
        work.resize_with(len, || None);
        let waiting = Some(Stop::Slept);
        work[self.0.index()] = Some(TaskData {
            future: Some(Box::pin(future)),
            deferred: Vec::new(),
            account,
            lenders: Vec::new(),
            waiting,
            wait: None,
            wake_ups: 0,
            io_level: 0,
        });
        drop(work);
        self.wake();
    }

    /// If it is in its program on another CPU, it comes back to the kernel.
    pub fn wake(self) {
        self.wake_late(now());
    }

    /// Wakes a task that should have woken at `due`.
    pub(super) fn wake_late(self, due: Instant) {
        // A deferred wake-up may outlive its task.
        if self.with_data(|work| work.wake_ups += 1).is_some() {
            self.set_waiting(None);
            executor::note_woken(self);
            scheduler().wake(self.0, due, now());
            self.wake_lenders();
        }
    }

    /// How often it has been woken, whether or not it was waiting.
    pub fn wake_ups(self) -> u64 {
        self.with_data(|work| work.wake_ups).unwrap_or(0)
    }

    pub(super) fn wake_lenders(self) {
        self.with_data(|work| core::mem::take(&mut work.lenders))
            .into_iter()
            .flatten()
            .for_each(Self::wake);
    }

    pub(super) fn with_data<T>(self, visit: impl FnOnce(&mut TaskData) -> T) -> Option<T> {
        SCHED
            .tasks
            .borrow_mut()
            .get_mut(self.0.index())?
            .as_mut()
            .map(visit)
    }

    /// How it waits, if it does.
    pub fn waiting(self) -> Option<Stop> {
        self.with_data(|work| work.waiting).flatten()
    }

    pub(super) fn set_waiting(self, waiting: Option<Stop>) {
        let old = self.with_data(|work| core::mem::replace(&mut work.waiting, waiting));
        load::count_busy(
            isize::from(waiting != Some(Stop::Slept)) - isize::from(old != Some(Some(Stop::Slept))),
        );
    }

    /// Forgets a task that has ended.
    pub(super) fn retire(self) {
        self.set_waiting(Some(Stop::Slept));
        self.wake_lenders();
        let work = SCHED.tasks.borrow_mut()[self.0.index()].take();
        scheduler().remove_thread(self.0, now());
        drop(work);
    }

    /// The process that it belongs to.
    pub fn pid(self) -> Option<Pid> {
        self.with_data(|work| work.account.clone())?.principal().pid
    }

    pub fn set_io_level(self, level: u8) {
        self.with_data(|data| data.io_level = level);
    }

    pub fn set_nice(self, nice: i8) {
        scheduler().set_nice(self.0, nice);
    }

    /// The CPU that it runs on, or last did.
    pub fn cpu(self) -> usize {
        scheduler().cpu(self.0).0
    }

    /// The CPUs that it may run on, as bits.
    pub fn affinity(self) -> u64 {
        scheduler().affinity(self.0)
    }

    /// Returns whether the scheduler allows it.
    pub fn set_affinity(self, cpus: u64) -> bool {
        scheduler().set_affinity(self.0, cpus, now())
    }
}

/// Runs `future` for now. If it has to wait it goes on as a task of its own with the same account,
/// and the caller does not wait for it. It must hold no lock.
pub fn detach(future: impl Future<Output = ()> + 'static) {
    let mut future = Box::pin(future);
    if future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
        .is_pending()
    {
        let task = Task::current();
        let account = task
            .with_data(|work| work.account.clone())
            .expect("a running task has work");
        task.sibling().start(account, async {
            future.await;
            run_deferred().await;
        });
    }
}

/// Starts a task that belongs to no process. The interactive ones share one reservation.
pub fn spawn_kernel_task(class: Class, future: impl Future<Output = ()> + 'static) {
    let (account, task) = match class {
        Class::BestEffort => Account::open(None),
        Class::Interactive => {
            // The first task is never started, and stands for the account.
            let (account, first) = SCHED.services.get_or_init(Account::open_for_services);
            (account.clone(), first.sibling())
        }
    };
    task.start(account, future);
}

/// Leaves `work` for the current task to do before it next returns to its program, as Linux's
/// `task_work_add` does. This is for a `drop` that has to wait. The kernel's own tasks never
/// return to a program, so theirs becomes a best-effort task.
pub fn defer(work: Boxed<'static>) {
    match executor::is_in_step() && Task::current().pid().is_some() {
        true => drop(Task::current().with_data(|task| task.deferred.push(work))),
        false => spawn_kernel_task(Class::BestEffort, async { _ = work.await }),
    }
}

/// Does what [`defer`] has left for the current task.
pub async fn run_deferred() {
    while let Some(work) = Task::current()
        .with_data(|task| task.deferred.pop())
        .flatten()
    {
        _ = work.await;
    }
}
