//! Starts, awaits and stops the programs of an experiment, as a shell would.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::{fmt, mem};

use anyhow::{Context, Result, ensure};
use redline_probe::{Output, Outputs, Policy, Program, Step};

use crate::{check, now, sleep_until};

#[derive(Debug)]
pub struct NotPermitted;

impl fmt::Display for NotPermitted {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("Linux does not permit this user that scheduling policy")
    }
}

struct Running {
    child: Child,
    output: Option<BufReader<ChildStdout>>,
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
    let (policy, cpu) = (program.policy, program.cpu);
    // SAFETY: `set_scheduling` only makes system calls, which is sound between fork and exec.
    unsafe { command.pre_exec(move || set_scheduling(policy, cpu)) };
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
        output: child.stdout.take().map(BufReader::new),
        child,
        started,
    })
}

/// Gives the caller its policy and its CPU, and sees to it that it does not outlive us.
pub fn set_scheduling(policy: Policy, cpu: Option<usize>) -> io::Result<()> {
    const NANOS_PER_MS: u64 = 1_000_000;
    // SAFETY: both structures hold only integers, and each call reads no more than the size given.
    unsafe {
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGTERM);
        if let Some(cpu) = cpu {
            let mut set: libc::cpu_set_t = mem::zeroed();
            libc::CPU_SET(cpu, &mut set);
            check(libc::sched_setaffinity(0, size_of_val(&set), &set))?;
        }
        let mut wanted: libc::sched_attr = mem::zeroed();
        wanted.size = size_of_val(&wanted) as u32;
        match policy {
            Policy::Default => return Ok(()),
            Policy::Nice => wanted.sched_nice = -20,
            Policy::Fifo => {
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
