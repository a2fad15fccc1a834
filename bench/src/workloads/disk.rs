//! Saving under load, and what the disk gets done (§8.3).

use anyhow::Result;
use redline_images::stats::Hog;
use redline_probe::Task;

use super::load::Load;
use crate::experiment::{Metric, Sample, System, Workload, percentile};
use crate::lab::{Lab, file_name};
use crate::scene::{Role, Scene, Take};

const RATE: Metric = Metric::higher("rate", "MB/s");

/// An editor at 5:100 saves 30 KB with `fsync`, again and again.
pub struct Saves {
    pub load: Load,
    pub seconds: f64,
}

impl Workload for Saves {
    fn metric(&self) -> Metric {
        Metric::lower("mean time for a save", "ms")
    }

    fn measure(&self, lab: &Lab, system: System) -> Result<Sample> {
        let (mut scene, seconds) = (Scene::default(), lab.seconds(self.seconds));
        self.load.start(lab, &mut scene, seconds + 2.0)?;
        let editor = Role::probe("editor", &Task::Save { seconds }).favoured(5, 100);
        let take = lab.play(scene.pause(2.0).run(editor).wait(self.load.name()), system)?;

        let (full, saves) = (self.load.full_span(&take)?, take.points("editor")?);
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

    fn measure(&self, lab: &Lab, system: System) -> Result<Sample> {
        let mut scene = Scene::default();
        self.load
            .start(lab, &mut scene, lab.seconds(self.seconds))?;
        let take = lab.play(scene.wait(self.load.name()), system)?;
        // A page that was written twice in the cache reached the disk once.
        let uses = take.report.processes.iter().map(|process| &process.disk);
        let uses = uses.chain([&take.report.kernel_disk]);
        let on_disk = uses.map(|disk| disk.read_bytes + disk.written_bytes).sum();
        Ok(Sample::of(rate(&take, self.load.name(), on_disk)?))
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

    fn measure(&self, lab: &Lab, system: System) -> Result<Sample> {
        let (file, seconds) = (lab.data(0, lab.size(self.mib))?, lab.seconds(self.seconds));
        let name = file_name(&file);
        let arguments = format!("--stats --chunk 1 --duration {seconds} --read {name}");
        let mut scene = Scene {
            files: vec![file],
            ..Scene::default()
        };
        let take = lab.play(
            scene.run(Role::new("reader", "disk-hog", &arguments)),
            system,
        )?;
        Ok(Sample::of(rate(&take, "reader", u64::MAX)?))
    }
}

/// In MB/s, of no more than `most` bytes.
fn rate(take: &Take, hog: &str, most: u64) -> Result<f64> {
    let Hog { tasks } = take.said(hog)?;
    let bytes = most.min(tasks.iter().map(|task| task.bytes).sum());
    let started = percentile(tasks.iter().map(|task| task.started), 0);
    let ended = percentile(tasks.iter().map(|task| task.ended), 100);
    Ok(bytes as f64 / 1e6 / (ended - started))
}
