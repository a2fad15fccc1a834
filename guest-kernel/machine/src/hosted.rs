//! A stand-in for the machine, on which kernel logic is tested as an ordinary program.
//!
//! It has one CPU, frames, page tables and a virtual clock. It runs no task and has no devices, and
//! the heap is the host's, so [`heap_frames`](crate::heap_frames) is 0.

use std::cell::Cell;
use std::sync::{Mutex, Once, PoisonError};

use redline_abi::time::{Instant, Nanos};

use crate::{clock, frame, page_table, vector_state};

const MEMORY_SIZE: usize = 64 << 20;
/// The start of 2020.
const BOOT_TIME: Nanos = Nanos::from_secs(1_577_836_800);

std::thread_local! {
    static HOLDS_LOCK: Cell<bool> = const { Cell::new(false) };
}

/// Runs `test` as kernel code, under the one lock that stands for the kernel's. Calls may nest.
///
/// All tests of a process share the machine: statics, frames and the clock are as the last test
/// left them, even if it panicked. What `test` borrows or clones from a static, it must not keep
/// after it returns, since the lock guards that too.
pub fn with_machine<R>(test: impl FnOnce() -> R) -> R {
    static LOCK: Mutex<()> = Mutex::new(());
    static BOOT: Once = Once::new();
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            HOLDS_LOCK.set(false);
        }
    }

    if holds_lock() {
        return test();
    }
    let _lock = LOCK.lock().unwrap_or_else(PoisonError::into_inner);
    HOLDS_LOCK.set(true);
    let _leave = Leave;
    BOOT.call_once(boot);
    test()
}

/// Moves the clock forward to `time`. It never goes back, so count from [`clock::now`].
pub fn advance_to(time: Instant) {
    clock::advance_to(time);
}

pub(crate) fn holds_lock() -> bool {
    HOLDS_LOCK.get()
}

fn boot() {
    // A frame's number is its address over the page size, and has 32 bits.
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_32BIT;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: a mapping at an address of the host's choice replaces nothing.
    let start = unsafe { libc::mmap(std::ptr::null_mut(), MEMORY_SIZE, access, flags, -1, 0) };
    assert_ne!(start, libc::MAP_FAILED, "no memory for the frames");
    // SAFETY: the mapping is new, zero and never unmapped.
    unsafe { frame::init(start as u64..start as u64 + MEMORY_SIZE as u64) };
    // No time is read from the counter, so any rate will do.
    clock::init(1_000_000, BOOT_TIME.0);
    vector_state::init();
    page_table::TASK_STUB_ENTRY.init(0);
}
