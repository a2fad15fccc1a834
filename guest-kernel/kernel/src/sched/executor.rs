//! The loop, on each CPU, that asks the scheduler for a task and lets it take one step.
//!
//! A step is a stretch in the task's program, or at most about [`STEP`] of kernel work. It goes on
//! past a trap that has changed nothing for the scheduler, the timers or the devices. Between steps
//! the loop looks at those, and lets other CPUs into the kernel. Interrupts serve only to end a
//! stretch in a program, or a halt.
//!
//! A task that needs a lock lends its step to the holder. The holder then runs in the waiter's
//! time and with the waiter's [`Principal`](super::Principal), so there is no priority inversion.

#[cfg(test)]
#[path = "../tests/driver.rs"]
pub mod driver;

use core::task::{self, Poll, Waker};

use redline_abi::miss::Cause;
use redline_abi::spec::Class;
use redline_abi::trace::{Activity, Run, State};
use redline_machine::{self as machine, Context, Cpu, PageTable, Trap, cpu_count, current_cpu};
use redline_policy::cpu::{CpuId, Stop};

use super::account::{self, Account, scheduler};
use super::deferred::DeferredWork;
use super::{SCHED, Stopwatch, Task, earliest, pauses};
use crate::prelude::*;
use crate::records::trace;

/// How long kernel work goes on before a more urgent task gets a chance.
pub(super) const STEP: Nanos = Nanos::from_micros(100);
/// A timer interrupt that is later than this was held up by the host. KVM's steal time leaves out
/// whatever a hypervisor under the host took.
const TIMER_SLACK: Nanos = Nanos::from_millis(1);
/// How many tasks, each waiting for the next, one step is lent along.
const LONGEST_CHAIN: usize = 16;

/// Why a task gave up the CPU.
#[derive(Clone, Copy, Default)]
enum Pause {
    Stop(Stop),
    /// It cannot go on until this task has.
    Behind(Task),
    /// It is running on another CPU, in a step that was lent to it there or in its own.
    Elsewhere,
    #[default]
    Ended,
}

/// Where a CPU's time has gone.
#[derive(Clone, Copy, Default)]
pub struct CpuTimes {
    pub user: Nanos,
    pub kernel: Nanos,
    pub idle: Nanos,
    pub stolen: Nanos,
}

/// The state of one CPU.
#[derive(Default)]
pub(super) struct Executor {
    /// The task whose step it is, then those that it has lent the step to. The last is running.
    chain: RefCell<Vec<Task>>,
    /// One of `chain` has been woken during the step.
    chain_woken: Cell<bool>,
    /// When the scheduler wants to be asked again, or a timer is due.
    until: Cell<Option<Instant>>,
    step_end: Cell<Instant>,
    /// The count of events when the step began.
    events: Cell<u64>,
    pause: Cell<Pause>,
    /// What the step has ended in the middle of.
    obstacle: Cell<Option<Cause>>,
    /// How long the host held up the timer in this step or halt.
    overslept: Cell<Nanos>,
    /// The time in programs and in halts, and which it is in and since when, if either.
    away: [Cell<Nanos>; 2],
    left: Cell<Option<(Away, Instant)>>,
}

#[derive(Clone, Copy)]
enum Away {
    User,
    Idle,
}

pub(super) struct Hardware {
    pub cpus: Vec<RefCell<Cpu>>,
    pub devices: &'static dyn super::Devices,
}

fn hardware() -> &'static Hardware {
    SCHED.hardware.get().expect("the executor has been started")
}

fn this() -> &'static Executor {
    &SCHED.executors[current_cpu()]
}

/// All CPUs, as bits.
pub fn all_cpus() -> u64 {
    u64::MAX >> (64 - cpu_count())
}

pub(super) fn running() -> Task {
    *this().chain.borrow().last().expect("only a task can wait")
}

/// The account that the current step is charged to.
pub fn payer() -> Rc<Account> {
    payer_if_any().expect("only a task has an account")
}

/// The same, or `None` between steps.
pub(super) fn payer_if_any() -> Option<Rc<Account>> {
    paying_task()?.with_data(|work| work.account.clone())
}

/// The task whose step it is.
pub(super) fn paying_task() -> Option<Task> {
    this().chain.borrow().first().copied()
}

/// Whether a task is running, as none is between steps.
pub fn is_in_step() -> bool {
    !this().chain.borrow().is_empty()
}

pub(super) fn note_woken(task: Task) {
    for (cpu, executor) in SCHED.executors.iter().enumerate() {
        if executor.chain.borrow().contains(&task) {
            executor.chain_woken.set(true);
            SCHED.calls.update(|calls| calls | 1 << cpu);
        }
    }
}

pub fn cpu_times(cpu: usize) -> CpuTimes {
    let (executor, time) = (&SCHED.executors[cpu], now());
    let mut away = [0, 1].map(|index| executor.away[index].get());
    if let Some((kind, since)) = executor.left.get() {
        away[kind as usize] += time - since;
    }
    let [user, idle] = away;
    CpuTimes {
        user,
        idle,
        kernel: time - Instant(0) - user - idle,
        stolen: machine::stolen(cpu),
    }
}

