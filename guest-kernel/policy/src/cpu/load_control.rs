//! Admission, revocation and reactivation (§6.1).

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet, BinaryHeap};
use alloc::vec::Vec;

use redline_abi::report::{ClassChange, Reason};
use redline_abi::spec::{Class, Spec};
use redline_abi::time::{Instant, Nanos};

use super::dispatch::Payer;
use super::load_tracking::Load;
use super::reservation::Reservation;
use super::task::{Origin, Status};
use super::{CpuId, ProcessId, Scheduler, Share, ThreadId};
use crate::constants::{
    R_HI, R_LO, R_MAX, SAMPLE_INTERVAL, SERVICE_BUDGET, SERVICE_PERIOD, WINDOW_SAMPLES,
};

const WINDOW: u64 = WINDOW_SAMPLES as u64;

/// One CPU's load, and the processes that a change in it can affect.
pub(super) struct LoadControl {
    /// The sum over the reservations that exist.
    live: Load,
    /// What reservations used before they were given up. It counts against admission, or a stream
    /// of short-lived processes would go unseen. It is no reason to revoke those that remain.
    departed: Load,
    next_sample: Instant,
    /// A sample has been taken and not yet acted on.
    has_news: bool,
    /// Revocable reservations that may have a load. Those found to have none are dropped.
    suspects: BTreeSet<ProcessId>,
    /// The line for reactivation, by origin and ticket.
    waiting: BTreeMap<(Origin, u64), ProcessId>,
    next_ticket: u64,
    /// The first sample at which a process may be reactivated.
    calm_from: u64,
}

impl LoadControl {
    pub fn new(now: Instant) -> Self {
        Self {
            live: Load::default(),
            departed: Load::default(),
            next_sample: now + SAMPLE_INTERVAL,
            has_news: false,
            suspects: BTreeSet::new(),
            waiting: BTreeMap::new(),
            next_ticket: 0,
            calm_from: 0,
        }
    }

    pub fn next_sample(&self) -> Instant {
        self.next_sample
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// max(R_load, S_load), which admission goes by.
    pub fn load(&self) -> Share {
        self.load_with(&self.live)
    }

    pub fn r_load(&self) -> Share {
        self.live.r_load()
    }

    fn load_with(&self, live: &Load) -> Share {
        (live.r_load() + self.departed.r_load()).max(live.s_load())
    }

    /// The admission test.
    fn admits(&self, live: &Load, share: Share) -> bool {
        self.load_with(live) + share < R_HI
    }

    /// Notes that `reservation` held the CPU for `held`.
    pub fn record(&mut self, reservation: &mut Reservation, held: Nanos) {
        reservation.load.advance_to(self.live.sample());
        reservation.load.record(held);
        self.live.record(held);
    }

    /// Notes that `reservation` is new or has work again.
    pub fn watch(&mut self, owner: ProcessId, reservation: &Reservation) {
        if reservation.revocable {
            self.suspects.insert(owner);
        }
    }
}

/// A revocable reservation. The greatest is revoked first, so the order of the fields matters.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Victim {
    /// It wants more than it gets: it exhausted its budget in the window, or waits for a grant.
    greedy: bool,
    origin: Origin,
    exhausted: bool,
    /// Its R_load, and `unmet`.
    demand: Share,
    /// What it would add to R_load if it had a grant.
    unmet: Share,
    process: ProcessId,
}

impl Scheduler {
    /// Takes the samples that are due, and leaves it to [`sample_load`](Self::sample_load) to act.
    pub(super) fn advance_load(&mut self, cpu: CpuId, now: Instant) {
        let control = &mut self.cpus[cpu.0].control;
        if now < control.next_sample {
            return;
        }
        let due = 1 + (now - control.next_sample).0 / SAMPLE_INTERVAL.0;
        let sample = control.live.sample() + due;
        control.next_sample = control.next_sample + Nanos(due * SAMPLE_INTERVAL.0);
        control.live.advance_to(sample);
        control.departed.advance_to(sample);
        control.has_news = true;
    }

