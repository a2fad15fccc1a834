//! Running one experiment once.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use redline_images::stats::{Hog, HogTask, Playback};
use redline_tests::{Finished, Guest, program, run};
use serde::Deserialize;
use tempfile::TempDir;

use super::experiments::{Experiment, Probe};

const MIB: usize = 1 << 20;
/// The shell is interactive, so that it starts each program when it should.
const TABLE: &str = "\
/bin/busybox:Iact:2:20:I
/usr/bin/disk-hog:BE
/usr/bin/player:Iact:5:30:IR
/usr/bin/save:Iact:5:100:R
";

/// An experiment, with its files on the host.
pub struct Workload<'a> {
    experiment: &'a Experiment,
    folder: TempDir,
}

/// What one run gave. Rates are in MB/s.
pub struct Measurement {
    /// The probe's result in words, and whether it is what Redline promises.
    pub probe: Option<(String, bool)>,
    pub rate: f64,
    pub slowest_rate: f64,
    /// Whether the probe ran under the full load.
    pub valid: bool,
    pub stolen_percent: f64,
}

/// What the `save` program prints.
#[derive(Deserialize)]
struct Saves {
    save_ms: Vec<f64>,
    save_at: Vec<f64>,
}

impl<'a> Workload<'a> {
    pub fn prepare(experiment: &'a Experiment) -> Self {
        let folder = TempDir::new().unwrap();
        let workload = Self { experiment, folder };
        for task in 0..experiment.hog.tasks {
            let mut file = File::create(workload.file(task)).unwrap();
            let block = vec![task as u8 + 1; MIB];
            (0..experiment.hog.file_mib).for_each(|_| file.write_all(&block).unwrap());
            // The host should not be writing these out during the run.
            file.sync_all().unwrap();
        }
        if let Probe::Player { seconds } = experiment.probe {
            // The player reads on through files that are joined end to end. Each lasts ten seconds.
            let clip = redline_images::clip::generate().repeat(seconds as usize / 10 + 2);
            fs::write(workload.folder.path().join("clip.avi"), clip).unwrap();
        }
        workload
    }

    fn file(&self, task: u32) -> PathBuf {
        self.folder.path().join(task.to_string())
    }

    /// Its files have the same paths on the host and in the guest.
    fn hog_arguments(&self) -> Vec<String> {
        let hog = self.experiment.hog;
        let (verb, size) = match hog.chunk_mib {
            Some(chunk) => ("read", format!("--chunk={chunk}")),
            None => ("write", format!("--size={}", hog.file_mib)),
        };
        let tasks = (0..hog.tasks).map(|task| format!("--{verb}={}", self.file(task).display()));
        let duration = format!("--duration={}", hog.seconds);
        tasks.chain([size, duration, "--stats".into()]).collect()
    }

    pub fn measure(&self, control: bool) -> Measurement {
        let mut guest = Guest::with_busybox()
            .file(&program("save"), "/usr/bin/save")
            .option("--add", self.folder.path())
            .option("--workdir", self.folder.path())
            .option("--disk-model", self.experiment.model)
            .table(TABLE)
            .memory("1G")
            .limit(Duration::from_secs(600))
            .reporting();
        if control {
            guest = guest.option("--disable", "all");
        }
        let hog = format!("disk-hog {}", self.hog_arguments().join(" "));
        let script = match self.experiment.probe {
            // The player goes first, or under the control it might not load before the hog ends.
            Probe::Player { seconds } => {
                format!("player --stats --duration {seconds} clip.avi & sleep 1; {hog} && wait $!")
            }
            Probe::Saves { count } => format!("{hog} & sleep 2; save text {count} && wait $!"),
            Probe::ControlRate | Probe::HostRate => hog,
        };
        let finished = guest.shell(&script).expect(0);
        let (report, Hog { tasks }) = (guest.report(), finished.json());

        // A page that was written twice in the cache reached the disk once.
        let uses = report.processes.iter().map(|process| &process.disk);
        let uses = uses.chain([&report.kernel_disk]);
        let on_disk: u64 = uses.map(|disk| disk.read_bytes + disk.written_bytes).sum();
        let bytes = on_disk.min(tasks.iter().map(|task| task.bytes).sum());
        let span = greatest(&tasks, |task| task.ended) - least(&tasks, |task| task.started);
        let (probe, valid) = self.judge(&finished, &tasks);
        Measurement {
            probe,
            rate: bytes as f64 / 1e6 / span,
            slowest_rate: least(&tasks, rate),
            valid,
            stolen_percent: 100.0 * report.stolen_ms / report.duration_ms,
        }
    }

    /// The probe's result, and whether it ran under the full load.
    fn judge(&self, finished: &Finished, tasks: &[HogTask]) -> (Option<(String, bool)>, bool) {
        let loaded = greatest(tasks, |task| task.started)..least(tasks, |task| task.ended);
        match self.experiment.probe {
            Probe::Player { seconds } => {
                let played: Playback = finished.json();
                let percent = 100.0 * played.on_time as f64 / played.frames as f64;
                let result = format!(
                    "{percent:.1}% of {} frames on time; longest delay {:.1} ms",
                    played.frames, played.max_delay_ms
                );
                // A task that needed the whole run for its first chunk was starved.
                let chunk = u64::from(self.experiment.hog.chunk_mib.unwrap_or(1)) << 20;
                let all_progress = tasks.iter().all(|task| task.bytes > chunk);
                let covered = loaded.start < played.started + 2.0
                    && loaded.contains(&(played.started + f64::from(seconds)));
                (Some((result, percent >= 99.5 && all_progress)), covered)
            }
            Probe::Saves { .. } => {
                let Saves { save_ms, save_at } = finished.json();
                let saves = save_ms.into_iter().zip(save_at);
                let saves: Vec<_> = saves.filter(|(_, at)| loaded.contains(at)).collect();
                let mean = saves.iter().map(|(ms, _)| ms).sum::<f64>() / saves.len() as f64;
                let (count, longest) = (saves.len(), greatest(&saves, |&(ms, _)| ms));
                let result = format!("{count} saves: mean {mean:.0} ms, longest {longest:.0} ms");
                (Some((result, mean <= 250.0)), count > 0)
            }
            Probe::ControlRate | Probe::HostRate => (None, !loaded.is_empty()),
        }
    }
}

/// The host's rates on the first file, in reads of 1 MiB: with O_DIRECT, and from its page cache.
pub fn host_rates(workload: &Workload) -> (f64, f64) {
    let mut hog = Command::new(program("disk-hog"));
    let Hog { tasks } = run(hog.args(workload.hog_arguments()), b"")
        .expect(0)
        .json();

    let (file, mut buffer) = (File::open(workload.file(0)).unwrap(), vec![0; MIB]);
    let size = file.metadata().unwrap().len();
    let pass = |_| {
        let start = Instant::now();
        (0..size)
            .step_by(MIB)
            .for_each(|at| file.read_exact_at(&mut buffer, at).unwrap());
        size as f64 / 1e6 / start.elapsed().as_secs_f64()
    };
    (rate(&tasks[0]), (0..3).map(pass).fold(0.0, f64::max))
}

fn rate(task: &HogTask) -> f64 {
    task.bytes as f64 / 1e6 / (task.ended - task.started)
}

fn least<T>(all: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    all.iter().map(figure).fold(f64::INFINITY, f64::min)
}

fn greatest<T>(all: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    all.iter().map(figure).fold(0.0, f64::max)
}
