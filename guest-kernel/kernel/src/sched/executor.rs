//! The loop that asks the scheduler for a task and lets it take one step.
//!
//! A step is a stretch in the task's program up to the next trap, or at most about [`STEP`] of
//! kernel work. Between steps the loop looks at the devices and the timers. Interrupts serve only
//! to end a stretch in a program, or a halt.
//!
//! A task that needs a lock lends its step to the holder. The holder then runs in the waiter's
//! time and with the waiter's [`Claim`](super::Claim), so there is no priority inversion.

use core::cell::OnceCell;
use core::pin::Pin;
use core::task::{self, Poll, Waker};

use redline_abi::spec::Class;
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

/// How many tasks, each waiting for the next, one step is lent along.
const LONGEST_CHAIN: usize = 16;

struct Work {
    /// Taken out while it runs.
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    /// Outlives the task in the scheduler.
    account: Rc<Account>,
    /// Tasks that wait to lend it their steps. They wake when it does.
    lenders: Vec<Task>,
}

/// Why a task gave up the CPU.
#[derive(Clone, Copy)]
enum Pause {
    Stop(Stop),
    /// It cannot go on until this task has.
    Behind(Task),
}

/// The state of one CPU.
struct Executor {
    id: CpuId,
    cpu: RefCell<Cpu>,
    /// The task whose step it is, then those that it has lent the step to. The last is running.
    chain: RefCell<Vec<Task>>,
    /// One of `chain` has been woken during the step.
    chain_woken: Cell<bool>,
    /// When the scheduler wants to be asked again, or a timer is due.
    until: Cell<Option<Instant>>,
    step_end: Cell<Instant>,
    pause: Cell<Pause>,
}

static EXECUTOR: Late<Executor> = Late::unset();
/// By the index of the task.
static WORK: Global<RefCell<Vec<Option<Work>>>> = Global::new(RefCell::new(Vec::new()));

pub fn init(cpu: Cpu, reservations: bool) {
    account::init(reservations);
    EXECUTOR.init(Executor {
        id: CpuId(0),
        cpu: RefCell::new(cpu),
        chain: RefCell::default(),
        chain_woken: Cell::new(false),
        until: Cell::new(None),
        step_end: Cell::default(),
        pause: Cell::new(Pause::Stop(Stop::Preempted)),
    });
}

impl Task {
    /// The task that is running.
    pub fn current() -> Self {
        *EXECUTOR
            .chain
            .borrow()
            .last()
            .expect("only a task can wait")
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
            future: Some(Box::pin(future)),
            account,
            lenders: Vec::new(),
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
        let Some(lenders) = self.with_work(|work| core::mem::take(&mut work.lenders)) else {
            return;
        };
        EXECUTOR
            .chain_woken
            .update(|woken| woken || EXECUTOR.chain.borrow().contains(&self));
        scheduler().wake(self.0, due, now());
        lenders.into_iter().for_each(Self::wake);
    }

    fn with_work<T>(self, visit: impl FnOnce(&mut Work) -> T) -> Option<T> {
        WORK.borrow_mut()
            .get_mut(self.0.index())?
            .as_mut()
            .map(visit)
    }

    pub fn nice(self) -> i8 {
        scheduler().nice(self.0)
    }

    pub fn set_nice(self, nice: i8) {
        scheduler().set_nice(self.0, nice);
    }
}

/// Starts a task that belongs to no process. The interactive ones share one reservation.
pub fn spawn_kernel_task(class: Class, future: impl Future<Output = ()> + 'static) {
    static SERVICES: Global<OnceCell<(Rc<Account>, Task)>> = Global::new(OnceCell::new());
    let (account, task) = match class {
        Class::BestEffort => Account::open(None),
        Class::Interactive => {
            // The first task is never started, and stands for the account.
            let (account, first) = SERVICES.get_or_init(Account::open_for_services);
            (account.clone(), first.sibling())
        }
    };
    task.start(account, future);
}

/// The account that the current step is charged to.
pub(super) fn payer() -> Rc<Account> {
    let task = *EXECUTOR
        .chain
        .borrow()
        .first()
        .expect("only a task has a claim");
    task.with_work(|work| work.account.clone())
        .expect("a running task has work")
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
        self.until.set(until);
        self.step_end.set(start + STEP);
        let pause = self.poll(task);
        let why = match pause {
            Some(Pause::Stop(why)) => why,
            Some(Pause::Behind(holder)) => self.lend(task, holder),
            None => Stop::Slept,
        };
        self.chain.borrow_mut().clear();
        scheduler().stop(self.id, why, stolen() - stolen_before, now());
        if pause.is_none() {
            retire(task);
        }
    }

    /// Runs a task until it pauses, or else to its end.
    fn poll(&self, task: Task) -> Option<Pause> {
        let future = task.with_work(|work| work.future.take()).flatten();
        let mut future = future.expect("a task that can run has work");
        self.chain.borrow_mut().push(task);
        if future
            .as_mut()
            .poll(&mut task::Context::from_waker(Waker::noop()))
            .is_ready()
        {
            return None;
        }
        task.with_work(|work| work.future = Some(future));
        Some(self.pause.get())
    }

    /// Runs `holder` in the step of `lender`, and says how that step ends. A holder loses nothing
    /// by it: if it cannot go on either, it only finds that out once more in its own time.
    fn lend(&self, lender: Task, mut holder: Task) -> Stop {
        self.chain_woken.set(false);
        while self.chain.borrow().len() < LONGEST_CHAIN && !self.chain.borrow().contains(&holder) {
            match self.poll(holder) {
                Some(Pause::Behind(next)) => holder = next,
                Some(Pause::Stop(Stop::Slept | Stop::Stalled)) => break,
                Some(Pause::Stop(Stop::Preempted | Stop::Yielded)) => {
                    holder.wake();
                    return Stop::Preempted;
                }
                None => {
                    retire(holder);
                    return Stop::Preempted;
                }
            }
        }
        if self.chain_woken.get() {
            return Stop::Preempted;
        }
        for task in &self.chain.borrow()[1..] {
            task.with_work(|work| {
                work.lenders.retain(|&other| other != lender);
                work.lenders.push(lender);
            });
        }
        Stop::Stalled
    }
}

/// Forgets a task that has ended.
fn retire(task: Task) {
    let work = WORK.borrow_mut()[task.0.index()].take();
    scheduler().remove_thread(task.0, now());
    work.into_iter()
        .flat_map(|work| work.lenders)
        .for_each(Task::wake);
}

fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}

/// Ends the current task's step. It goes on when it is picked again, which after [`Stop::Slept`]
/// or [`Stop::Stalled`] takes a wake-up.
pub async fn suspend(why: Stop) {
    pause(Pause::Stop(why)).await;
}

/// Like [`Stop::Stalled`], but an interactive task lends its steps to `holder` meanwhile. It may
/// go on before it is woken.
pub async fn stall_behind(holder: Task) {
    match payer().claim().class() {
        Class::Interactive => pause(Pause::Behind(holder)).await,
        Class::BestEffort => suspend(Stop::Stalled).await,
    }
}

async fn pause(why: Pause) {
    EXECUTOR.pause.set(why);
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
