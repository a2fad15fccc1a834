//! A stand-in for the machine, on which kernel logic is tested as an ordinary program.
//!
//! It has one CPU, frames, page tables and a virtual clock. It runs no task and has no devices, and
//! the heap is the host's, so [`heap_frames`](crate::heap_frames) is 0.

use std::cell::Cell;
use std::sync::{Mutex, Once, PoisonError};
use std::{panic, thread};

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
/// left them, even if it panicked. The lock also guards what `test` borrows or clones from a
/// static. So it runs on a thread that has ended, with its thread-locals, before the lock is free.
///
/// Neither a frame nor a part of a static can leave that thread:
///
/// ```compile_fail,E0277
/// redline_machine::hosted::with_machine(redline_machine::Frame::zeroed);
/// ```
///
/// ```compile_fail,E0277
/// use std::cell::Cell;
/// static COUNT: redline_machine::Late<Cell<u8>> = redline_machine::Late::unset();
/// redline_machine::hosted::with_machine(|| &*COUNT);
/// ```
///
/// ```compile_fail,E0597
/// let carrier = redline_machine::Late::unset();
/// redline_machine::hosted::with_machine(|| carrier.init(std::rc::Rc::new(0)));
/// ```
pub fn with_machine<R: Send>(test: impl FnOnce() -> R + Send) -> R {
    static LOCK: Mutex<()> = Mutex::new(());
    static BOOT: Once = Once::new();

    if holds_lock() {
        return test();
    }
    let _lock = LOCK.lock().unwrap_or_else(PoisonError::into_inner);
    let as_kernel = || {
        HOLDS_LOCK.set(true);
        BOOT.call_once(boot);
        test()
    };
    thread::scope(|scope| scope.spawn(as_kernel).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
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
    clock::init(1_000_000, BOOT_TIME.0, u64::MAX);
    vector_state::init();
    page_table::TASK_STUB_ENTRY.init(0);
}
