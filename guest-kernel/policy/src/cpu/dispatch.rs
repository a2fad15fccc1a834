//! Waking, picking and stopping threads.

use core::ops::Range;

use redline_abi::miss::Cause;
use redline_abi::time::{Instant, Nanos};

use super::task::{Status, Thread, ThreadState};
use super::{Cpu, CpuId, ProcessId, Scheduler, ThreadId};
use crate::constants::RESERVED_TURN;

/// Why a thread stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// It is still runnable.
    Preempted,
    /// It is still runnable, and lets others go first.
    Yielded,
    /// It chose to wait: an interruptible sleep.
    Slept,
    /// It has to wait, as for a page or the disk: an uninterruptible sleep.
    Stalled,
}

/// What a CPU does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    /// The thread to run, or `None` to idle.
    pub thread: Option<ThreadId>,
    /// When to pick again, if nothing happens sooner.
    pub until: Option<Instant>,
}

impl Decision {
    pub(super) const IDLE: Self = Self {
        thread: None,
        until: None,
    };
}

/// The time between a `pick` and its `stop`.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub thread: ThreadId,
    pub payer: Payer,
    pub since: Instant,
    /// What the thread was dealing with as it stopped.
    pub obstacle: Option<Cause>,
    /// How much of it has been added to the thread's virtual time already.
    charged: Nanos,
}

impl Run {
    pub fn restart(&mut self, now: Instant) {
        (self.since, self.charged) = (now, Nanos::ZERO);
    }

