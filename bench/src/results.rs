//! What was found, and the verdicts on it. These types are the layout of `results.json`.

use std::fmt;

use serde::Serialize;

use crate::Options;
use crate::experiment::{Detail, Experiment, Metric, Sample, System, Target, median, percentile};
use crate::host::Host;

/// Goes up when a field is removed or changes its meaning.
const VERSION: u32 = 1;
/// Linux is said to win only by more than this part of Redline's figure.
const MARGIN: f64 = 0.02;

#[derive(Serialize)]
pub struct Results {
    version: u32,
    pub redline: &'static str,
    pub quick: bool,
    pub brief: bool,
    pub runs: u32,
    pub host: Host,
    pub experiments: Vec<ExperimentResult>,
}

#[derive(Serialize)]
pub struct ExperimentResult {
    pub name: &'static str,
    pub title: &'static str,
    pub method: &'static str,
    pub paper: Option<&'static str>,
    pub metric: Metric,
    /// In words.
    pub target: Option<String>,
    /// Redline's median over that of the system that the target names.
    pub ratio: Option<f64>,
    pub verdict: Verdict,
    /// Redline is first.
    pub systems: Vec<Row>,
}

/// How Redline did, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// It has no target.
    Measured,
    /// It met its target.
    OnTarget,
    /// It, or what it is compared with, could not be run.
    NotRun,
    /// The load was not what the experiment calls for.
    NotComparable,
    /// It missed its target.
    Missed,
    /// A program or the monitor failed.
    Failed,
}

#[derive(Clone)]
pub enum Outcome {
    Measured(Vec<Sample>),
    NotRun(String),
    Failed(String),
}

#[derive(Default, Serialize)]
pub struct Row {
    pub system: String,
    pub not_run: Option<String>,
    pub failed: Option<String>,
    #[serde(flatten)]
    pub spread: Option<Spread>,
    /// It is the host's Linux, and did better.
    pub beats_redline: bool,
    pub samples: Vec<Sample>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Results {
    pub fn new(options: &Options) -> Self {
        Self {
            version: VERSION,
            redline: env!("CARGO_PKG_VERSION"),
            quick: options.quick,
            brief: options.brief,
            runs: options.runs,
            host: Host::describe(),
            experiments: Vec::new(),
        }
    }

    pub fn worst(&self) -> Verdict {
        let verdicts = self.experiments.iter().map(|result| result.verdict);
        verdicts.max().unwrap_or(Verdict::NotRun)
    }
}

impl Spread {
    pub fn of(values: &[f64]) -> Self {
        let values = values.iter().copied();
        Self {
            median: median(values.clone()),
            least: percentile(values.clone(), 0),
            most: percentile(values, 100),
        }
    }
}

impl Row {
    fn new(system: System, outcome: Outcome) -> Self {
        let mut row = Self {
            system: system.to_string(),
            ..Self::default()
        };
        match outcome {
            Outcome::NotRun(reason) => row.not_run = Some(reason),
            Outcome::Failed(reason) => row.failed = Some(reason),
            Outcome::Measured(samples) => {
                let values: Vec<f64> = samples.iter().map(|sample| sample.value).collect();
                (row.spread, row.samples) = (Some(Spread::of(&values)), samples);
            }
        }
        row
    }

    fn median(&self) -> Option<f64> {
        Some(self.spread?.median)
    }

    /// The median and the range, or why there is none.
    pub fn figure(&self, unit: &str) -> String {
        match (self.spread, &self.not_run, &self.failed) {
            (Some(spread), ..) if self.samples.len() == 1 => quantity(spread.median, unit),
            (Some(spread), ..) => {
                let [least, most] = [spread.least, spread.most].map(number);
                format!("{} ({least} to {most})", quantity(spread.median, unit))
            }
            (None, Some(reason), _) => format!("not run: {reason}"),
            (None, None, reason) => format!("failed: {}", reason.as_deref().unwrap_or_default()),
        }
    }

    /// The median of each detail, and then what went wrong in any sample.
    pub fn remarks(&self) -> Vec<String> {
        let details = || self.samples.iter().flat_map(|sample| &sample.details);
        let typical = |&Detail { name, unit, .. }: &Detail| {
            let same = details().filter(|other| other.name == name);
            let value = median(same.map(|detail| detail.value));
            format!("{name} {}", quantity(value, unit))
        };
        let faults = (self.samples.iter()).flat_map(|it| it.broken.iter().chain(&it.shortfall));
        let mut remarks = Vec::new();
        for remark in details().map(typical).chain(faults.cloned()) {
            if !remarks.contains(&remark) {
                remarks.push(remark);
            }
        }
        remarks
    }
}

impl ExperimentResult {
    /// `outcomes` are in the order of the experiment's systems.
    pub fn new(experiment: &Experiment, outcomes: Vec<Outcome>) -> Self {
        let metric = experiment.workload.metric();
        let systems = || experiment.systems.iter().copied();
        let rows = systems().zip(outcomes);
        let mut rows: Vec<_> = rows.map(|(system, it)| Row::new(system, it)).collect();
        let ours = rows[0].median();
        for (system, row) in systems().zip(&mut rows) {
            if let (System::Linux(_), Some(ours), Some(theirs)) = (system, ours, row.median()) {
                let lead = if metric.higher_is_better { 1.0 } else { -1.0 } * (theirs - ours);
                row.beats_redline = lead > MARGIN * ours;
            }
        }
        let against = experiment.target.and_then(|target| target.against);
        let other = systems().position(|system| Some(system) == against);
        let ratio_of = |row: &Row| Some(row.median()? / rows[other?].median()?);
        let verdict_on = |row: &Row| {
            let value = if against.is_some() {
                ratio_of(row)
            } else {
                row.median()
            };
            judge(experiment.target, value, row)
        };
        let unikernel = systems()
            .position(|it| it == System::Unikernel)
            .unwrap_or(0);
        let verdict = match rows.iter().any(|row| row.failed.is_some()) {
            true => Verdict::Failed,
            false => verdict_on(&rows[0]).max(verdict_on(&rows[unikernel])),
        };
        Self {
            name: experiment.name,
            title: experiment.title,
            method: experiment.method,
            paper: experiment.paper,
            metric,
            target: experiment.target.map(|it| in_words(it, metric.unit)),
            ratio: ratio_of(&rows[0]),
            verdict,
            systems: rows,
        }
    }

