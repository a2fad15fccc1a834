//! The loop that asks the scheduler for a task and lets it take one step.
//!
//! A step is a stretch in the task's program up to the next trap, or at most about [`STEP`] of
//! kernel work. Between steps the loop looks at the devices and the timers. Interrupts serve only
//! to end a stretch in a program, or a halt.

use core::pin::Pin;
use core::task::{self, Poll, Waker};

use redline_machine::{Context, Cpu, PageTable, Trap};
use redline_policy::cpu::{CpuId, Stop, ThreadId};

use super::account::{self, Account, scheduler};
use super::{timer, wait};
use crate::prelude::*;

/// How long kernel work goes on before a more urgent task gets a chance.
const STEP: Nanos = Nanos::from_micros(100);
/// How long a program runs while wake-ups are waiting to be made.
const STRETCH_WHILE_BEHIND: Nanos = Nanos::from_micros(250);

/// Names something that the scheduler can run. Waking one needlessly is harmless, since every
/// wait checks its condition again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Task(pub(super) ThreadId);

struct Work {
    future: Pin<Box<dyn Future<Output = ()>>>,
    /// Outlives the task in the scheduler.
    _account: Rc<Account>,
}

/// The state of one CPU.
struct Executor {
    id: CpuId,
    cpu: RefCell<Cpu>,
    current: Cell<Option<Task>>,
    /// When the scheduler wants to be asked again, or a timer is due.
    until: Cell<Option<Instant>>,
    step_end: Cell<Instant>,
    /// Why the current task's step ended.
    stop: Cell<Stop>,
}

static EXECUTOR: Late<Executor> = Late::unset();
/// By the index of the task. A task's work is taken out while it runs.
static WORK: Global<RefCell<Vec<Option<Work>>>> = Global::new(RefCell::new(Vec::new()));

pub fn init(cpu: Cpu, reservations: bool) {
    account::init(reservations);
    EXECUTOR.init(Executor {
        id: CpuId(0),
        cpu: RefCell::new(cpu),
        current: Cell::new(None),
        until: Cell::new(None),
        step_end: Cell::default(),
        stop: Cell::new(Stop::Preempted),
    });
}

impl Task {
    /// The task that is running.
    pub fn current() -> Self {
        EXECUTOR.current.get().expect("only a task can wait")
    }

    /// A new task with the same account.
    pub fn sibling(self) -> Self {
        Self(scheduler().add_thread(self.0, now()))
    }

    /// Gives a new task its work, and makes it runnable.
    pub fn start(self, account: Rc<Account>, future: impl Future<Output = ()> + 'static) {
        let mut work = WORK.borrow_mut();
        let len = work.len().max(self.0.index() + 1);
        work.resize_with(len, || None);
        work[self.0.index()] = Some(Work {
            future: Box::pin(future),
            _account: account,
        });
        drop(work);
        self.wake();
    }

    pub fn wake(self) {
        self.wake_late(now());
    }

    /// Wakes a task that should have woken at `due`.
    pub(super) fn wake_late(self, due: Instant) {
        // A deferred wake-up may outlive its task.
        if WORK
            .borrow()
            .get(self.0.index())
            .is_some_and(Option::is_some)
        {
            scheduler().wake(self.0, due, now());
        }
    }

    pub fn nice(self) -> i8 {
        scheduler().nice(self.0)
    }

    pub fn set_nice(self, nice: i8) {
        scheduler().set_nice(self.0, nice);
    }
}

/// Starts a best-effort task that belongs to no process.
pub fn spawn_kernel_task(future: impl Future<Output = ()> + 'static) {
    let (account, task) = Account::open(None);
    task.start(account, future);
}

/// How long in all the host has kept this CPU waiting.
pub fn stolen() -> Nanos {
    EXECUTOR.cpu.borrow().stolen()
}

/// Runs tasks for ever, calling `poll_devices` between steps.
pub fn run(poll_devices: fn()) -> ! {
    let executor = &*EXECUTOR;
    loop {
        poll_devices();
        let behind = timer::fire_some() | wait::wake_some();
        let (start, stolen_before) = (now(), stolen());
        let decision = scheduler().pick(executor.id, start);
        let next_event = if behind {
            Some(start + STRETCH_WHILE_BEHIND)
        } else {
            timer::next()
        };
        let until = earliest(decision.until, next_event);
        match decision.thread {
            Some(thread) => executor.step(Task(thread), start, until, stolen_before),
            None if behind => {}
            None => executor.cpu.borrow_mut().idle(until),
        }
        account::report_class_changes();
    }
}

impl Executor {
    fn step(&self, task: Task, start: Instant, until: Option<Instant>, stolen_before: Nanos) {
        let index = task.0.index();
        let mut work = WORK.borrow_mut()[index]
            .take()
            .expect("a runnable task has work");
        self.current.set(Some(task));
        self.until.set(until);
        self.step_end.set(start + STEP);
        let progress = work
            .future
            .as_mut()
            .poll(&mut task::Context::from_waker(Waker::noop()));
        self.current.set(None);

        let why = if progress.is_ready() {
            Stop::Slept
        } else {
            self.stop.get()
        };
        scheduler().stop(self.id, why, stolen() - stolen_before, now());
        match progress {
            Poll::Ready(()) => scheduler().remove_thread(task.0, now()),
            Poll::Pending => WORK.borrow_mut()[index] = Some(work),
        }
    }
}

fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}

/// Ends the current task's step. It goes on when it is picked again, which after [`Stop::Slept`]
/// or [`Stop::Stalled`] takes a wake-up.
pub async fn suspend(why: Stop) {
    EXECUTOR.stop.set(why);
    let mut suspended = false;
    core::future::poll_fn(|_| match core::mem::replace(&mut suspended, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
    .await
}

/// Ends the current step if it has gone on long enough.
pub async fn checkpoint() {
    if now() >= EXECUTOR.step_end.get() {
        suspend(Stop::Preempted).await;
    }
}

/// Runs the current task's program until it traps, or at most until `limit`. Call it first in a
/// step, since the scheduler's decision knows nothing of what has happened since.
pub fn enter_user(context: &mut Context, space: &PageTable, limit: Option<Instant>) -> Trap {
    let executor = &*EXECUTOR;
    let deadline = earliest(executor.until.get(), limit);
    let trap = executor.cpu.borrow_mut().run(context, space, deadline);
    executor.step_end.set(now() + STEP);
    trap
}
