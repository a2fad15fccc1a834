//! Following where a reservation's time goes, so that each missed deadline has a cause.
//!
//! Nothing here affects a decision.

use redline_abi::miss::{ByCause, Cause, Kind, Miss};
use redline_abi::time::{Instant, Nanos};

use super::dispatch::{Payer, Run};
use super::period::Period;
use super::task::Status;
use super::{CpuId, ProcessId, Scheduler};

/// The time that a CPU has given to reservations, and lost to the host.
#[derive(Clone, Copy, Default)]
pub(super) struct Taken {
    reserved: Nanos,
    stolen: Nanos,
    /// What the host stole from its last run or halt.
    last_stolen: Nanos,
}

/// The time of one reservation's present work.
pub(super) struct MissTracker {
    /// `ran` and `lost` cover the time from `from` to `until`.
    from: Instant,
    until: Instant,
    ran: Nanos,
    lost: ByCause<Nanos>,
    /// How its CPU stood at `until`.
    taken: Taken,
    /// What its last run ended at.
    obstacle: Option<Cause>,
    /// The deadline of a period whose budget is spent, while there is work.
    overdue: Option<Instant>,
}

impl MissTracker {
    pub fn new(now: Instant) -> Self {
        Self {
            from: now,
            until: now,
            ran: Nanos::ZERO,
            lost: ByCause::default(),
            taken: Taken::default(),
            obstacle: None,
            overdue: None,
        }
    }

    fn restart(&mut self) {
        (self.from, self.ran, self.lost) = (self.until, Nanos::ZERO, ByCause::default());
    }

    /// Returns how much time that adds.
    fn extend(&mut self, until: Instant) -> Nanos {
        let span = until - self.until;
        self.until = self.until + span;
        span
    }

    /// It was runnable up to `until`, with a budget from `start`, and its reservation did not run.
    fn waited(&mut self, until: Instant, start: Instant, taken: Taken) {
        let early = until.min(start) - self.until;
        let mut left = self.extend(until);
        for (cause, at_most) in [
            (self.obstacle.unwrap_or(Cause::Budget), early),
            (Cause::Host, taken.stolen - self.taken.stolen),
            (Cause::Interactive, taken.reserved - self.taken.reserved),
            (Cause::Other, left),
        ] {
            self.lost[cause] += left.min(at_most);
            left -= at_most;
        }
    }

    /// Its reservation ran up to `until`.
    fn ran(&mut self, until: Instant, stolen: Nanos, obstacle: Option<Cause>) {
        let span = self.extend(until);
        self.lost[Cause::Host] += span.min(stolen);
        *obstacle.map_or(&mut self.ran, |cause| &mut self.lost[cause]) += span - stolen;
    }

    fn miss(&self, kind: Kind, deadline: Instant) -> Miss {
        Miss {
            kind,
            from: self.from,
            deadline,
            until: self.until,
            ran: self.ran,
            lost: self.lost,
            waiting_for: None,
        }
    }
}

impl Scheduler {
    /// The thread on `cpu` is about to [`stop`](Self::stop) in the middle of dealing with `cause`.
    /// A stall that has no such cause is the disk's.
    pub fn hold_up(&mut self, cpu: CpuId, cause: Cause) {
        if let Some(run) = &mut self.cpus[cpu.0].running {
            run.obstacle = Some(cause);
        }
    }

    /// The host kept `cpu` from its last run or halt for so long.
    pub fn note_stolen(&mut self, cpu: CpuId, stolen: Nanos) {
        let taken = &mut self.cpus[cpu.0].taken;
        taken.stolen += stolen;
        taken.last_stolen = stolen;
    }

    /// All that the host has stolen from all CPUs.
    pub fn stolen_time(&self) -> Nanos {
        Nanos(self.cpus.iter().map(|cpu| cpu.taken.stolen.0).sum())
    }

    /// The oldest miss that has not been collected yet, and how many of that cause the process
    /// had before it.
    pub fn next_miss(&mut self) -> Option<(ProcessId, Miss, u64)> {
        self.misses.pop_front()
    }

    /// Notices a miss that is still going on, as is needed before a last look at a process.
    pub fn review(&mut self, process: ProcessId, now: Instant) {
        if let Status::Admitted(_) = self.processes[process].status {
            for holder in self.processes[process]
                .proxies
                .clone()
                .into_iter()
                .chain([process])
            {
                self.change_period(holder, now, |period| period.note_miss(now));
            }
        }
    }

