//! Wake-ups, shares and the scheduler's overhead (§8.1).

use anyhow::{Result, bail};
use redline_images::stats::Bomb;
use redline_probe::{Operation, Task};

use super::load::Load;
use crate::experiment::{Axes, Metric, Sample, System, Workload, median, percentile};
use crate::harness::{Harness, NotRun};
use crate::host;
use crate::scenario::{Job, Scenario};

const PROBE: &str = "probe";

fn by_tasks(y: &'static str) -> Axes {
    Axes {
        x: "tasks",
        y,
        logarithmic: true,
    }
}

/// A task at 1:10 that wakes every 10 ms among best-effort spinners.
pub struct WakeUps {
    pub spinners: u32,
    pub seconds: f64,
    /// Whether it waits for a `timerfd`, and not in `nanosleep`.
    pub polls: bool,
    /// The MiB of fresh memory that another task touches meanwhile.
    pub fresh_mib: u32,
}

impl Workload for WakeUps {
    fn metric(&self) -> Metric {
        Metric::lower("wake-up delay, 99th percentile", "µs")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (mut scenario, seconds) = (Scenario::default(), harness.seconds(self.seconds));
        let load = Load::spinners(self.spinners, None);
        let task = if self.polls {
            Task::TickByPoll
        } else {
            Task::Tick
        };
        scenario.prepare(Job::probe(PROBE, &task).favoured(1, 10));
        load.start(harness, &mut scenario, seconds)?;
        if let mib @ 1.. = harness.size(self.fresh_mib) {
            scenario.run(Job::probe("grower", &Task::Grow { mib, seconds }));
        }
        let trial = harness.run(scenario.wait(load.name()).stop(PROBE), system)?;

        // A probe that falls behind goes on after the bomb. What counts is when a wake-up was due.
        let (full, mut ticks) = (load.full_span(&trial)?, trial.points(PROBE)?);
        ticks.retain(|(due, _)| full.contains(due));
        let delay = |percent| percentile(ticks.iter().map(|tick| tick.1), percent);
        Ok(Sample::of(delay(99))
            .detail("median", delay(50), "µs")
            .detail("longest", delay(100), "µs"))
    }
}

/// Two threads that each work for 24 ms of every 40, on two CPUs.
pub struct Mixer {
    pub spinners: u32,
    /// N and C of its line.
    pub line: (u8, u32),
}

impl Workload for Mixer {
    fn metric(&self) -> Metric {
        super::playing::ON_TIME
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        if host::cores() < 2 {
            bail!(NotRun("the host has one core".into()));
        }
        let (mut scenario, seconds) = (Scenario::default(), harness.seconds(10.0));
        scenario.cpus = 2;
        if system.is_redline() {
            // So large a line is admitted only once the runner's own has ceased to count as load.
            scenario.pause(if self.line.1 > 32 { 8.0 } else { 2.0 });
        }
        let load = (self.spinners > 0).then(|| Load::spinners(self.spinners, None));
        load.map_or(Ok(()), |load| {
            load.start(harness, &mut scenario, seconds + 0.5)
        })?;
        let job = Job::probe(PROBE, &Task::Mix { seconds }).favoured(self.line.1, 40);
        scenario.run(Job {
            cpus: self.line.0,
            ..job
        });
        load.map(|load| scenario.wait(load.name()));
        let trial = harness.run(&scenario, system)?;
        let is_unreserved = trial
            .report
            .named(PROBE)
            .any(|it| it.reserved_cpu_ms < it.cpu_ms / 3.0);
        Ok(Sample::of(trial.values(PROBE)?[0])
            .short_if(system.is_redline() && is_unreserved, "the line was refused"))
    }
}

/// A task at 10:100 that spins among best-effort spinners.
pub struct Share {
    pub spinners: u32,
    pub seconds: f64,
}

