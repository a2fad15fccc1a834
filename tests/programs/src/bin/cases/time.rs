//! Clocks, sleeps and timers. Only lower bounds and order are checked, never speed.

use std::time::Duration;

use libc::*;

use crate::support::*;

cases![
    clocks_agree,
    sleeps,
    interrupted_sleep,
    sleepers_wake_in_order,
    interval_timer,
    alarms,
    cpu_timers,
    a_threads_clock_is_up_to_date,
    cpu_clocks_never_go_back,
    vdso_version
];

const SHORT: Duration = Duration::from_millis(30);

fn clocks_agree() {
    for id in [CLOCK_MONOTONIC, CLOCK_REALTIME, CLOCK_BOOTTIME] {
        let by_system_call = || {
            let mut time = zeroed!(libc::timespec);
            sys!(SYS_clock_gettime, id, &raw mut time).unwrap();
            Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
        };
        show!(
            (0..100)
                .flat_map(|_| [clock(id), by_system_call()])
                .is_sorted()
        );
    }
    let (before, mut day) = (clock(CLOCK_REALTIME).as_secs(), zeroed!(timeval));
    // SAFETY: `day` is valid for the write.
    unsafe { gettimeofday(&mut day, std::ptr::null_mut()) };
    show!((before..=clock(CLOCK_REALTIME).as_secs()).contains(&(day.tv_sec as u64)));
    show!(
        sys!(SYS_clock_gettime, 999, &raw mut day),
        sys!(SYS_clock_getres, CLOCK_MONOTONIC, 0)
    );
}

fn sleeps() {
    let (start, span) = (now(), timespec(SHORT));
    show!(
        sys!(SYS_nanosleep, &raw const span, 0),
        now() >= start + SHORT
    );
    let end = now() + SHORT;
    show!(sleep_until(end), now() >= end, sleep_until(Duration::ZERO));
    let end = clock(CLOCK_REALTIME) + SHORT;
    let time = timespec(end);
    show!(sys!(
        SYS_clock_nanosleep,
        CLOCK_REALTIME,
        TIMER_ABSTIME,
        &raw const time,
        0
    ));
    show!(clock(CLOCK_REALTIME) >= end);
    for invalid in [[0i64, 1_000_000_000], [-1, 0], [0, -1]] {
        show!(sys!(SYS_nanosleep, &raw const invalid, 0));
    }
}

fn interrupted_sleep() {
    handle(SIGALRM, SA_RESTART, count);
    every(30);
    let (span, mut left) = (timespec(Duration::from_secs(1000)), zeroed!(libc::timespec));
    show!(
        sys!(SYS_nanosleep, &raw const span, &raw mut left),
        (900..=1000).contains(&left.tv_sec)
    );
    show!(sleep_until(Duration::from_secs(i64::MAX as u64)));
    every(0);
}

fn sleepers_wake_in_order() {
    let [reader, writer] = new_pipe(0);
    let start = now();
    let children = [3, 1, 2].map(|turn| {
        spawn(|| {
            sleep_until(start + Duration::from_millis(700) * turn).unwrap();
            put(writer, turn.to_string().as_bytes()).unwrap();
        })
    });
    show!(children.map(reap), get(reader, 9));
}

fn interval_timer() {
    let interval = || {
        let mut timer = zeroed!(itimerval);
        sys!(SYS_getitimer, ITIMER_REAL, &raw mut timer).map(|_| timer.it_interval.tv_usec)
    };
    handle(SIGALRM, SA_RESTART, count);
    let start = now();
    every(30);
    while caught().0 < 5 {}
    show!(now() >= start + SHORT * 5, interval());
    show!(in_child(|| {
        show!(interval());
    }));
    every(0);
    let total = caught();
    std::thread::sleep(SHORT * 3);
    show!(caught() == total, interval());
}

