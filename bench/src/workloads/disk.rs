//! Saving under load, and what the disk gets done (§8.3).

use anyhow::Result;
use redline_images::stats::Hog;
use redline_probe::Task;

use super::load::Load;
use crate::experiment::{Metric, Sample, System, Workload, percentile};
use crate::harness::{Harness, file_name};
use crate::scenario::{Job, Scenario, Trial};

const RATE: Metric = Metric::higher("rate", "MB/s");

/// An editor at 5:100 saves 30 KB with `fsync`, again and again.
pub struct Saves {
    /// Whether it is on the host's real disk, and not on the `hdd` model.
    pub is_real: bool,
    pub load: Load,
    pub seconds: f64,
}

impl Workload for Saves {
    fn metric(&self) -> Metric {
        Metric::lower("mean time for a save", "ms")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (mut scenario, seconds) = (Scenario::default(), harness.seconds(self.seconds));
        scenario.is_cold = self.is_real;
        self.load.start(harness, &mut scenario, seconds + 2.0)?;
        let editor = Job::probe("editor", &Task::Save { seconds }).favoured(5, 100);
        let trial = harness.run(
            scenario.pause(2.0).run(editor).wait(self.load.name()),
            system,
        )?;

        let (full, saves) = (self.load.full_span(&trial)?, trial.points("editor")?);
        let loaded = saves.into_iter().filter(|(start, _)| full.contains(start));
        let times: Vec<f64> = loaded.map(|(_, ms)| ms).collect();
        Ok(Sample::of(times.iter().sum::<f64>() / times.len() as f64)
            .detail("saves", times.len() as f64, "")
            .detail("longest", percentile(times, 100), "ms"))
    }
}

/// A disk hog by itself.
pub struct Throughput {
    pub load: Load,
    pub seconds: f64,
}

impl Workload for Throughput {
    fn metric(&self) -> Metric {
        RATE
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let mut scenario = Scenario::default();
        self.load
            .start(harness, &mut scenario, harness.seconds(self.seconds))?;
        let trial = harness.run(scenario.wait(self.load.name()), system)?;
        // A page that was written twice in the cache reached the disk once.
        let uses = trial.report.processes.iter().map(|process| &process.disk);
        let uses = uses.chain([&trial.report.kernel_disk]);
        let on_disk = uses.map(|disk| disk.read_bytes + disk.written_bytes).sum();
        Ok(Sample::of(rate(&trial, self.load.name(), on_disk)?))
    }
}

/// One task reads a file in MiBs with O_DIRECT, with no disk model.
pub struct DirectReads {
    pub mib: u32,
    pub seconds: f64,
}

impl Workload for DirectReads {
    fn metric(&self) -> Metric {
        RATE
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (file, seconds) = (
            harness.data(0, harness.size(self.mib))?,
            harness.seconds(self.seconds),
        );
        let name = file_name(&file);
        let arguments = format!("--stats --chunk 1 --duration {seconds} --read {name}");
        let mut scenario = Scenario {
            files: vec![file],
            ..Scenario::default()
        };
        let trial = harness.run(
            scenario.run(Job::new("reader", "disk-hog", &arguments)),
            system,
        )?;
        Ok(Sample::of(rate(&trial, "reader", u64::MAX)?))
    }
}

/// One task reads a shared file that the host has cached, once and in order.
pub struct SharedReads {
    pub mib: u32,
    pub chunk_kib: usize,
}

impl Workload for SharedReads {
    fn metric(&self) -> Metric {
        RATE
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let path = harness.data(0, harness.size(self.mib))?;
        std::io::copy(&mut std::fs::File::open(&path)?, &mut std::io::sink())?;
        let (file, chunk_kib) = (file_name(&path), self.chunk_kib);
        let mut scenario = Scenario {
            files: vec![path],
            shared: true,
            ..Scenario::default()
        };
        let trial = harness.run(
            scenario.run(Job::probe("reader", &Task::Read { file, chunk_kib })),
            system,
        )?;
        Ok(Sample::of(percentile(trial.values("reader")?, 50)))
    }
}

/// In MB/s, of no more than `most` bytes.
fn rate(trial: &Trial, hog: &str, most: u64) -> Result<f64> {
    let Hog { tasks } = trial.json(hog)?;
    let bytes = most.min(tasks.iter().map(|task| task.bytes).sum());
    let started = percentile(tasks.iter().map(|task| task.started), 0);
    let ended = percentile(tasks.iter().map(|task| task.ended), 100);
    Ok(bytes as f64 / 1e6 / (ended - started))
}
