//! The scheduler's record of each process and thread.

use alloc::boxed::Box;
use alloc::vec::Vec;

use redline_abi::miss::Totals;
use redline_abi::spec::Spec;
use redline_abi::time::{Instant, Nanos};

use super::CpuId;
use super::fair::FairShare;
use super::latency::Histogram;
use super::lending::Lending;
use super::period::PeriodStats;
use super::reservation::Reservation;
use super::run_queue::RunQueue;
use crate::slab::Key;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(u32);

        impl $name {
            /// A small, dense number, which is used again after removal.
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }

        impl Key for $name {
            fn from_index(index: usize) -> Self {
                Self(u32::try_from(index).expect("memory runs out before ids do"))
            }

            fn to_index(self) -> usize {
                self.index()
            }
        }
    };
}

id! {
    /// A process: what holds a spec and a reservation.
    ProcessId
}
id! {
    /// A thread: what runs.
    ThreadId
}

pub(super) struct Process {
    /// Where its reservation is, or where it waits for one.
    pub cpu: CpuId,
    /// The CPUs that a reservation may be made on: what one of its threads last asked for.
    pub affinity: u64,
    /// The CPUs that all of its threads may run on, or fewer.
    pub common_affinity: u64,
    pub thread_count: usize,
    /// What the kernel calls it.
    pub number: u32,
    pub spec: Option<Spec>,
    pub origin: Origin,
    pub status: Status,
    pub runnable: RunQueue<ThreadId>,
    pub account: Account,
    /// While it is admitted: what holds its reservations on further CPUs.
    pub proxies: Vec<ProcessId>,
    /// If it is such a proxy, which has no threads: whose it is.
    pub proxy_of: Option<ProcessId>,
    pub lending: Lending,
}

/// How a process came by its spec. The lesser has the better claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    /// The table names its program.
    Named,
    Inherited,
}

pub(super) enum Status {
    /// It asks for no reservation, or for one that can never be admitted.
    BestEffort,
    /// It is in its fork window, and may use the reservation of `sponsor` for `left` more.
    Forked {
        sponsor: ProcessId,
        left: Nanos,
        /// It has reached `exec`, and been given the time for that.
        extended: bool,
    },
    Admitted(Box<Reservation>),
    /// It was refused or revoked, and holds this place in the line for reactivation.
    Waiting {
        ticket: u64,
    },
}

#[derive(Default)]
pub(super) struct Account {
    pub time: Nanos,
    pub reserved_time: Nanos,
    /// The periods of reservations that it no longer has.
    pub past_periods: PeriodStats,
    pub misses: Totals,
    pub wakeups: Histogram,
}

impl Process {
    pub fn new(cpu: CpuId, affinity: u64) -> Self {
        Self {
            cpu,
            affinity,
            common_affinity: affinity,
            thread_count: 0,
            number: 0,
            lending: Lending::default(),
            spec: None,
            origin: Origin::Inherited,
            status: Status::BestEffort,
            runnable: RunQueue::new(),
            account: Account::default(),
            proxies: Vec::new(),
            proxy_of: None,
        }
    }

    /// The reservation of a process that is known to be admitted.
    pub fn reservation(&mut self) -> &mut Reservation {
        match &mut self.status {
            Status::Admitted(reservation) => reservation,
            _ => unreachable!("only admitted processes are queued, hold grants or sponsor"),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Thread {
    pub process: ProcessId,
    pub cpu: CpuId,
    pub affinity: u64,
    pub fair: FairShare,
    pub state: ThreadState,
    /// A reservation on this CPU wants it, and it is running on another.
    pub recalled_to: Option<CpuId>,
    /// Where it was before a reservation fetched it for a turn.
    pub fetched_from: Option<CpuId>,
}

#[derive(Clone, Copy)]
pub(super) enum ThreadState {
    /// It has never been woken.
    New,
    Blocked,
    /// Running or ready. `due` is the time of a wake-up that has not led to running yet.
    Runnable {
        due: Option<Instant>,
    },
}
