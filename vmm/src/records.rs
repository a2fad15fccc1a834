//! Gathers what the guest kernel reports during a run.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use redline_abi::control::{Outcome, Record};
use redline_abi::miss::Miss;
use redline_abi::report::{ClassChange, Process};
use redline_abi::time::{Instant, Nanos};
use redline_abi::trace::Event;
use redline_devices::block::{Ledger, Usage};
use redline_devices::net::Traffic;
use redline_devices::sound::Counts;

/// Roughly how many bytes of records are kept. Later ones are only counted.
const BUDGET: usize = 256 << 20;
/// How many events of a trace are kept. Later ones are only counted.
pub const MOST_EVENTS: usize = 500_000;

#[derive(Default)]
pub struct Records {
    /// Indices into the spec table.
    pub applied_specs: BTreeSet<u32>,
    /// Each number, with the first process that called it.
    pub unknown_syscalls: BTreeMap<u64, u32>,
    /// In the order in which they ended.
    pub processes: Vec<ProcessRecord>,
    /// The id and program of each process that was killed for memory.
    pub out_of_memory: Vec<(u32, Vec<u8>)>,
    pub finish: Option<Finish>,
    /// The last paths that led to nothing, oldest first.
    pub looked_for: Vec<Vec<u8>>,
    pub host_made_late: bool,
    /// A file that the guest wrote on its disk.
    pub written: Option<Vec<u8>>,
    /// How many bytes of standard input its programs read.
    pub input_taken: Option<u64>,
    /// Why the kernel's last sync failed, if it did.
    pub sync_failure: Option<String>,
    /// What the kernel asked of the disk for no process.
    pub kernel_disk: Usage,
    /// What has crossed the socket device, by class.
    pub traffic: Arc<[Traffic; 2]>,
    pub sound: Arc<Counts>,
    /// How often the kernel stopped a stream of sound that had run dry.
    pub underruns: u64,
    pub trace: Trace,
    pub dropped: u64,
    ledger: Ledger,
    /// Of processes that have not been described yet.
    changes: HashMap<u32, Vec<ClassChange>>,
    misses: HashMap<u32, Vec<Miss>>,
    spent: usize,
}

#[derive(Default)]
pub struct Trace {
    pub events: Vec<Event>,
    /// By the kernel or by the monitor.
    pub dropped: u64,
}

/// All that is known of one process.
pub struct ProcessRecord {
    pub process: Process,
    pub changes: Vec<ClassChange>,
    /// The first few of each cause.
    pub misses: Vec<Miss>,
    pub disk: Usage,
}

pub struct Finish {
    pub outcome: Outcome,
    pub at: Instant,
    pub stolen: Nanos,
}

impl Records {
    /// For the disk to count in.
    pub fn ledger(&self) -> Ledger {
        self.ledger.clone()
    }

    /// Adds what the disk did for processes after their end, such as write-back, and for the kernel.
    pub fn close(&mut self) {
        self.kernel_disk = self.ledger.take(0);
        for record in self.processes.iter_mut().rev() {
            record.disk += self.ledger.take(record.process.pid);
        }
    }

    pub fn add(&mut self, record: Record) {
        self.spent += size_of::<Record>();
        match record {
            Record::Finished {
                outcome,
                at,
                stolen,
            } => {
                self.finish = Some(Finish {
                    outcome,
                    at,
                    stolen,
                });
            }
            Record::Syncing | Record::LineNotKept { .. } => {}
            Record::InputTaken(count) => self.input_taken = Some(count),
            Record::Underruns(count) => self.underruns = count,
            Record::Wrote(path) => self.written = Some(path),
            Record::SyncFailed { reason } => self.sync_failure = Some(reason),
            Record::Trace { events, dropped } => {
                let room = MOST_EVENTS - self.trace.events.len();
                let dropped = dropped.saturating_add(events.len().saturating_sub(room) as u64);
                self.trace.dropped = self.trace.dropped.saturating_add(dropped);
                self.trace.events.extend(events.into_iter().take(room));
            }
            _ if self.spent > BUDGET => self.dropped += 1,
            Record::LookedFor(path) => {
                self.spent += path.len();
                self.looked_for.push(path);
            }
            Record::SpecApplied(index) => {
                self.applied_specs.insert(index);
            }
            Record::UnknownSyscall { number, pid } => {
                self.unknown_syscalls.entry(number).or_insert(pid);
            }
            Record::ClassChange { pid, change } => {
                self.changes.entry(pid).or_default().push(change);
            }
            Record::HostMadeLate => self.host_made_late = true,
            Record::Miss { pid, miss } => {
                self.spent += size_of::<Miss>();
                self.misses.entry(pid).or_default().push(*miss);
            }
            Record::Process(process) => {
                self.spent += process.path.len();
                // Taking them leaves none for the next process with this id.
                let changes = self.changes.remove(&process.pid).unwrap_or_default();
                let misses = self.misses.remove(&process.pid).unwrap_or_default();
                let disk = self.ledger.take(process.pid);
                self.processes.push(ProcessRecord {
                    process: *process,
                    changes,
                    misses,
                    disk,
                });
            }
            Record::OutOfMemory { pid, path } => {
                self.spent += path.len();
                self.out_of_memory.push((pid, path));
            }
        }
    }
}
