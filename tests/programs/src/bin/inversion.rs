//! `inversion`: waits for a priority-inheriting lock, which a child holds for 200 ms of CPU time.
//!
//! The child asks for `SCHED_FIFO` and nice -20 first.

use std::time::Duration;

use libc::*;
use redline_test_programs::{clock, map, peek, sys};

fn main() {
    let word = map(1, MAP_SHARED | MAP_ANONYMOUS);
    // SAFETY: there is one thread, so the child's copy of memory is consistent.
    if unsafe { fork() } == 0 {
        sys!(SYS_sched_setscheduler, 0, SCHED_FIFO, [99].as_ptr()).unwrap();
        sys!(SYS_setpriority, PRIO_PROCESS, 0, -20_i32).unwrap();
        // This ends its fork window.
        std::thread::sleep(Duration::from_millis(1));
        sys!(SYS_futex, word, FUTEX_LOCK_PI, 0, 0).unwrap();
        while peek(word + 3) & 0x80 == 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
        let end = clock(CLOCK_THREAD_CPUTIME_ID) + Duration::from_millis(200);
        while clock(CLOCK_THREAD_CPUTIME_ID) < end {}
        sys!(SYS_futex, word, FUTEX_UNLOCK_PI, 0, 0).unwrap();
        return;
    }
    while peek(word) == 0 {
        std::thread::sleep(Duration::from_millis(10));
    }
    sys!(SYS_futex, word, FUTEX_LOCK_PI, 0, 0).unwrap();
    sys!(SYS_wait4, -1_i32, 0, 0, 0).unwrap();
}
