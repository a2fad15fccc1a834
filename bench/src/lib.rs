//! The paper's experiments and the speed targets, for `redline-vmm bench`.
//!
//! `catalogue` lists the experiments as data. Each has a workload, which measures one sample on
//! one system by running the monitor or the host's Linux (`harness`).

mod catalogue;
mod experiment;
mod frames;
mod harness;
mod host;
mod page;
mod results;
mod scenario;
mod workloads;
mod x_server;
mod x_session;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressStyle};

use crate::catalogue::{EXPERIMENTS, PUBLISHED};
use crate::experiment::Experiment;
use crate::harness::{Harness, NotRun};
pub use crate::host::Ticks;
pub use crate::results::Verdict;
use crate::results::{ExperimentResult, Outcome, Results};

/// What to run, and where the results go.
pub struct Options {
    /// The experiments whose names start with one of these, or all if there is none.
    pub names: Vec<String>,
    /// Shorter and smaller loads, and fewer experiments unless they are named.
    pub quick: bool,
    /// Loads of full size that end sooner, one sample in each run, and only the published experiments
    /// unless others are named.
    pub brief: bool,
    /// How many times to run each.
    pub runs: u32,
    /// The folder for `results.json` and `index.html`.
    pub out: PathBuf,
}

impl Options {
    /// How many are taken of each system.
    fn samples(&self, experiment: &Experiment) -> u32 {
        self.runs * if self.brief { 1 } else { experiment.rounds }
    }
}

/// What the benchmarks need from the monitor.
pub struct Monitor<'a> {
    /// Its own file.
    pub executable: PathBuf,
    /// The static programs and the clip: file name and contents.
    pub files: Vec<(&'a str, &'a [u8])>,
    /// Times so many round trips through the stub under a kernel that does nothing else.
    pub bare_trips: &'a dyn Fn(u32) -> Result<Duration, String>,
    /// Set when the user wants the run to end.
    pub interrupted: &'a AtomicBool,
}

fn select(options: &Options) -> Result<Vec<&'static Experiment>> {
    let named = |start: &String| EXPERIMENTS.iter().any(|it| it.name.starts_with(start));
    if let Some(name) = options.names.iter().find(|name| !named(name)) {
        bail!("no experiment's name starts with {name}; `redline-vmm bench --list` shows them");
    }
    let wanted = |experiment: &&Experiment| match &options.names[..] {
        [] if options.brief => PUBLISHED.contains(&experiment.name),
        [] => experiment.quick || !options.quick,
        names => names.iter().any(|start| experiment.name.starts_with(start)),
    };
    Ok(EXPERIMENTS.iter().filter(wanted).collect())
}

/// Prints the name and title of each experiment that [`run`] would run.
pub fn list(options: &Options) -> Result<()> {
    for Experiment { name, title, .. } in select(options)? {
        writeln!(io::stdout(), "{name:<24}{title}").context("cannot write to standard output")?;
    }
    Ok(())
}

/// Runs the experiments, and returns the worst verdict. The files are rewritten after each
/// experiment, so an interrupted run keeps what it has.
pub fn run(options: &Options, monitor: Monitor) -> Result<Verdict> {
    let experiments = select(options)?;
    let out = &options.out;
    fs::create_dir_all(out)
        .and_then(|()| tempfile::tempfile_in(out))
        .with_context(|| format!("cannot write in {} (choose another --out)", out.display()))?;
    let harness = Harness::new(monitor, options).context("cannot fill a temporary folder")?;
    let mut results = Results::new(options);

    let samples = |experiment: &&Experiment| {
        experiment.systems.len() as u64 * u64::from(options.samples(experiment))
    };
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len}, {elapsed}  {wide_msg}")?;
    let bar = ProgressBar::new(experiments.iter().map(samples).sum()).with_style(style);
    for experiment in experiments {
        let Some(result) = run_experiment(experiment, options.samples(experiment), &harness, &bar)
        else {
            break;
        };
        // The files matter more than a reader that has gone.
        let _ = bar.suspend(|| write!(io::stdout(), "{result}"));
        results.experiments.push(result);
        save(&results, out)?;
    }
    bar.finish_and_clear();
    Ok(results.worst())
}

/// The systems take turns, so that a slow spell of the host hits them alike. Returns `None` if the
/// user interrupts.
fn run_experiment(
    experiment: &Experiment,
    samples: u32,
    harness: &Harness,
    bar: &ProgressBar,
) -> Option<ExperimentResult> {
    let mut outcomes = vec![Outcome::Measured(Vec::new()); experiment.systems.len()];
    for _ in 0..samples {
        for (&system, outcome) in experiment.systems.iter().zip(&mut outcomes) {
            bar.set_message(format!("{}: {system}", experiment.name));
            if let Outcome::Measured(samples) = outcome {
                match harness.sample(experiment.workload, system) {
                    _ if harness.is_interrupted() => return None,
                    Ok(sample) => samples.push(sample),
                    Err(error) if error.is::<NotRun>() => {
                        *outcome = Outcome::NotRun(error.to_string());
                    }
                    Err(error) => *outcome = Outcome::Failed(format!("{error:#}")),
                }
            }
            bar.inc(1);
        }
    }
    Some(ExperimentResult::new(experiment, outcomes))
}

fn save(results: &Results, folder: &Path) -> Result<()> {
    for (name, text) in [
        ("results.json", serde_json::to_string(results)?),
        ("index.html", page::render(results)),
    ] {
        let (draft, path) = (folder.join(format!(".{name}")), folder.join(name));
        fs::write(&draft, text)
            .and_then(|()| fs::rename(&draft, &path))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
