//! Futexes that several tasks contend for.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;

use libc::*;

use crate::support::*;

cases![
    requeue,
    wake_operation,
    inheritance,
    robust,
    across_processes
];

fn own_id() -> u32 {
    sys!(SYS_gettid).unwrap() as u32
}

/// Makes `call` until the counts that it returns add up to `total`.
fn until(total: usize, call: impl Fn() -> Outcome) {
    let mut sum = 0;
    while sum < total {
        nap();
        sum += call().unwrap();
    }
    show!(sum);
}

fn requeue() {
    let (from, to) = (AtomicU32::new(0), AtomicU32::new(0));
    let (from, to) = (from.as_ptr() as usize, to.as_ptr() as usize);
    thread::scope(|scope| {
        let waiters = [(); 3].map(|()| scope.spawn(|| sys!(SYS_futex, from, FUTEX_WAIT, 0, 0)));
        show!(sys!(SYS_futex, from, FUTEX_CMP_REQUEUE, 0, 9, to, 1));
        until(3, || sys!(SYS_futex, from, FUTEX_CMP_REQUEUE, 0, 9, to, 0));
        for (word, most) in [(from, 9), (to, 1), (to, 9)] {
            show!(sys!(SYS_futex, word, FUTEX_WAKE, most));
        }
        show!(waiters.map(|waiter| waiter.join().unwrap()));
    });
    show!(
        sys!(SYS_futex, from + 1, FUTEX_WAKE, 1),
        sys!(SYS_futex, UNMAPPED, FUTEX_WAIT, 0, 0)
    );
    show!(sys!(SYS_futex, from, FUTEX_WAKE_BITSET, 1, 0, 0, 0));
}

fn wake_operation() {
    let (first, second) = (AtomicU32::new(0), AtomicU32::new(5));
    for operation in [0, 1, 2, 3, 4, 9, 7] {
        let code = operation << 28 | 3 << 12;
        show!(
            sys!(
                SYS_futex,
                first.as_ptr(),
                FUTEX_WAKE_OP,
                1,
                1,
                second.as_ptr(),
                code as u32
            ),
            second
        );
    }
}

fn inheritance() {
    let word = AtomicU32::new(0);
    let call = |operation| sys!(SYS_futex, word.as_ptr(), operation, 0, 0);
    show!(call(FUTEX_LOCK_PI), call(FUTEX_LOCK_PI));
    thread::scope(|scope| {
        let waiter = scope.spawn(|| {
            show!(call(FUTEX_UNLOCK_PI));
            let locked = call(FUTEX_LOCK_PI);
            (
                locked,
                word.load(SeqCst) & FUTEX_TID_MASK == own_id(),
                call(FUTEX_UNLOCK_PI),
            )
        });
        while word.load(SeqCst) & FUTEX_WAITERS == 0 {
            nap();
        }
        let unlocked = call(FUTEX_UNLOCK_PI);
        show!(unlocked, waiter.join().unwrap(), word);
    });
}

fn robust() {
    let shared = map(1, MAP_SHARED | MAP_ANONYMOUS);
    let mutex = shared as *mut pthread_mutex_t;
    let mut attributes = zeroed!(pthread_mutexattr_t);
    for protocol in [PTHREAD_PRIO_NONE, PTHREAD_PRIO_INHERIT] {
        // SAFETY: the mutex and its attributes are valid, and set up before they are used.
        unsafe {
            pthread_mutexattr_init(&raw mut attributes);
            pthread_mutexattr_setpshared(&raw mut attributes, PTHREAD_PROCESS_SHARED);
            pthread_mutexattr_setrobust(&raw mut attributes, PTHREAD_MUTEX_ROBUST);
            pthread_mutexattr_setprotocol(&raw mut attributes, protocol);
            pthread_mutex_init(mutex, &raw const attributes);
            let [held, holding] = new_pipe(0);
            let owner = spawn(|| {
                pthread_mutex_lock(mutex);
                put(holding, b"x").unwrap();
                nap();
            });
            get(held, 1).unwrap();
            show!(pthread_mutex_lock(mutex), pthread_mutex_consistent(mutex));
            show!(pthread_mutex_unlock(mutex), reap(owner));
        }
    }
}

fn across_processes() {
    let word = map(1, MAP_SHARED | MAP_ANONYMOUS);
    let child = spawn(|| show!(sys!(SYS_futex, word, FUTEX_WAIT, 0, 0)));
    while sys!(SYS_futex, word, FUTEX_WAKE, 1) == Ok(0) {
        nap();
    }
    show!(reap(child));
}
