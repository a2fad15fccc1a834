//! Boots a guest, and times a system call and a wake-up in it with the benchmarks' `probe` program.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use redline_probe::{Operation, Outputs, Point, Program, Step, Task};

use super::Finding;
use crate::builtin;
use crate::failure::{Context, Result, fail};

const PROBE: &str = "/probe";
/// A call that takes more µs than this is slow enough to notice.
const SLOW_CALL: f64 = 5.0;
/// A wake-up that is more µs late than this takes much of a short period.
const LATE_WAKE_UP: f64 = 2000.0;

/// Each is in µs, in ascending order, and not empty.
pub struct Timings {
    calls: Vec<f64>,
    wake_ups: Vec<f64>,
}

fn json(task: &Task) -> String {
    serde_json::to_string(task).expect("a task is plain data")
}

fn start(name: &str, task: &Task) -> Step {
    Step::Start(Program {
        name: name.into(),
        command: vec![PROBE.into(), json(task)],
        ..Program::default()
    })
}

/// The guest runs under a monitor of its own, so that even a crash is only a finding.
pub fn measure() -> Result<Timings> {
    let folder = tempfile::tempdir().cannot("make a temporary folder")?;
    let probe = folder.path().join("probe");
    fs::write(&probe, builtin::PROBE)
        .and_then(|()| fs::set_permissions(&probe, Permissions::from_mode(0o755)))
        .cannot("write a program for the guest")?;
    let calling = Task::Repeat {
        operation: Operation::NullCall,
        batches: 5,
    };
    let steps = vec![
        start("calls", &calling),
        Step::Wait("calls".into()),
        start("ticks", &Task::Tick),
        Step::Ready("ticks".into()),
        Step::Pause(2.0),
        Step::Stop("ticks".into()),
    ];
    let monitor = std::env::current_exe().cannot("find the monitor's own file")?;
    let run = Command::new(monitor)
        .current_dir(folder.path())
        .args(["--display=none", "--timeout=60s", "--reserve=3:10:I"])
        .args([&format!("--add=probe:{PROBE}"), "--", PROBE])
        .arg(json(&Task::RunSteps(steps)))
        .stdin(Stdio::null())
        .output()
        .cannot("start the monitor")?;
    if !run.status.success() {
        let said = String::from_utf8_lossy(&run.stderr);
        fail!("a run ended with {}: {}", run.status, said.trim());
    }
    let read = |name: &str, unit: f64| {
        let outputs: Outputs = serde_json::from_slice(&run.stdout).ok()?;
        let points: Vec<Point> = serde_json::from_str(&outputs.get(name)?.last_line).ok()?;
        let mut values: Vec<_> = points.iter().map(|&(_, value)| value * unit).collect();
        values.sort_by(f64::total_cmp);
        (!values.is_empty()).then_some(values)
    };
    let (Some(calls), Some(wake_ups)) = (read("calls", 1e-3), read("ticks", 1.0)) else {
        fail!("a program ran, but its output was garbled");
    };
    Ok(Timings { calls, wake_ups })
}

fn percentile(sorted: &[f64], percent: usize) -> f64 {
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}

impl Timings {
    pub fn call(&self) -> Finding {
        let time = percentile(&self.calls, 50);
        match time > SLOW_CALL {
            true => Finding::Note(format!(
                "{time:.1} µs; --unikernel speeds up programs that make many"
            )),
            false => Finding::Fine(format!("{time:.1} µs")),
        }
    }

    pub fn wake_up(&self) -> Finding {
        let [median, tail] = [50, 99].map(|percent| percentile(&self.wake_ups, percent));
        let what = format!("{median:.0} µs late at the median, and {tail:.0} µs at p99");
        match tail > LATE_WAKE_UP {
            true => Finding::Hazard {
                what,
                remedy: "if the host is busy, run with --realtime".into(),
            },
            false => Finding::Fine(what),
        }
    }
}