/// Interrupts the other CPUs that have something new to look at, unless they are on their way.
fn call_other_cpus() {
    let calls =
        (SCHED.calls.take() | account::scheduler_quietly().take_kicks()) & !(1 << current_cpu());
    let is_due = |cpu: &usize| calls >> cpu & 1 != 0 && SCHED.executors[*cpu].left.get().is_some();
    if calls != 0 {
        for cpu in (0..cpu_count()).filter(is_due) {
            SCHED.realtime.get().inspect(|host| host.before_call(cpu));
            machine::interrupt(cpu);
        }
    }
}

/// What each CPU does.
pub(super) fn run() -> ! {
    let (executor, id) = (this(), CpuId(current_cpu()));
    let (mut was_in_program, mut is_reserved) = (false, false);
    let mut deferred = DeferredWork::default();
    loop {
        // A CPU that has just come from a program has had its wait already.
        if !was_in_program {
            call_other_cpus();
            machine::let_others_in();
        }
        let realtime = SCHED.realtime.get();
        let interrupts = realtime
            .filter(|_| id.0 == 0)
            .map_or(0, |_| machine::host::interrupts());
        hardware().devices.poll(is_reserved);
        deferred.do_some(is_reserved);
        pauses::notice();
        let watch = Stopwatch::start();
        let start = watch.start;
        let decision = scheduler().pick(id, start);
        is_reserved = scheduler().paying_period(id).is_some();
        realtime.inspect(|host| host.before_step(is_reserved, interrupts));
        // Only the first CPU has the devices' interrupts.
        let is_behind = id.0 == 0 && hardware().devices.listen(is_reserved);
        let until = earliest(decision.until, deferred.next(start, is_reserved));
        let until = earliest(
            until,
            is_behind.then_some(start + super::deferred::STRETCH_WHILE_BEHIND),
        );
        let away_before = executor.away[Away::User as usize].get();
        let lost = || {
            let lost = watch.stolen().max(executor.overslept.take());
            if watch.was_paused() {
                Nanos::ZERO
            } else {
                lost
            }
        };
        match decision.thread {
            Some(thread) => {
                executor.until.set(until);
                executor.events.set(SCHED.events.get());
                executor.step_end.set(start + STEP);
                executor.step(Task(thread), |why| {
                    let lost = lost();
                    is_reserved &= why == Stop::Preempted;
                    trace::record(trace::clock().and(Some(start)), || {
                        describe_step(Task(thread), why, lost)
                    });
                    if let Some(cause) = executor.obstacle.take() {
                        scheduler().hold_up(id, cause);
                    }
                    if why == Stop::Slept
                        && let Some(Some(wait)) = Task(thread).with_data(|task| task.wait)
                    {
                        scheduler().will_wait(thread, wait, now());
                    }
                    scheduler().stop(id, why, lost, now())
                });
            }
            None if is_behind || deferred.are_waiting(start) => {}
            None => {
                executor.leave(Away::Idle, until, |cpu| cpu.idle(until));
                scheduler().note_stolen(id, lost());
            }
        }
        was_in_program = executor.away[Away::User as usize].get() != away_before
            && now() < executor.step_end.get();
        account::report_events();
    }
}

fn describe_step(task: Task, why: Stop, stolen: Nanos) -> (u32, Activity) {
    let identity = task.with_data(|work| work.account.identity());
    let (pid, class) = identity.expect("a running task has work");
    let run = Run {
        cpu: current_cpu() as u8,
        thread: task.0.index() as u32,
        class,
        period: scheduler().paying_period(CpuId(current_cpu())),
        stolen,
        then: match why {
            Stop::Preempted | Stop::Yielded => State::Runnable,
            Stop::Slept => State::Asleep,
            Stop::Stalled => State::Stalled,
        },
    };
    (pid, Activity::Run(run))
}

impl Executor {
    /// `go` sets the timer for `until`.
    fn leave<T>(&self, kind: Away, until: Option<Instant>, go: impl FnOnce(&mut Cpu) -> T) -> T {
        call_other_cpus();
        let start = now();
        self.left.set(Some((kind, start)));
        let result = go(&mut hardware().cpus[current_cpu()].borrow_mut());
        self.left.take();
        let end = now();
        self.away[kind as usize].update(|time| time + (end - start));
        let late = until.map_or(Nanos::ZERO, |until| end - until.max(start));
        if late > TIMER_SLACK {
            self.overslept.set(late);
        }
        result
    }

