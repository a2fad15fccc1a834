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
//! | `balancing` | §6.3 | placement, affinity and load balancing |
//! | `proxies` | | reservations on several CPUs |
//! | `lending` | | loans to the processes that a reservation's holder waits for |
//! | `pauses` | | carrying on after the whole machine has stood still |
//! | `reservation` | | keeps a reservation, its threads and the queues in step |
//! | `bandwidth` | | which reservations come first when too many have work |
//! | `head_start` | | how early an interactive sleeper is woken |
//! | `misses` | | where the time of a missed deadline went |
//! | `dispatch` | | [`Scheduler::wake`], [`Scheduler::pick`] and [`Scheduler::stop`] |

mod balancing;
mod bandwidth;
mod dispatch;
mod edf;
mod fair;
mod head_start;
mod latency;
mod lending;
mod load_control;
mod load_tracking;
mod misses;
mod pauses;
mod period;
mod proxies;
mod reservation;
mod run_queue;
mod specifications;
mod task;

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use redline_abi::miss::Miss;
use redline_abi::report::{ClassChange, CpuUse};
use redline_abi::spec::{Class, Spec};
use redline_abi::time::{Instant, Nanos};

use self::bandwidth::Bandwidth;
use self::dispatch::Run;
pub use self::dispatch::{Decision, Stop};
use self::edf::EdfQueue;
use self::fair::{FairQueue, FairShare};
pub use self::head_start::HeadStart;
pub use self::lending::{Helper, Wait};
use self::load_control::LoadControl;
pub(crate) use self::load_tracking::Share;
use self::misses::Taken;
use self::task::{Process, Status, Thread, ThreadState};
pub use self::task::{ProcessId, ThreadId};
use crate::slab::Slab;

/// A CPU, counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CpuId(pub usize);

/// What the scheduler keeps for each CPU.
struct Cpu {
    /// Reservations that have work and a grant. They run first.
    granted: EdfQueue<ProcessId>,
    /// Reservations that have work and no grant. They run next.
    ungranted: EdfQueue<ProcessId>,
    fair: FairQueue,
    bandwidth: Bandwidth,
    control: LoadControl,
    running: Option<Run>,
    last_decision: Decision,
    next_balance: Instant,
    taken: Taken,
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
    misses: VecDeque<(ProcessId, Miss, u64)>,
    class_times: [Nanos; 2],
    fits_in_memory: fn(ProcessId) -> bool,
    kicks: u64,
    /// How many processes there have been.
    serials: u64,
    /// When the last pause ended.
    resumed: Instant,
}

impl Scheduler {
    /// A scheduler for 1 to 64 CPUs. Without `reservations` it is the fair class alone.
    pub fn new(cpus: usize, reservations: bool, now: Instant) -> Self {
        let cpu = |_| Cpu {
            granted: EdfQueue::new(),
            ungranted: EdfQueue::new(),
            fair: FairQueue::default(),
            bandwidth: Bandwidth::default(),
            control: LoadControl::new(now),
            running: None,
            last_decision: Decision::IDLE,
            next_balance: now,
            taken: Taken::default(),
        };
        Self {
            reservations,
            cpus: (0..cpus).map(cpu).collect(),
            kicks: 0,
            serials: 0,
            resumed: now,
            processes: Slab::new(),
            threads: Slab::new(),
            changes: VecDeque::new(),
            misses: VecDeque::new(),
            class_times: [Nanos::ZERO; 2],
            fits_in_memory: |_| true,
        }
    }

    /// Gives reactivation its second test (§6.1): whether what a process has mapped but not in
    /// memory would fit in free memory.
    pub fn set_memory_test(&mut self, fits_in_memory: fn(ProcessId) -> bool) {
        self.fits_in_memory = fits_in_memory;
    }

    /// Makes a best-effort process with no parent. Its thread starts blocked.
    pub fn spawn(&mut self, now: Instant) -> (ProcessId, ThreadId) {
        let (cpu, affinity) = (CpuId(0), u64::MAX >> (64 - self.cpus.len()));
        let process = self.new_process(cpu, affinity);
        let model = Thread {
            process,
            cpu,
            affinity,
            fair: FairShare::default(),
            state: ThreadState::New,
            recalled_to: None,
            fetched_from: None,
        };
        (process, self.new_thread(model, now))
    }