impl Workload for Share {
    fn metric(&self) -> Metric {
        Metric::higher("share of the CPU", "%")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (mut scenario, seconds) = (Scenario::default(), harness.seconds(self.seconds));
        let load = Load::spinners(self.spinners, None);
        // Without a reservation, each tenth may last a round of the spinners longer.
        load.start(harness, &mut scenario, seconds + 3.0)?;
        let probe = Job::probe(PROBE, &Task::Spin { seconds }).favoured(10, 100);
        let trial = harness.run(scenario.run(probe).wait(load.name()), system)?;

        let (full, tenths) = (load.full_span(&trial)?, trial.points(PROBE)?);
        let (mut used, mut passed) = (0.0, 0.0);
        for pair in tenths.windows(2).filter(|pair| full.contains(&pair[1].0)) {
            let length = pair[1].0 - pair[0].0;
            (used, passed) = (used + pair[0].1 * length, passed + length);
        }
        Ok(Sample::of(used / passed))
    }
}

/// Figure 4(a): a byte goes around a ring of processes.
pub struct Switches {
    pub rings: &'static [u32],
    pub interactive: bool,
}

impl Workload for Switches {
    fn metric(&self) -> Metric {
        Metric::lower("time for a hop in the largest ring", "µs")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let mut curve = Vec::new();
        for &tasks in self.rings {
            let seconds = harness.seconds(1.0);
            let ring = Job::probe(PROBE, &Task::Ring { tasks, seconds });
            let ring = ring.reserving(self.interactive.then(|| millisecond_each(tasks)));
            let trial = harness.run(Scenario::default().run(ring), system)?;
            curve.push((tasks.into(), median(trial.values(PROBE)?)));
        }
        Ok(Sample::of(curve[curve.len() - 1].1)
            .detail("in the smallest", curve[0].1, "µs")
            .curve("", by_tasks("µs for a hop"), curve))
    }
}

/// The paper's specs for its test of overhead, from 1:3 for one task to 1:3000 for 2,000.
fn millisecond_each(tasks: u32) -> (u32, u32) {
    (1, (tasks * 3 / 2).max(3))
}

/// Figure 4(b): the work that a crowd of spinners gets done, against one alone.
pub struct Crowds {
    pub sizes: &'static [u32],
    pub interactive: bool,
}

impl Workload for Crowds {
    fn metric(&self) -> Metric {
        Metric::higher("work of the largest crowd, of one spinner's", "%")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let rate = |tasks| -> Result<f64> {
            let mut scenario = Scenario::default();
            let load = Load::spinners(tasks, self.interactive.then(|| millisecond_each(tasks)));
            // Every task of the largest crowd should get a turn.
            let seconds = harness.seconds(if tasks > 200 { 20.0 } else { 2.0 });
            load.start(harness, &mut scenario, seconds)?;
            let trial = harness.run(scenario.wait(load.name()), system)?;
            Ok(trial.json::<Bomb>(load.name())?.work as f64 / seconds)
        };
        let before = rate(1)?;
        let crowds = self.sizes.iter().map(|&tasks| Ok((tasks, rate(tasks)?)));
        let crowds = crowds.collect::<Result<Vec<_>>>()?;
        let alone = (before + rate(1)?) / 2.0;
        let relative = |(tasks, rate): (u32, f64)| (tasks.into(), 100.0 * rate / alone);
        let rates: Vec<_> = [(1, alone)]
            .into_iter()
            .chain(crowds)
            .map(relative)
            .collect();
        let axes = by_tasks("% of one spinner's work");
        Ok(Sample::of(rates[rates.len() - 1].1).curve("", axes, rates))
    }
}

/// Two compute jobs on two vCPUs, against the same on one.
pub struct TwoCpus;

impl Workload for TwoCpus {
    fn metric(&self) -> Metric {
        Metric::higher("speed on two vCPUs, of that on one", "times")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        if host::cores() < 2 {
            bail!(NotRun("the host has one core".into()));
        }
        let job = Task::Repeat {
            operation: Operation::Compute,
            batches: harness.size(100),
        };
        let seconds = |cpus| -> Result<f64> {
            let mut scenario = Scenario {
                cpus,
                ..Scenario::default()
            };
            scenario.start(Job::probe("first", &job));
            scenario.run(Job::probe("second", &job)).wait("first");
            let span = harness.run(&scenario, system)?.span("first");
            Ok(span.end - span.start)
        };
        let (one, two) = (seconds(1)?, seconds(2)?);
        Ok(Sample::of(one / two).detail("on one", one, "s"))
    }
}
