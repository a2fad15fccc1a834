//! The disk benchmarks: a probe beside the disk hog (§8.3).

mod experiments;
mod measure;

use self::experiments::{EXPERIMENTS, Probe};
use self::measure::{Workload, host_rates};
use crate::{KERNELS, verdict};

pub fn names() -> impl Iterator<Item = &'static str> {
    EXPERIMENTS.iter().map(|experiment| experiment.name)
}

/// Prints the table, and returns whether Redline met every target.
pub fn run(wanted: &dyn Fn(&str) -> bool) -> bool {
    println!("| experiment | kernel | result | hog | its slowest task | host steal | verdict |");
    println!("|---|---|---|---|---|---|---|");
    let mut all_met = true;
    for experiment in EXPERIMENTS.iter().filter(|e| wanted(e.name)) {
        let workload = Workload::prepare(experiment);
        let runs = KERNELS.map(|(_, control)| workload.measure(control));
        let host = matches!(experiment.probe, Probe::HostRate).then(|| host_rates(&workload));
        for ((kernel, control), run) in KERNELS.into_iter().zip(&runs) {
            let (result, on_target) = match (&run.probe, host) {
                (Some(judged), _) => judged.clone(),
                (None, Some((direct, cached))) => {
                    let [of_direct, of_cached] =
                        [direct, cached].map(|host| 100.0 * run.rate / host);
                    let result = format!(
                        "{of_direct:.0}% of the host's {direct:.0} MB/s with O_DIRECT; \
                         {of_cached:.0}% of its {cached:.0} MB/s from its cache"
                    );
                    (result, of_direct >= 70.0)
                }
                (None, None) => {
                    let percent = 100.0 * run.rate / runs[1].rate;
                    (
                        format!("{percent:.1}% of the control's rate"),
                        percent >= 90.0,
                    )
                }
            };
            all_met &= control || (run.valid && on_target);
            println!(
                "| {} | {kernel} | {result} | {:.1} MB/s | {:.1} MB/s | {:.1}% | {} |",
                experiment.name,
                run.rate,
                run.slowest_rate,
                run.stolen_percent,
                verdict(run.valid, control, on_target),
            );
        }
    }
    all_met
}
