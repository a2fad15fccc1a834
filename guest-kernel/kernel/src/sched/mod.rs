//! Sharing the CPU. `redline_policy` decides who runs; this module carries its decisions out.

mod account;
mod executor;
mod lock;
mod timer;
mod wait;

pub use account::{Account, Claim};
pub use executor::{Task, checkpoint, enter_user, init, run, spawn_kernel_task, stolen, suspend};
pub use lock::{Held, Lock};
pub use redline_policy::cpu::Stop;
pub use timer::{Timer, sleep};
pub use wait::WaitQueue;
