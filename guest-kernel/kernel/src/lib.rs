//! The Redline guest kernel: processes, memory, files and Linux's system calls.
//!
//! Each guest thread is an `async` loop (`process::run`), and the CPU scheduler is the executor
//! (`sched`). Kernel code gives up the CPU only at an `await`, so state lives in plain `Cell`s and
//! `RefCell`s, and no borrow is held across one. Work that can take long awaits
//! `sched::checkpoint` as it goes.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod clock;
mod drivers;
mod error;
mod fs;
mod init;
mod ipc;
mod memory;
mod monitor;
mod process;
mod random;
mod sched;
mod signal;
mod socket;
mod syscall;
mod terminal;
mod trace;

pub use init::main;

/// The release that `uname` gives. Programs go by it to know which interface they have.
const RELEASE: &str = "6.1.0-redline";

/// What nearly every module uses.
mod prelude {
    pub use alloc::boxed::Box;
    pub use alloc::collections::{BTreeMap, VecDeque};
    pub use alloc::rc::{Rc, Weak};
    pub use alloc::string::String;
    pub use alloc::vec::Vec;
    pub use alloc::{format, vec};
    pub use core::cell::{Cell, RefCell};
    pub use core::ops::Range;

    pub use linux_raw_sys::general as linux;
    pub use redline_abi::layout::PAGE_SIZE;
    pub use redline_abi::time::{Instant, Nanos};
    pub use redline_machine::clock::now;
    pub use redline_machine::{Frame, Global, Late};
    pub use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

    pub use crate::error::*;

    /// [`PAGE_SIZE`], for sums with addresses and file offsets.
    pub const PAGE: u64 = PAGE_SIZE as u64;

    /// The result of an `async` method of a trait object.
    pub type Boxed<'a, T> = core::pin::Pin<Box<dyn Future<Output = Result<T>> + 'a>>;

    /// The [`Boxed`] result of an ioctl that returns 0.
    pub fn done<'a>(work: impl Future<Output = Result> + 'a) -> Boxed<'a, usize> {
        Box::pin(async { work.await.and(Ok(0)) })
    }

    /// A [`Boxed`] result that needs no waiting.
    pub fn ready<'a, T: 'a>(result: Result<T>) -> Boxed<'a, T> {
        Box::pin(core::future::ready(result))
    }
}
