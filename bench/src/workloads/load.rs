//! What runs beside the task that is measured.

use std::ops::Range;

use anyhow::Result;
use redline_images::stats::{Bomb, Hog, MemoryBomb};
use redline_probe::{Client, Task};

use crate::harness::{Harness, file_name};
use crate::scenario::{Job, Scenario, Trial};

/// The reservation of the paper's interactive bombs.
pub const GREEDY: Option<(u32, u32)> = Some((10, 100));
/// The client of [`Load::Served`].
pub const OUTSIDER: &str = "outsider";

#[derive(Clone, Copy)]
pub enum Load {
    /// Spinners, which wait until all exist unless they start `at_once`.
    Forks {
        tasks: u32,
        reservation: Option<(u32, u32)>,
        at_once: bool,
    },
    /// Tasks that rewrite so much memory each, with swap on the `hdd` model.
    Memory {
        tasks: u32,
        mib: u32,
        reservation: Option<(u32, u32)>,
    },
    /// Tasks that each read a file with O_DIRECT, on the `hdd` model.
    Readers {
        tasks: u32,
        mib: u32,
        chunk_mib: u32,
    },
    /// Tasks that each rewrite a file, on the `hdd` model.
    Writers { tasks: u32, mib: u32 },
    /// A hostile task that gathers up to so many of each thing. It takes the time that it needs.
    Hoards(u32),
    /// A best-effort server, and this client of it on the host.
    Served(Client),
}

impl Load {
    pub const fn spinners(tasks: u32, reservation: Option<(u32, u32)>) -> Self {
        Self::Forks {
            tasks,
            reservation,
            at_once: false,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Forks { .. } => "spinners",
            Self::Memory { .. } => "bomb",
            Self::Readers { .. } => "readers",
            Self::Writers { .. } => "writers",
            Self::Hoards(_) => "hoarder",
            Self::Served(_) => "listener",
        }
    }

    /// Starts it for so long. The scenario goes on when a bomb has reached its full size.
    pub fn start(self, harness: &Harness, scenario: &mut Scenario, seconds: f64) -> Result<()> {
        let job = |program, options: String| {
            let arguments = format!("--stats --duration {seconds} {options}");
            Job::new(self.name(), program, &arguments)
        };
        match self {
            Self::Forks {
                tasks,
                reservation,
                at_once,
            } => {
                let mode = if at_once { "--no-barrier" } else { "" };
                let bomb = job("fork-bomb", format!("--tasks {tasks} {mode}"));
                scenario.prepare(bomb.reserving(reservation))
            }
            Self::Memory {
                tasks,
                mib,
                reservation,
            } => {
                (scenario.disk_model, scenario.memory_mib) =
                    ("hdd", harness.size(scenario.memory_mib));
                let options = format!("--tasks {tasks} --size {}", harness.size(mib));
                scenario.prepare(job("memory-bomb", options).reserving(reservation))
            }
            Self::Readers {
                tasks,
                mib,
                chunk_mib,
            } => {
                let files = on_disk(harness, scenario, "--read", 0..tasks, mib)?;
                let options = format!("--chunk {} {files}", harness.size(chunk_mib));
                scenario.start(job("disk-hog", options))
            }
            Self::Writers { tasks, mib } => {
                let files = on_disk(harness, scenario, "--write", 0..tasks, mib)?;
                let options = format!("--size {} {files}", harness.size(mib));
                scenario.start(job("disk-hog", options))
            }
            Self::Hoards(most) => {
                let most = harness.size(most);
                scenario.start(Job::probe(self.name(), &Task::Hoard { most }))
            }
            Self::Served(client) => {
                let port = scenario.client(OUTSIDER, client)?;
                scenario.prepare(Job::probe(self.name(), &Task::Listen { port, seconds }))
            }
        };
        Ok(())
    }

    /// When it was at its full size. That is never, for a memory bomb that fitted in memory.
    pub fn full_span(self, trial: &Trial) -> Result<Range<f64>> {
        let (span, reached) = match self {
            Self::Forks { tasks, .. } => {
                let bomb: Bomb = trial.json(self.name())?;
                (bomb.full_size..bomb.stopped, bomb.finished == tasks)
            }
            Self::Memory { .. } => {
                let bomb: MemoryBomb = trial.json(self.name())?;
                let paged = bomb.tasks.iter().any(|task| task.major_faults > 0);
                (bomb.full_size..bomb.stopped, paged)
            }
            Self::Readers { .. } | Self::Writers { .. } => {
                let Hog { tasks } = trial.json(self.name())?;
                let spans = tasks.iter().map(|task| task.started..task.ended);
                (spans.fold(trial.span(self.name()), overlap), true)
            }
            Self::Hoards(_) | Self::Served(_) => (trial.span(self.name()), true),
        };
        Ok(span.start..if reached { span.end } else { span.start })
    }

    /// Whether a reader needed the whole run for its first chunk.
    pub fn starved(self, harness: &Harness, trial: &Trial) -> Result<bool> {
        let Self::Readers { chunk_mib, .. } = self else {
            return Ok(false);
        };
        let Hog { tasks } = trial.json(self.name())?;
        let chunk = u64::from(harness.size(chunk_mib)) << 20;
        Ok(tasks.iter().any(|task| task.bytes <= chunk))
    }
}

/// Puts files on the `hdd` model, on the real disk or in the share, and returns the options that name them.
fn on_disk(
    harness: &Harness,
    scenario: &mut Scenario,
    option: &str,
    numbers: Range<u32>,
    mib: u32,
) -> Result<String> {
    scenario.disk_model = if scenario.shared || scenario.is_cold {
        "none"
    } else {
        "hdd"
    };
    let mut options = String::new();
    for number in numbers {
        let file = harness.data(number, harness.size(mib))?;
        options += &format!(" {option} {}", file_name(&file));
        scenario.files.push(file);
    }
    Ok(options)
}

pub fn overlap(a: Range<f64>, b: Range<f64>) -> Range<f64> {
    a.start.max(b.start)..a.end.min(b.end)
}
