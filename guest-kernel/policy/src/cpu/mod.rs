//! The CPU scheduler.
//!
//! | file | paper | job |
//! |---|---|---|
//! | `specifications` | §3 | specs at `exec`, inheritance, the fork window |
//! | `load_tracking` | §6.1 | R_load and S_load |
//! | `load_control` | §6.1 | admission, revocation, reactivation |
//! | `period` | §6.2 | budgets and deadlines: Listing 1 |
//! | `edf` | §6.2 | the queue of reservations |
//! | `fair` | §6.2 | the weighted fair class, in which every runnable thread takes part |
//! | `reservation` | | keeps a reservation, its threads and the queues in step |
//! | `seats` | | which reservations come first when too many have work |
//! | `dispatch` | | [`Scheduler::wake`], [`Scheduler::pick`] and [`Scheduler::stop`] |

mod dispatch;
mod edf;
mod fair;
mod latency;
mod load_control;
mod load_tracking;
mod period;
mod reservation;
mod rota;
mod seats;
mod specifications;
mod task;

use alloc::collections::VecDeque;
use alloc::vec;
use alloc::vec::Vec;

use redline_abi::report::{ClassChange, CpuUse};
use redline_abi::spec::{Class, Spec};
use redline_abi::time::{Instant, Nanos};

pub use self::dispatch::{Decision, Stop};
use self::dispatch::{Payer, Stretch};
use self::edf::EdfQueue;
use self::fair::{FairQueue, FairShare};
use self::load_control::LoadControl;
pub(crate) use self::load_tracking::Share;
use self::seats::Seats;
use self::task::{Process, Status, Thread, ThreadState};
pub use self::task::{ProcessId, ThreadId};
use crate::slab::Slab;

/// A CPU, counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CpuId(pub usize);

/// What the scheduler keeps for each CPU.
struct Cpu {
    /// Reservations that have work and a seat. They run first.
    seated: EdfQueue<ProcessId>,
    /// Reservations that have work and no seat. They run next.
    unseated: EdfQueue<ProcessId>,
    fair: FairQueue,
    seats: Seats,
    control: LoadControl,
    running: Option<Stretch>,
    last_decision: Decision,
}

/// Decides which thread runs, and for how long.
///
/// The `now` of successive calls must not go backwards.
pub struct Scheduler {
    reservations: bool,
    cpus: Vec<Cpu>,
    processes: Slab<ProcessId, Process>,
    threads: Slab<ThreadId, Thread>,
    changes: VecDeque<(ProcessId, ClassChange)>,
}

impl Scheduler {
    /// A scheduler for one CPU. Without `reservations` it is the fair class alone.
    pub fn new(reservations: bool, now: Instant) -> Self {
        let cpu = Cpu {
            seated: EdfQueue::new(),
            unseated: EdfQueue::new(),
            fair: FairQueue::default(),
            seats: Seats::default(),
            control: LoadControl::new(now),
            running: None,
            last_decision: Decision::IDLE,
        };
        Self {
            reservations,
            cpus: vec![cpu],
            processes: Slab::new(),
            threads: Slab::new(),
            changes: VecDeque::new(),
        }
    }

    /// Makes a best-effort process with no parent. Its thread starts blocked.
    pub fn spawn(&mut self, now: Instant) -> (ProcessId, ThreadId) {
        let process = self.processes.insert(Process::new(CpuId(0)));
        (process, self.new_thread(process, FairShare::default(), now))
    }

    /// Makes a child process, and opens its fork window. Its thread starts blocked.
    pub fn fork(&mut self, parent: ThreadId, now: Instant) -> (ProcessId, ThreadId) {
        let Thread {
            process: parent,
            fair,
            ..
        } = self.threads[parent];
        let child = self
            .processes
            .insert(Process::new(self.processes[parent].cpu));
        let thread = self.new_thread(child, fair, now);
        self.inherit(parent, child, now);
        (child, thread)
    }

