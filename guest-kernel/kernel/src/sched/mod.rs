//! Sharing the CPU. `redline_policy` decides who runs; this module carries its decisions out.

mod account;
mod chores;
mod executor;
mod load;
mod lock;
mod task;
mod timer;
mod wait;

pub use account::{Account, Claim, class_time, stolen_time};
pub use executor::{
    CpuTimes, all_cpus, blaming, checkpoint, cpu_times, enter_user, init, is_in_step, is_step_over,
    payer, run, stall_behind, stolen, suspend,
};
pub use load::{busy_tasks, load_averages};
pub use lock::{Held, Lock};
pub use redline_machine::cpu_count;
pub use redline_policy::cpu::Stop;
pub use task::{Task, detach, spawn_kernel_task};
pub use timer::{Schedule, Timer, sleep};
pub use wait::{Listener, WaitQueue, wake_later};

use crate::prelude::Instant;

fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}
