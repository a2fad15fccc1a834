//! Bombs made of the kernel's own memory, which cannot go to swap. Each asks for more than there is.

use std::thread::sleep;
use std::time::Duration;

use libc::*;
use redline_test_programs::{Errno, Outcome, PAGE, now, poke, sys};

use crate::region::Region;
use crate::system::{quit, total_pages, try_fork};

/// A bomb that the test fails to end stops by itself after this long.
const FUSE: Duration = Duration::from_secs(240);

/// Makes a page table for each page that it touches.
pub fn tables() {
    const PAGES_PER_TABLE: usize = 512;
    let region = Region::private(total_pages() * PAGES_PER_TABLE);
    for table in 0..total_pages() {
        poke(region.address + table * PAGES_PER_TABLE * PAGE, 1);
    }
}

/// Cuts a mapping into as many as it may, and then forks copies of them all.
pub fn areas() {
    let region = Region::private(1 << 18);
    let cut = |page| sys!(SYS_munmap, region.address + page * PAGE, PAGE);
    let refusal = (1..region.pages)
        .step_by(2)
        .find_map(|page| cut(page).err());
    assert_eq!(refusal.map(|Errno(_, number)| number), Some(ENOMEM));
    // It can still give one back.
    cut(0).unwrap();
    chain(|| {});
}

/// Fills pipes, in as many processes as it takes.
pub fn pipes() {
    let data = [1u8; 16 * PAGE];
    let most = [65_536u64; 2];
    sys!(SYS_setrlimit, RLIMIT_NOFILE, most.as_ptr()).unwrap();
    chain(|| {
        let mut ends = [0; 2];
        // The pipes that it inherited stay open in its parent.
        _ = sys!(SYS_close_range, 3, u32::MAX, 0);
        while sys!(SYS_pipe2, &raw mut ends, O_NONBLOCK).is_ok() {
            _ = sys!(SYS_write, ends[1], data.as_ptr(), data.len());
        }
    });
}

/// Keeps texts from /proc until the kernel refuses. It must then refuse a hoard of other records.
pub fn records() {
    /// More than a modest process has of anything, and less than any fixed limit.
    const HOARD: usize = 400;
    let areas = Region::private(1024);
    for page in (1..areas.pages).step_by(2) {
        sys!(SYS_munmap, areas.address + page * PAGE, PAGE).unwrap();
    }
    let open = || sys!(SYS_open, c"/proc/self/maps".as_ptr(), O_RDONLY).unwrap();
    let texts: Vec<_> = std::iter::repeat_with(open).take(600).collect();
    let [epoll, counter] = [SYS_epoll_create1, SYS_eventfd2].map(|call| sys!(call, 0, 0).unwrap());
    let copies = [(); HOARD].map(|()| sys!(SYS_dup, counter).unwrap());
    sys!(SYS_rt_sigprocmask, SIG_BLOCK, [u64::MAX].as_ptr(), 0, 8).unwrap();

    let mut room = [0u64; 4];
    let room = room.as_mut_ptr();
    let refusal = |count, attempt: &dyn Fn(usize) -> Outcome| {
        (0..count).find_map(|index| attempt(index).err().map(|Errno(_, number)| number))
    };
    let text = |index: usize| sys!(SYS_read, texts[index], room, 1);
    assert_eq!(refusal(texts.len(), &text), Some(ENOMEM));
    let watch = |index: usize| sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, copies[index], room);
    assert_eq!(refusal(HOARD, &watch), Some(ENOSPC));
    let lock = |index: usize| sys!(SYS_fcntl, texts[0], F_SETLK, [0, 2 * index, 1, 0].as_ptr());
    assert_eq!(refusal(HOARD, &lock), Some(ENOLCK));
    let timer = |_| sys!(SYS_timer_create, CLOCK_MONOTONIC, 0, room);
    assert_eq!(refusal(HOARD, &timer), Some(EAGAIN));
    let signal = |_| sys!(SYS_tkill, std::process::id(), SIGRTMAX());
    assert_eq!(refusal(HOARD, &signal), Some(EAGAIN));
}

/// Runs `body` in a line of descendants, each of which waits for the next, until no more are allowed.
fn chain(body: impl Fn()) {
    for _ in 0..total_pages() {
        body();
        match try_fork() {
            Ok(0) => {}
            Ok(child) => {
                sys!(SYS_wait4, child, 0, 0, 0).unwrap();
                return;
            }
            Err(Errno(_, number)) => return println!("refused with {number}"),
        }
    }
}

/// Every process forks for ever. Each prints the group and the error when it is first refused.
pub fn forks() {
    sys!(SYS_setpgid, 0, 0).unwrap();
    let (group, end) = (std::process::id(), now() + FUSE);
    let mut refused = false;
    while now() < end {
        match try_fork() {
            Ok(_) => {}
            Err(Errno(_, number)) => {
                if !std::mem::replace(&mut refused, true) {
                    println!("{group} {number}");
                }
                sleep(Duration::from_millis(500));
            }
        }
    }
    quit();
}
