//! What each class has had of the CPU, memory and disk, from `/proc/redline`.

use std::collections::VecDeque;
use std::fs::File;

use anyhow::{Context, Result};

use crate::counters::Counters;

const PATH: &str = "/proc/redline";
const PAGE: f64 = 4096.0;
/// Rates are taken over so many seconds.
const SPAN: f64 = 1.0;

/// Each pair is for the interactive class, then the rest.
#[derive(Clone, Copy)]
struct Sample {
    /// In seconds.
    time: f64,
    /// In seconds of all CPUs together.
    cpu: [f64; 2],
    stolen: f64,
    /// These are in bytes.
    memory: [f64; 2],
    total_memory: f64,
    disk: [f64; 2],
}

impl Sample {
    fn take(file: &File) -> Result<Self> {
        let counters = Counters::read(file)?;
        let pair = |names: [&str; 2], unit: f64| -> Result<_> {
            let [first, second] = names.map(|name| counters.number(name));
            Ok([first? * unit, second? * unit])
        };
        let microsecond = 1e-6 / counters.number("cpus")?;
        Ok(Self {
            time: counters.number("uptime_us")? / 1e6,
            cpu: pair(["iact_cpu_us", "be_cpu_us"], microsecond)?,
            stolen: counters.number("stolen_us")? * microsecond,
            memory: pair(["iact_pages", "other_pages"], PAGE)?,
            total_memory: counters.number("total_pages")? * PAGE,
            disk: pair(["iact_disk_bytes", "be_disk_bytes"], 1.0)?,
        })
    }
}

pub struct Meters {
    file: File,
    /// Those of the last [`SPAN`] but for the newest, oldest first.
    earlier: VecDeque<Sample>,
    latest: Sample,
    /// The highest rate that the disk has had.
    pub disk_peak: f64,
}

impl Meters {
    pub fn open() -> Result<Self> {
        let file = File::open(PATH).context(PATH)?;
        Ok(Self {
            latest: Sample::take(&file)?,
            earlier: VecDeque::new(),
            file,
            disk_peak: 0.0,
        })
    }

    pub fn update(&mut self) -> Result<()> {
        self.earlier.push_back(self.latest);
        self.latest = Sample::take(&self.file)?;
        while (self.earlier.get(1)).is_some_and(|next| next.time + SPAN <= self.latest.time) {
            self.earlier.pop_front();
        }
        self.disk_peak = self.disk_peak.max(self.disk().iter().sum());
        Ok(())
    }

    fn rate(&self, counter: impl Fn(&Sample) -> f64) -> f64 {
        let (old, new) = (self.earlier.front().unwrap_or(&self.latest), &self.latest);
        (counter(new) - counter(old)) / (new.time - old.time).max(SPAN)
    }

    /// As parts of all CPUs.
    pub fn cpu(&self) -> [f64; 2] {
        [0, 1].map(|class| self.rate(|sample| sample.cpu[class]))
    }

    /// The part of all CPUs that the host kept for itself.
    pub fn stolen(&self) -> f64 {
        self.rate(|sample| sample.stolen)
    }

    /// In bytes a second.
    pub fn disk(&self) -> [f64; 2] {
        [0, 1].map(|class| self.rate(|sample| sample.disk[class]))
    }

    /// In bytes.
    pub fn memory(&self) -> [f64; 2] {
        self.latest.memory
    }

    pub fn total_memory(&self) -> f64 {
        self.latest.total_memory
    }
}
