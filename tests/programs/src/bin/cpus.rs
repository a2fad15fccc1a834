//! Checks of a machine with two CPUs. The argument names one, which panics if it fails.

use std::arch::x86_64::{__cpuid, __rdtscp};
use std::hint::spin_loop;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::{env, thread};

use libc::{MAP_PRIVATE, SYS_getcpu, SYS_madvise, SYS_sched_getaffinity, SYS_sched_setaffinity};
use redline_test_programs::{PAGE, map, now, peek, poke, sys};

fn main() {
    match env::args().nth(1).as_deref() {
        Some("spread") => spread(),
        Some("affinity") => affinity(),
        Some("shootdown") => shootdown(),
        Some("count") => count(),
        Some("clock") => clock(),
        Some("where") => println!("{}", cpu()),
        other => panic!("unknown check {other:?}"),
    }
}

fn cpu() -> u32 {
    let mut cpu = u32::MAX;
    sys!(SYS_getcpu, &raw mut cpu, 0, 0).unwrap();
    cpu
}

/// What `rdtscp` says, if the CPU has it.
fn number_in_register() -> Option<u32> {
    const RDTSCP: u32 = 1 << 27;
    let mut number = 0;
    (__cpuid(0x8000_0001).edx & RDTSCP != 0).then(|| {
        // SAFETY: the CPU has the instruction, which writes only to `number`.
        unsafe { __rdtscp(&mut number) };
        number
    })
}

/// Says where the C library gets the time. For a bad pointer only the kernel gives an error and no signal.
fn clock() {
    extern "C" fn on_fault(_: libc::c_int) {
        println!("vdso");
        std::process::exit(0);
    }
    let start = now();
    while now() == start {}
    let unmapped = std::ptr::without_provenance_mut(8);
    // SAFETY: nothing is mapped there, and the handler interrupts no code that holds a lock.
    unsafe {
        libc::signal(libc::SIGSEGV, on_fault as *const () as usize);
        assert_eq!(libc::clock_gettime(libc::CLOCK_MONOTONIC, unmapped), -1);
    }
    println!("kernel");
}

fn pin(cpu: u32) {
    let mask = 1u64 << cpu;
    sys!(SYS_sched_setaffinity, 0, 8, &raw const mask).unwrap();
}

/// Two busy threads that start on one CPU come to have one each.
fn spread() {
    let (seen, apart) = ([const { AtomicUsize::new(0) }; 2], AtomicBool::new(false));
    let work = |me: usize| {
        sys!(SYS_sched_setaffinity, 0, 8, [3u64].as_ptr()).unwrap();
        while !apart.load(SeqCst) {
            seen[me].store(1 << cpu(), SeqCst);
            apart.fetch_or(seen[0].load(SeqCst) | seen[1].load(SeqCst) == 3, SeqCst);
        }
    };
    pin(0);
    thread::scope(|scope| {
        scope.spawn(|| work(0));
        work(1);
    });
}

/// A thread moves at once, passes its mask on, and never sees time go back.
fn affinity() {
    let mut last = now();
    for target in (0..2).cycle().take(50) {
        pin(target);
        assert_eq!(cpu(), target);
        assert_eq!(number_in_register().unwrap_or(target), target);
        assert_eq!(thread::spawn(cpu).join().unwrap(), target);
        let mut mask = 0u64;
        sys!(SYS_sched_getaffinity, 0, 8, &raw mut mask).unwrap();
        assert_eq!(mask, 1 << target);
        let time = now();
        assert!(time >= last);
        last = time;
    }
    let refused = sys!(SYS_sched_setaffinity, 0, 8, [4u64].as_ptr());
    assert_eq!(refused.unwrap_err().1, libc::EINVAL);
}

/// A thread that never enters the kernel stops seeing a page as soon as another has dropped it.
fn shootdown() {
    const ROUNDS: usize = 40;
    let (page, turn) = (map(1, MAP_PRIVATE), AtomicUsize::new(0));
    let wait_for = |wanted| {
        while turn.load(SeqCst) != wanted {
            spin_loop();
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            pin(0);
            for round in 0..ROUNDS {
                wait_for(2 * round + 1);
                sys!(SYS_madvise, page, PAGE, libc::MADV_DONTNEED).unwrap();
                turn.fetch_add(1, SeqCst);
            }
        });
        pin(1);
        let stale = (1..=ROUNDS).filter(|round| {
            poke(page, 0xa5);
            turn.fetch_add(1, SeqCst);
            wait_for(2 * round);
            peek(page) != 0
        });
        assert_eq!(stale.count(), 0);
    });
}

/// A contended futex loses no wake-up between CPUs.
fn count() {
    let total = Mutex::new(0);
    thread::scope(|scope| {
        for worker in 0..4 {
            let total = &total;
            scope.spawn(move || {
                pin(worker % 2);
                for _ in 0..100 {
                    let mut total = total.lock().unwrap();
                    let before = *total;
                    thread::yield_now();
                    *total = before + 1;
                }
            });
        }
    });
    assert_eq!(total.into_inner().unwrap(), 400);
}
