//! Several CPUs (§6.3).
//!
//! A reservation is made on the least loaded CPU and stays there, and fetches the thread that it is
//! to serve. Every other thread goes where there is most room, also one of an interactive process,
//! and takes its process's place in the line for reactivation with it.

use alloc::vec::Vec;

use redline_abi::time::{Instant, Nanos};

use super::task::{Status, Thread, ThreadState};
use super::{CpuId, ProcessId, Scheduler, Share, ThreadId};
use crate::constants::{BALANCE_BATCH, BALANCE_INTERVAL};

impl Scheduler {
    /// The CPUs, as bits, whose last decision may be out of date because of a call made for
    /// another. Each should [`stop`](Self::stop) and [`pick`](Self::pick) again.
    pub fn take_kicks(&mut self) -> u64 {
        core::mem::take(&mut self.kicks)
    }

    /// The CPU that a thread runs on, or last did.
    pub fn cpu(&self, thread: ThreadId) -> CpuId {
        self.threads[thread].cpu
    }

    /// The CPUs that a thread may run on, as bits.
    pub fn affinity(&self, thread: ThreadId) -> u64 {
        self.threads[thread].affinity
    }

    /// Confines a thread to `cpus`, of which some must exist. If it has or waits for a reservation
    /// on none of them, it goes through admission again. That is refused, and the result false, if
    /// other threads share the reservation.
    pub fn set_affinity(&mut self, thread: ThreadId, cpus: u64, now: Instant) -> bool {
        let process = self.threads[thread].process;
        let must_leave = self
            .home(thread)
            .is_some_and(|home| cpus >> home.0 & 1 == 0);
        if must_leave && self.processes[process].thread_count > 1 {
            return false;
        }
        self.threads[thread].affinity = cpus;
        let record = &mut self.processes[process];
        let of_others = if record.thread_count > 1 {
            record.common_affinity
        } else {
            cpus
        };
        (record.affinity, record.common_affinity) = (cpus, cpus & of_others);
        let waits_elsewhere = matches!(self.processes[process].status, Status::Waiting { .. })
            && cpus >> self.processes[process].cpu.0 & 1 == 0;
        if must_leave || waits_elsewhere {
            self.give_up_spec(process, now);
            self.submit(process, now);
        }
        self.update_loans(process, now);
        self.settle(thread, now);
        true
    }

    pub(super) fn kick(&mut self, cpu: CpuId) {
        self.kicks |= 1 << cpu.0;
    }

    pub(super) fn among(&self, cpus: u64) -> impl Iterator<Item = CpuId> + use<> {
        (0..self.cpus.len())
            .filter(move |cpu| cpus >> cpu & 1 != 0)
            .map(CpuId)
    }

    /// The CPU of the reservation that a thread runs on, if it does.
    fn home(&self, thread: ThreadId) -> Option<CpuId> {
        self.reservation_owner(self.threads[thread].process)
            .map(|owner| self.processes[owner].cpu)
    }

    /// Chooses the CPU on which a process that has no reservation asks for one.
    pub(super) fn place(&mut self, process: ProcessId, now: Instant) {
        let present = self.processes[process].cpu;
        let allowed = self.among(self.processes[process].affinity);
        let loads = allowed.map(|cpu| {
            self.sample_load(cpu, now);
            (self.cpus[cpu.0].control.load(), cpu != present, cpu)
        });
        self.processes[process].cpu = loads.min().map_or(present, |(.., cpu)| cpu);
    }

    /// The thread of `user` that the reservation of `owner` is to serve. That is the one whose turn it
    /// is, passing over those that other CPUs have chosen, and above all other reservations.
    fn choose_thread(&self, owner: ProcessId, user: ProcessId) -> Option<ThreadId> {
        let (home, threads) = (self.processes[owner].cpu, &self.processes[user].runnable);
        let Status::Admitted(reservation) = &self.processes[owner].status else {
            return None;
        };
        let elsewhere = |thread: ThreadId| {
            let cpu = self.threads[thread].cpu;
            let other = &self.cpus[cpu.0];
            (cpu != home && other.last_decision.thread == Some(thread)).then_some(other)
        };
        let is_unserved = |&thread: &ThreadId| {
            elsewhere(thread)
                .and_then(|cpu| cpu.running)
                .is_none_or(|run| !run.is_reserved())
        };
        let free = || {
            threads
                .in_turn()
                .filter(|&thread| !self.is_claimed_by_sibling(thread, owner))
        };
        (reservation.serving.filter(|&thread| {
            threads.contains(thread) && !self.is_claimed_by_sibling(thread, owner)
        }))
        .or_else(|| free().find(|&thread| elsewhere(thread).is_none()))
        .or_else(|| free().find(is_unserved))
        .or_else(|| free().next())
        .or(threads.current())
    }

