//! The Redline guest kernel: processes, memory, files and Linux's system calls.
//!
//! Each guest thread is an `async` loop (`process::run`), and the CPU scheduler is the executor
//! (`sched`). Kernel code gives up the CPU only at an `await`, so state lives in plain `Cell`s and
//! `RefCell`s, and no borrow is held across one. Work that can take long awaits
//! `sched::checkpoint` as it goes.
//!
//! Each group of modules below is a layer. A module uses only those of earlier groups, and none of
//! its own group. `tests/layers.rs` holds it to that.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

// Layer: numbers
mod error;
mod id;

// Layer: the prelude
mod prelude;

// Layer: plain values, and records for the monitor
mod clock;
mod credentials;
mod random;
mod records;

// Layer: tasks
mod sched;

// Layer: drivers
mod drivers;

// Layer: memory
mod memory;

// Layer: signals, as values
mod signal;

// Layer: the virtual file system
mod vfs;

// Layer: what socket families share
mod socket;

// Layer: kinds of file and of shared object
mod devices;
mod events;
mod ext3;
mod inet;
mod ipc;
mod netlink;
mod overlay;
mod pipe;
mod terminal;
mod tmpfs;
mod unix;
mod virtiofs;

// Layer: processes
mod process;

// Layer: the Linux interface
mod procfs;
mod syscall;

// Layer: putting it all together
mod init;

#[cfg(test)]
mod tests;

pub use init::main;
