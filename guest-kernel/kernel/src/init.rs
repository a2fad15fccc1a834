//! The run as a whole: start the first program, wait for its end, and power off.

use alloc::string::ToString;

use redline_abi::boot::Config;
use redline_abi::control::{Outcome, Record, StartStep};
use redline_abi::spec::Class;
use redline_machine::Boot;

use crate::prelude::*;
use crate::process::{self, Invocation};
use crate::sched::{self, WaitQueue};
use crate::{drivers, fs, memory, monitor, random, trace};

#[derive(Default)]
struct Run {
    outcome: RefCell<Option<Outcome>>,
    /// The monitor will not wait for a slow reader of our output.
    hurried: Cell<bool>,
    changed: WaitQueue,
}

static RUN: Late<Run> = Late::unset();

/// Runs the kernel.
pub fn main(Boot { cpus, config }: Boot) -> ! {
    let mut config = Config::decode(&config).expect("the monitor sent a malformed configuration");
    RUN.init(Run::default());
    random::init(config.seed);
    monitor::init(config.report);
    if config.trace {
        trace::start(cpus.len());
    }
    drivers::init(config.disabled);
    process::specs::init(core::mem::take(&mut config.specs));
    sched::init(cpus, !config.disabled.cpu);
    memory::init(config.disabled, root_size(&config)..drivers::block::size());
    sched::spawn_kernel_task(Class::BestEffort, supervise(config));
    redline_machine::start_other_cpus(work);
    work()
}

/// What each CPU does.
fn work() -> ! {
    sched::run(|| {
        drivers::poll();
        monitor::obey();
    })
}

fn root_size(config: &Config) -> u64 {
    drivers::block::size().saturating_sub(config.swap_size)
}

/// Ends the run, unless it has ended already.
pub fn finish(outcome: Outcome) {
    RUN.outcome.borrow_mut().get_or_insert(outcome);
    RUN.changed.wake_all();
}

/// Ends the run at the monitor's request.
pub fn shut_down() {
    RUN.hurried.set(true);
    finish(Outcome::ShutDown);
}

/// Whether the run has ended. No task returns to its program after that.
pub fn is_finished() -> bool {
    RUN.outcome.borrow().is_some()
}

/// Ends the run because the first program could not start.
pub fn fail(step: StartStep, error: Error) {
    finish(Outcome::NotStarted {
        step,
        errno: error.number,
        reason: error.reason.into(),
    });
}

async fn supervise(config: Config) {
    let discard_disk = config.discard_disk;
    let mounted = start(config).await;
    RUN.changed.sleep_until(is_finished).await;

    let at = now();
    process::report_survivors().await;
    fs::framebuffer::present_last().await;
    if mounted && !discard_disk {
        sync_disk().await;
    }
    drivers::console::drain_outputs(&RUN.changed, || RUN.hurried.get()).await;
    trace::finish();
    let outcome = RUN.outcome.borrow().clone().expect("the run has finished");
    monitor::send(&Record::Finished {
        outcome,
        at,
        stolen: sched::stolen(),
    });
    drivers::console::drain_control().await;
    redline_machine::power_off();
}

/// Leaves the disk clean. The monitor hears of it for as long as the disk makes progress.
async fn sync_disk() {
    sched::spawn_kernel_task(Class::Interactive, async {
        let mut last = 0;
        loop {
            if core::mem::replace(&mut last, drivers::block::progress()) != last {
                monitor::send(&Record::Syncing);
            }
            sched::sleep(Nanos::from_secs(1)).await;
        }
    });
    if let Err(error) = fs::disk::unmount().await {
        monitor::send(&Record::SyncFailed {
            reason: error.reason.into(),
        });
    }
}

/// Returns whether the root was mounted.
async fn start(config: Config) -> bool {
    if let Err(error) = fs::mount_root(root_size(&config), config.disabled).await {
        let reason = error.to_string();
        finish(Outcome::NotStarted {
            step: StartStep::Mount,
            errno: EIO.number,
            reason,
        });
        return false;
    }
    let invocation = Invocation {
        path: config.program,
        arguments: config.arguments,
        environment: config.environment,
    };
    let stdio = drivers::console::standard_streams(config.merge_output, config.terminal);
    if let Err(error) = process::start_first(invocation, config.workdir, stdio) {
        fail(StartStep::Exec, error);
    }
    true
}