    /// Takes the samples that are due, and acts on the load.
    pub(super) fn sample_load(&mut self, cpu: CpuId, now: Instant) {
        self.advance_load(cpu, now);
        let control = &mut self.cpus[cpu.0].control;
        if !core::mem::take(&mut control.has_news) {
            return;
        }
        let (sample, r_load) = (control.live.sample(), control.live.r_load());
        if r_load > R_MAX {
            control.calm_from = sample + WINDOW;
            self.shed_load(cpu, now);
        } else if r_load < R_LO && sample >= control.calm_from && self.reactivate_one(cpu, now) {
            self.cpus[cpu.0].control.calm_from = sample + WINDOW;
        }
        self.grant_bandwidth(cpu, now);
    }

    /// Admission: gives a best-effort process the reservation that its spec asks for, if it fits.
    pub(super) fn submit(&mut self, process: ProcessId, now: Instant) {
        let Some(spec) = self.wanted_reservation(process) else {
            return;
        };
        self.place(process, now);
        let (cpu, origin) = (self.processes[process].cpu, self.processes[process].origin);
        let share = Share::reserved_by(&spec);
        let cpus = self.wanted_cpus(process, &spec, now);
        for &cpu in cpus.iter().flatten().filter(|_| origin == Origin::Named) {
            self.displace_inherited(cpu, share, now);
        }
        if let Some(cpus) = cpus.as_ref().filter(|cpus| self.have_room(cpus, share)) {
            let reason = match origin {
                Origin::Named => Reason::Admitted,
                Origin::Inherited => Reason::Inherited,
            };
            self.admit(process, &spec, cpus, reason, now);
        } else {
            self.announce(
                process,
                Reason::Refused,
                self.cpus[cpu.0].control.load(),
                now,
            );
            if share < R_HI && usize::from(spec.cpus) <= self.cpus.len() {
                self.start_waiting(process);
            }
        }
    }

    /// Makes an interactive process for the kernel's own tasks. It needs no admission, and counts
    /// as load only by what it uses. Its thread starts blocked.
    pub fn spawn_service(&mut self, now: Instant) -> (ProcessId, ThreadId) {
        let (process, thread) = self.spawn(now);
        self.processes[process].origin = Origin::Named;
        self.processes[process].spec = Some(Spec {
            class: Class::Interactive,
            budget: SERVICE_BUDGET,
            period: SERVICE_PERIOD,
            inherit: false,
            revocable: false,
            protection: None,
            io_priority: None,
            cpus: 1,
        });
        if let Some(spec) = self.wanted_reservation(process) {
            let sample = self.cpu_of(process).control.live.sample();
            let mut reservation = Reservation::new(&spec, sample, now);
            reservation.load = Load::projected(Share::ZERO, sample);
            self.processes[process].status = Status::Admitted(Box::new(reservation));
        }
        (process, thread)
    }

    /// The admission test, on each of `cpus`.
    fn have_room(&self, cpus: &[CpuId], share: Share) -> bool {
        let mut controls = cpus.iter().map(|cpu| &self.cpus[cpu.0].control);
        controls.all(|control| control.admits(&control.live, share))
    }

    /// The first of `cpus` is the process's own.
    fn admit(
        &mut self,
        process: ProcessId,
        spec: &Spec,
        cpus: &[CpuId],
        reason: Reason,
        now: Instant,
    ) {
        let load = self.cpu_of(process).control.load();
        for &cpu in cpus {
            let holder = if cpu == cpus[0] {
                process
            } else {
                self.add_proxy(process, cpu)
            };
            let control = &mut self.cpus[cpu.0].control;
            let reservation = Reservation::new(spec, control.live.sample(), now);
            control.live.include(&reservation.load);
            control.watch(holder, &reservation);
            self.processes[holder].status = Status::Admitted(Box::new(reservation));
            self.kick(cpu);
        }
        self.start_using(process, now);
        self.update_loans(process, now);
        self.announce(process, reason, load, now);
    }