fn alarms() {
    show!(
        sys!(SYS_alarm, 1000),
        sys!(SYS_alarm, 0).map(|left| left > 900),
        sys!(SYS_alarm, 0)
    );
    show!(in_child(|| {
        sys!(SYS_alarm, 1).unwrap();
        loiter();
    }));
}

/// The only thread has had all of its process's time, also that since its last system call.
fn a_threads_clock_is_up_to_date() {
    let is_up_to_date = |_| {
        let (thread, process) = (
            clock(CLOCK_THREAD_CPUTIME_ID),
            clock(CLOCK_PROCESS_CPUTIME_ID),
        );
        let end = clock(CLOCK_MONOTONIC) + SHORT;
        while clock(CLOCK_MONOTONIC) < end {}
        let of_thread = clock(CLOCK_THREAD_CPUTIME_ID) - thread;
        of_thread > (clock(CLOCK_PROCESS_CPUTIME_ID) - process) / 2
    };
    show!((0..5).filter(|&round| is_up_to_date(round)).count() >= 3);
}

/// They could when the host takes the CPU away in between, as other tests see to.
fn cpu_clocks_never_go_back() {
    for id in [CLOCK_PROCESS_CPUTIME_ID, CLOCK_THREAD_CPUTIME_ID] {
        let end = clock(CLOCK_MONOTONIC) + 10 * SHORT;
        show!(std::iter::from_fn(|| (clock(CLOCK_MONOTONIC) < end).then(|| clock(id))).is_sorted());
    }
}

/// They stand still while their owner sleeps.
fn cpu_timers() {
    handle(SIGALRM, 0, count);
    for id in [CLOCK_PROCESS_CPUTIME_ID, CLOCK_THREAD_CPUTIME_ID] {
        let (mut timer, start, before) = (0i32, clock(id), caught().0);
        show!(sys!(SYS_timer_create, id, 0, &raw mut timer));
        let mut setting = [timespec(SHORT), timespec(10 * SHORT)];
        sys!(SYS_timer_settime, timer, 0, &raw const setting, 0).unwrap();
        std::thread::sleep(11 * SHORT);
        show!(caught().0 - before);
        while caught().0 < before + 2 {}
        show!(clock(id) >= start + 11 * SHORT);
        sys!(SYS_timer_gettime, timer, &raw mut setting).unwrap();
        show!(setting[0].tv_nsec, sys!(SYS_timer_delete, timer));
    }
}

/// Go's runtime finds the clock as this does, and crashes if the symbols have no versions.
fn vdso_version() {
    // SAFETY: the call only looks in the auxiliary vector.
    let base = unsafe { getauxval(AT_SYSINFO_EHDR) } as usize;
    let read = |at: usize, len: usize| -> usize {
        (0..len)
            .map(|n| usize::from(peek(base + at + n)) << (8 * n))
            .sum()
    };
    let name = |at: usize| -> String {
        let bytes = (base + at..).map(peek).take_while(|&byte| byte != 0);
        bytes.map(char::from).collect()
    };
    let mut segments = (read(32, 8)..).step_by(56);
    let dynamic = read(
        segments
            .find(|&at| read(at, 4) == PT_DYNAMIC as usize)
            .unwrap()
            + 8,
        8,
    );
    let [strings, symbols, of_symbols, versions] = [5, 6, 0x6fff_fff0, 0x6fff_fffc].map(|tag| {
        let mut entries = (dynamic..).step_by(16).take_while(|&at| read(at, 8) != 0);
        read(entries.find(|&at| read(at, 8) == tag).unwrap() + 8, 8)
    });
    let is_clock =
        |index: &usize| name(strings + read(symbols + 24 * index, 4)) == "__vdso_clock_gettime";
    let index = read(of_symbols + 2 * (1..).find(is_clock).unwrap(), 2);
    let mut all = std::iter::successors(Some(versions), |&at| Some(at + read(at + 16, 4)));
    let version = all.find(|&at| read(at + 4, 2) == index).unwrap();
    show!(
        read(version + 8, 4),
        name(strings + read(version + read(version + 12, 4), 4))
    );
}
