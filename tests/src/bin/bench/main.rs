//! The CPU benchmarks: `bench [--list] [NAME...]`.
//!
//! Runs each experiment whose name starts with a NAME, or all of them, and prints a Markdown table.
//! The exit status is 1 if Redline misses a target. It finds the monitor and the test programs as
//! the end-to-end tests do.

mod experiments;
mod measure;

use std::env;
use std::process::ExitCode;

use crate::experiments::EXPERIMENTS;
use crate::measure::{Measurement, measure};

fn main() -> ExitCode {
    let names: Vec<String> = env::args().skip(1).collect();
    if names == ["--list"] {
        EXPERIMENTS
            .iter()
            .for_each(|experiment| println!("{}", experiment.name));
        return ExitCode::SUCCESS;
    }
    let known = |name: &str| {
        EXPERIMENTS
            .iter()
            .any(|experiment| experiment.name.starts_with(name))
    };
    if let Some(name) = names.iter().find(|name| !known(name)) {
        eprintln!("bench: no experiment starts with {name}; usage: bench [--list] [NAME...]");
        return ExitCode::from(2);
    }

    println!(
        "| experiment | kernel | result | spinners forked / ran | at full size | host steal | verdict |"
    );
    println!("|---|---|---|---|---|---|---|");
    let mut all_met = true;
    for experiment in EXPERIMENTS {
        if !names.is_empty() && !names.iter().any(|name| experiment.name.starts_with(name)) {
            continue;
        }
        for (kernel, control) in [("Redline", false), ("`--disable all`", true)] {
            let Measurement {
                result,
                on_target,
                valid,
                bomb,
                stolen_percent,
            } = measure(experiment, control);
            all_met &= control || (valid && on_target);
            let verdict = match (valid, control, on_target) {
                (false, ..) => "not comparable: the bomb fell short, or the probe missed it",
                (_, true, _) => "control",
                (.., true) => "on target",
                (.., false) => "**missed**",
            };
            println!(
                "| {} | {kernel} | {result} | {} / {} | {:.0} s | {stolen_percent:.1}% | {verdict} |",
                experiment.name,
                bomb.forked,
                bomb.ran,
                (bomb.stopped - bomb.full_size).max(0.0),
            );
        }
    }
    ExitCode::from(u8::from(!all_met))
}