    /// Revokes inherited reservations, if that is what it takes to admit `share`. Otherwise the
    /// children of one program could keep every other program in the table out.
    fn displace_inherited(&mut self, cpu: CpuId, share: Share, now: Instant) {
        let control = &self.cpus[cpu.0].control;
        let (mut live, load) = (control.live, control.load());
        if control.admits(&live, share) {
            return;
        }
        let mut candidates: BinaryHeap<_> = (self.victims(cpu).into_iter())
            .filter(|victim| victim.origin == Origin::Inherited)
            .map(|victim| {
                let load = self.processes[victim.process].reservation().load;
                (
                    victim.exhausted,
                    load.r_load().max(load.s_load()),
                    victim.process,
                )
            })
            .collect();
        let mut displaced = Vec::new();
        while !self.cpus[cpu.0].control.admits(&live, share) {
            let Some((_, _, candidate)) = candidates.pop() else {
                return;
            };
            live.exclude(&self.processes[candidate].reservation().load);
            displaced.push(candidate);
        }
        let orphans: Vec<_> = (displaced.into_iter())
            .flat_map(|candidate| self.revoke(candidate, Reason::Displaced, load, now))
            .collect();
        // Admitting these now would take the room that was just made.
        for orphan in orphans {
            if self.wanted_reservation(orphan).is_some() {
                self.announce(orphan, Reason::Refused, load, now);
                self.start_waiting(orphan);
            }
        }
    }

    /// Revocation: brings the demand for reserved time below R_hi.
    fn shed_load(&mut self, cpu: CpuId, now: Instant) {
        let r_load = self.cpus[cpu.0].control.live.r_load();
        let mut victims = BinaryHeap::from(self.victims(cpu));
        let mut demand = r_load + victims.iter().map(|victim| victim.unmet).sum();
        let irrevocable = demand - victims.iter().map(|victim| victim.demand).sum();
        let mut orphans = Vec::new();
        while demand >= R_HI
            && let Some(victim) = victims.pop()
        {
            let reason = match victim {
                Victim {
                    exhausted: true, ..
                } => Reason::RevokedExhausted,
                Victim { greedy: true, .. } => Reason::RevokedUnseated,
                // Those that keep to their specs are spared if revoking them all would not do.
                _ if irrevocable >= R_HI => break,
                _ => Reason::RevokedLargest,
            };
            demand -= victim.demand;
            orphans.extend(self.revoke(victim.process, reason, r_load, now));
        }
        orphans
            .into_iter()
            .for_each(|orphan| self.submit(orphan, now));
    }

    /// The revocable reservations that have a load or want one, with their loads up to date.
    fn victims(&mut self, cpu: CpuId) -> Vec<Victim> {
        let control = &mut self.cpus[cpu.0].control;
        let sample = control.live.sample();
        let mut victims = Vec::new();
        control.suspects.retain(|&process| {
            let origin = self.processes[process].origin;
            let reservation = self.processes[process].reservation();
            reservation.load.advance_to(sample);
            if reservation.load.is_nothing() && reservation.position.is_none() {
                return false;
            }
            let used = reservation.load.r_load();
            let ungranted = reservation
                .position
                .is_some_and(|position| !position.granted);
            let unmet = if ungranted {
                reservation.share - used
            } else {
                Share::ZERO
            };
            let exhausted = reservation
                .exhausted_in
                .is_some_and(|then| then + WINDOW >= sample);
            let (greedy, demand) = (exhausted || ungranted, used + unmet);
            victims.push(Victim {
                greedy,
                origin,
                exhausted,
                demand,
                unmet,
                process,
            });
            true
        });
        victims
    }

    /// Returns the children whose fork window this ends.
    fn revoke(
        &mut self,
        holder: ProcessId,
        reason: Reason,
        load: Share,
        now: Instant,
    ) -> BTreeSet<ProcessId> {
        let process = self.principal(holder);
        self.dissolve_proxies(process, now);
        let reservation = self.dissolve(process, now);
        self.start_waiting(process);
        self.announce(process, reason, load, now);
        reservation.sponsored
    }

    /// Makes an interactive process best-effort because memory is short (§4).
    pub fn demote(&mut self, process: ProcessId, now: Instant) {
        self.sample_load(self.processes[process].cpu, now);
        let load = self.cpu_of(process).control.load();
        match self.processes[process].status {
            Status::Admitted(_) => {
                let orphans = self.revoke(process, Reason::Demoted, load, now);
                orphans
                    .into_iter()
                    .for_each(|orphan| self.submit(orphan, now));
            }
            // It is in its fork window, or there are no reservations.
            _ => {
                self.give_up_spec(process, now);
                self.processes[process].spec = None;
                self.announce(process, Reason::Demoted, load, now);
            }
        }
    }

