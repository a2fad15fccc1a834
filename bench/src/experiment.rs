//! What an experiment is made of.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use crate::harness::Harness;

pub struct Experiment {
    pub name: &'static str,
    pub title: &'static str,
    /// The load and the method, in a few sentences.
    pub method: &'static str,
    /// What the paper's text says of it.
    pub paper: Option<&'static str>,
    pub workload: &'static dyn Workload,
    /// Redline is first.
    pub systems: &'static [System],
    pub target: Option<Target>,
    /// How many samples one run takes of each system. Short ones need several.
    pub rounds: u32,
    /// Whether `--quick` includes it.
    pub quick: bool,
}

pub trait Workload: Sync {
    fn metric(&self) -> Metric;

    /// Fails with [`NotRun`](crate::harness::NotRun) if the host lacks something.
    fn measure(&self, harness: &Harness, system: System) -> Result<Sample>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum System {
    Redline,
    /// Redline with `--realtime`.
    Realtime,
    /// Redline with `--unikernel`. It is held to the target too.
    Unikernel,
    /// The control, with the task that is measured at nice -20.
    NicedControl,
    /// Redline with `--disable` and this.
    Without(&'static str),
    /// The host, with this favour for the task that is measured.
    Linux(LinuxPolicy),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LinuxPolicy {
    None,
    Nice,
    Fifo,
    /// `SCHED_FIFO`, also for its helper, with the real-time I/O class and its executable locked.
    Tuned,
    Deadline,
}

impl System {
    /// Whether it has all of Redline's mechanisms.
    pub fn is_redline(self) -> bool {
        matches!(self, Self::Redline | Self::Realtime | Self::Unikernel)
    }
}

impl fmt::Display for System {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Redline => out.write_str("Redline"),
            Self::Unikernel => out.write_str("--unikernel"),
            Self::Realtime => out.write_str("--realtime"),
            Self::NicedControl => out.write_str("--disable all, nice -20"),
            Self::Linux(LinuxPolicy::Tuned) => out.write_str("Linux, tuned"),
            Self::Without(list) => write!(out, "--disable {list}"),
            Self::Linux(LinuxPolicy::None) => out.write_str("Linux"),
            Self::Linux(LinuxPolicy::Nice) => out.write_str("Linux, nice -20"),
            Self::Linux(LinuxPolicy::Fifo) => out.write_str("Linux, SCHED_FIFO"),
            Self::Linux(LinuxPolicy::Deadline) => out.write_str("Linux, SCHED_DEADLINE"),
        }
    }
}

/// What a sample's value is.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Metric {
    pub name: &'static str,
    pub unit: &'static str,
    pub higher_is_better: bool,
}

impl Metric {
    pub const fn higher(name: &'static str, unit: &'static str) -> Self {
        Self {
            name,
            unit,
            higher_is_better: true,
        }
    }

    pub const fn lower(name: &'static str, unit: &'static str) -> Self {
        Self {
            higher_is_better: false,
            ..Self::higher(name, unit)
        }
    }
}

/// Bounds for Redline's median.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub least: Option<f64>,
    pub most: Option<f64>,
    /// With this, they are bounds for its ratio to that system's median.
    pub against: Option<System>,
}

impl Target {
    pub fn admits(&self, value: f64) -> bool {
        self.least.is_none_or(|least| value >= least) && self.most.is_none_or(|most| value <= most)
    }
}

/// One measurement of one system.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Sample {
    pub value: f64,
    pub details: Vec<Detail>,
    pub curves: Vec<Curve>,
    /// A promise, besides the target, that was not kept.
    pub broken: Option<String>,
    /// Why the load was not what the experiment calls for.
    pub shortfall: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Detail {
    pub name: &'static str,
    pub value: f64,
    pub unit: &'static str,
}

#[derive(Clone, Debug, Serialize)]
pub struct Curve {
    /// What tells it from the sample's other curves.
    pub name: &'static str,
    pub axes: Axes,
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Axes {
    pub x: &'static str,
    pub y: &'static str,
    /// Whether x runs over powers of ten.
    pub logarithmic: bool,
}

impl Sample {
    pub fn of(value: f64) -> Self {
        Self {
            value,
            ..Self::default()
        }
    }

    pub fn detail(mut self, name: &'static str, value: f64, unit: &'static str) -> Self {
        self.details.push(Detail { name, value, unit });
        self
    }

    pub fn curve(mut self, name: &'static str, axes: Axes, points: Vec<(f64, f64)>) -> Self {
        self.curves.push(Curve { name, axes, points });
        self
    }

    pub fn broken_if(mut self, broken: bool, what: &str) -> Self {
        self.broken = self.broken.or(broken.then(|| what.into()));
        self
    }

    pub fn short_if(mut self, short: bool, why: &str) -> Self {
        self.shortfall = self.shortfall.or(short.then(|| why.into()));
        self
    }
}

/// The value that so many percent do not exceed. It is NaN if there is none.
pub fn percentile(values: impl IntoIterator<Item = f64>, percent: usize) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let rank = (values.len() * percent).div_ceil(100).max(1);
    values.get(rank - 1).copied().unwrap_or(f64::NAN)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let values: Vec<f64> = values.into_iter().collect();
    let upper = -percentile(values.iter().map(|value| -value), 50);
    (percentile(values, 50) + upper) / 2.0
}
