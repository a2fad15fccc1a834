//! What a program hears of its own process.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// From now on SIGINT and SIGTERM only make [`is_interrupted`] true.
pub fn catch_interrupts() {
    extern "C" fn note(_signal: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { libc::signal(signal, note as *const () as libc::sighandler_t) };
    }
}

static SWITCHED: AtomicBool = AtomicBool::new(false);

/// From now on each SIGUSR1 turns [`is_switched`] over.
pub fn catch_switches() {
    extern "C" fn note(_signal: libc::c_int) {
        SWITCHED.fetch_not(Ordering::Relaxed);
    }
    // SAFETY: the handler only changes an atomic.
    unsafe { libc::signal(libc::SIGUSR1, note as *const () as libc::sighandler_t) };
}

/// Whether SIGUSR1 has come an odd number of times.
pub fn is_switched() -> bool {
    SWITCHED.load(Ordering::Relaxed)
}

/// Whether SIGINT or SIGTERM has come.
pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

fn usage() -> libc::rusage {
    // SAFETY: `rusage` holds only integers, and is valid for the write.
    unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    }
}

/// Its CPU time so far.
pub fn cpu_time() -> Duration {
    let span = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    let usage = usage();
    span(usage.ru_utime) + span(usage.ru_stime)
}

/// How often it has waited for a page to come from the disk.
pub fn major_faults() -> u64 {
    usage().ru_majflt as u64
}
