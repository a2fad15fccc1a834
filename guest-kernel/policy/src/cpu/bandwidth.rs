//! Bandwidth grants: which reservations come first when more have work than fit.
//!
//! Admission goes by measured load, so sleepers whose C/T add up to many CPUs can all be admitted,
//! and can all wake together. Revocation takes seconds to answer, and plain EDF would make every
//! reservation late until then. So a reservation needs a grant of its C/T to be served first, and
//! the grants add up to one CPU. While everything fits, everything is granted and this changes
//! nothing.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use redline_abi::time::Instant;

use super::task::Origin;
use super::{ProcessId, Share};
use crate::constants::BANDWIDTH_CAPACITY;

#[derive(Clone, Copy)]
struct Claim {
    share: Share,
    origin: Origin,
    /// Lower for older claims.
    ticket: u64,
    granted: bool,
    /// Set while it has no work: from when its grant may go to another.
    lease_end: Option<Instant>,
}

#[derive(Default)]
pub struct Bandwidth {
    claims: BTreeMap<ProcessId, Claim>,
    /// Claims with work and no grant, the best first.
    waiting: BTreeSet<(Origin, u64, ProcessId)>,
    /// Granted claims with no work, by the end of their lease.
    idle: BTreeSet<(Instant, ProcessId)>,
    /// Granted claims of inherited reservations, by ticket.
    inherited: BTreeSet<(u64, ProcessId)>,
    allocated: Share,
    allocated_to_inherited: Share,
    next_ticket: u64,
    changed: Vec<ProcessId>,
}

impl Bandwidth {
    pub fn is_granted(&self, process: ProcessId) -> bool {
        self.claims.get(&process).is_some_and(|claim| claim.granted)
    }

    /// A process that has gained or lost a grant since it was last returned.
    pub fn next_changed(&mut self) -> Option<ProcessId> {
        self.changed.pop()
    }

    /// The reservation of `process` has work.
    pub fn claim(&mut self, process: ProcessId, share: Share, origin: Origin, now: Instant) {
        if let Some(claim) = self.claims.get_mut(&process) {
            if let Some(lease_end) = claim.lease_end.take() {
                self.idle.remove(&(lease_end, process));
            }
            return;
        }
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        self.claims.insert(
            process,
            Claim {
                share,
                origin,
                ticket,
                granted: false,
                lease_end: None,
            },
        );
        self.waiting.insert((origin, ticket, process));
        self.try_to_grant(process, now);
    }

    /// It has no more work. If it has a grant, that is safe until `lease_end`.
    pub fn set_idle(&mut self, process: ProcessId, lease_end: Instant) {
        match self.claims.get_mut(&process) {
            Some(claim) if claim.granted => {
                claim.lease_end = Some(lease_end);
                self.idle.insert((lease_end, process));
            }
            _ => self.release(process),
        }
    }

    /// Gives up a grant or a position in the waiting list.
    pub fn release(&mut self, process: ProcessId) {
        let Some(claim) = self.claims.remove(&process) else {
            return;
        };
        if !claim.granted {
            self.waiting.remove(&(claim.origin, claim.ticket, process));
            return;
        }
        self.allocated -= claim.share;
        if self.inherited.remove(&(claim.ticket, process)) {
            self.allocated_to_inherited -= claim.share;
        }
        if let Some(lease_end) = claim.lease_end {
            self.idle.remove(&(lease_end, process));
        }
    }

    /// Grants as many from the head of the waiting list as fit.
    pub fn fill(&mut self, now: Instant) {
        while let Some(&(_, _, process)) = self.waiting.first()
            && self.try_to_grant(process, now)
        {}
    }

    fn try_to_grant(&mut self, process: ProcessId, now: Instant) -> bool {
        let claim = self.claims[&process];
        if !self.make_room(claim, now) {
            return false;
        }
        self.waiting.remove(&(claim.origin, claim.ticket, process));
        self.claims.insert(
            process,
            Claim {
                granted: true,
                ..claim
            },
        );
        self.allocated += claim.share;
        if claim.origin == Origin::Inherited {
            self.inherited.insert((claim.ticket, process));
            self.allocated_to_inherited += claim.share;
        }
        self.changed.push(process);
        true
    }

    /// Frees grants whose lease is over and then, for a named program, the newest inherited ones.
    fn make_room(&mut self, claim: Claim, now: Instant) -> bool {
        let fits = |allocated: Share| allocated + claim.share <= BANDWIDTH_CAPACITY;
        while !fits(self.allocated)
            && let Some(&(lease_end, holder)) = self.idle.first()
            && lease_end <= now
        {
            self.release(holder);
        }
        if claim.origin == Origin::Named && fits(self.allocated - self.allocated_to_inherited) {
            while !fits(self.allocated)
                && let Some(&(_, newest)) = self.inherited.last()
            {
                self.withdraw_grant(newest);
            }
        }
        fits(self.allocated)
    }

    fn withdraw_grant(&mut self, process: ProcessId) {
        let claim = self.claims[&process];
        self.release(process);
        if claim.lease_end.is_none() {
            self.claims.insert(
                process,
                Claim {
                    granted: false,
                    ..claim
                },
            );
            self.waiting.insert((claim.origin, claim.ticket, process));
            self.changed.push(process);
        }
    }
}
