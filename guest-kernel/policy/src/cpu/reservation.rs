//! A reservation, and keeping it in step with its threads, its grant and the EDF queues.

use alloc::collections::BTreeSet;

use redline_abi::spec::Spec;
use redline_abi::time::{Instant, Nanos};

use super::edf::{EdfQueue, Span};
use super::load_tracking::Load;
use super::misses::MissTracker;
use super::period::Period;
use super::run_queue::RunQueue;
use super::task::Status;
use super::{Cpu, CpuId, ProcessId, Scheduler, Share, Stop, ThreadId};
use crate::constants::{BANDWIDTH_LEASE, RESERVED_TURN};

pub(super) struct Reservation {
    pub share: Share,
    pub revocable: bool,
    pub period: Period,
    pub tracker: MissTracker,
    pub load: Load,
    /// The last sample in which it ran out of budget.
    pub exhausted_in: Option<u64>,
    /// Children in their fork window.
    pub sponsored: BTreeSet<ProcessId>,
    /// Those of the owner, the sponsored children and the borrowers that have a runnable thread.
    pub users: RunQueue<ProcessId>,
    /// What is left of the current thread's turn.
    pub turn_left: Nanos,
    /// Whose turn that is, once it has begun.
    pub serving: Option<ThreadId>,
    /// Where it is queued. It is queued exactly when it has users.
    pub position: Option<QueuePosition>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct QueuePosition {
    pub granted: bool,
    span: Span,
}

impl Reservation {
    pub fn new(spec: &Spec, sample: u64, now: Instant) -> Self {
        let share = Share::reserved_by(spec);
        Self {
            share,
            revocable: spec.revocable,
            period: Period::first(spec, now),
            tracker: MissTracker::new(now),
            load: Load::projected(share, sample),
            exhausted_in: None,
            sponsored: BTreeSet::new(),
            users: RunQueue::new(),
            turn_left: RESERVED_TURN,
            serving: None,
            position: None,
        }
    }
}

impl Cpu {
    fn queue(&mut self, position: QueuePosition) -> &mut EdfQueue<ProcessId> {
        if position.granted {
            &mut self.granted
        } else {
            &mut self.ungranted
        }
    }

    pub(super) fn dequeue(&mut self, owner: ProcessId, reservation: &mut Reservation) {
        if let Some(position) = reservation.position.take() {
            self.queue(position).remove(owner, position.span);
        }
    }
}

impl Scheduler {
    /// The process whose reservation `process` runs on.
    pub(super) fn reservation_owner(&self, process: ProcessId) -> Option<ProcessId> {
        match self.processes[process].status {
            Status::Admitted(_) => Some(process),
            Status::Forked { sponsor, .. } => Some(sponsor),
            Status::BestEffort | Status::Waiting { .. } => None,
        }
    }

    /// Lets `process` use its reservation, if it has one and has a runnable thread.
    pub(super) fn start_using(&mut self, process: ProcessId, now: Instant) {
        let Some(owner) = self.reservation_owner(process) else {
            return;
        };
        if self.processes[process].runnable.is_empty() {
            return;
        }
        self.add_user(owner, process, now);
        self.update_proxies(process, Stop::Slept, now);
    }

    pub(super) fn add_user(&mut self, owner: ProcessId, process: ProcessId, now: Instant) {
        let had_work = !self.processes[owner].reservation().users.is_empty();
        if !had_work {
            self.change_period(owner, now, |period| period.wake(now));
        }
        self.processes[owner].reservation().users.insert(process);
        if !had_work {
            self.claim_bandwidth(owner, now);
        }
    }

    /// Takes `process` off the reservation that it runs on, if any.
    pub(super) fn stop_using(&mut self, process: ProcessId, why: Stop, now: Instant) {
        let Some(owner) = self.reservation_owner(process) else {
            return;
        };
        if !self.is_borrowing(process, owner) {
            self.remove_user(owner, process, why, now);
        }
    }

    pub(super) fn remove_user(
        &mut self,
        owner: ProcessId,
        process: ProcessId,
        why: Stop,
        now: Instant,
    ) {
        let reservation = self.processes[owner].reservation();
        let was_last = reservation.users.len() == 1 && reservation.users.current() == Some(process);
        if was_last {
            self.change_period(owner, now, |period| {
                if why != Stop::Stalled {
                    period.sleep();
                }
            });
        }
        let reservation = self.processes[owner].reservation();
        reservation.users.remove(process);
        if was_last {
            reservation.serving = None;
            let lease_end = reservation.period.span().deadline.max(now) + BANDWIDTH_LEASE;
            self.cpu_of(owner).bandwidth.set_idle(owner, lease_end);
            self.requeue(owner);
        }
    }

    /// Asks for a grant for a reservation that has work, and queues it.
    pub(super) fn claim_bandwidth(&mut self, owner: ProcessId, now: Instant) {
        let process = &mut self.processes[owner];
        let (cpu, origin) = (process.cpu, process.origin);
        let reservation = process.reservation();
        self.cpus[cpu.0].control.watch(owner, reservation);
        self.cpus[cpu.0]
            .bandwidth
            .claim(owner, reservation.share, origin, now);
        self.requeue(owner);
        self.grant_bandwidth(cpu, now);
    }

    pub(super) fn grant_bandwidth(&mut self, cpu: CpuId, now: Instant) {
        self.cpus[cpu.0].bandwidth.fill(now);
        while let Some(owner) = self.cpus[cpu.0].bandwidth.next_changed() {
            self.requeue(owner);
        }
    }

    /// Moves a reservation to where its work, grant and period now put it.
    pub(super) fn requeue(&mut self, owner: ProcessId) {
        let process = &mut self.processes[owner];
        let cpu = &mut self.cpus[process.cpu.0];
        let reservation = process.reservation();
        let position = (!reservation.users.is_empty()).then(|| QueuePosition {
            granted: cpu.bandwidth.is_granted(owner),
            span: reservation.period.span(),
        });
        if position != reservation.position {
            cpu.dequeue(owner, reservation);
            if let Some(position) = position {
                cpu.queue(position).insert(owner, position.span);
            }
            reservation.position = position;
        }
    }
}
