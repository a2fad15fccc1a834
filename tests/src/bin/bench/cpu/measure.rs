//! Running one experiment once.

use std::time::Duration;

use redline_images::stats::{self, Playback};
use redline_tests::report::Report;
use redline_tests::{CLIP, Finished, Guest, program};
use serde::Deserialize;

use super::experiments::{Bomb, Experiment, Probe};

const PLAYER: &str = "/usr/bin/player";
const LOAD: &str = "/usr/bin/load";

/// What one run gave.
pub struct Measurement {
    pub result: String,
    /// Whether the result is what Redline promises.
    pub on_target: bool,
    /// Whether the bomb reached its full size, and the probe ran when it was meant to.
    pub valid: bool,
    pub bomb: stats::Bomb,
    pub stolen_percent: f64,
}

/// What the `load` program prints.
#[derive(Deserialize)]
struct Load {
    busy_from: f64,
    busy_until: f64,
    p50_us: u64,
    p99_us: u64,
    max_us: u64,
}

pub fn measure(experiment: &Experiment, control: bool) -> Measurement {
    let mut guest = Guest::with_busybox()
        .file(&program("load"), LOAD)
        .table(table(experiment))
        .memory("1G")
        .limit(Duration::from_secs(600))
        .reporting();
    if control {
        guest = guest.option("--disable", "all");
    }
    let finished = guest.shell(&script(experiment)).expect(0);
    let (report, bomb) = (guest.report(), finished.json::<stats::Bomb>());
    let (result, on_target, covered) = judge(experiment, &finished, &report, &bomb);
    let full_size = bomb.finished == experiment.bomb.tasks && bomb.full_size < bomb.stopped;
    Measurement {
        result,
        on_target,
        valid: full_size && covered,
        bomb,
        stolen_percent: 100.0 * report.stolen_ms / report.duration_ms,
    }
}

/// The shell is interactive, so that it starts each program when it should.
fn table(experiment: &Experiment) -> String {
    let bomb = if experiment.bomb.interactive {
        "Iact:10:100:IR"
    } else {
        "BE"
    };
    let load = match experiment.probe {
        Probe::Periodic { .. } => "1:10",
        _ => "10:100",
    };
    format!(
        "/bin/busybox:Iact:2:20:I\n/usr/bin/fork-bomb:{bomb}\n\
         {PLAYER}:Iact:5:30:IR\n{LOAD}:Iact:{load}:R\n"
    )
}

/// The bomb prints its first line when it reaches full size.
fn script(experiment: &Experiment) -> String {
    let Bomb {
        tasks,
        barrier,
        seconds,
        ..
    } = experiment.bomb;
    let mode = if barrier { "" } else { "--no-barrier" };
    let bomb = format!("fork-bomb --stats --tasks {tasks} --duration {seconds} {mode}");
    let player = format!("{PLAYER} --stats --loop {CLIP}");
    let stop_player = "sleep 3; kill $!; wait $!";
    let load = |steps| format!("{bomb} | {{ {LOAD} line {steps}; cat; }}");
    match experiment.probe {
        Probe::Player => format!("{player} & sleep 3; {bomb}; {stop_player}"),
        Probe::LatePlayer => format!("{bomb} | {{ read line; {player} & cat; {stop_player}; }}"),
        Probe::Periodic { seconds } => load(format!("sleep=1 tick={seconds}")),
        Probe::Spinner { sleep, seconds } => load(format!("sleep={sleep} spin={seconds}")),
    }
}

/// The result in words, whether it is on target, and whether the probe ran at the right time.
fn judge(
    experiment: &Experiment,
    finished: &Finished,
    report: &Report,
    bomb: &stats::Bomb,
) -> (String, bool, bool) {
    let during_bomb =
        |load: &Load| bomb.full_size <= load.busy_from && load.busy_until <= bomb.stopped;
    match experiment.probe {
        Probe::Player | Probe::LatePlayer => {
            let played: Playback = finished.json();
            let percent = 100.0 * played.on_time as f64 / played.frames as f64;
            let worst = played.on_time_by_second.iter().copied().min().unwrap_or(0);
            let result = format!(
                "{percent:.1}% of {} frames on time; worst second {worst}; longest delay {:.1} ms",
                played.frames, played.max_delay_ms
            );
            let start_by = match experiment.probe {
                Probe::Player => bomb.started,
                _ => bomb.stopped,
            };
            let ended = played.started + played.frames as f64 / played.frame_rate;
            (
                result,
                percent >= 99.5 && worst >= 24,
                played.started < start_by && ended > bomb.ended,
            )
        }
        Probe::Periodic { seconds } => {
            let load @ Load {
                p50_us,
                p99_us,
                max_us,
                ..
            } = finished.json();
            let result =
                format!("wakes late by {p50_us} µs (p50), {p99_us} µs (p99), {max_us} µs (max)");
            // A probe that falls behind goes on after the bomb, but all its wake-ups were due in it.
            let busy_until = load.busy_from + f64::from(seconds);
            (
                result,
                p99_us <= 500,
                during_bomb(&Load { busy_until, ..load }),
            )
        }
        Probe::Spinner { seconds, .. } => {
            let percent = report.process(LOAD).cpu_ms / 10.0 / f64::from(seconds);
            let due = 10.0 + 90.0 / f64::from(experiment.bomb.tasks + 1);
            let result = format!("{percent:.1}% of the CPU");
            (
                result,
                (percent - due).abs() <= 0.5,
                during_bomb(&finished.json()),
            )
        }
    }
}
