//! Winning a working set, and keeping it (§8.2).

use anyhow::Result;
use redline_images::stats::MemoryBomb;
use redline_probe::Task;

use super::load::{GREEDY, Load};
use crate::experiment::{Axes, Metric, Sample, System, Workload};
use crate::harness::Harness;
use crate::scenario::{Job, Scenario};

/// Figure 9: an interactive memory bomb starts beside a best-effort one of the same size.
pub struct Newcomer {
    pub memory_mib: u32,
    pub bomb_mib: u32,
    /// How long the newcomer goes on once it has written all of its pages.
    pub seconds: f64,
}

impl Workload for Newcomer {
    fn metric(&self) -> Metric {
        Metric::lower("time to its working set, of the disk's least", "times")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        /// MiB a second that the `hdd` model writes.
        const DISK_RATE: f64 = 30e6 / (1 << 20) as f64;
        let mut scenario = Scenario {
            memory_mib: self.memory_mib,
            ..Scenario::default()
        };
        let first = Load::Memory {
            tasks: 1,
            mib: self.bomb_mib,
            reservation: None,
        };
        // It ends with the VM.
        first.start(harness, &mut scenario, 900.0)?;
        let (mib, seconds) = (harness.size(self.bomb_mib), harness.seconds(self.seconds));
        for (watcher, name) in [("watch-first", first.name()), ("watch-new", "newcomer")] {
            let (name, seconds) = (name.into(), 2.0 * seconds + 1.0);
            scenario.start(
                Job::probe(watcher, &Task::Watch { name, seconds }).reserving(Some((2, 50))),
            );
        }
        let arguments = format!("--stats --size {mib} --duration {seconds}");
        let newcomer = Job::new("newcomer", "memory-bomb", &arguments).reserving(GREEDY);
        scenario.pause(1.0).run(newcomer);
        let trial = harness.run(scenario.wait("watch-first").wait("watch-new"), system)?;

        let bomb: MemoryBomb = trial.json("newcomer")?;
        let whole = bomb.tasks.first().and_then(|task| task.resident_at);
        let taken = whole.unwrap_or(bomb.stopped) - bomb.started;
        // The kernel's own memory is left out, which makes the least time a little too short.
        let least = f64::from(2 * mib - scenario.memory_mib) / DISK_RATE;
        let axes = Axes {
            x: "seconds",
            y: "MiB in memory",
            logarithmic: false,
        };
        let mut sample = Sample::of(taken / least)
            .detail("that is", taken, "s")
            .broken_if(whole.is_none(), "it never had it; this is when it ended");
        for (name, watcher) in [("newcomer", "watch-new"), ("first", "watch-first")] {
            let (start, mut points) = (trial.span("watch-first").start, trial.points(watcher)?);
            points.iter_mut().for_each(|point| point.0 -= start);
            sample = sample.curve(name, axes, points);
        }
        Ok(sample)
    }
}

/// A task at 5:100 fills some memory, and sleeps while a bomb runs.
pub struct Sleeper {
    pub protection_seconds: Option<u32>,
    pub bomb: Load,
    pub seconds: f64,
}

impl Workload for Sleeper {
    fn metric(&self) -> Metric {
        Metric::lower("major faults on waking", "")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (mib, seconds) = (harness.size(64), harness.seconds(self.seconds) + 4.0);
        let mut scenario = Scenario::default();
        scenario.prepare(Job {
            protection_seconds: self.protection_seconds,
            ..Job::probe("sleeper", &Task::Sleep { mib, seconds }).favoured(5, 100)
        });
        self.bomb.start(harness, &mut scenario, seconds - 3.0)?;
        let trial = harness.run(scenario.wait("sleeper").wait(self.bomb.name()), system)?;

        let (woke, faults) = trial.points("sleeper")?[0];
        let reclaimed = (trial.report.named("sleeper")).map(|it| it.memory.reclaimed_pages);
        let pressed = self.bomb.full_span(&trial)?.contains(&woke);
        Ok(Sample::of(faults)
            .detail("pages reclaimed", reclaimed.sum::<u64>() as f64, "")
            .short_if(!pressed, "the bomb was not at its full size when it woke"))
    }
}
