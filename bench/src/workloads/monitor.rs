//! What the monitor costs the host.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use redline_probe::Task;

use crate::experiment::{Metric, Sample, System, Workload, median};
use crate::harness::{Harness, find};
use crate::host;

/// In ms, from start to exit.
fn time(command: &mut Command) -> Result<f64> {
    let start = Instant::now();
    let output = command.output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}", complaint.trim());
    Ok(start.elapsed().as_secs_f64() * 1e3)
}

pub struct StartUp;

impl Workload for StartUp {
    fn metric(&self) -> Metric {
        Metric::lower("start to exit, of a process that only makes a VM", "times")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let mut guest = harness.guest(system);
        guest.arg("--").arg(find("busybox")?).arg("true");
        let create = |furnished| {
            let task = serde_json::to_string(&Task::CreateVm { furnished })?;
            time(Command::new(harness.file("probe")).arg(task))
        };
        let turns =
            (0..harness.size(10)).map(|_| Ok([time(&mut guest)?, create(true)?, create(false)?]));
        let turns = turns.collect::<Result<Vec<_>>>()?;
        let [guest, vm, empty] = [0, 1, 2].map(|index| median(turns.iter().map(|it| it[index])));
        Ok(Sample::of(guest / vm)
            .detail("Redline", guest, "ms")
            .detail("that process", vm, "ms")
            .detail("with only memory and a vCPU", empty, "ms"))
    }
}

pub struct HostStartUp;

impl Workload for HostStartUp {
    fn metric(&self) -> Metric {
        Metric::lower("start to exit, of busybox true", "times")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (mut host, mut plain) = (harness.guest(system), harness.guest(system));
        host.args(["--host", "--", "true"])
            .current_dir(harness.file(""));
        plain.arg("--").arg(find("busybox")?).arg("true");
        let mut linux = Command::new(find("true")?);
        let turns = (0..harness.size(10))
            .map(|_| Ok([time(&mut host)?, time(&mut plain)?, time(&mut linux)?]));
        let turns = turns.collect::<Result<Vec<_>>>()?;
        let [host, plain, linux] = [0, 1, 2].map(|index| median(turns.iter().map(|it| it[index])));
        Ok(Sample::of(host / plain)
            .detail("with --host", host, "ms")
            .detail("busybox", plain, "ms")
            .detail("true on Linux", linux, "ms"))
    }
}

/// Lets `inspect` look at the `/proc` folder of a monitor whose guest has just gone to sleep.
fn at_rest<T>(
    harness: &Harness,
    system: System,
    memory: &str,
    seconds: f64,
    inspect: impl FnOnce(&str) -> Result<T>,
) -> Result<T> {
    let mut guest = harness.guest(system);
    guest
        .args(["--memory", memory, "--"])
        .arg(harness.file("probe"));
    guest.arg(serde_json::to_string(&Task::Sleep { mib: 1, seconds })?);
    let mut monitor = guest
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    let mut output = BufReader::new(monitor.stdout.take().context("no pipe")?);
    output.skip_until(b'\n')?;
    let found = inspect(&format!("/proc/{}", monitor.id()));
    let ended = monitor.wait_with_output()?;
    let complaint = String::from_utf8_lossy(&ended.stderr);
    ensure!(ended.status.success(), "{}", complaint.trim());
    found
}

pub struct Footprint;

/// MiB of a process's own: in the guest's memory, and elsewhere. What its files back is left out.
fn private_mib(folder: &str) -> Result<(f64, f64)> {
    /// Only the guest's memory asks for huge pages. On a host that has none, its bulk is known by this size.
    const GUEST_KIB: f64 = 512.0 * 1024.0;
    let maps = fs::read_to_string(format!("{folder}/smaps"))?;
    let (mut guest, mut rest) = (0.0, 0.0);
    for (mapping, after) in maps.split("VmFlags:").zip(maps.split("VmFlags:").skip(1)) {
        let flags = after.lines().next().unwrap_or_default();
        let is_guest = flags.contains(" hg") || host::kib(mapping, "Size") > GUEST_KIB;
        *(if is_guest { &mut guest } else { &mut rest }) += host::kib(mapping, "Anonymous");
    }
    Ok((guest / 1024.0, rest / 1024.0))
}

impl Workload for Footprint {
    fn metric(&self) -> Metric {
        Metric::lower("private memory beyond the guest's", "MiB")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (guest, rest) = at_rest(harness, system, "1G", 0.5, private_mib)?;
        let (large_guest, large_rest) = at_rest(harness, system, "16G", 0.5, private_mib)?;
        Ok(Sample::of(rest.max(large_rest))
            .detail("in use of a guest's 1 GiB", guest, "MiB")
            .detail("of 16 GiB", large_guest, "MiB"))
    }
}

pub struct Idle;

/// The CPU time of all of a process's threads.
fn cpu_seconds(folder: &str) -> Result<f64> {
    let mut nanos = 0.0;
    for thread in fs::read_dir(format!("{folder}/task"))? {
        let figures = fs::read_to_string(thread?.path().join("schedstat"))?;
        nanos += figures
            .split(' ')
            .next()
            .unwrap_or_default()
            .parse::<f64>()?;
    }
    Ok(nanos / 1e9)
}

impl Workload for Idle {
    fn metric(&self) -> Metric {
        Metric::lower("use of a host core", "%")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let seconds = harness.seconds(10.0);
        at_rest(harness, system, "1G", seconds + 0.5, |folder| {
            let before = cpu_seconds(folder)?;
            std::thread::sleep(Duration::from_secs_f64(seconds));
            Ok(Sample::of(
                100.0 * (cpu_seconds(folder)? - before) / seconds,
            ))
        })
    }
}