    /// Ends a reservation that its owner has no more use for.
    pub(super) fn retire(&mut self, process: ProcessId, now: Instant) {
        for (cpu, load) in self.dissolve_proxies(process, now) {
            self.cpus[cpu.0].control.departed.include(&load);
        }
        let reservation = self.dissolve(process, now);
        self.cpu_of(process)
            .control
            .departed
            .include(&reservation.load);
        reservation
            .sponsored
            .into_iter()
            .for_each(|orphan| self.submit(orphan, now));
    }

    /// Ends the reservations of `owner` on further CPUs, and returns what each had used.
    fn dissolve_proxies(&mut self, owner: ProcessId, now: Instant) -> Vec<(CpuId, Load)> {
        let proxies = core::mem::take(&mut self.processes[owner].proxies);
        let end = |proxy| {
            let load = self.dissolve(proxy, now).load;
            let (cpu, periods) = (
                self.processes[proxy].cpu,
                self.processes[proxy].account.past_periods,
            );
            self.processes[owner].account.past_periods += periods;
            self.processes.remove(proxy);
            (cpu, load)
        };
        proxies.into_iter().map(end).collect()
    }

    /// Takes a reservation out of every queue and sum. All that ran on it become best-effort.
    fn dissolve(&mut self, owner: ProcessId, now: Instant) -> Box<Reservation> {
        self.review(owner, now);
        let process = &mut self.processes[owner];
        let Status::Admitted(mut reservation) =
            core::mem::replace(&mut process.status, Status::BestEffort)
        else {
            unreachable!("only admitted processes lose a reservation")
        };
        process.account.past_periods += reservation.period.stats(now);
        let cpu_id = process.cpu;
        let cpu = &mut self.cpus[cpu_id.0];
        cpu.dequeue(owner, &mut reservation);
        cpu.bandwidth.release(owner);
        cpu.control.suspects.remove(&owner);
        reservation.load.advance_to(cpu.control.live.sample());
        cpu.control.live.exclude(&reservation.load);
        if let Some(run) = &mut cpu.running
            && run.payer == Payer::Reservation(owner)
        {
            run.payer = Payer::Dissolved;
        }
        for &child in &reservation.sponsored {
            self.processes[child].status = Status::BestEffort;
        }
        self.update_loans(owner, now);
        self.kick(cpu_id);
        self.grant_bandwidth(cpu_id, now);
        reservation
    }

    /// Reactivation: tries the first named program in line, then the first inherited one. One
    /// that does not fit goes to the back, so that it does not hold up smaller ones.
    fn reactivate_one(&mut self, cpu: CpuId, now: Instant) -> bool {
        for origin in [Origin::Named, Origin::Inherited] {
            let mut line = self.cpus[cpu.0]
                .control
                .waiting
                .range((origin, 0)..=(origin, u64::MAX));
            let Some((&(_, ticket), &process)) = line.next() else {
                continue;
            };
            self.stop_waiting(process, ticket);
            let spec = self.wanted_reservation(process);
            match spec.and_then(|spec| Some((spec, self.wanted_cpus(process, &spec, now)?))) {
                Some((spec, cpus))
                    if self.have_room(&cpus, Share::reserved_by(&spec))
                        && (self.fits_in_memory)(process) =>
                {
                    self.admit(process, &spec, &cpus, Reason::Reactivated, now);
                    return true;
                }
                _ => self.start_waiting(process),
            }
        }
        false
    }

    pub(super) fn start_waiting(&mut self, id: ProcessId) {
        let process = &mut self.processes[id];
        let control = &mut self.cpus[process.cpu.0].control;
        let ticket = control.next_ticket;
        control.next_ticket += 1;
        control.waiting.insert((process.origin, ticket), id);
        process.status = Status::Waiting { ticket };
    }

    pub(super) fn stop_waiting(&mut self, process: ProcessId, ticket: u64) {
        let origin = self.processes[process].origin;
        self.cpu_of(process)
            .control
            .waiting
            .remove(&(origin, ticket));
    }

    pub(super) fn announce(
        &mut self,
        process: ProcessId,
        reason: Reason,
        load: Share,
        at: Instant,
    ) {
        let change = ClassChange {
            at,
            class: self.class(process),
            reason,
            load_ppm: load.millionths(),
        };
        self.changes.push_back((process, change));
    }
}
