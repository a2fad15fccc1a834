//! Gathers what the guest kernel reports during a run.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use redline_abi::control::{Outcome, Record};
use redline_abi::report::{ClassChange, Process};
use redline_abi::time::{Instant, Nanos};

/// Roughly how many bytes of records are kept. Later ones are only counted.
const BUDGET: usize = 256 << 20;

#[derive(Default)]
pub struct Records {
    /// Indices into the spec table.
    pub applied_specs: BTreeSet<u32>,
    /// Each number, with the first process that called it.
    pub unknown_syscalls: BTreeMap<u64, u32>,
    /// In the order in which they ended.
    pub processes: Vec<(Process, Vec<ClassChange>)>,
    /// The id and program of each process that was killed for memory.
    pub out_of_memory: Vec<(u32, Vec<u8>)>,
    pub finish: Option<Finish>,
    pub dropped: u64,
    /// Of processes that have not been described yet.
    changes: HashMap<u32, Vec<ClassChange>>,
    spent: usize,
}

pub struct Finish {
    pub outcome: Outcome,
    pub at: Instant,
    pub stolen: Nanos,
}

impl Records {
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
            _ if self.spent > BUDGET => self.dropped += 1,
            Record::SpecApplied(index) => {
                self.applied_specs.insert(index);
            }
            Record::UnknownSyscall { number, pid } => {
                self.unknown_syscalls.entry(number).or_insert(pid);
            }
            Record::ClassChange { pid, change } => {
                self.changes.entry(pid).or_default().push(change);
            }
            Record::Process(process) => {
                self.spent += process.path.len();
                // Taking them leaves none for the next process with this id.
                let changes = self.changes.remove(&process.pid).unwrap_or_default();
                self.processes.push((process, changes));
            }
            Record::OutOfMemory { pid, path } => {
                self.spent += path.len();
                self.out_of_memory.push((pid, path));
            }
        }
    }
}