    pub fn is_reserved(&self) -> bool {
        self.payer != Payer::Fair
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Payer {
    Fair,
    /// The reservation of this process.
    Reservation(ProcessId),
    /// A reservation that has ended since the run began.
    Dissolved,
}

impl Cpu {
    /// When the next period of a reservation that has work begins.
    fn next_start(&self) -> Option<Instant> {
        sooner(self.granted.next_start(), self.ungranted.next_start())
    }
}

impl Scheduler {
    /// Makes a blocked thread runnable. Its wake-up latency is counted from `due`.
    pub fn wake(&mut self, thread: ThreadId, due: Instant, now: Instant) {
        let Thread { process, state, .. } = self.threads[thread];
        let due = match state {
            ThreadState::Runnable { .. } => return,
            ThreadState::Blocked => Some(due.max(self.resumed)),
            ThreadState::New => None,
        };
        if let Some(due) = due {
            self.track_wake_up(process, due, now);
        }
        self.threads[thread].state = ThreadState::Runnable { due };
        self.enqueue(thread, self.choose_cpu(thread), now);
        self.processes[process].runnable.insert(thread);
        self.end_wait(thread);
        self.start_using(process, now);
        self.update_loans(process, now);
    }

    /// Chooses what `cpu` runs: a granted reservation, else an ungranted one, else the fair class.
    /// If that is a thread, [`stop`](Self::stop) must come before the next `pick`.
    pub fn pick(&mut self, cpu: CpuId, now: Instant) -> Decision {
        self.sample_load(cpu, now);
        self.balance(cpu, now);
        self.end_lapsed_loans(cpu, now);
        self.kicks &= !(1 << cpu.0);
        let state = &mut self.cpus[cpu.0];
        debug_assert!(state.running.is_none(), "pick before stop");
        let granted = state.granted.select(now);
        let mut until = state.granted.next_start();
        let owner = granted.or_else(|| {
            let ungranted = state.ungranted.select(now);
            until = sooner(until, state.ungranted.next_start());
            ungranted
        });
        if owner.is_some() || state.control.has_waiting() {
            until = sooner(until, Some(state.control.next_sample()));
        }
        let reserved = owner
            .and_then(|owner| Some((Payer::Reservation(owner), self.select_user(owner, now)?)));
        let (payer, choice) = match reserved {
            Some((payer, choice)) => (payer, Some(choice)),
            None => (Payer::Fair, self.select_fair(cpu, now)),
        };
        let Some((thread, mut allowance)) = choice else {
            // A reservation's thread may be waiting elsewhere for the next period.
            let state = &mut self.cpus[cpu.0];
            state.last_decision = Decision {
                thread: None,
                until: state.next_start(),
            };
            return state.last_decision;
        };

        let process = &mut self.processes[self.threads[thread].process];
        if let ThreadState::Runnable { due } = &mut self.threads[thread].state
            && let Some(due) = due.take()
        {
            process.account.wakeups.record(now - due.max(self.resumed));
        }
        if let Status::Forked { left, .. } = process.status {
            allowance = sooner(allowance, Some(left));
        }
        until = sooner(until, allowance.map(|allowance| now + allowance));

        // Time that nobody is charged for moves the end of an allowance a little at every trap.
        // Picking early is harmless and setting the timer is dear, so the old time stands.
        let state = &mut self.cpus[cpu.0];
        if state.last_decision.thread == Some(thread) && until.is_some() {
            until = sooner(until, state.last_decision.until.filter(|&old| old > now));
        }
        state.running = Some(Run {
            thread,
            payer,
            since: now,
            obstacle: None,
            charged: Nanos::ZERO,
        });
        state.last_decision = Decision {
            thread: Some(thread),
            until,
        };
        state.last_decision
    }

    /// The reservation that comes first on `cpu`.
    pub(super) fn first_reservation(&mut self, cpu: CpuId, now: Instant) -> Option<ProcessId> {
        let state = &mut self.cpus[cpu.0];
        (state.granted.select(now)).or_else(|| state.ungranted.select(now))
    }

    /// When a reservation next needs `cpu`, unless a thread wakes sooner. One on another CPU does if
    /// it is waiting for the thread that runs here.
    pub fn next_release(&mut self, cpu: CpuId, now: Instant) -> Option<Instant> {
        let is_recalled = self.cpus[cpu.0]
            .running
            .is_some_and(|run| self.threads[run.thread].recalled_to.is_some());
        let is_ready = is_recalled || self.first_reservation(cpu, now).is_some();
        is_ready.then_some(now).or(self.cpus[cpu.0].next_start())
    }

    /// Nothing announces that a loan's time is up, so it is checked just before it would be used.
    fn end_lapsed_loans(&mut self, cpu: CpuId, now: Instant) {
        let mut checked = None;
        while let Some(owner) = self.first_reservation(cpu, now)
            && checked.replace(owner) != Some(owner)
        {
            self.update_loans_of(owner, now);
        }
    }

    /// The reservation period that pays for what `cpu` is running, if any.
    pub fn paying_period(&self, cpu: CpuId) -> Option<Range<Instant>> {
        let Payer::Reservation(owner) = self.cpus[cpu.0].running?.payer else {
            return None;
        };
        let Status::Admitted(reservation) = &self.processes[owner].status else {
            return None;
        };
        let span = reservation.period.span();
        Some(span.start..span.deadline)
    }

    /// The thread whose turn it is on the reservation of `owner`, and how long it may run. It is
    /// `None` while that is on its way from another CPU.
    fn select_user(&mut self, owner: ProcessId, now: Instant) -> Option<(ThreadId, Option<Nanos>)> {
        let reservation = self.processes[owner].reservation();
        let (budget, turn_left) = (reservation.period.budget(), reservation.turn_left);
        let (user, users) = (reservation.users.current()?, reservation.users.len());
        let threads = &self.processes[user].runnable;
        let allowance = if users > 1 || threads.len() > 1 {
            budget.min(turn_left)
        } else {
            budget
        };
        Some((self.fetch_thread(owner, user, now)?, Some(allowance)))
    }

    /// Ends the run that the last [`pick`](Self::pick) began, and charges for it. `stolen` is
    /// the part of it for which the host ran something else.
    pub fn stop(&mut self, cpu: CpuId, why: Stop, stolen: Nanos, now: Instant) {
        let Some(run) = self.cpus[cpu.0].running.take() else {
            return;
        };
        let thread = run.thread;
        let id = self.threads[thread].process;
        let ran = now - run.since - stolen;
        self.track_run(cpu, &run, stolen, now);
        self.class_times[self.class(id) as usize] += ran;

        let process = &mut self.processes[id];
        process.account.time += ran;
        if run.is_reserved() {
            process.account.reserved_time += ran;
        }
        let mut window_over = why == Stop::Slept;
        if let Status::Forked { left, .. } = &mut process.status {
            *left -= ran;
            window_over |= *left == Nanos::ZERO;
        }
        match run.payer {
            Payer::Fair => {
                self.cpus[cpu.0]
                    .fair
                    .charge(&mut self.threads[thread].fair, ran - run.charged);
            }
            Payer::Reservation(owner) => self.charge_reservation(owner, run, why, ran, now),
            Payer::Dissolved => {}
        }
        match why {
            Stop::Preempted => {}
            Stop::Yielded => self.cpus[cpu.0].fair.pass(thread),
            Stop::Slept | Stop::Stalled => self.block(thread, why, now),
        }
        if let Payer::Reservation(owner) = run.payer
            && self.processes[owner].reservation().serving.is_none()
        {
            self.send_back(thread, owner, now);
        }
        self.sample_load(cpu, now);
        if window_over {
            self.close_fork_window(id, now);
        }
        self.settle(thread, now);
        if let Some(home) = self.threads[thread].recalled_to.take() {
            self.kick(home);
        }
    }

    fn charge_reservation(
        &mut self,
        owner: ProcessId,
        run: Run,
        why: Stop,
        ran: Nanos,
        now: Instant,
    ) {
        let exhausted = self.change_period(owner, now, |period| period.charge(ran, now));
        let process = &mut self.processes[owner];
        let control = &mut self.cpus[process.cpu.0].control;
        let reservation = process.reservation();
        // Stolen time counts as load, or a CPU that the host halves could never seem overloaded.
        control.record(reservation, now - run.since);
        if exhausted {
            reservation.exhausted_in = Some(reservation.load.sample());
        }
        reservation.turn_left -= ran;
        if reservation.turn_left == Nanos::ZERO || exhausted || why != Stop::Preempted {
            let user = self.threads[run.thread].process;
            (reservation.turn_left, reservation.serving) = (RESERVED_TURN, None);
            reservation.users.end_turn(user);
            self.processes[user].runnable.end_turn(run.thread);
        }
        self.requeue(owner);
    }

    pub(super) fn block(&mut self, thread: ThreadId, why: Stop, now: Instant) {
        let Thread {
            process, cpu, fair, ..
        } = self.threads[thread];
        self.threads[thread].state = ThreadState::Blocked;
        self.threads[thread].fetched_from = None;
        self.cpus[cpu.0].fair.remove(thread, fair);
        self.processes[process].runnable.remove(thread);
        self.processes[process].lending.is_stalled = why == Stop::Stalled;
        // Its helpers take over before it leaves, so that the period goes on.
        self.update_loans(process, now);
        if self.processes[process].runnable.is_empty() {
            self.stop_using(process, why, now);
        }
        self.update_proxies(process, why, now);
    }

    /// With no tick, a thread can have run for minutes unnoticed. Another must not be placed in
    /// the fair queue by a virtual time that old.
    pub(super) fn update_virtual_time(&mut self, cpu: CpuId, now: Instant) {
        let cpu = &mut self.cpus[cpu.0];
        if let Some(run) = &mut cpu.running
            && run.payer == Payer::Fair
        {
            let more = now - run.since - run.charged;
            run.charged += more;
            cpu.fair.charge(&mut self.threads[run.thread].fair, more);
        }
    }
}

/// The lesser of two limits, where `None` is no limit.
fn sooner<T: Ord>(a: Option<T>, b: Option<T>) -> Option<T> {
    a.into_iter().chain(b).min()
}
