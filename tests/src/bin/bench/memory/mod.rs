//! The memory benchmarks: a probe beside the memory bomb (§8.2).

mod experiments;
mod measure;

use self::experiments::EXPERIMENTS;
use self::measure::measure;
use crate::verdict;

pub fn names() -> impl Iterator<Item = &'static str> {
    EXPERIMENTS.iter().map(|experiment| experiment.name)
}

/// Prints the table, and returns whether Redline met every target.
pub fn run(wanted: &dyn Fn(&str) -> bool) -> bool {
    println!("| experiment | kernel | result | demoted | speed bumps | host steal | verdict |");
    println!("|---|---|---|---|---|---|---|");
    let mut all_met = true;
    for experiment in EXPERIMENTS.iter().filter(|e| wanted(e.name)) {
        let controls = experiment.without.into_iter().chain(["all"]);
        for disabled in [None].into_iter().chain(controls.map(Some)) {
            let (judged, report) = measure(experiment, disabled);
            all_met &= disabled.is_some() || (judged.valid && judged.on_target);
            let processes = || report.processes.iter();
            println!(
                "| {} | {} | {} | {} | {} | {:.1}% | {} |",
                experiment.name,
                disabled.map_or("Redline".into(), |list| format!("`--disable {list}`")),
                judged.result,
                processes()
                    .filter(|process| process.reasons().contains(&"demoted"))
                    .count(),
                processes()
                    .map(|process| process.memory.speed_bumps)
                    .sum::<u64>(),
                100.0 * report.stolen_ms / report.duration_ms,
                verdict(judged.valid, disabled.is_some(), judged.on_target),
            );
        }
    }
    all_met
}
