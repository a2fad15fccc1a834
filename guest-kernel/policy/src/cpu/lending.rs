//! Lending a reservation to the processes that its holder is waiting for.
//!
//! While a process has nothing of its own to run, its reservation serves its helpers, and theirs,
//! out of the same budget. How long that goes on depends on whether the holder may need the budget:
//!
//! - A process whose only thread is blocked on a helper can do nothing else, and lends until it wakes.
//! - Any other may be woken for other work. It lends what is left of the period in which it asked.

use alloc::vec::Vec;
use core::mem;

use redline_abi::time::Instant;

use super::task::Status;
use super::{ProcessId, Scheduler, Stop, ThreadId};
use crate::constants::{LENT_URGENCY, MOST_BORROWERS, MOST_HELPERS, MOST_LENDERS};

/// A process that another may wait for. Unlike a [`ProcessId`], it may be kept after that has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Helper {
    process: ProcessId,
    serial: u64,
}

/// What a sleeping thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// Only this process can end the wait.
    For(Helper),
    /// Any of several files, on which the requests of its process may be answered.
    Poll,
}

struct Sleeper {
    thread: ThreadId,
    wait: Wait,
    since: Instant,
}

/// A helper that has been sent requests.
struct Contact {
    helper: Helper,
    /// When it was sent one that it has not answered.
    asked: Option<Instant>,
    /// One that never answers is a sink, such as a log, and gets no more than its first loan.
    has_answered: bool,
}

/// A process's part in loans.
#[derive(Default)]
pub(super) struct Lending {
    /// Tells it from the other processes that have had its id. It is 0 once it has gone.
    pub serial: u64,
    /// The last of its threads to block had to wait, as for the disk.
    pub is_stalled: bool,
    sleepers: Vec<Sleeper>,
    contacts: Vec<Contact>,
    /// The holders of reservations that wait for it.
    pub lenders: Vec<ProcessId>,
    /// If it holds a reservation: whom it waits for, the nearest first, and since when.
    borrowers: Vec<ProcessId>,
    since: Instant,
}

/// Adds an item, in place of the oldest if there are enough.
fn push_bounded<T>(items: &mut Vec<T>, item: T) {
    if items.len() == MOST_HELPERS {
        items.remove(0);
    }
    items.push(item);
}

impl Scheduler {
    /// How others refer to `process` when they wait for it.
    pub fn as_helper(&self, process: ProcessId) -> Helper {
        let serial = self.processes[process].lending.serial;
        Helper { process, serial }
    }

    /// Whether that process still exists.
    pub fn exists(&self, helper: Helper) -> bool {
        let process = self.processes.get(helper.process);
        process.is_some_and(|it| it.lending.serial == helper.serial)
    }

    /// Says what `thread` will be waiting for once it has stopped, until it is woken.
    pub fn will_wait(&mut self, thread: ThreadId, wait: Wait, since: Instant) {
        let sleepers = &mut self.processes[self.threads[thread].process]
            .lending
            .sleepers;
        push_bounded(
            sleepers,
            Sleeper {
                thread,
                wait,
                since,
            },
        );
    }

    /// `process` has sent `helper` a request.
    pub fn note_request(&mut self, process: ProcessId, helper: Helper, now: Instant) {
        let contacts = &mut self.processes[process].lending.contacts;
        match contacts.iter_mut().find(|it| it.helper == helper) {
            Some(contact) if contact.has_answered => contact.asked = Some(now),
            Some(_) => {}
            None => push_bounded(
                contacts,
                Contact {
                    helper,
                    asked: Some(now),
                    has_answered: false,
                },
            ),
        }
    }

    /// `process` has received something from `helper`.
    pub fn note_reply(&mut self, process: ProcessId, helper: Helper) {
        let contacts = &mut self.processes[process].lending.contacts;
        if let Some(contact) = contacts.iter_mut().find(|it| it.helper == helper) {
            (contact.asked, contact.has_answered) = (None, true);
        }
    }

    /// Whether a wait by `process` can pass on a reservation, its own or one that it has borrowed.
    pub fn can_lend(&self, process: ProcessId) -> bool {
        let process = &self.processes[process];
        matches!(process.status, Status::Admitted(_)) || !process.lending.lenders.is_empty()
    }

