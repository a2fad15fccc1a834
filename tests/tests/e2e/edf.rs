//! The order in which reservations run in a real guest, as the trace shows it.
//!
//! Each choice is judged by the deadlines that held when it was made, so a slow or noisy host
//! changes which choices come up but not which are right.

use std::fs;

use redline_tests::{Guest, program};
use serde_json::Value;

/// The periods share no factor, so the deadlines come in every order. Two are close, so that each
/// is often due before the other, and one is short, so that it often preempts.
const TABLE: &str = "/a:Iact:14:47:-\n/b:Iact:16:53:-\n/c:Iact:2:11:-";

/// A reservation's period, in µs since boot.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Period {
    start: f64,
    deadline: f64,
}

/// A process's unbroken time on the CPU.
#[derive(Debug)]
struct Run {
    pid: u64,
    start: f64,
    /// `None` in the fair class.
    period: Option<Period>,
    stays_runnable: bool,
}

/// The runs of these processes, in order.
fn runs(trace: &Value, pids: &[u64]) -> Vec<Run> {
    let events = trace["traceEvents"].as_array().unwrap();
    let start = |event: &Value| event["ts"].as_f64().unwrap();
    let mut runs = Vec::new();
    for &pid in pids {
        let periods: Vec<_> = (events.iter())
            .filter(|event| event["name"] == "period" && event["pid"] == pid)
            .map(|event| Period {
                start: start(event),
                deadline: event["args"]["deadline_ms"].as_f64().unwrap() * 1e3,
            })
            .collect();
        for event in events {
            let details = &event["args"];
            if details["pid"] == pid && details["then"].is_string() {
                let latest = periods.iter().rfind(|period| period.start <= start(event));
                runs.push(Run {
                    pid,
                    start: start(event),
                    period: (details["reserved"] == true).then(|| *latest.unwrap()),
                    stays_runnable: details["then"] == "runnable",
                });
            }
        }
    }
    runs.sort_by(|a, b| a.start.total_cmp(&b.start));
    runs
}

/// The period in which `pid` had work and budget when `runs[index]` began, if it had. It was
/// runnable then, and went on to run in a period that had already started.
fn waiting_period(runs: &[Run], index: usize, pid: u64) -> Option<Period> {
    let before = runs[..index].iter().rfind(|run| run.pid == pid)?;
    let after = runs[index..].iter().find(|run| run.pid == pid)?;
    (after.period).filter(|period| before.stays_runnable && period.start < runs[index].start)
}

/// For each time that an earlier deadline came up during a reserved run, whether that run was cut
/// short with budget left.
fn preemptions(runs: &[Run]) -> Vec<bool> {
    let outcome = |index: usize| {
        let (previous, run) = (&runs[index - 1], &runs[index]);
        let (old, new) = (previous.period?, run.period?);
        (new.start > previous.start && new.deadline < old.deadline)
            .then(|| waiting_period(runs, index, previous.pid) == Some(old))
    };
    (1..runs.len()).filter_map(outcome).collect()
}

#[test]
fn the_earliest_deadline_runs_first_and_preempts() {
    let load = program("load");
    let guest = Guest::with_busybox().cpus(1).table(TABLE).reporting();
    let path = guest.scratch("trace.json");
    let guest =
        (guest.file(&load, "/a").file(&load, "/b").file(&load, "/c")).option("--trace", &path);
    guest
        .shell("for name in a b c; do /$name sleep=1 spin=4 & done; wait")
        .expect(0);
    let trace: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    assert_eq!(trace["metadata"]["complete"], true);
    let report = guest.report();
    let pids = ["/a", "/b", "/c"].map(|path| u64::from(report.process(path).pid));
    let runs = runs(&trace, &pids);

    let mut longer_period_first = 0;
    for (index, run) in runs.iter().enumerate() {
        for other in pids.into_iter().filter(|&pid| pid != run.pid) {
            let Some(waiting) = waiting_period(&runs, index, other) else {
                continue;
            };
            let chosen = (run.period).filter(|chosen| chosen.deadline <= waiting.deadline);
            let Some(chosen) = chosen else {
                panic!("{run:?} ran while process {other} waited in {waiting:?}")
            };
            let length = |period: Period| period.deadline - period.start;
            longer_period_first += usize::from(length(chosen) > length(waiting));
        }
    }
    assert!(longer_period_first > 0, "the priorities seem to be fixed");

    // A budget can run out before the timer is heard, and other interrupts preempt by chance.
    let outcomes = preemptions(&runs);
    let (chances, taken) = (outcomes.len(), outcomes.iter().filter(|&&cut| cut).count());
    println!("{taken} preemptions in {chances} chances");
    assert!(4 * taken > chances);
}
