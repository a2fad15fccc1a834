//! Seats: which reservations come first when more have work than fit.
//!
//! Admission goes by measured load, so sleepers whose C/T add up to many CPUs can all be admitted,
//! and can all wake together. Revocation takes seconds to answer, and plain EDF would make every
//! reservation late until then. So a reservation needs a seat to be served first, and the seats
//! add up to one CPU. While everything fits, everything is seated and this changes nothing.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use redline_abi::time::Instant;

use super::task::Origin;
use super::{ProcessId, Share};
use crate::constants::SEAT_CAPACITY;

#[derive(Clone, Copy)]
struct Claim {
    share: Share,
    origin: Origin,
    /// Lower for older claims.
    ticket: u64,
    seated: bool,
    /// Set while it has no work: from when its seat may go to another.
    lease_end: Option<Instant>,
}

#[derive(Default)]
pub struct Seats {
    claims: BTreeMap<ProcessId, Claim>,
    /// Claims with work and no seat, the best first.
    line: BTreeSet<(Origin, u64, ProcessId)>,
    /// Seated claims with no work, by the end of their lease.
    idle: BTreeSet<(Instant, ProcessId)>,
    /// Seated claims of inherited reservations, by ticket.
    heirs: BTreeSet<(u64, ProcessId)>,
    taken: Share,
    taken_by_heirs: Share,
    next_ticket: u64,
    moved: Vec<ProcessId>,
}

impl Seats {
    pub fn is_seated(&self, process: ProcessId) -> bool {
        self.claims.get(&process).is_some_and(|claim| claim.seated)
    }

    /// A process that has gained or lost a seat since it was last returned.
    pub fn next_moved(&mut self) -> Option<ProcessId> {
        self.moved.pop()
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
                seated: false,
                lease_end: None,
            },
        );
        self.line.insert((origin, ticket, process));
        self.try_to_seat(process, now);
    }

    /// It has no more work. If it has a seat, that is safe until `lease_end`.
    pub fn rest(&mut self, process: ProcessId, lease_end: Instant) {
        match self.claims.get_mut(&process) {
            Some(claim) if claim.seated => {
                claim.lease_end = Some(lease_end);
                self.idle.insert((lease_end, process));
            }
            _ => self.leave(process),
        }
    }

    /// Gives up a seat or a place in the line.
    pub fn leave(&mut self, process: ProcessId) {
        let Some(claim) = self.claims.remove(&process) else {
            return;
        };
        if !claim.seated {
            self.line.remove(&(claim.origin, claim.ticket, process));
            return;
        }
        self.taken -= claim.share;
        if self.heirs.remove(&(claim.ticket, process)) {
            self.taken_by_heirs -= claim.share;
        }
        if let Some(lease_end) = claim.lease_end {
            self.idle.remove(&(lease_end, process));
        }
    }

    /// Seats as many from the head of the line as fit.
    pub fn fill(&mut self, now: Instant) {
        while let Some(&(_, _, process)) = self.line.first()
            && self.try_to_seat(process, now)
        {}
    }

    fn try_to_seat(&mut self, process: ProcessId, now: Instant) -> bool {
        let claim = self.claims[&process];
        if !self.make_room(claim, now) {
            return false;
        }
        self.line.remove(&(claim.origin, claim.ticket, process));
        self.claims.insert(
            process,
            Claim {
                seated: true,
                ..claim
            },
        );
        self.taken += claim.share;
        if claim.origin == Origin::Inherited {
            self.heirs.insert((claim.ticket, process));
            self.taken_by_heirs += claim.share;
        }
        self.moved.push(process);
        true
    }

    /// Frees seats whose lease is over and then, for a named program, those of the newest heirs.
    fn make_room(&mut self, claim: Claim, now: Instant) -> bool {
        let fits = |taken: Share| taken + claim.share <= SEAT_CAPACITY;
        while !fits(self.taken)
            && let Some(&(lease_end, holder)) = self.idle.first()
            && lease_end <= now
        {
            self.leave(holder);
        }
        if claim.origin == Origin::Named && fits(self.taken - self.taken_by_heirs) {
            while !fits(self.taken)
                && let Some(&(_, heir)) = self.heirs.last()
            {
                self.unseat(heir);
            }
        }
        fits(self.taken)
    }

    fn unseat(&mut self, process: ProcessId) {
        let claim = self.claims[&process];
        self.leave(process);
        if claim.lease_end.is_none() {
            self.claims.insert(
                process,
                Claim {
                    seated: false,
                    ..claim
                },
            );
            self.line.insert((claim.origin, claim.ticket, process));
            self.moved.push(process);
        }
    }
}
