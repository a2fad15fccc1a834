//! Raw system calls for the test programs.
//!
//! The programs probe a kernel, on purpose with arguments that no safe wrapper would pass, and
//! each probe has a process to itself. Nothing here is fit for any other use.

use std::io::{self, ErrorKind};
use std::time::Duration;

#[doc(hidden)]
pub use libc;

/// Bytes in a page.
pub const PAGE: usize = 4096;

/// An error number, which prints as its kind and number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub ErrorKind, pub i32);

/// What a system call returned.
pub type Outcome = Result<usize, Errno>;

/// Makes a system call, with each argument cast to a word.
#[macro_export]
macro_rules! sys {
    ($number:expr $(, $argument:expr)* $(,)?) => {
        $crate::system_call($number, &[$($argument as usize),*])
    };
}

/// Prints an expression and its value. The tests compare these lines between host and guest.
#[macro_export]
macro_rules! show {
    ($($value:expr),+ $(,)?) => {
        $(println!("{} = {:?}", stringify!($value), $value);)+
    };
}

#[doc(hidden)]
pub fn system_call(number: libc::c_long, arguments: &[usize]) -> Outcome {
    let [a, b, c, d, e, f] =
        std::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0));
    // SAFETY: a probe passes pointers to its own live variables, addresses in mappings that it
    // made for the purpose, or bad addresses that the kernel must refuse.
    outcome(unsafe { libc::syscall(number, a, b, c, d, e, f) })
}

/// Reads `errno` if a C function returned -1.
pub fn outcome(result: i64) -> Outcome {
    let error = io::Error::last_os_error();
    usize::try_from(result).map_err(|_| Errno(error.kind(), error.raw_os_error().unwrap_or(0)))
}

/// A C structure of integers and pointers, all zero.
#[macro_export]
macro_rules! zeroed {
    ($type:ty) => {
        // SAFETY: this is used only for C structures, for which zero is a valid value.
        unsafe { std::mem::zeroed::<$type>() }
    };
}

/// Reads a byte of a mapping that the probe made, or faults trying.
pub fn peek(address: usize) -> u8 {
    // SAFETY: the address is outside every Rust allocation, and a fault ends only this probe.
    unsafe { (address as *const u8).read_volatile() }
}

/// Writes a byte of a mapping that the probe made, or faults trying.
pub fn poke(address: usize, value: u8) {
    // SAFETY: as for `peek`.
    unsafe { (address as *mut u8).write_volatile(value) }
}

/// Maps anonymous memory for reading and writing.
pub fn map(pages: usize, flags: i32) -> usize {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    sys!(
        libc::SYS_mmap,
        0,
        pages * PAGE,
        access,
        flags | libc::MAP_ANONYMOUS,
        -1i32,
        0
    )
    .unwrap()
}

/// Reads a clock through the C library, and so through the vDSO.
pub fn clock(id: libc::clockid_t) -> Duration {
    let mut time = zeroed!(libc::timespec);
    // SAFETY: `time` is valid for the write.
    assert_eq!(unsafe { libc::clock_gettime(id, &mut time) }, 0);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// `CLOCK_MONOTONIC`.
pub fn now() -> Duration {
    clock(libc::CLOCK_MONOTONIC)
}

/// A span as the kernel takes it.
pub fn timespec(span: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: span.as_secs() as i64,
        tv_nsec: span.subsec_nanos().into(),
    }
}

/// Sleeps until `CLOCK_MONOTONIC` reads `time`.
pub fn sleep_until(time: Duration) -> Outcome {
    let time = timespec(time);
    sys!(
        libc::SYS_clock_nanosleep,
        libc::CLOCK_MONOTONIC,
        libc::TIMER_ABSTIME,
        &raw const time,
        0
    )
}

/// The bytes that the `churn` program writes in this range of the file called `name`. None is zero.
pub fn pattern(name: &str, range: std::ops::Range<usize>) -> Vec<u8> {
    let key = (name.bytes()).fold(0usize, |key, byte| key.wrapping_mul(31) ^ usize::from(byte));
    let byte =
        |at: usize| (key.wrapping_add(at / 8).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
    range.map(|at| byte(at) | 1).collect()
}

/// Whether this is a Redline guest, where a program may do harm.
pub fn is_guest() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease");
    release.is_ok_and(|release| release.contains("redline"))
}