    /// The verdict, with the target and the ratio.
    pub fn conclusion(&self) -> String {
        let ratio = self.ratio.map(|ratio| format!("{} times; ", number(ratio)));
        match &self.target {
            Some(target) => {
                let (verdict, ratio) = (self.verdict, ratio.unwrap_or_default());
                format!("{verdict} ({ratio}the target is {target})")
            }
            None => self.verdict.to_string(),
        }
    }
}

fn judge(target: Option<Target>, value: Option<f64>, row: &Row) -> Verdict {
    let any = |test: fn(&Sample) -> bool| row.samples.iter().any(test);
    match (value, target) {
        (None, _) => Verdict::NotRun,
        _ if any(|sample| sample.shortfall.is_some()) => Verdict::NotComparable,
        (_, None) => Verdict::Measured,
        _ if any(|sample| sample.broken.is_some()) => Verdict::Missed,
        (Some(value), Some(target)) if target.admits(value) => Verdict::OnTarget,
        _ => Verdict::Missed,
    }
}

fn in_words(target: Target, unit: &str) -> String {
    let bound = |value: f64| match target.against {
        Some(system) => format!("{value} times that of {system}"),
        None => with_unit(value.to_string(), unit),
    };
    match (target.least, target.most) {
        (Some(least), Some(most)) => format!("{least} to {}", bound(most)),
        (Some(least), None) => format!("at least {}", bound(least)),
        (None, most) => format!("at most {}", bound(most.unwrap_or(f64::INFINITY))),
    }
}

/// With three significant digits, or all of the whole ones.
pub fn number(value: f64) -> String {
    match value.abs() {
        size if size >= 99.95 || size.fract() == 0.0 => format!("{value:.0}"),
        9.995.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

fn quantity(value: f64, unit: &str) -> String {
    with_unit(number(value), unit)
}

fn with_unit(number: String, unit: &str) -> String {
    match unit {
        "" | "%" => number + unit,
        _ => format!("{number} {unit}"),
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Measured => "measured",
            Self::OnTarget => "on target",
            Self::NotRun => "not run",
            Self::NotComparable => "not comparable",
            Self::Missed => "missed",
            Self::Failed => "failed",
        })
    }
}

/// For a terminal.
impl fmt::Display for ExperimentResult {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Metric { name, unit, .. } = self.metric;
        writeln!(out, "{}, {name}: {}", self.name, self.conclusion())?;
        for row in &self.systems {
            let figure = row.figure(unit).replace(char::is_control, " ");
            let remarks = row.remarks().join("; ");
            writeln!(out, "  {:<24}{figure:<24} {remarks}", row.system)?;
        }
        Ok(())
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::catalogue::EXPERIMENTS;

    /// Redline's outcome, and the same one for every other system.
    pub fn result(name: &str, ours: Outcome, theirs: Outcome) -> ExperimentResult {
        let experiment = EXPERIMENTS.iter().find(|it| it.name == name).unwrap();
        let mut outcomes = vec![theirs; experiment.systems.len()];
        outcomes[0] = ours;
        ExperimentResult::new(experiment, outcomes)
    }

    pub fn values(values: &[f64]) -> Outcome {
        Outcome::Measured(values.iter().copied().map(Sample::of).collect())
    }

    #[test]
    fn a_relative_target_goes_by_the_ratio_of_the_medians() {
        let found = result(
            "speed-clock",
            values(&[90.0, 30.0, 38.0]),
            values(&[19.0, 21.0]),
        );
        assert_eq!((found.ratio, found.verdict), (Some(1.9), Verdict::OnTarget));
        assert_eq!(found.systems[0].figure("ns"), "38 ns (30 to 90)");
        assert!(found.systems[1].beats_redline);
        let found = result("speed-clock", values(&[41.0]), values(&[20.0]));
        assert_eq!(found.verdict, Verdict::Missed);
    }

    #[test]
    fn both_modes_are_held_to_the_target() {
        let verdict = |others| result("helper-make", values(&[100.0]), values(&[others])).verdict;
        assert_eq!(
            [100.0, 99.0].map(verdict),
            [Verdict::OnTarget, Verdict::Missed]
        );
    }

    #[test]
    fn only_a_sound_run_is_on_target() {
        let verdict = |ours, theirs| result("speed-clock", ours, theirs).verdict;
        let one = |sample| Outcome::Measured(vec![sample]);
        let (good, reason) = (|| values(&[1.0]), String::new);
        assert_eq!(verdict(good(), Outcome::NotRun(reason())), Verdict::NotRun);
        assert_eq!(verdict(good(), Outcome::Failed(reason())), Verdict::Failed);
        let short = Sample::of(1.0).short_if(true, "");
        assert_eq!(verdict(one(short), good()), Verdict::NotComparable);
        let broken = Sample::of(1.0).broken_if(true, "");
        assert_eq!(verdict(one(broken), good()), Verdict::Missed);
    }
}
