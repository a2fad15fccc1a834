//! Has the host back fresh frames before they are used, on a thread of the monitor's.
//!
//! The first touch of a huge page stops the CPU until the host has cleared it, which takes up to
//! several milliseconds on a nested host.

use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use redline_abi::layout::{BACKING_DONE, BACKING_KICK, BACKING_WANTED, PAGE_SIZE};

use crate::frame;
use crate::host::{kick, word};

const HUGE_PAGE: u64 = 2 << 20;

/// How many frames can be taken before one is reached that the host may not have backed. It is
/// `usize::MAX` if there is no such frame.
pub fn backed_frames() -> usize {
    if !cfg!(feature = "runtime") {
        return usize::MAX;
    }
    let (fresh, done) = (frame::fresh(), word(BACKING_DONE).load(Acquire));
    let unbacked = fresh.end.saturating_sub(done.max(fresh.start));
    match unbacked as usize / PAGE_SIZE {
        0 => usize::MAX,
        unbacked => frame::free_frames() - unbacked,
    }
}

/// Asks for the next so many fresh frames to be backed, and does not wait.
pub fn back_frames(count: usize) {
    let fresh = frame::fresh();
    let end = (fresh.start + (count * PAGE_SIZE) as u64).next_multiple_of(HUGE_PAGE);
    if word(BACKING_WANTED).load(Relaxed) < end.min(fresh.end) {
        word(BACKING_WANTED).store(end.min(fresh.end), SeqCst);
        kick(BACKING_KICK);
    }
}
