//! What the programs print with `--stats`, each as one line of JSON.
//!
//! Points in time are seconds of `CLOCK_MONOTONIC`.

use serde::{Deserialize, Serialize};

/// The player's figures. Every frame that fell due is on time, late, dropped or damaged.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Playback {
    /// When the first frame was due.
    pub started: f64,
    /// The clip's frames a second.
    pub frame_rate: f64,
    /// Frames that fell due.
    pub frames: u64,
    /// Frames that were presented before the next one was due.
    pub on_time: u64,
    /// Frames that were presented after that.
    pub late: u64,
    /// Frames that were skipped to catch up.
    pub dropped: u64,
    /// Frames that could not be decoded.
    pub damaged: u64,
    /// The longest time from when a frame was due until it was presented.
    pub max_delay_ms: f64,
    /// The frames on time among those due in each whole second.
    pub on_time_by_second: Vec<u32>,
}

/// What the player prints with `--frames` for each frame that it presents.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Shown {
    /// How many frames were due before it.
    pub number: u64,
    /// When it was due.
    pub due: f64,
    /// Whether it was presented before the next one was due.
    pub on_time: bool,
}

/// The fork bomb's figures.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bomb {
    /// Children that were forked.
    pub forked: u32,
    /// Children that got the CPU before the time was up.
    pub ran: u32,
    /// Children that ended by themselves, with status 0.
    pub finished: u32,
    /// Rounds of the spin loop, over all children.
    pub work: u64,
    /// When forking began.
    pub started: f64,
    /// From when all the children existed and were free to spin.
    pub full_size: f64,
    /// When the time was up.
    pub stopped: f64,
    /// When the last child had been waited for.
    pub ended: f64,
}

/// The disk hog's figures.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hog {
    /// In the order of the command line.
    pub tasks: Vec<HogTask>,
}

/// What one of the disk hog's processes did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HogTask {
    /// Its file.
    pub file: String,
    /// Whether it wrote or read.
    pub writes: bool,
    /// How much.
    pub bytes: u64,
    /// When it began.
    pub started: f64,
    /// When its last read, or its closing sync, returned.
    pub ended: f64,
}

/// The memory bomb's figures.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemoryBomb {
    /// Those that lived to the end, in the order in which they finished.
    pub tasks: Vec<MemoryTask>,
    /// When forking began.
    pub started: f64,
    /// When every task had written all of its pages once.
    pub full_size: f64,
    /// When the time was up.
    pub stopped: f64,
}

/// What one of the memory bomb's tasks did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemoryTask {
    /// How many times it went through its pages, the first filling included.
    pub passes: f64,
    /// How many times a page did not hold what was last written to it.
    pub wrong_pages: u64,
    /// Page faults that waited for the disk.
    pub major_faults: u64,
    /// When it first had its whole working set: the start of the first pass, after the filling,
    /// that took no major fault.
    pub resident_at: Option<f64>,
}
