//! Loading specifications (§3, Figure 3): `exec`, inheritance and the fork window.

use redline_abi::report::Reason;
use redline_abi::spec::{Class, Spec};
use redline_abi::time::Instant;

use super::task::{Origin, Status};
use super::{ProcessId, Scheduler, Stop};
use crate::constants::{EXEC_WINDOW, FORK_WINDOW};

impl Scheduler {
    /// `process` calls `exec`. If it is in its fork window, that must not close before the table
    /// has been consulted, or the program might wait for its spec behind every spinner.
    pub fn begin_exec(&mut self, process: ProcessId) {
        if let Status::Forked { left, extended, .. } = &mut self.processes[process].status
            && !core::mem::replace(extended, true)
        {
            *left = EXEC_WINDOW;
        }
    }

    /// `process` executes a program, for which the table has the line `spec`.
    pub fn exec(&mut self, process: ProcessId, spec: Option<Spec>, now: Instant) {
        self.sample_load(self.processes[process].cpu, now);
        let held = self.processes[process].spec;
        let was_interactive = self.class(process) == Class::Interactive;
        match spec {
            None if held.is_some_and(|held| held.inherit) => self.close_fork_window(process, now),
            Some(_) if spec == held && was_interactive => self.confirm_spec(process, now),
            _ => {
                self.give_up_spec(process, now);
                self.processes[process].spec = spec;
                self.processes[process].origin = Origin::Named;
                if self.wanted_reservation(process).is_some() {
                    self.submit(process, now);
                } else if was_interactive {
                    let load = self.cpu_of(process).control.load();
                    self.announce(process, Reason::NoSpec, load, now);
                }
            }
        }
    }

    /// The table names the spec that `process` already runs under. It keeps its period and
    /// budget, so that a loop of `exec` gains nothing.
    fn confirm_spec(&mut self, process: ProcessId, now: Instant) {
        if self.processes[process].origin == Origin::Named {
            return;
        }
        for holder in self.processes[process]
            .proxies
            .clone()
            .into_iter()
            .chain([process])
        {
            self.processes[holder].origin = Origin::Named;
            self.cpu_of(holder).bandwidth.release(holder);
            if !self.processes[holder].reservation().users.is_empty() {
                self.claim_bandwidth(holder, now);
            }
        }
        let load = self.cpu_of(process).control.load();
        self.announce(process, Reason::Admitted, load, now);
    }

    /// Passes on an inheritable spec. If the parent runs on a reservation, the child first gets a
    /// window on that one in which to reach `exec`.
    pub(super) fn inherit(&mut self, parent: ProcessId, child: ProcessId, now: Instant) {
        self.sample_load(self.processes[child].cpu, now);
        self.processes[child].spec = self.processes[parent].spec.filter(|spec| spec.inherit);
        match self.reservation_owner(parent) {
            Some(sponsor) => {
                self.processes[sponsor]
                    .reservation()
                    .sponsored
                    .insert(child);
                self.processes[child].status = Status::Forked {
                    sponsor,
                    left: FORK_WINDOW,
                    extended: false,
                };
            }
            None => self.submit(child, now),
        }
    }

    /// Ends the fork window, if `process` is in it, and submits what it inherited to admission.
    pub(super) fn close_fork_window(&mut self, process: ProcessId, now: Instant) {
        if let Status::Forked { .. } = self.processes[process].status {
            self.give_up_spec(process, now);
            self.submit(process, now);
        }
    }

    /// Makes `process` plain best-effort, of its own accord.
    pub(super) fn give_up_spec(&mut self, process: ProcessId, now: Instant) {
        match self.processes[process].status {
            Status::BestEffort => {}
            Status::Forked { sponsor, .. } => {
                self.stop_using(process, Stop::Slept, now);
                self.processes[sponsor]
                    .reservation()
                    .sponsored
                    .remove(&process);
            }
            Status::Admitted(_) => self.retire(process, now),
            Status::Waiting { ticket } => self.stop_waiting(process, ticket),
        }
        self.processes[process].status = Status::BestEffort;
        self.update_loans(process, now);
    }

    /// The spec of `process`, if that asks for a reservation and reservations are on.
    pub(super) fn wanted_reservation(&self, process: ProcessId) -> Option<Spec> {
        self.processes[process].spec.filter(|spec| {
            self.reservations && spec.class == Class::Interactive && spec.budget.0 > 0
        })
    }
}
