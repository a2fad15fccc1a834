//! Programs that wait for others.

use anyhow::Result;
use redline_probe::Task;

use super::load::Load;
use super::playing::ON_TIME;
use crate::experiment::{Metric, Sample, System, Workload, percentile};
use crate::harness::{Harness, find};
use crate::scenario::{Job, Scenario};

/// A client at 5:30 asks an unlisted helper for 3 ms of work in each frame, beside 50 spinners.
pub struct Helped {
    pub polls: bool,
}

impl Workload for Helped {
    fn metric(&self) -> Metric {
        ON_TIME
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (mut scenario, seconds) = (Scenario::default(), harness.seconds(8.0));
        let load = Load::spinners(50, None);
        scenario.prepare(Job {
            helps: true,
            ..Job::probe("helper", &Task::Help)
        });
        load.start(harness, &mut scenario, seconds + 0.5)?;
        let client = Job::probe(
            "client",
            &Task::Ask {
                seconds,
                polls: self.polls,
            },
        );
        scenario
            .run(client.favoured(5, 30))
            .wait(load.name())
            .wait("helper");
        Ok(Sample::of(
            harness.run(&scenario, system)?.values("client")?[0],
        ))
    }
}

/// The host's bash, at 10:100, runs the host's `ls` now and then among memory bombs.
pub struct Commands;

impl Workload for Commands {
    fn metric(&self) -> Metric {
        Metric::lower("time for the slowest ls", "ms")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (tools, seconds) = (
            vec![find("bash")?, find("ls")?, find("sleep")?],
            harness.seconds(24.0),
        );
        let [bash, ls, sleep] = [0, 1, 2].map(|index| tools[index].display().to_string());
        let mut scenario = Scenario {
            tools,
            memory_mib: 256,
            ..Scenario::default()
        };
        let script = format!(
            "echo; for i in 1 2 3; do {sleep} {}; s=$EPOCHREALTIME; {ls} -l / > /dev/null; \
             points+=,[$s,$EPOCHREALTIME]; done; echo [${{points#,}}]",
            seconds / 4.0
        );
        let shell = Job::new("shell", &bash, "-c").favoured(10, 100);
        let arguments = [shell.arguments.clone(), vec![script]].concat();
        scenario.prepare(Job {
            arguments,
            inherits: false,
            ..shell
        });
        let load = Load::Memory {
            tasks: 4,
            mib: 100,
            reservation: None,
        };
        load.start(harness, &mut scenario, seconds)?;
        let trial = harness.run(scenario.wait("shell").wait(load.name()), system)?;
        let times = trial
            .points("shell")?
            .into_iter()
            .map(|(start, end)| (end - start) * 1e3);
        Ok(
            Sample::of(percentile(times.clone(), 100)).detail(
                "fastest",
                percentile(times, 0),
                "ms",
            ),
        )
    }
}