    /// Accounts for a run that has just ended.
    pub(super) fn track_run(&mut self, cpu: CpuId, run: &Run, stolen: Nanos, now: Instant) {
        let process = self.threads[run.thread].process;
        let lender = self.processes[process].lending.lenders.first().copied();
        let mut owner = self.reservation_owner(process).or(lender);
        if let Payer::Reservation(payer) = run.payer {
            owner = Some(payer);
            self.catch_up(payer, run.since)
                .ran(now, stolen, run.obstacle);
        }
        self.note_stolen(cpu, stolen);
        if run.is_reserved() {
            self.cpus[cpu.0].taken.reserved += now - run.since - stolen;
        }
        if let Some(owner) = owner {
            self.catch_up(owner, now).obstacle = run.obstacle;
        }
    }

    /// A thread of `process` is about to be woken, as it should have been at `due`.
    pub(super) fn track_wake_up(&mut self, process: ProcessId, due: Instant, now: Instant) {
        let Status::Admitted(reservation) = &self.processes[process].status else {
            return;
        };
        let deadline = due + reservation.period.length();
        if reservation.period.is_asleep() && now > deadline {
            // Its timer may have been on any CPU.
            let stolen = self.cpus.iter().map(|cpu| cpu.taken.last_stolen).max();
            let mut tracker = MissTracker::new(due);
            tracker.ran(now, stolen.unwrap_or_default(), Some(Cause::Other));
            self.count_miss(process, tracker.miss(Kind::LateWakeUp, deadline));
        }
    }

    /// Makes a change to the period of `owner`, and counts the miss that this brings to light.
    /// It must come before a change to whether the reservation has users.
    pub(super) fn change_period<T>(
        &mut self,
        owner: ProcessId,
        now: Instant,
        change: impl FnOnce(&mut Period) -> T,
    ) -> T {
        self.catch_up(owner, now);
        let reservation = self.processes[owner].reservation();
        let (period, tracker) = (&mut reservation.period, &mut reservation.tracker);
        let (old, was_asleep, misses) = (period.span(), period.is_asleep(), period.misses());
        let result = change(period);

        let miss = if period.misses() > misses {
            Some(tracker.miss(Kind::Unserved, old.deadline))
        } else {
            let passed = tracker.overdue.filter(|&deadline| deadline < now);
            passed.map(|deadline| tracker.miss(Kind::Overrun, deadline))
        };
        let start = period.span().start;
        tracker.overdue = match period.is_asleep() {
            true => None,
            false if start > now => Some(start),
            false => tracker.overdue.filter(|&deadline| deadline == now),
        };
        if miss.is_some() || was_asleep || start != old.start && tracker.overdue.is_none() {
            tracker.restart();
        }
        if let Some(miss) = miss {
            self.count_miss(owner, miss);
        }
        result
    }

    /// Brings the tracker of `owner` up to `now`.
    fn catch_up(&mut self, owner: ProcessId, now: Instant) -> &mut MissTracker {
        let process = &mut self.processes[owner];
        let cpu = &self.cpus[process.cpu.0];
        let reservation = process.reservation();
        let (period, tracker) = (&reservation.period, &mut reservation.tracker);
        if reservation.users.is_empty() {
            let cause = tracker.obstacle.take().unwrap_or(Cause::Disk);
            tracker.ran(now, Nanos::ZERO, Some(cause));
        } else {
            let running = cpu
                .running
                .filter(|it| it.payer == Payer::Reservation(owner));
            let waited_until = running.map_or(now, |run| run.since);
            tracker.waited(waited_until, period.span().start, cpu.taken);
            tracker.ran(now, Nanos::ZERO, None);
        }
        tracker.taken = cpu.taken;
        tracker
    }

    fn count_miss(&mut self, holder: ProcessId, mut miss: Miss) {
        let process = self.principal(holder);
        miss.waiting_for = self
            .awaited(process)
            .map(|helper| self.processes[helper].number);
        let totals = &mut self.processes[process].account.misses;
        let earlier = totals.count[miss.cause()];
        totals.add(&miss);
        self.misses.push_back((process, miss, earlier));
    }
}
