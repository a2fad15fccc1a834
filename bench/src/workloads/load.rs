//! What runs beside the task that is measured.

use std::ops::Range;

use anyhow::Result;
use redline_images::stats::{Bomb, Hog, MemoryBomb};
use redline_probe::Task;

use crate::lab::{Lab, file_name};
use crate::scene::{Role, Scene, Take};

/// The reservation of the paper's interactive bombs.
pub const GREEDY: Option<(u32, u32)> = Some((10, 100));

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
    /// An interactive task that floods the display server.
    Flood,
    /// A hostile task that gathers up to so many of each thing. It takes the time that it needs.
    Hoards(u32),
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
            Self::Flood => "flood",
            Self::Hoards(_) => "hoarder",
        }
    }

    /// Starts it for so long. The scene goes on when a bomb has reached its full size.
    pub fn start(self, lab: &Lab, scene: &mut Scene, seconds: f64) -> Result<()> {
        let role = |program, options: String| {
            let arguments = format!("--stats --duration {seconds} {options}");
            Role::new(self.name(), program, &arguments)
        };
        match self {
            Self::Forks {
                tasks,
                reservation,
                at_once,
            } => {
                let mode = if at_once { "--no-barrier" } else { "" };
                let bomb = role("fork-bomb", format!("--tasks {tasks} {mode}"));
                scene.prepare(bomb.reserving(reservation))
            }
            Self::Memory {
                tasks,
                mib,
                reservation,
            } => {
                (scene.disk_model, scene.memory_mib) = ("hdd", lab.size(scene.memory_mib));
                let options = format!("--tasks {tasks} --size {}", lab.size(mib));
                scene.prepare(role("memory-bomb", options).reserving(reservation))
            }
            Self::Readers {
                tasks,
                mib,
                chunk_mib,
            } => {
                let files = on_disk(lab, scene, "--read", 0..tasks, mib)?;
                let options = format!("--chunk {} {files}", lab.size(chunk_mib));
                scene.start(role("disk-hog", options))
            }
            Self::Writers { tasks, mib } => {
                let files = on_disk(lab, scene, "--write", 0..tasks, mib)?;
                let options = format!("--size {} {files}", lab.size(mib));
                scene.start(role("disk-hog", options))
            }
            Self::Flood => {
                let flood = Role::probe(self.name(), &Task::Flood { seconds });
                scene.start(flood.reserving(Some((3, 30))))
            }
            Self::Hoards(most) => {
                let most = lab.size(most);
                scene.start(Role::probe(self.name(), &Task::Hoard { most }))
            }
        };
        Ok(())
    }

    /// When it was at its full size. That is never, for a memory bomb that fitted in memory.
    pub fn full_span(self, take: &Take) -> Result<Range<f64>> {
        let (span, reached) = match self {
            Self::Forks { tasks, .. } => {
                let bomb: Bomb = take.said(self.name())?;
                (bomb.full_size..bomb.stopped, bomb.finished == tasks)
            }
            Self::Memory { .. } => {
                let bomb: MemoryBomb = take.said(self.name())?;
                let paged = bomb.tasks.iter().any(|task| task.major_faults > 0);
                (bomb.full_size..bomb.stopped, paged)
            }
            Self::Readers { .. } | Self::Writers { .. } => {
                let Hog { tasks } = take.said(self.name())?;
                let spans = tasks.iter().map(|task| task.started..task.ended);
                (spans.fold(take.span(self.name()), overlap), true)
            }
            Self::Flood | Self::Hoards(_) => (take.span(self.name()), true),
        };
        Ok(span.start..if reached { span.end } else { span.start })
    }

    /// Whether a reader needed the whole run for its first chunk.
    pub fn starved(self, lab: &Lab, take: &Take) -> Result<bool> {
        let Self::Readers { chunk_mib, .. } = self else {
            return Ok(false);
        };
        let Hog { tasks } = take.said(self.name())?;
        let chunk = u64::from(lab.size(chunk_mib)) << 20;
        Ok(tasks.iter().any(|task| task.bytes <= chunk))
    }
}

/// Puts files on the `hdd` model, and returns the options that name them.
fn on_disk(
    lab: &Lab,
    scene: &mut Scene,
    option: &str,
    numbers: Range<u32>,
    mib: u32,
) -> Result<String> {
    scene.disk_model = "hdd";
    let mut options = String::new();
    for number in numbers {
        let file = lab.data(number, lab.size(mib))?;
        options += &format!(" {option} {}", file_name(&file));
        scene.files.push(file);
    }
    Ok(options)
}

pub fn overlap(a: Range<f64>, b: Range<f64>) -> Range<f64> {
    a.start.max(b.start)..a.end.min(b.end)
}
