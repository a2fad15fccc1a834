//! Running one experiment once.

use std::fs;
use std::ops::Range;
use std::time::Duration;

use redline_images::stats::{self, Hog, MemoryBomb, Playback};
use redline_tests::report::Report;
use redline_tests::{CLIP, Finished, Guest, program};

use super::experiments::{Bomb, Experiment, Probe};

const SLEEPER: &str = "/usr/bin/pressure";
const SLEEPER_MIB: u64 = 64;
const SLEEP_SECONDS: f64 = 30.0;
/// A link to the memory bomb, which gives it a line of its own in the table.
const NEWCOMER: &str = "/newcomer";
/// Bytes a second that the `hdd` model writes.
const DISK_RATE: f64 = 30e6;
/// With less time than this under the whole load, the player's figures say too little.
const LEAST_SECONDS: f64 = 10.0;

/// What one run gave.
pub struct Judgement {
    pub result: String,
    /// Whether the result is what Redline promises.
    pub on_target: bool,
    /// Whether the probe ran under the full load.
    pub valid: bool,
}

/// A bomb that finds a wrong page or loses a task fails the run.
pub fn measure(experiment: &Experiment, disabled: Option<&str>) -> (Judgement, Report) {
    let mut guest = Guest::with_busybox()
        .file(&program("pressure"), SLEEPER)
        .option("--disk-model", "hdd")
        .table(table(experiment))
        .memory(experiment.memory)
        .limit(Duration::from_secs(600))
        .reporting();
    if let Some(list) = disabled {
        guest = guest.option("--disable", list);
    }
    if let Probe::PlayerBesideEverything = experiment.probe {
        let data = guest.scratch("data");
        fs::write(&data, vec![1; 100 << 20]).unwrap();
        guest = guest.file(&data, "/data");
    }
    let finished = guest.shell(&script(experiment)).expect(0);
    assert!(!finished.stderr.contains("memory-bomb:"), "{finished}");
    let report = guest.report();
    let judgement = match experiment.probe {
        Probe::Player => judge_player(&finished, pressure(&finished), 99.5, 200.0),
        Probe::PlayerBesideEverything => {
            judge_player(&finished, whole_load(&finished), 99.0, f64::INFINITY)
        }
        Probe::Newcomer => judge_newcomer(&finished, experiment.bomb),
        Probe::Sleeper { protection_s } => {
            judge_sleeper(&finished, &report, protection_s.is_some())
        }
    };
    (judgement, report)
}

/// The shell is interactive, so that it starts each program when it should.
fn table(experiment: &Experiment) -> String {
    let bomb = if experiment.bomb.interactive {
        "Iact:10:100:IR"
    } else {
        "BE"
    };
    let protection = match experiment.probe {
        Probe::Sleeper {
            protection_s: Some(seconds),
        } => seconds.to_string(),
        _ => "-".into(),
    };
    format!(
        "/bin/busybox:Iact:2:20:I\n/usr/bin/player:Iact:5:30:IR\n\
         /usr/bin/memory-bomb:{bomb}\n{NEWCOMER}:Iact:10:100:IR\n\
         /usr/bin/fork-bomb:BE\n/usr/bin/disk-hog:BE\n{SLEEPER}:Iact:5:100:R:{protection}\n"
    )
}

/// The bomb prints its first line when it reaches full size.
fn script(experiment: &Experiment) -> String {
    let Bomb {
        tasks,
        size_mib,
        seconds,
        ..
    } = experiment.bomb;
    let options = format!("--stats --tasks {tasks} --size {size_mib}");
    let bomb = format!("memory-bomb {options} --duration {seconds}");
    let beside_player =
        |load| format!("player --stats --loop {CLIP} & sleep 2; {load}; kill $!; wait $!");
    match experiment.probe {
        Probe::Player => beside_player(bomb),
        Probe::PlayerBesideEverything => beside_player(format!(
            "{bomb} | {{ read line; fork-bomb --stats --tasks 50 --duration {seconds} & \
             disk-hog --stats --duration {seconds} --read /data --read /data --write /1 --write /2 & \
             cat; wait; }}"
        )),
        Probe::Newcomer => format!(
            "ln -s /usr/bin/memory-bomb {NEWCOMER}; grep MemAvailable /proc/meminfo; trap : TERM; \
             {bomb} | {{ read line; sleep 3; {NEWCOMER} {options} --duration 12; kill 0; }}; true"
        ),
        Probe::Sleeper { .. } => format!(
            "{SLEEPER} hold={SLEEPER_MIB} map={CLIP} check sleep={SLEEP_SECONDS} check | \
             {{ read line; {bomb}; cat; }}"
        ),
    }
}