    /// Whether an interactive process began to wait for `process` so recently that its requests for
    /// the disk and for free memory are urgent.
    pub fn is_urgent_helper(&self, process: ProcessId, now: impl Fn() -> Instant) -> bool {
        let mut lenders = self.processes[process].lending.lenders.iter();
        lenders.any(|&lender| now() < self.processes[lender].lending.since + LENT_URGENCY)
    }

    pub(super) fn end_wait(&mut self, thread: ThreadId) {
        let sleepers = &mut self.processes[self.threads[thread].process]
            .lending
            .sleepers;
        sleepers.retain(|sleeper| sleeper.thread != thread);
    }

    /// The helper that is holding up `owner`: the furthest that is not asleep.
    pub(super) fn awaited(&self, owner: ProcessId) -> Option<ProcessId> {
        let borrowers = &self.processes[owner].lending.borrowers;
        let is_busy = |&&helper: &&ProcessId| {
            let helper = &self.processes[helper];
            !helper.runnable.is_empty() || helper.lending.is_stalled
        };
        borrowers
            .iter()
            .rfind(is_busy)
            .or(borrowers.last())
            .copied()
    }

    /// Whether `process` has work on a loan from `owner`.
    pub(super) fn is_borrowing(&self, process: ProcessId, owner: ProcessId) -> bool {
        self.processes[owner].lending.borrowers.contains(&process) && self.can_serve(owner, process)
    }

    /// Brings the loans that `process` makes or has up to date with its state.
    pub(super) fn update_loans(&mut self, process: ProcessId, now: Instant) {
        for lender in self.processes[process].lending.lenders.clone() {
            self.update_loans_of(lender, now);
        }
        self.update_loans_of(process, now);
    }

    /// The same, for those that `owner` makes.
    pub(super) fn update_loans_of(&mut self, owner: ProcessId, now: Instant) {
        // A lender on another CPU may have been waiting for its turn with such a helper.
        for released in self.lend(owner, now) {
            for lender in self.processes[released].lending.lenders.clone() {
                self.lend(lender, now);
            }
        }
    }

    /// Returns the helpers that the reservation has ceased to serve.
    fn lend(&mut self, owner: ProcessId, now: Instant) -> Vec<ProcessId> {
        let (new, since) = self.find_borrowers(owner, now);
        let old = self.processes[owner].lending.borrowers.clone();
        let Status::Admitted(_) = self.processes[owner].status else {
            self.set_borrowers(owner, new);
            return old;
        };
        if new.is_empty() && old.is_empty() {
            return old;
        }
        if new != old {
            // A deadline that has passed is to be blamed on those who had the work.
            self.change_period(owner, now, |period| period.note_miss(now));
            self.set_borrowers(owner, new.clone());
        }
        self.processes[owner].lending.since = since;

        // Those that come go first, so that the reservation does not sleep in between.
        for &helper in &new {
            if self.can_serve(owner, helper) && !self.is_user(owner, helper) {
                self.add_user(owner, helper, now);
                self.kick(self.processes[owner].cpu);
            }
        }
        let is_stalled = |&process: &ProcessId| {
            let process = &self.processes[process];
            process.lending.is_stalled && process.runnable.is_empty()
        };
        let why = if new.iter().chain([&owner]).any(is_stalled) {
            Stop::Stalled
        } else {
            Stop::Slept
        };
        let mut released = old;
        released.retain(|&helper| {
            let has_own_claim = self.reservation_owner(helper) == Some(owner)
                && !self.processes[helper].runnable.is_empty();
            self.is_user(owner, helper) && !has_own_claim && !self.is_borrowing(helper, owner)
        });
        for &helper in &released {
            self.remove_user(owner, helper, why, now);
        }
        if why == Stop::Slept && self.processes[owner].reservation().users.is_empty() {
            self.change_period(owner, now, |period| period.sleep());
        }
        released
    }