    /// Brings that thread to the reservation's CPU. One that is running comes once it has stopped.
    pub(super) fn fetch_thread(
        &mut self,
        owner: ProcessId,
        user: ProcessId,
        now: Instant,
    ) -> Option<ThreadId> {
        let (thread, home) = (self.choose_thread(owner, user)?, self.processes[owner].cpu);
        self.processes[owner].reservation().serving = Some(thread);
        self.processes[user].runnable.skip_to(thread);
        if self.threads[thread].cpu != home {
            self.threads[thread].fetched_from = Some(self.threads[thread].cpu);
        }
        if self.is_running(thread) {
            self.threads[thread].recalled_to = Some(home);
            self.kick(self.threads[thread].cpu);
            return None;
        }
        if self.threads[thread].cpu != home {
            let kicks = self.kicks;
            self.migrate(thread, home, now);
            self.kicks = kicks;
        }
        Some(thread)
    }

    /// Sends a thread back after its turn on the reservation of `owner`. Otherwise the threads that take
    /// turns would gather on one CPU, and leave the others to their neighbours.
    pub(super) fn send_back(&mut self, thread: ThreadId, owner: ProcessId, now: Instant) {
        let process = self.threads[thread].process;
        let is_alone = process == owner && self.processes[process].runnable.len() == 1;
        if let Some(cpu) = self.threads[thread].fetched_from.take()
            && self.processes[process].runnable.contains(thread)
            && self.threads[thread].affinity >> cpu.0 & 1 != 0
            && !is_alone
        {
            self.migrate(thread, cpu, now);
        }
    }

    /// The CPU that a thread must go to: that of the reservation that has called it, or that it
    /// shares in its fork window.
    fn summons(&self, thread: ThreadId) -> Option<CpuId> {
        let Thread {
            process,
            recalled_to,
            ..
        } = self.threads[thread];
        let is_forked = matches!(self.processes[process].status, Status::Forked { .. });
        recalled_to.or(self.home(thread).filter(|_| is_forked))
    }

    /// The thread that a reservation is about to serve on `cpu`, or is serving.
    fn next_served(&mut self, cpu: CpuId, now: Instant) -> Option<ThreadId> {
        let owner = self.first_reservation(cpu, now)?;
        let user = self.processes[owner].reservation().users.current()?;
        self.choose_thread(owner, user)
    }

    /// How crowded the spare time of a CPU is, with so many more threads.
    fn crowding(&self, cpu: CpuId, more: usize) -> u64 {
        let cpu = &self.cpus[cpu.0];
        let spare = (Share::percent(100) - cpu.control.r_load()).max(Share::percent(5));
        (cpu.fair.len() + more) as u64 * (1 << 40) / u64::from(spare.millionths())
    }

    fn roomiest(&self, cpus: u64, preferred: CpuId) -> CpuId {
        self.among(cpus)
            .min_by_key(|&cpu| (self.crowding(cpu, 1), cpu != preferred))
            .unwrap_or(preferred)
    }

    /// Where a blocked thread is to run when it wakes. The first of a process goes to its reservation.
    pub(super) fn choose_cpu(&self, thread: ThreadId) -> CpuId {
        let (last, affinity) = (self.threads[thread].cpu, self.threads[thread].affinity);
        let is_free = affinity >> last.0 & 1 != 0 && self.cpus[last.0].fair.len() == 0;
        let is_first = self.processes[self.threads[thread].process]
            .runnable
            .is_empty();
        let wanted = self
            .summons(thread)
            .or(self.home(thread).filter(|_| is_first));
        wanted.unwrap_or_else(|| {
            if is_free {
                last
            } else {
                self.roomiest(affinity, last)
            }
        })
    }

    fn is_running(&self, thread: ThreadId) -> bool {
        self.cpus[self.threads[thread].cpu.0]
            .running
            .is_some_and(|run| run.thread == thread)
    }

    fn is_misplaced(&self, thread: ThreadId) -> bool {
        let (cpu, affinity) = (self.threads[thread].cpu, self.threads[thread].affinity);
        let is_allowed = affinity >> cpu.0 & 1 != 0 || self.home(thread) == Some(cpu);
        self.summons(thread).map_or(!is_allowed, |home| home != cpu)
    }

