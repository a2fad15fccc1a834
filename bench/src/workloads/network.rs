//! Servers in the guest, and their clients on the host.

use std::fs;

use anyhow::Result;
use redline_probe::{Client, Task};

use super::load::{Load, OUTSIDER, overlap};
use crate::experiment::{Axes, Metric, Sample, System, Workload, percentile};
use crate::harness::{self, Harness};
use crate::scenario::{Job, Scenario};

/// Redis's tail latency under load, against its own when idle.
pub struct Tail {
    pub per_second: u32,
    pub loads: &'static [Load],
    /// Of each of the two.
    pub seconds: f64,
}

/// What Redis answers. At other times it is neither.
const IDLE: u8 = 1;
const LOADED: u8 = 2;

impl Workload for Tail {
    fn metric(&self) -> Metric {
        Metric::lower("99th percentile under load, of that when idle", "times")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (mut scenario, seconds) = (Scenario::default(), harness.seconds(self.seconds));
        let per_second = self.per_second;
        let port = scenario.client("client", Client::OpenLoop { per_second })?;
        let job = redis(harness, &mut scenario, port)?;
        let phase = |phase| Job::probe("phase", &Task::SetPhase { port, phase }).favoured(1, 20);

        scenario.start(job).run(phase(0)).pause(1.0);
        scenario.run(phase(IDLE)).pause(seconds).run(phase(0));
        for load in self.loads {
            load.start(harness, &mut scenario, 1.25 * seconds)?;
        }
        scenario.run(phase(LOADED)).pause(seconds).run(phase(0));
        for load in self.loads {
            scenario.wait(load.name());
        }
        let trial = harness.run(scenario.stop("redis"), system)?;

        let mut full = trial.span("redis");
        for load in self.loads {
            full = overlap(full, load.full_span(&trial)?);
        }
        let answers = trial.points("client")?;
        let times = |phase: u8| {
            let in_phase = answers.iter().filter(move |it| it.0 == f64::from(phase));
            let mut times: Vec<_> = in_phase.map(|it| it.1).collect();
            times.sort_by(f64::total_cmp);
            times
        };
        let (idle, loaded) = (times(IDLE), times(LOADED));
        let ratio = |nines| quantile(&loaded, nines) / quantile(&idle, nines);
        let axes = Axes {
            x: "latency, µs",
            y: "nines (2 is the 99th percentile)",
            logarithmic: true,
        };
        let curve = |times: &[f64]| {
            let nines = (0..=40).map(|tenths| f64::from(tenths) / 10.0);
            nines.map(|it| (quantile(times, it), it)).collect()
        };
        // On Linux the bombs have all of the host's memory, and so never page.
        let is_short = !matches!(system, System::Linux(_)) && full.end - full.start < seconds / 3.0;
        Ok(Sample::of(ratio(2.0))
            .detail("p99.9", ratio(3.0), "times")
            .detail("idle median", percentile(idle.clone(), 50), "µs")
            .detail("idle p99", quantile(&idle, 2.0), "µs")
            .detail("idle p99.9", quantile(&idle, 3.0), "µs")
            .detail("loaded median", percentile(loaded.clone(), 50), "µs")
            .detail("loaded p99", quantile(&loaded, 2.0), "µs")
            .detail("loaded p99.9", quantile(&loaded, 3.0), "µs")
            .detail("bulk transfer", trial.values(OUTSIDER)?[0], "MB/s")
            .curve("idle", axes, curve(&idle))
            .curve("loaded", axes, curve(&loaded))
            .broken_if(
                system.is_redline() && ratio(3.0) > 4.0,
                "p99.9 grew over 4 times",
            )
            .short_if(is_short, "the load fell short"))
    }
}

fn redis(harness: &Harness, scenario: &mut Scenario, port: u16) -> Result<Job> {
    // The program chooses what to be by its name, and Debian's is a link.
    let redis = harness.once("redis-server", |path| {
        Ok(fs::copy(harness::find("redis-server")?, path).map(drop)?)
    })?;
    let options = format!("--bind 127.0.0.1 --port {port} --loglevel warning --save");
    let mut job = Job::new("redis", &redis.to_string_lossy(), &options);
    job.arguments.push(String::new());
    scenario.tools.push(redis);
    Ok(job.favoured(5, 10))
}

/// The most requests that Redis answers.
pub struct Rate;

impl Workload for Rate {
    fn metric(&self) -> Metric {
        Metric::higher("requests", "a second")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (mut scenario, seconds) = (Scenario::default(), harness.seconds(2.0));
        let port = scenario.client(
            "client",
            Client::ClosedLoop {
                connections: 50,
                seconds,
            },
        )?;
        let job = redis(harness, &mut scenario, port)?;
        Ok(Sample::of(
            harness.run(scenario.run(job), system)?.values("client")?[0],
        ))
    }
}

/// The value that all but one in 10 to the power of `nines` do not exceed. It is NaN if there is none.
fn quantile(sorted: &[f64], nines: f64) -> f64 {
    let beyond = (sorted.len() as f64 / 10f64.powf(nines)) as usize;
    let rank = (sorted.len() - beyond).max(1);
    sorted.get(rank - 1).copied().unwrap_or(f64::NAN)
}

/// Runs a best-effort server for one client, and returns what the client found.
fn serve(harness: &Harness, system: System, client: Client) -> Result<f64> {
    let (mut scenario, server) = (Scenario::default(), Load::Served(client));
    server.start(harness, &mut scenario, 120.0)?;
    let trial = harness.run(scenario.wait(server.name()), system)?;
    Ok(trial.values(OUTSIDER)?[0])
}

/// One connection's rate.
pub struct Stream {
    pub is_inbound: bool,
}

impl Workload for Stream {
    fn metric(&self) -> Metric {
        Metric::higher("rate", "MB/s")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (sends, seconds) = (self.is_inbound, harness.seconds(2.0));
        serve(harness, system, Client::Stream { sends, seconds }).map(Sample::of)
    }
}

/// What 10,000 open connections cost, against 1,000.
pub struct Connections;

impl Workload for Connections {
    fn metric(&self) -> Metric {
        Metric::lower(
            "time of the whole run, of that with a tenth as many",
            "times",
        )
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let cost = |count| {
            let (connections, start) = (harness.size(count), std::time::Instant::now());
            let seconds = serve(harness, system, Client::Hold { connections })?;
            anyhow::Ok((
                start.elapsed().as_secs_f64(),
                1e6 * seconds / f64::from(connections),
            ))
        };
        let (few, many) = (cost(1000)?, cost(10_000)?);
        Ok(Sample::of(many.0 / few.0)
            .detail("each of 1,000", few.1, "µs")
            .detail("each of 10,000", many.1, "µs"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_nines_are_the_99th_percentile() {
        let values: Vec<_> = (1..=2000).map(f64::from).collect();
        assert_eq!(
            [0.0, 2.0, 3.0, 4.0].map(|it| quantile(&values, it)),
            [1.0, 1980.0, 1998.0, 2000.0]
        );
    }
}
