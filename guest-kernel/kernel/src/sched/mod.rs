//! Sharing the CPU. `redline_policy` decides who runs; this module carries its decisions out.

mod account;
mod deferred;
mod executor;
mod interruptible;
mod lending;
mod load;
mod mutex;
mod pauses;
mod realtime;
mod task;
mod timer;
mod wait;

pub use account::{Account, HighWater, Principal, class_time, stolen_time};
#[cfg(test)]
pub use executor::driver;
pub use executor::{
    CpuTimes, all_cpus, blaming, checkpoint, cpu_times, end_step_if_due, end_step_soon, enter_user,
    is_in_step, is_step_over, payer, stall_behind, suspend,
};
pub use interruptible::{Attention, Interruptible, Sleep};
pub use lending::{Helper, Party, Wait, Waiting, note_reply, note_request};
pub use load::{busy_tasks, load_averages};
pub use mutex::{Mutex, MutexGuard};
pub use pauses::{Stopwatch, on_clock_change};
pub use realtime::{enable_realtime, is_realtime, raise_host};
pub use redline_machine::cpu_count;
pub use redline_policy::cpu::Stop;
pub use task::{Task, defer, detach, run_deferred, spawn_kernel_task};
pub use timer::{Schedule, Timer, sleep};
pub use wait::{Listener, Turn, WaitQueue, wake_later};

use redline_abi::boot::Disabled;
use redline_machine::Cpu;
use redline_policy::cpu::{HeadStart, ProcessId, Scheduler};

use crate::prelude::*;

/// All state of this layer.
struct State {
    scheduler: RefCell<Scheduler>,
    pids: RefCell<BTreeMap<ProcessId, Pid>>,
    /// The programs of the processes that have an interactive line of their own.
    listed: RefCell<BTreeMap<ProcessId, Vec<u8>>>,
    /// What the user has heard has become of such programs.
    told: RefCell<Vec<(Vec<u8>, redline_abi::report::Reason)>>,
    fits_in_memory: fn(Pid) -> bool,
    /// By the index of the task.
    tasks: RefCell<Vec<Option<task::TaskData>>>,
    /// The account of the kernel's interactive tasks, and a task that stands for it.
    services: OnceCell<(Rc<Account>, Task)>,
    executors: Vec<executor::Executor>,
    /// What [`start`] was given.
    hardware: OnceCell<executor::Hardware>,
    /// The CPUs that are to be interrupted, as bits.
    calls: Cell<u64>,
    /// Counts what has happened that the loop between steps must see.
    events: Cell<u64>,
    /// By CPU and rank. A timer fires on the CPU that started it.
    timers: Vec<[timer::Queue; 2]>,
    timer_serial: Serial,
    backlog: RefCell<VecDeque<wait::WakeList>>,
    /// How many tasks queues have woken in this step.
    woken: Cell<usize>,
    /// What it takes to get from a timer to the end of a sleep, and to the end of any other wait.
    head_start: Cell<HeadStart>,
    timer_head_start: Cell<HeadStart>,
    /// The head start that the kernel's clock has run ahead by, until a program is next entered.
    ahead: Cell<Option<Range<Instant>>>,
    load: load::Load,
    pauses: pauses::Pauses,
    /// How many deadlines the host has made processes miss.
    made_late: Cell<u64>,
    /// Every mechanism is off, and no spec makes any difference.
    ignores_specs: bool,
    realtime: OnceCell<realtime::Requests>,
}

static SCHED: Late<State> = Late::unset();

/// `fits_in_memory` is the test that admission makes of a process (§6.1).
pub fn init(disabled: Disabled, fits_in_memory: fn(Pid) -> bool) {
    let mut scheduler = Scheduler::new(cpu_count(), !disabled.cpu, now());
    scheduler.set_memory_test(|id| {
        SCHED
            .pids
            .borrow()
            .get(&id)
            .copied()
            .is_none_or(SCHED.fits_in_memory)
    });
    let (pids, tasks, services, hardware, calls, timer_serial, backlog, woken, load) =
        Default::default();
    SCHED.init(State {
        scheduler: RefCell::new(scheduler),
        executors: (0..cpu_count()).map(|_| Default::default()).collect(),
        timers: (0..cpu_count()).map(|_| Default::default()).collect(),
        head_start: Cell::new(HeadStart::NONE),
        timer_head_start: Cell::new(HeadStart::NONE),
        ahead: Cell::new(None),
        listed: RefCell::default(),
        told: RefCell::default(),
        pauses: pauses::Pauses::default(),
        made_late: Cell::new(0),
        events: Cell::new(0),
        ignores_specs: disabled.is_everything(),
        realtime: OnceCell::new(),
        fits_in_memory,
        pids,
        tasks,
        services,
        hardware,
        calls,
        timer_serial,
        backlog,
        woken,
        load,
    });
}

/// What the executor does for the devices. `is_reserved` says that a reservation is at work.
pub trait Devices {
    /// Takes in what they have done. This comes between steps.
    fn poll(&self, is_reserved: bool);

    /// A step or a halt is about to begin. Returns whether they have more to take in already.
    fn listen(&self, is_reserved: bool) -> bool;
}

/// Runs tasks on all CPUs for ever.
pub fn start(cpus: Vec<Cpu>, devices: &'static dyn Devices) -> ! {
    let cpus = cpus.into_iter().map(RefCell::new).collect();
    SCHED
        .hardware
        .get_or_init(|| executor::Hardware { cpus, devices });
    redline_machine::start_other_cpus(executor::run);
    executor::run()
}

fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}