    /// The choice of the fair class. A reservation that has ended may have left threads here
    /// against their affinity, and those move on.
    pub(super) fn select_fair(
        &mut self,
        cpu: CpuId,
        now: Instant,
    ) -> Option<(ThreadId, Option<Nanos>)> {
        loop {
            let (thread, allowance) = self.cpus[cpu.0].fair.select()?;
            if !self.is_misplaced(thread) {
                return Some((thread, allowance));
            }
            self.migrate(thread, self.choose_cpu(thread), now);
        }
    }

    /// Moves a runnable thread off a CPU where it must not be. One that is running moves when it
    /// stops.
    pub(super) fn settle(&mut self, thread: ThreadId, now: Instant) {
        let cpu = self.threads[thread].cpu;
        // A reservation that is about to serve it here would only fetch it back.
        let misplaced = self.is_misplaced(thread)
            && (self.summons(thread).is_some() || self.next_served(cpu, now) != Some(thread));
        match self.threads[thread].state {
            ThreadState::Runnable { .. } if misplaced && self.is_running(thread) => self.kick(cpu),
            ThreadState::Runnable { .. } if misplaced => {
                self.migrate(thread, self.choose_cpu(thread), now)
            }
            _ => {}
        }
    }

    fn migrate(&mut self, thread: ThreadId, to: CpuId, now: Instant) {
        let from = self.threads[thread].cpu;
        self.cpus[from.0]
            .fair
            .remove(thread, self.threads[thread].fair);
        self.enqueue(thread, to, now);
    }

    /// Puts a thread that is in no fair queue into that of `to`.
    pub(super) fn enqueue(&mut self, thread: ThreadId, to: CpuId, now: Instant) {
        let (from, process) = (self.threads[thread].cpu, self.threads[thread].process);
        self.update_virtual_time(to, now);
        if from != to {
            self.threads[thread].cpu = to;
            self.threads[thread].fair = self.cpus[to.0]
                .fair
                .adopt(self.threads[thread].fair, &self.cpus[from.0].fair);
            match self.processes[process].status {
                Status::BestEffort => self.processes[process].cpu = to,
                Status::Waiting { ticket } => {
                    self.stop_waiting(process, ticket);
                    self.processes[process].cpu = to;
                    self.start_waiting(process);
                }
                Status::Admitted(_) | Status::Forked { .. } => {}
            }
        }
        self.cpus[to.0]
            .fair
            .insert(thread, &mut self.threads[thread].fair);
        // Best-effort work is no news to a CPU that runs a reservation.
        if self.cpus[to.0].running.is_none_or(|run| !run.is_reserved()) {
            self.kick(to);
        }
        self.home(thread)
            .into_iter()
            .for_each(|home| self.kick(home));
    }

    /// Evens out the threads of `cpu`, which is about to pick, and the others. It takes some if it
    /// has none, and now and then, or at once if another CPU is idle, gives some away.
    pub(super) fn balance(&mut self, cpu: CpuId, now: Instant) {
        let others = !(1 << cpu.0);
        let Some(roomiest) = self
            .among(others)
            .min_by_key(|&other| self.crowding(other, 1))
        else {
            return;
        };
        if self.cpus[cpu.0].fair.len() == 0 {
            for other in self.among(others) {
                self.shift(other, cpu, now);
            }
        } else if now >= self.cpus[cpu.0].next_balance || self.cpus[roomiest.0].fair.len() == 0 {
            self.cpus[cpu.0].next_balance = now + BALANCE_INTERVAL;
            self.shift(cpu, roomiest, now);
        }
    }

    fn shift(&mut self, from: CpuId, to: CpuId, now: Instant) {
        let is_worthwhile = |this: &Self| {
            this.cpus[from.0].fair.len() > 1 && this.crowding(to, 1) < this.crowding(from, 0)
        };
        if is_worthwhile(self) {
            let candidates: Vec<_> = self.cpus[from.0]
                .fair
                .members()
                .take(BALANCE_BATCH)
                .collect();
            let served = self.next_served(from, now);
            for thread in candidates {
                let is_free = served != Some(thread)
                    && self.summons(thread).is_none()
                    && self.threads[thread].affinity >> to.0 & 1 != 0;
                if is_free && !self.is_running(thread) && is_worthwhile(self) {
                    self.migrate(thread, to, now);
                }
            }
        }
    }
}
