//! The benchmarks on Debian's own programs, and on two CPUs.

mod mplayer;
mod stress;

use redline_tests::Guest;

use crate::{KERNELS, verdict};

/// A result in words, and whether it is on target.
type Judged = (String, bool);

enum Experiment {
    /// It runs under Redline and under the control, and says whether its load was in place.
    Compared(fn(bool) -> (Judged, bool)),
    Alone(fn() -> Judged),
}

const EXPERIMENTS: [(&str, Experiment); 3] = [
    ("mplayer-make", Experiment::Compared(mplayer::beside_make)),
    ("two-cpus", Experiment::Alone(speed_up)),
    ("stress", Experiment::Alone(stress::mixed)),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    EXPERIMENTS.iter().map(|(name, _)| *name)
}

/// Prints the table, and returns whether Redline met every target.
pub fn run(wanted: &dyn Fn(&str) -> bool) -> bool {
    println!("| experiment | kernel | result | verdict |");
    println!("|---|---|---|---|");
    let mut all_met = true;
    for (name, experiment) in EXPERIMENTS.iter().filter(|(name, _)| wanted(name)) {
        for (kernel, control) in KERNELS {
            let ((result, on_target), valid) = match experiment {
                Experiment::Compared(measure) => measure(control),
                Experiment::Alone(_) if control => continue,
                Experiment::Alone(measure) => (measure(), true),
            };
            all_met &= control || (valid && on_target);
            println!(
                "| {name} | {kernel} | {result} | {} |",
                verdict(valid, control, on_target)
            );
        }
    }
    all_met
}

/// A guest with busybox, and these of the host's files.
fn guest_with(paths: &str) -> Guest {
    paths
        .split_whitespace()
        .fold(Guest::with_busybox(), |guest, path| {
            guest.option("--add", path)
        })
}

/// Two compute jobs on one CPU and on two, by turns. The median of each counts.
fn speed_up() -> Judged {
    const JOB: &str = "awk 'BEGIN { for (i = 0; i < 12000000; i++) sum += i }'";
    let seconds = |cpus| {
        let guest = Guest::with_busybox().cpus(cpus).reporting();
        guest.shell(&format!("{JOB} & {JOB} && wait $!")).expect(0);
        guest.report().duration_ms / 1000.0
    };
    let runs = [(); 3].map(|()| [1, 2].map(seconds));
    let [one, two] = [0, 1].map(|index| {
        let mut times = runs.map(|run| run[index]);
        times.sort_by(f64::total_cmp);
        times[1]
    });
    (
        format!(
            "{one:.2} s on one CPU, {two:.2} s on two: {:.2} times as fast",
            one / two
        ),
        one / two >= 1.8,
    )
}
