//! Processes, and what the kernel says about memory.

use std::fs;
use std::time::Duration;

use libc::*;
use redline_test_programs::{Outcome, PAGE, now, outcome, sys, zeroed};

use crate::region::Region;

/// The sum of some figures of `/proc/meminfo` at one moment, in KiB.
pub fn meminfo(names: &[&str]) -> usize {
    let text = fs::read_to_string("/proc/meminfo").unwrap();
    let figure = |name: &&str| {
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value
            .unwrap()
            .trim_end_matches("kB")
            .trim()
            .parse::<usize>()
            .unwrap()
    };
    names.iter().map(figure).sum()
}

pub fn total_pages() -> usize {
    meminfo(&["MemTotal"]) * 1024 / PAGE
}

pub fn major_faults() -> u64 {
    let mut usage = zeroed!(rusage);
    sys!(SYS_getrusage, RUSAGE_SELF, &raw mut usage).unwrap();
    usage.ru_majflt as u64
}

pub fn try_fork() -> Outcome {
    // SAFETY: there is one thread, so the child's copy of memory is consistent.
    outcome(unsafe { fork() }.into())
}

pub fn quit() -> ! {
    unreachable!("{:?}", sys!(SYS_exit_group, 0))
}

#[must_use]
pub struct Child(usize);

impl Child {
    pub fn spawn(body: impl FnOnce()) -> Self {
        let pid = try_fork().unwrap();
        if pid == 0 {
            body();
            quit();
        }
        Self(pid)
    }

    /// Waits for it to succeed.
    #[track_caller]
    pub fn join(self) {
        let mut status = 0;
        sys!(SYS_wait4, self.0, &raw mut status, 0, 0).unwrap();
        assert_eq!(status, 0, "the wait status of a child");
    }
}

/// Pushes out of memory all that can be pushed out.
pub fn squeeze(at_least: Duration) {
    let hog = || {
        let (region, end) = (
            Region::private(total_pages() * 3 / 2).fill(1),
            now() + at_least,
        );
        for seed in (1..).take_while(|_| now() < end) {
            region.expect(seed).fill(seed + 1);
        }
    };
    Child::spawn(hog).join();
}
