//! The CPU benchmarks: a probe beside a fork bomb (§8.1).

mod experiments;
mod measure;

use self::experiments::EXPERIMENTS;
use self::measure::{Measurement, measure};
use crate::{KERNELS, verdict};

pub fn names() -> impl Iterator<Item = &'static str> {
    EXPERIMENTS.iter().map(|experiment| experiment.name)
}

/// Prints the table, and returns whether Redline met every target.
pub fn run(wanted: &dyn Fn(&str) -> bool) -> bool {
    println!(
        "| experiment | kernel | result | spinners forked / ran | at full size | host steal | verdict |"
    );
    println!("|---|---|---|---|---|---|---|");
    let mut all_met = true;
    for experiment in EXPERIMENTS.iter().filter(|e| wanted(e.name)) {
        for (kernel, control) in KERNELS {
            let Measurement {
                result,
                on_target,
                valid,
                bomb,
                stolen_percent,
            } = measure(experiment, control);
            all_met &= control || (valid && on_target);
            println!(
                "| {} | {kernel} | {result} | {} / {} | {:.0} s | {stolen_percent:.1}% | {} |",
                experiment.name,
                bomb.forked,
                bomb.ran,
                (bomb.stopped - bomb.full_size).max(0.0),
                verdict(valid, control, on_target),
            );
        }
    }
    all_met
}
