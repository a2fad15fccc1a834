//! What the basic operations cost in the guest.

use anyhow::{Result, anyhow};
use redline_probe::{Operation, Task};

use crate::experiment::{Metric, Sample, System, Workload, median};
use crate::harness::Harness;
use crate::host;
use crate::scenario::{Job, Scenario};

/// The median of some batches, in ns for one operation.
fn time(harness: &Harness, system: System, operation: Operation) -> Result<f64> {
    let batches = harness.size(20);
    let probe = Job::probe("probe", &Task::Repeat { operation, batches });
    let trial = harness.run(Scenario::default().run(probe), system)?;
    Ok(median(trial.values("probe")?))
}

pub struct Cost(pub Operation);

impl Workload for Cost {
    fn metric(&self) -> Metric {
        Metric::lower("time for each", "ns")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        time(harness, system, self.0).map(Sample::of)
    }
}

pub struct Compute;

impl Workload for Compute {
    fn metric(&self) -> Metric {
        Metric::higher("steps of arithmetic", "a µs")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        // A host's cores can differ by more than the target allows.
        let nanos = host::on_last_cpus(1, || time(harness, system, Operation::Compute))?;
        Ok(Sample::of(1e3 / nanos))
    }
}

pub struct NullCall;

impl Workload for NullCall {
    fn metric(&self) -> Metric {
        Metric::lower("time for a call, of a bare trip through the stub", "times")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        const TRIPS: u32 = 10_000;
        let call = time(harness, system, Operation::NullCall)? / 1e3;
        let bare = |trips| (harness.monitor.bare_trips)(trips).map_err(|failure| anyhow!(failure));
        let trip = bare(TRIPS)?.saturating_sub(bare(0)?).as_secs_f64() * 1e6 / f64::from(TRIPS);
        Ok(Sample::of(call / trip)
            .detail("a call", call, "µs")
            .detail("a trip", trip, "µs"))
    }
}
