//! Starts, awaits and stops the programs of an experiment, as a shell would.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::{fmt, mem};

use anyhow::{Context, Result, ensure};
use memmap2::Mmap;
use redline_probe::{Output, Outputs, Policy, Program, Step};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::{check, now, sleep_until};

#[derive(Debug)]
pub struct NotPermitted;

impl fmt::Display for NotPermitted {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("Linux does not permit this user that scheduling policy")
    }
}

/// Waits in `poll`, which lends the runner's reservation to no one, as `read` and `wait` would.
fn wait_for(file: impl AsFd) -> io::Result<()> {
    Ok(poll(&mut [PollFd::new(&file, PollFlags::IN)], None).map(drop)?)
}

struct Printed(ChildStdout);

impl Read for Printed {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        wait_for(&self.0)?;
        self.0.read(bytes)
    }
}

struct Running {
    child: Child,
    output: Option<BufReader<Printed>>,
    /// Keeps its executable in memory.
    _locked: Option<Mmap>,
    started: f64,
}

pub fn run(steps: Vec<Step>) -> Result<Outputs> {
    let (mut running, mut outputs) = (BTreeMap::new(), Outputs::new());
    for step in steps {
        match &step {
            Step::Start(program) => _ = running.insert(program.name.clone(), start(program)?),
            Step::Pause(seconds) => sleep_until(now() + seconds),
            Step::Ready(name) => {
                let output = running.get_mut(name).and_then(|it| it.output.as_mut());
                let length = output.context("no such program")?.skip_until(b'\n')?;
                ensure!(length > 0, "{name} ended before it was ready");
            }
            Step::Wait(name) | Step::Stop(name) => {
                let program = running.remove(name).context("no such program")?;
                let stop = matches!(step, Step::Stop(_));
                outputs.insert(name.clone(), finish(program, stop).context(name.clone())?);
            }
        }
    }
    Ok(outputs)
}

fn start(program: &Program) -> Result<Running> {
    let (path, arguments) = program.command.split_first().context("an empty command")?;
    let mut command = Command::new(std::path::absolute(path)?);
    command.args(arguments).stdin(Stdio::null());
    match program.live {
        true => command.stdout(io::stderr()).stderr(Stdio::null()),
        false => command.stdout(Stdio::piped()),
    };
    let (policy, cpus) = (program.policy, program.cpus.clone());
    // SAFETY: `set_scheduling` only makes system calls, which is sound between fork and exec.
    unsafe { command.pre_exec(move || set_scheduling(policy, cpus.as_deref())) };
    let started = now();
    let mut child = command.spawn().map_err(|error| {
        let refused = policy != Policy::Default
            && matches!(
                error.kind(),
                ErrorKind::PermissionDenied | ErrorKind::ResourceBusy
            );
        match refused {
            true => anyhow::Error::new(error).context(NotPermitted),
            false => anyhow::Error::new(error).context(format!("cannot start {path}")),
        }
    })?;
    Ok(Running {
        output: child.stdout.take().map(Printed).map(BufReader::new),
        _locked: (policy == Policy::Tuned)
            .then(|| lock(path).context(NotPermitted))
            .transpose()?,
        child,
        started,
    })
}

fn lock(path: &str) -> io::Result<Mmap> {
    // SAFETY: the bytes are never looked at, so it does not matter if the file changes.
    let mapping = unsafe { Mmap::map(&File::open(path)?)? };
    mapping.lock().map(|()| mapping)
}

/// Gives the caller its policy and its CPUs, and sees to it that it does not outlive us.
pub fn set_scheduling(policy: Policy, cpus: Option<&[usize]>) -> io::Result<()> {
    const NANOS_PER_MS: u64 = 1_000_000;
    /// `IOPRIO_WHO_PROCESS`, and level 0 of `IOPRIO_CLASS_RT`.
    const THIS_PROCESS: i32 = 1;
    const BEST_IO_PRIORITY: i32 = 1 << 13;
    // SAFETY: both structures hold only integers, and each call reads no more than the size given.
    unsafe {
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGTERM);
        if let Some(cpus) = cpus {
            let mut set: libc::cpu_set_t = mem::zeroed();
            cpus.iter().for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
            check(libc::sched_setaffinity(0, size_of_val(&set), &set))?;
        }
        let mut wanted: libc::sched_attr = mem::zeroed();
        wanted.size = size_of_val(&wanted) as u32;
        match policy {
            Policy::Default => return Ok(()),
            Policy::Nice => wanted.sched_nice = -20,
            Policy::Fifo | Policy::Tuned => {
                if policy == Policy::Tuned {
                    check(libc::syscall(
                        libc::SYS_ioprio_set,
                        THIS_PROCESS,
                        0,
                        BEST_IO_PRIORITY,
                    ))?;
                }
                (wanted.sched_policy, wanted.sched_priority) = (libc::SCHED_FIFO as u32, 1);
            }
            Policy::Deadline(budget, period) => {
                wanted.sched_policy = libc::SCHED_DEADLINE as u32;
                wanted.sched_runtime = u64::from(budget) * NANOS_PER_MS;
                wanted.sched_deadline = u64::from(period) * NANOS_PER_MS;
            }
        }
        check(libc::syscall(libc::SYS_sched_setattr, 0, &wanted, 0)).map(drop)
    }
}

fn finish(mut program: Running, stop: bool) -> Result<Output> {
    if stop {
        // SAFETY: the call touches no memory. The child has not been reaped, so the id is its own.
        check(unsafe { libc::kill(program.child.id() as i32, libc::SIGTERM) })?;
    }
    let last_line = program.output.and_then(|output| output.lines().last());
    wait_for(pidfd_open(
        Pid::from_child(&program.child),
        PidfdFlags::empty(),
    )?)?;
    let status = program.child.wait()?;
    ensure!(
        status.success() || stop && status.signal() == Some(libc::SIGTERM),
        "it failed ({status})"
    );
    Ok(Output {
        span: program.started..now(),
        last_line: last_line.transpose()?.unwrap_or_default(),
    })
}