    /// Makes a child process, and opens its fork window. Its thread starts blocked.
    pub fn fork(&mut self, parent: ThreadId, now: Instant) -> (ProcessId, ThreadId) {
        let parent = self.threads[parent];
        let child = self.new_process(self.processes[parent.process].cpu, parent.affinity);
        let thread = self.new_thread(
            Thread {
                process: child,
                ..parent
            },
            now,
        );
        self.inherit(parent.process, child, now);
        (child, thread)
    }

    fn new_process(&mut self, cpu: CpuId, affinity: u64) -> ProcessId {
        let mut process = Process::new(cpu, affinity);
        self.serials += 1;
        process.lending.serial = self.serials;
        self.processes.insert(process)
    }

    /// Gives a process the number by which a [`Miss`] names it.
    pub fn set_number(&mut self, process: ProcessId, number: u32) {
        self.processes[process].number = number;
    }

    /// Adds a thread to the process of `sibling`. It starts blocked.
    pub fn add_thread(&mut self, sibling: ThreadId, now: Instant) -> ThreadId {
        self.new_thread(self.threads[sibling], now)
    }

    /// A thread that takes after `model`.
    fn new_thread(&mut self, model: Thread, now: Instant) -> ThreadId {
        self.update_virtual_time(model.cpu, now);
        self.processes[model.process].thread_count += 1;
        let fair = self.cpus[model.cpu.0].fair.share_for_child(model.fair);
        self.threads.insert(Thread {
            fair,
            state: ThreadState::New,
            recalled_to: None,
            fetched_from: None,
            ..model
        })
    }

    /// Forgets a thread, runnable or blocked. It must not be between `pick` and `stop`.
    pub fn remove_thread(&mut self, thread: ThreadId, now: Instant) {
        if let ThreadState::Runnable { .. } = self.threads[thread].state {
            self.block(thread, Stop::Slept, now);
        }
        let process = self.threads[thread].process;
        self.end_wait(thread);
        self.processes[process].thread_count -= 1;
        self.threads.remove(thread);
        self.update_loans(process, now);
    }

    /// Forgets a process whose threads have all been removed.
    pub fn remove_process(&mut self, process: ProcessId, now: Instant) {
        self.give_up_spec(process, now);
        self.processes[process].lending.serial = 0;
        self.update_loans(process, now);
        self.changes.retain(|&(changed, _)| changed != process);
        self.misses.retain(|&(late, ..)| late != process);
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

    /// The CPU time of a process, with the run that is in progress.
    pub fn cpu_time(&self, process: ProcessId, now: Instant) -> Nanos {
        self.runs_of(process)
            .fold(self.processes[process].account.time, |time, run| {
                time + (now - run.since)
            })
    }

    /// The CPU time of all runs that have ended in `class`.
    pub fn class_time(&self, class: Class) -> Nanos {
        self.class_times[class as usize]
    }

    /// The account of a process, for the report.
    pub fn usage(&self, id: ProcessId, now: Instant) -> CpuUse {
        let process = &self.processes[id];
        let account = &process.account;
        let mut stats = account.past_periods;
        for holder in process.proxies.iter().chain([&id]) {
            if let Status::Admitted(reservation) = &self.processes[*holder].status {
                stats += reservation.period.stats(now);
            }
        }
        let running_reserved = self
            .runs_of(id)
            .find(|run| run.is_reserved())
            .map(|run| now - run.since);
        CpuUse {
            class: self.class(id),
            spec: process.spec,
            time: self.cpu_time(id, now),
            reserved_time: account.reserved_time + running_reserved.unwrap_or_default(),
            periods: stats.periods,
            deadline_misses: stats.misses,
            misses: account.misses,
            wakeup_latency: account.wakeups.summary(),
        }
    }

    /// The oldest class change or refusal that has not been collected yet.
    pub fn next_class_change(&mut self) -> Option<(ProcessId, ClassChange)> {
        self.changes.pop_front()
    }

    fn runs_of(&self, process: ProcessId) -> impl Iterator<Item = &Run> {
        let running = self.cpus.iter().filter_map(|cpu| cpu.running.as_ref());
        running.filter(move |run| self.threads[run.thread].process == process)
    }

    fn cpu_of(&mut self, process: ProcessId) -> &mut Cpu {
        &mut self.cpus[self.processes[process].cpu.0]
    }
}
