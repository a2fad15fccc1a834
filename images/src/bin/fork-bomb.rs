//! The paper's fork bomb (§8.1): a fixed number of children that spin for a fixed time.
//!
//! Each child watches the clock itself, so the bomb ends even if the parent is killed or starved.

use std::hint::black_box;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use anyhow::{Context, Result};
use lexopt::prelude::*;
use redline_images::barrier::Barrier;
use redline_images::clock;
use redline_images::load_options::LoadOptions;
use redline_images::stats::Bomb;

const USAGE: &str = "\
Usage: fork-bomb [OPTIONS]

Forks children that spin, and reports how many of them ran. It always ends by itself.

  --tasks N           how many children (default: 50)
  --duration SECONDS  how long they spin (default: 10)
  --no-barrier        let each child spin as soon as it is forked, and count the time from the
                      first. By default they all wait until the last one exists
  --stats             report as JSON";

struct Options {
    tasks: u32,
    barrier: bool,
    load: LoadOptions,
}

/// `None` if the user asked for help.
fn parse_options() -> Result<Option<Options>, lexopt::Error> {
    let (mut tasks, mut barrier) = (50, true);
    let load = LoadOptions::parse(|name, parser| {
        match name {
            "tasks" => tasks = parser.value()?.parse()?,
            "no-barrier" => barrier = false,
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    Ok(load.map(|load| Options {
        tasks,
        barrier,
        load,
    }))
}

fn main() -> ExitCode {
    redline_images::main("fork-bomb", USAGE, parse_options(), run)
}

fn run(options: &Options) -> Result<()> {
    let shared = SharedState::new().context("cannot map shared memory")?;
    let barrier = options
        .barrier
        .then(Barrier::new)
        .transpose()
        .context("cannot make a pipe")?;
    let started = clock::now();
    if barrier.is_none() {
        shared.set_stop(started + options.load.duration);
    }

    let mut forked = 0;
    let mut failure = None;
    while forked < options.tasks
        && failure.is_none()
        && (barrier.is_some() || clock::now() < shared.stop())
    {
        // SAFETY: there is one thread, so the child's copy of memory is consistent.
        match unsafe { libc::fork() } {
            0 => child(barrier, shared),
            -1 => failure = Some(io::Error::last_os_error()),
            _ => forked += 1,
        }
    }

    let gate = barrier.map(Barrier::wait_for_all).transpose()?;
    writeln!(
        io::stdout(),
        "fork-bomb: forked {forked} of {} children",
        options.tasks
    )?;
    let full_size = clock::now();
    if let Some(gate) = gate {
        shared.set_stop(full_size + options.load.duration);
        drop(gate);
    }
    let finished = (0..forked).filter(|_| reap()).count() as u32;

    let stats = Bomb {
        forked,
        ran: shared.ran.load(Relaxed),
        finished,
        work: shared.work.load(Relaxed),
        started: started.as_secs_f64(),
        full_size: full_size.as_secs_f64(),
        stopped: shared.stop().as_secs_f64(),
        ended: clock::now().as_secs_f64(),
    };
    let report = if options.load.stats {
        serde_json::to_string(&stats)?
    } else {
        format!(
            "fork-bomb: {} of {forked} children ran, and {finished} ended by themselves",
            stats.ran
        )
    };
    io::stdout().write_all((report + "\n").as_bytes())?;
    failure
        .map_or(Ok(()), Err)
        .with_context(|| format!("cannot fork child {}", forked + 1))
}

fn child(barrier: Option<Barrier>, shared: &SharedState) -> ! {
    let released = barrier.map_or(Ok(()), Barrier::arrive);
    let stop = shared.stop();
    let mut work = 0;
    while clock::now() < stop {
        (0..10_000).for_each(|step| _ = black_box(step));
        work += 1;
    }
    shared.ran.fetch_add(u32::from(work > 0), Relaxed);
    shared.work.fetch_add(work, Relaxed);
    // SAFETY: `_exit` has no preconditions. It skips the parent's exit handlers.
    unsafe { libc::_exit(released.is_err().into()) }
}

/// Waits for a child, and returns whether it exited with status 0.
fn reap() -> bool {
    let mut status = 0;
    // SAFETY: `status` is valid for the write.
    unsafe { libc::wait(&mut status) > 0 && status == 0 }
}

/// Memory that the parent and all children share.
struct SharedState {
    /// When to stop. It is zero until set, so children whose parent dies before that stop at once.
    stop_nanos: AtomicU64,
    ran: AtomicU32,
    work: AtomicU64,
}

impl SharedState {
    fn new() -> io::Result<&'static Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let kind = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
        // SAFETY: the mapping is new, aligned and never unmapped, and its zeros are valid atomics.
        unsafe {
            match libc::mmap(std::ptr::null_mut(), size_of::<Self>(), access, kind, -1, 0) {
                libc::MAP_FAILED => Err(io::Error::last_os_error()),
                address => Ok(&*address.cast()),
            }
        }
    }

    fn stop(&self) -> Duration {
        Duration::from_nanos(self.stop_nanos.load(Relaxed))
    }

    fn set_stop(&self, time: Duration) {
        self.stop_nanos.store(time.as_nanos() as u64, Relaxed);
    }
}