/// When the memory bomb was at full size, if that was more than memory could hold.
fn pressure(finished: &Finished) -> Range<f64> {
    let bomb: MemoryBomb = finished.json();
    let paged = bomb
        .tasks
        .iter()
        .any(|task| task.major_faults > 0 && task.resident_at.is_none());
    bomb.full_size..if paged { bomb.stopped } else { bomb.full_size }
}

/// When both bombs and every task of the hog were at work.
fn whole_load(finished: &Finished) -> Range<f64> {
    let (forks, hog): (stats::Bomb, Hog) = (finished.json(), finished.json());
    let spans = hog.tasks.iter().map(|task| task.started..task.ended);
    let overlap = |a: Range<f64>, b: Range<f64>| a.start.max(b.start)..a.end.min(b.end);
    spans
        .chain([forks.full_size..forks.stopped])
        .fold(pressure(finished), overlap)
}

fn judge_player(
    finished: &Finished,
    load: Range<f64>,
    least_percent: f64,
    most_ms: f64,
) -> Judgement {
    let played: Playback = finished.json();
    let starts = (0..).map(|second| played.started + f64::from(second));
    let seconds = starts.zip(&played.on_time_by_second);
    let loaded: Vec<_> = seconds
        .filter(|(start, _)| load.contains(start) && load.contains(&(start + 1.0)))
        .map(|(_, &on_time)| f64::from(on_time))
        .collect();
    let overall = 100.0 * played.on_time as f64 / played.frames as f64;
    let under_load = 100.0 * loaded.iter().sum::<f64>() / (loaded.len() as f64 * played.frame_rate);
    // A frame that is dropped has no delay, so a second with few frames counts as a pause too.
    let worst = played.on_time_by_second.iter().copied().min().unwrap_or(0);
    let longest_gap_ms = 1000.0 * (1.0 - f64::from(worst) / played.frame_rate);
    Judgement {
        result: format!(
            "{overall:.1}% of {} frames on time, and {under_load:.1}% in the {} s at full load; \
             worst second {worst}; longest delay {:.1} ms",
            played.frames,
            loaded.len(),
            played.max_delay_ms
        ),
        on_target: overall.min(under_load) >= least_percent
            && played.max_delay_ms.max(longest_gap_ms) <= most_ms,
        valid: loaded.len() as f64 >= LEAST_SECONDS,
    }
}

/// The number that follows the last `label` in the output.
fn figure(finished: &Finished, label: &str) -> f64 {
    let text = finished.text();
    let number = text
        .rsplit_once(label)
        .and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    number.unwrap_or_else(|| panic!("no figure for {label} in {finished}"))
}

/// What must go is what the two bombs need beyond the memory that was available before either.
fn judge_newcomer(finished: &Finished, size: Bomb) -> Judgement {
    let newcomer: MemoryBomb = finished.json();
    let must_go = 2.0 * f64::from(size.size_mib << 20) - 1024.0 * figure(finished, "MemAvailable:");
    let least = must_go / DISK_RATE;
    let taken = newcomer.tasks[0]
        .resident_at
        .map(|at| at - newcomer.started);
    let outcome = match taken {
        Some(taken) => format!(
            "whole working set after {taken:.1} s, {:.2} times",
            taken / least
        ),
        None => format!(
            "no whole working set in {:.1} s, against",
            newcomer.stopped - newcomer.started
        ),
    };
    Judgement {
        result: format!(
            "{outcome} the {least:.1} s that {:.0} MB take to write",
            must_go / 1e6
        ),
        on_target: taken.is_some_and(|taken| taken <= 1.5 * least),
        valid: must_go > 0.0,
    }
}

fn judge_sleeper(finished: &Finished, report: &Report, expires: bool) -> Judgement {
    let sleeper = report.process(SLEEPER);
    let (faults, reclaimed) = (
        figure(finished, "major faults:"),
        sleeper.memory.reclaimed_pages,
    );
    // The bomb was started as the sleep began.
    let woke = finished.json::<MemoryBomb>().started + SLEEP_SECONDS;
    Judgement {
        result: format!("{faults} major faults on waking; {reclaimed} pages reclaimed"),
        on_target: if expires {
            reclaimed >= SLEEPER_MIB * 256
        } else {
            faults == 0.0
        },
        valid: pressure(finished).contains(&woke),
    }
}