    fn set_borrowers(&mut self, owner: ProcessId, new: Vec<ProcessId>) {
        for helper in mem::take(&mut self.processes[owner].lending.borrowers) {
            self.processes[helper]
                .lending
                .lenders
                .retain(|&it| it != owner);
        }
        for &helper in &new {
            self.processes[helper].lending.lenders.push(owner);
        }
        self.processes[owner].lending.borrowers = new;
    }

    /// Whom `owner` lends to, and since when it has been waiting.
    fn find_borrowers(&self, owner: ProcessId, now: Instant) -> (Vec<ProcessId>, Instant) {
        let (holder, mut found, mut earliest) = (&self.processes[owner], Vec::new(), now);
        let Status::Admitted(reservation) = &holder.status else {
            return (found, now);
        };
        if holder.lending.sleepers.is_empty()
            || !holder.runnable.is_empty()
            || holder.lending.is_stalled
        {
            return (found, now);
        }
        let (start, length) = (reservation.period.span().start, reservation.period.length());
        let is_recent = |since: Instant| now < since + length;
        for (helper, since, is_blocked) in self.waits_of(owner) {
            let is_of_this_period = is_recent(since) && (since >= start || now < start);
            if is_blocked && holder.thread_count == 1 || is_of_this_period {
                self.consider(owner, helper, &mut found);
                earliest = earliest.min(since);
            }
        }
        let mut visited = 0;
        while let Some(&process) = found.get(visited) {
            visited += 1;
            // It lends its own. In a ring of such processes, each wake-up would otherwise change every loan.
            if let Status::Admitted(_) = self.processes[process].status {
                continue;
            }
            for (helper, since, is_blocked) in self.waits_of(process) {
                if is_blocked || is_recent(since) {
                    self.consider(owner, helper, &mut found);
                }
            }
        }
        (found, earliest)
    }

    /// Whom `process` waits for, since when, and whether a thread is blocked on just that helper.
    fn waits_of(&self, process: ProcessId) -> impl Iterator<Item = (Helper, Instant, bool)> {
        let Lending {
            sleepers, contacts, ..
        } = &self.processes[process].lending;
        let polls = sleepers.iter().any(|it| it.wait == Wait::Poll);
        let blocked = sleepers.iter().filter_map(|sleeper| match sleeper.wait {
            Wait::For(helper) => Some((helper, sleeper.since, true)),
            Wait::Poll => None,
        });
        let asked = contacts.iter().filter(move |_| polls);
        blocked.chain(asked.filter_map(|it| Some((it.helper, it.asked?, false))))
    }

    /// Adds `helper` to the borrowers, within the limits that keep each wake-up short. Children that
    /// have inherited a line cannot crowd out the programs that the table names.
    fn consider(&self, owner: ProcessId, helper: Helper, found: &mut Vec<ProcessId>) {
        let process = helper.process;
        if found.len() == MOST_BORROWERS
            || !self.exists(helper)
            || process == owner
            || found.contains(&process)
        {
            return;
        }
        let is_rival = |&&other: &&ProcessId| {
            other != owner && self.processes[other].origin == self.processes[owner].origin
        };
        if self.processes[process]
            .lending
            .lenders
            .iter()
            .filter(is_rival)
            .count()
            < MOST_LENDERS
        {
            found.push(process);
        }
    }

    fn is_user(&self, owner: ProcessId, process: ProcessId) -> bool {
        matches!(&self.processes[owner].status, Status::Admitted(it) if it.users.contains(process))
    }

    /// Whether `helper` has work that the reservation of `owner` can do. Reservations on two CPUs never
    /// serve it at once, since each would keep calling its thread away from the other.
    fn can_serve(&self, owner: ProcessId, helper: ProcessId) -> bool {
        let (cpu, process) = (self.processes[owner].cpu, &self.processes[helper]);
        let serving = process
            .lending
            .lenders
            .iter()
            .copied()
            .filter(|&lender| self.is_user(lender, helper));
        !process.runnable.is_empty()
            && process.proxies.is_empty()
            && process.common_affinity >> cpu.0 & 1 != 0
            && (self.reservation_owner(helper).into_iter().chain(serving))
                .all(|other| self.processes[other].cpu == cpu)
    }
}
