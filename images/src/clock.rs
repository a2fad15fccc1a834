//! `CLOCK_MONOTONIC` as a plain number, which processes can share and compare.

use std::time::Duration;

use anyhow::Context;

/// The time now. It takes no system call where there is a vDSO.
pub fn now() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is valid for the write.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Sleeps until `time`, or until a signal is handled.
pub fn sleep_until(time: Duration) {
    let time = libc::timespec {
        tv_sec: time.as_secs().try_into().unwrap_or(i64::MAX),
        tv_nsec: time.subsec_nanos().into(),
    };
    // SAFETY: `time` is valid for the read, and an absolute sleep writes no remainder.
    unsafe {
        libc::clock_nanosleep(
            libc::CLOCK_MONOTONIC,
            libc::TIMER_ABSTIME,
            &time,
            std::ptr::null_mut(),
        )
    };
}

/// Reads a number of seconds from a command line, such as `2.5` or `30s`.
pub fn parse_seconds(text: &str) -> anyhow::Result<Duration> {
    let seconds = text.strip_suffix('s').unwrap_or(text).parse().ok();
    seconds
        .filter(|seconds| (0.0..1e9).contains(seconds))
        .map(Duration::from_secs_f64)
        .context("give a number of seconds, such as 2.5")
}