    fn step(&self, task: Task, stop: impl FnOnce(Stop)) {
        let pause = self.poll(task);
        let why = match pause {
            Pause::Stop(why) => why,
            Pause::Behind(holder) => self.lend(task, holder),
            Pause::Elsewhere => Stop::Stalled,
            Pause::Ended => Stop::Slept,
        };
        if let Pause::Behind(_) | Pause::Elsewhere = pause {
            self.obstacle.set(Some(Cause::Lock));
        }
        self.chain.borrow_mut().clear();
        stop(why);
        match (pause, why) {
            (Pause::Ended, _) => task.retire(),
            (_, Stop::Slept | Stop::Stalled) => task.set_waiting(Some(why)),
            // They found it running, and must see to it that it goes on.
            _ => task.wake_lenders(),
        }
    }

    /// Runs a task until it pauses or ends.
    fn poll(&self, task: Task) -> Pause {
        self.chain.borrow_mut().push(task);
        let Some(mut future) = task.with_data(|work| work.future.take()).flatten() else {
            return Pause::Elsewhere;
        };
        if future
            .as_mut()
            .poll(&mut task::Context::from_waker(Waker::noop()))
            .is_ready()
        {
            return Pause::Ended;
        }
        task.with_data(|work| work.future = Some(future));
        self.pause.get()
    }

    /// Runs `holder` in the step of `lender`, and says how that step ends. A holder loses nothing
    /// by it: if it cannot go on either, it only finds that out once more in its own time.
    fn lend(&self, lender: Task, mut holder: Task) -> Stop {
        self.chain_woken.set(false);
        while self.chain.borrow().len() < LONGEST_CHAIN && !self.chain.borrow().contains(&holder) {
            match self.poll(holder) {
                Pause::Behind(next) => holder = next,
                Pause::Stop(Stop::Slept | Stop::Stalled) | Pause::Elsewhere => break,
                Pause::Stop(Stop::Preempted | Stop::Yielded) => {
                    holder.wake();
                    return Stop::Preempted;
                }
                Pause::Ended => {
                    holder.retire();
                    return Stop::Preempted;
                }
            }
        }
        if self.chain_woken.get() {
            return Stop::Preempted;
        }
        for task in &self.chain.borrow()[1..] {
            task.with_data(|work| {
                work.lenders.retain(|&other| other != lender);
                work.lenders.push(lender);
            });
        }
        Stop::Stalled
    }
}

/// Ends the current task's step. It goes on when it is picked again, which after [`Stop::Slept`]
/// or [`Stop::Stalled`] takes a wake-up.
pub async fn suspend(why: Stop) {
    pause(Pause::Stop(why)).await;
}

/// Like [`Stop::Stalled`], but an interactive task lends its steps to `holder` meanwhile. It may
/// go on before it is woken.
pub async fn stall_behind(holder: Task) {
    match payer().principal().urgency() {
        Class::Interactive => pause(Pause::Behind(holder)).await,
        Class::BestEffort => suspend(Stop::Stalled).await,
    }
}

/// Does `work`. If that makes the task miss a deadline, the report gives `cause`.
pub fn blaming<F: Future + Unpin>(cause: Cause, mut work: F) -> impl Future<Output = F::Output> {
    core::future::poll_fn(move |context| {
        let progress = core::pin::Pin::new(&mut work).poll(context);
        if progress.is_pending() {
            this().obstacle.set(Some(cause));
        }
        progress
    })
}

async fn pause(why: Pause) {
    this().pause.set(why);
    let mut suspended = false;
    core::future::poll_fn(|_| match core::mem::replace(&mut suspended, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
    .await
}

/// Whether the current step has gone on long enough.
pub fn is_step_over() -> bool {
    now() >= this().step_end.get()
}

/// Ends the current step if it has.
pub async fn checkpoint() {
    if is_step_over() {
        suspend(Stop::Preempted).await;
    }
}

/// Makes sure that the loop between steps runs before the current task is back in its program.
pub fn end_step_soon() {
    SCHED.events.update(|count| count + 1);
}

/// Ends the current step, unless the decision that began it still stands.
pub async fn end_step_if_due() {
    pauses::notice();
    let (executor, time) = (this(), now());
    let stands = executor.events.get() == SCHED.events.get()
        && time < executor.step_end.get()
        && executor.until.get().is_none_or(|until| time < until)
        && executor.chain.borrow().len() == 1
        && !crate::records::are_waiting();
    if !stands {
        suspend(Stop::Preempted).await;
    }
}

/// Runs the current task's program until it traps, or at most until `limit`. Call it just after
/// [`end_step_if_due`], since the scheduler's decision knows nothing of what has happened since. Other CPUs run
/// kernel code meanwhile, so it is like an `await`.
pub fn enter_user(
    context: &RefCell<Context>,
    space: &RefCell<PageTable>,
    limit: Option<Instant>,
) -> Trap {
    let executor = this();
    super::deferred::catch_up();
    let limit = earliest(limit, Some(pauses::end_of_stretch()));
    let deadline = earliest(executor.until.get(), limit);
    let trap = executor.leave(Away::User, deadline, |cpu| {
        cpu.run(context, space, deadline)
    });
    executor.step_end.set(now() + STEP);
    if trap == Trap::Interrupt {
        end_step_soon();
    }
    trap
}
