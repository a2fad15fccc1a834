//! How the kernel asks for the monitor's threads to be raised on the host, under `--realtime`.
//!
//! Each [`Service`] has a 64-bit word of guest memory. The kernel stores a request there and writes to
//! [`REALTIME_KICK`](crate::layout::REALTIME_KICK), and the monitor takes the request out, leaving 0.
//! The monitor bounds what any request can get.

use crate::layout::{MAX_CPUS, REALTIME_WORDS};
use crate::time::Nanos;

/// For how long a device's threads stay raised after a request.
pub const LEASE: Nanos = Nanos::from_millis(100);
/// A word that the monitor counts up before a device interrupts. It keeps the first vCPU raised until
/// the kernel has seen what that is for, and has cleared the word.
pub const INTERRUPTED: u64 = REALTIME_WORDS + 8 * (2 + MAX_CPUS as u64);

/// Threads of the monitor's that work for both classes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// Those of the disk.
    Disk,
    /// Those of the GPU and the window.
    Display,
    /// One vCPU.
    Vcpu(u8),
}

impl Service {
    /// The address of its word.
    pub fn word(self) -> u64 {
        let index = match self {
            Self::Disk => 0,
            Self::Display => 1,
            Self::Vcpu(index) => 2 + u64::from(index),
        };
        REALTIME_WORDS + 8 * index
    }
}

/// The request that says how soon a service will work for a reservation, if it will.
pub fn encode(delay: Option<Nanos>) -> u64 {
    delay.map_or(u64::MAX, |delay| delay.0.saturating_add(1))
}

/// What a word says, if it holds a request.
pub fn decode(word: u64) -> Option<Option<Nanos>> {
    word.checked_sub(1)
        .map(|delay| (word != u64::MAX).then_some(Nanos(delay)))
}
