//! Choosing the process that the advice is for.

use std::cmp::Reverse;
use std::collections::HashMap;

use redline_abi::report::Process;
use redline_abi::time::{Instant, Nanos};

/// A process counts as a command of one that lives at least this many times as long.
const LONGER: u64 = 10;

/// A process, and the short-lived ones below it, which run on its reservation while it waits for them.
pub struct Subject<'a> {
    pub process: &'a Process,
    pub commands: Vec<&'a Process>,
}

fn life(process: &Process) -> Nanos {
    process.ended - process.started
}

pub fn is_alive(process: &Process, time: Instant) -> bool {
    (process.started..=process.ended).contains(&time)
}

impl<'a> Subject<'a> {
    /// The one that used the most CPU time.
    pub fn busiest(processes: impl Iterator<Item = &'a Process>) -> Option<Self> {
        let mut processes: Vec<_> = processes.collect();
        processes.sort_by_key(|process| (process.started, Reverse(process.ended)));
        // The index in `subjects` of the latest process with each id, or of the one whose command it is.
        let (mut subjects, mut places) = (Vec::<Self>::new(), HashMap::<u32, usize>::new());
        for process in processes {
            let is_master =
                |&place: &usize| life(subjects[place].process).0 / LONGER >= life(process).0;
            match places.get(&process.parent).copied().filter(is_master) {
                Some(place) => {
                    subjects[place].commands.push(process);
                    places.insert(process.pid, place);
                }
                None => {
                    places.insert(process.pid, subjects.len());
                    subjects.push(Self {
                        process,
                        commands: Vec::new(),
                    });
                }
            }
        }
        subjects
            .into_iter()
            .max_by_key(|subject| subject.members().map(|it| it.cpu.time.0).sum::<u64>())
    }

    pub fn members(&self) -> impl Iterator<Item = &'a Process> {
        self.commands.iter().copied().chain([self.process])
    }
}
