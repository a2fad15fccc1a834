//! The `bench` subcommand: gives the `redline-bench` crate what it needs of the monitor.

use std::env;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use redline_abi::boot::Config;
use redline_abi::layout::MIN_MEMORY;
use redline_bench::{Monitor, Options, Verdict};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;

use crate::builtin;
use crate::cli::BenchOptions;
use crate::failure::{Context, Failure, Result, describe, say, status};
use crate::mailbox::{Event, mailbox};
use crate::vm::{Host, Kernel, Vm};

/// The exit status when Redline misses a target. A quick run is too brief to judge by.
const MISSED: u8 = 1;

pub fn bench(options: BenchOptions) -> Result<u8> {
    let failure = |error| Failure::new(describe(format_args!("{error:#}")));
    let (list, page) = (options.list, options.out.join("index.html"));
    let options = Options {
        names: options.names,
        quick: options.quick,
        brief: options.brief,
        runs: options.runs,
        out: options.out,
    };
    if list {
        return redline_bench::list(&options).map(|()| 0).map_err(failure);
    }
    Host::open()?;

    let (interrupted, signal) = (Arc::<AtomicBool>::default(), Arc::<AtomicUsize>::default());
    for number in [SIGHUP, SIGINT, SIGTERM] {
        flag::register_usize(number, signal.clone(), number as usize)
            .and_then(|_| flag::register(number, interrupted.clone()))
            .cannot("catch signals")?;
    }
    let files = builtin::FILES.iter();
    let files = files.filter_map(|&(path, _, bytes)| Some((path.rsplit('/').next()?, bytes)));
    let monitor = Monitor {
        executable: env::current_exe().cannot("find the monitor's own file")?,
        files: files.chain([("probe", builtin::PROBE)]).collect(),
        bare_trips: &|trips| bare_trips(trips).map_err(|failure| failure.message),
        interrupted: &interrupted,
    };
    let verdict = redline_bench::run(&options, monitor).map_err(failure)?;
    if page.exists() {
        say(format_args!("the results are in {}", page.display()));
    }
    Ok(match (signal.load(Ordering::Relaxed), verdict) {
        (signal @ 1.., _) => status::after_signal(signal as u8),
        (_, Verdict::Failed) => status::FAULT,
        (_, Verdict::Missed) if !options.quick => MISSED,
        _ => 0,
    })
}

/// How long the bare kernel takes to boot, make so many trips, and power off.
fn bare_trips(trips: u32) -> Result<Duration> {
    let config = Config {
        arguments: vec![trips.to_string().into()],
        ..Config::default()
    };
    let (kernel, (mailbox, inbox)) = (Kernel::bare()?, mailbox()?);
    let vm = Vm::new(&Host::open()?, MIN_MEMORY, 1, false, Vec::new())?;
    let start = Instant::now();
    vm.boot(&kernel, &config, mailbox)?;
    match inbox.wait() {
        Some(Event::Fault(failure)) => Err(failure),
        _ => Ok(start.elapsed()),
    }
}