    /// Adds a thread to the process of `sibling`. It starts blocked.
    pub fn add_thread(&mut self, sibling: ThreadId, now: Instant) -> ThreadId {
        let Thread { process, fair, .. } = self.threads[sibling];
        self.new_thread(process, fair, now)
    }

    fn new_thread(&mut self, process: ProcessId, creator: FairShare, now: Instant) -> ThreadId {
        let cpu = self.processes[process].cpu;
        self.update_virtual_time(cpu, now);
        let fair = self.cpus[cpu.0].fair.share_for_child(creator);
        self.threads.insert(Thread {
            process,
            fair,
            state: ThreadState::New,
        })
    }

    /// Forgets a thread, runnable or blocked. It must not be between `pick` and `stop`.
    pub fn remove_thread(&mut self, thread: ThreadId, now: Instant) {
        if let ThreadState::Runnable { .. } = self.threads[thread].state {
            self.block(thread, Stop::Slept, now);
        }
        self.threads.remove(thread);
    }

    /// Forgets a process whose threads have all been removed.
    pub fn remove_process(&mut self, process: ProcessId, now: Instant) {
        self.give_up_spec(process, now);
        self.changes.retain(|&(changed, _)| changed != process);
        self.processes.remove(process);
    }

    /// Sets a thread's weight in the fair class. `nice` is clamped to -20..=19.
    pub fn set_nice(&mut self, thread: ThreadId, nice: i8) {
        self.threads[thread].fair.set_nice(nice);
    }

    /// A thread's nice value.
    pub fn nice(&self, thread: ThreadId) -> i8 {
        self.threads[thread].fair.nice()
    }

    /// Interactive if the process has a reservation of its own.
    pub fn class(&self, process: ProcessId) -> Class {
        match self.processes[process].status {
            Status::Admitted(_) => Class::Interactive,
            _ => Class::BestEffort,
        }
    }

    /// The interactive spec that decides how a process is treated in memory and on the disk: that
    /// of the reservation that it runs on. With reservations off nothing is refused, so its own.
    pub fn interactive_spec(&self, process: ProcessId) -> Option<Spec> {
        let holder = if self.reservations {
            self.reservation_owner(process)?
        } else {
            process
        };
        self.processes[holder]
            .spec
            .filter(|spec| spec.class == Class::Interactive)
    }

    /// The CPU time of a process, with the stretch that is now running.
    pub fn cpu_time(&self, process: ProcessId, now: Instant) -> Nanos {
        let running = self.stretch_of(process).map(|stretch| now - stretch.since);
        self.processes[process].account.time + running.unwrap_or_default()
    }

    /// The account of a process, for the report.
    pub fn usage(&self, id: ProcessId, now: Instant) -> CpuUse {
        let process = &self.processes[id];
        let account = &process.account;
        let mut tally = account.past_periods;
        if let Status::Admitted(reservation) = &process.status {
            tally += reservation.period.tally(now);
        }
        let running_reserved = self
            .stretch_of(id)
            .filter(|stretch| stretch.payer != Payer::Fair)
            .map(|stretch| now - stretch.since);
        CpuUse {
            class: self.class(id),
            spec: process.spec,
            time: self.cpu_time(id, now),
            reserved_time: account.reserved_time + running_reserved.unwrap_or_default(),
            periods: tally.periods,
            deadline_misses: tally.misses,
            wakeup_latency: account.wakeups.summary(),
        }
    }

    /// The oldest class change or refusal that has not been collected yet.
    pub fn next_class_change(&mut self) -> Option<(ProcessId, ClassChange)> {
        self.changes.pop_front()
    }

    fn stretch_of(&self, process: ProcessId) -> Option<&Stretch> {
        let stretch = self.cpus[self.processes[process].cpu.0].running.as_ref()?;
        (self.threads[stretch.thread].process == process).then_some(stretch)
    }

    fn cpu_of(&mut self, process: ProcessId) -> &mut Cpu {
        &mut self.cpus[self.processes[process].cpu.0]
    }
}
