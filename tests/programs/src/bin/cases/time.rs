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
    alarms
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
