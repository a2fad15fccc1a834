//! What nearly every module uses.

pub use alloc::boxed::Box;
pub use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
pub use alloc::rc::{Rc, Weak};
pub use alloc::string::String;
pub use alloc::vec::Vec;
pub use alloc::{format, vec};
pub use core::any::Any;
pub use core::cell::{Cell, OnceCell, RefCell};
pub use core::ops::Range;

pub use linux_raw_sys::general as linux;
pub use redline_abi::layout::PAGE_SIZE;
pub use redline_abi::time::{Instant, Nanos};
pub use redline_machine::clock::now;
pub use redline_machine::{Frame, Late};
pub use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

pub use crate::error::*;
pub use crate::id::*;

/// [`PAGE_SIZE`], for sums with addresses and file offsets.
pub const PAGE: u64 = PAGE_SIZE as u64;

/// The result of an `async` method of a trait object.
pub type Boxed<'a, T = ()> = core::pin::Pin<Box<dyn Future<Output = Result<T>> + 'a>>;

/// The [`Boxed`] result of an ioctl that returns 0.
pub fn done<'a>(work: impl Future<Output = Result> + 'a) -> Boxed<'a, usize> {
    Box::pin(async { work.await.and(Ok(0)) })
}

/// A [`Boxed`] result that needs no waiting.
pub fn ready<'a, T: 'a>(result: Result<T>) -> Boxed<'a, T> {
    Box::pin(core::future::ready(result))
}

/// Keeps something that is made at boot for as long as the kernel runs.
pub fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// `flag` if `condition` holds, and otherwise no flag.
pub fn flag_if(condition: bool, flag: u32) -> u32 {
    if condition { flag } else { 0 }
}

/// A frame of zeros, from those that are held back for the kernel if need be.
pub fn reserved_frame() -> Frame {
    Frame::zeroed().expect("the kernel ran out of memory")
}
