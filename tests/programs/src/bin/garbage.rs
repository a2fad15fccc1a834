//! `garbage SEED COUNT`: makes at least so many seeded system calls with bad pointers, lengths and
//! flags.
//!
//! Each round is a child with up to three threads, which may block, crash or wreck its own memory.
//! The parent ends it when it stops making progress, and prints how many calls returned. It changes
//! any file that it can name, so it refuses to run anywhere but in a guest.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{array, env, iter, process, ptr, thread};

use redline_test_programs::{Errno, is_guest, system_call};

const CALLS: u64 = 2000;
/// How many system calls a round chooses among.
const KINDS: usize = 100;
const HIGHEST: u64 = 460;
const SCRATCH: usize = 1 << 16;
const PATHS: [&str; 14] = [
    "a\0",
    "b\0",
    "a/c\0",
    "a/../b/\0",
    ".\0",
    "\0",
    "/dev/null\0",
    "/dev/zero\0",
    "/dev/ptmx\0",
    "/dev/fb0\0",
    "/dev/input/event1\0",
    "/proc/self/maps\0",
    "/proc/self/redline\0",
    "/proc/self/fd/4\0",
];
/// These would end a round at once, multiply it, or reach the parent.
const SPARED: [libc::c_long; 14] = [
    libc::SYS_exit,
    libc::SYS_exit_group,
    libc::SYS_fork,
    libc::SYS_vfork,
    libc::SYS_clone,
    libc::SYS_clone3,
    libc::SYS_kill,
    libc::SYS_tkill,
    libc::SYS_tgkill,
    libc::SYS_rt_sigqueueinfo,
    libc::SYS_rt_tgsigqueueinfo,
    libc::SYS_pidfd_send_signal,
    libc::SYS_prlimit64,
    libc::SYS_rt_sigreturn,
];

/// SplitMix64.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    fn below(&mut self, bound: u64) -> u64 {
        self.next() % bound
    }

    fn argument(&mut self, scratch: u64) -> u64 {
        match self.below(16) {
            0..=2 => 0,
            3..=6 => self.below(20),
            7 => 1 << self.below(64),
            8 => (1_u64 << self.below(64))
                .wrapping_sub(1 + self.below(2))
                .wrapping_add(self.below(2) << 63),
            9 => self.below(3).wrapping_neg(),
            10 => scratch + self.below(16) * 4096,
            11 | 12 => scratch + self.below(SCRATCH as u64 / 8) * 8,
            13 => PATHS[self.below(PATHS.len() as u64) as usize].as_ptr() as u64,
            14 => [
                libc::AT_FDCWD as u64,
                0x5401 + self.below(0x40),
                0x4600 + self.below(8),
                0o102,
            ][self.below(4) as usize],
            _ => self.next() >> self.below(64),
        }
    }
}

fn map(len: usize, sharing: i32) -> *mut u64 {
    // SAFETY: a new mapping harms nothing.
    let start = unsafe {
        libc::mmap(
            ptr::null_mut(),
            len,
            3,
            sharing | libc::MAP_ANONYMOUS,
            -1,
            0,
        )
    };
    assert_ne!(start, libc::MAP_FAILED);
    start.cast()
}

extern "C" fn interrupt(_: i32) {}

fn round(mut random: Random, progress: &AtomicU64) -> ! {
    let scratch = map(SCRATCH, libc::MAP_PRIVATE);
    let mut fds = [0; 2];
    // SAFETY: nothing here is sound, which is the point. The process is thrown away.
    unsafe {
        (0..SCRATCH / 8).for_each(|word| scratch.add(word).write(random.argument(scratch as u64)));
        (0..3).for_each(|fd| _ = libc::close(fd));
        libc::setsid();
        for path in PATHS.iter().filter(|_| random.below(2) == 0) {
            libc::open(
                path.as_ptr().cast(),
                libc::O_RDWR | libc::O_CREAT | libc::O_NONBLOCK,
                0o700,
            );
        }
        libc::pipe2(fds.as_mut_ptr(), libc::O_NONBLOCK);
        libc::socketpair(
            libc::AF_UNIX,
            [1, 2, 5][random.below(3) as usize],
            0,
            fds.as_mut_ptr(),
        );
        libc::epoll_create1(0);
        libc::eventfd(0, 0);
        libc::timerfd_create(libc::CLOCK_MONOTONIC, 0);
        libc::memfd_create(c"m".as_ptr(), libc::MFD_ALLOW_SEALING);
        let action = libc::sigaction {
            sa_sigaction: interrupt as *const () as usize,
            ..std::mem::zeroed()
        };
        libc::sigaction(libc::SIGUSR1, &action, ptr::null_mut());
        libc::signal(libc::SIGPIPE, libc::SIG_IGN);
    }
    let allowed = |number: &libc::c_long| !SPARED.contains(number);
    let numbers = iter::repeat_with(|| random.below(HIGHEST) as libc::c_long).filter(allowed);
    let numbers: Vec<_> = numbers.take(KINDS).collect();
    let (scratch, threads) = (scratch as u64, 1 + random.below(3));
    progress.store(1, Relaxed);
    thread::scope(|scope| {
        for _ in 1..threads {
            let (random, numbers) = (Random(random.next()), &numbers);
            scope.spawn(move || make_calls(random, numbers, scratch, progress));
        }
        make_calls(random, &numbers, scratch, progress)
    })
}

/// Random arguments seldom get past the first checks, so most calls differ a little from one that
/// succeeded, or use what such a call returned.
fn make_calls(
    mut random: Random,
    numbers: &[libc::c_long],
    scratch: u64,
    progress: &AtomicU64,
) -> ! {
    let mut kinds: Vec<_> = numbers.iter().map(|&number| (number, None)).collect();
    let mut results = [scratch; 4];
    while progress.load(Relaxed) <= CALLS && !kinds.is_empty() {
        let index = random.below(kinds.len() as u64) as usize;
        let (number, succeeded): (_, Option<[u64; 6]>) = kinds[index];
        let arguments = array::from_fn(|place| match (succeeded, random.below(32)) {
            (Some(arguments), 8..) => arguments[place],
            (_, 0) => results[random.below(4) as usize],
            _ => random.argument(scratch),
        });
        let outcome = system_call(number, &arguments.map(|word| word as usize));
        progress.fetch_add(1, Relaxed);
        match outcome {
            Ok(result) => {
                kinds[index].1 = Some(arguments);
                if result > 2 {
                    results[random.below(4) as usize] = result as u64;
                }
            }
            // The rest of the round is better spent than on a call that is missing or blocks.
            Err(Errno(_, libc::ENOSYS | libc::EINTR)) => _ = kinds.swap_remove(index),
            Err(_) => {}
        }
    }
    // SAFETY: the process ends.
    unsafe { libc::_exit(0) }
}

/// Waits for a round. One that has begun and is stuck is interrupted, and then killed.
fn supervise(child: libc::pid_t, progress: &AtomicU64) {
    let (mut seen, mut idle) = (0, 0);
    // SAFETY: these take no pointer but a null one, and `child` is ours.
    while unsafe { libc::waitpid(child, ptr::null_mut(), libc::WNOHANG) } == 0 {
        thread::sleep(Duration::from_millis(2));
        idle = if std::mem::replace(&mut seen, progress.load(Relaxed)) == seen {
            idle + 1
        } else {
            0
        };
        if idle > 0 && seen > 0 {
            // SAFETY: as above.
            unsafe {
                libc::kill(
                    child,
                    if idle < 25 {
                        libc::SIGUSR1
                    } else {
                        libc::SIGKILL
                    },
                )
            };
        }
    }
}

fn main() {
    if !is_guest() {
        eprintln!("garbage: this runs only in a Redline guest");
        process::exit(2);
    }
    let numbers: Vec<u64> = env::args()
        .skip(1)
        .map(|text| text.parse().unwrap())
        .collect();
    let mut seeds = Random(numbers[0]);
    env::set_current_dir("/tmp").unwrap();
    // SAFETY: the mapping is aligned, zero and never unmapped by this process.
    let progress = unsafe { AtomicU64::from_ptr(map(8, libc::MAP_SHARED)) };
    let mut total = 0;
    while total < numbers[1] {
        let random = Random(seeds.next());
        // SAFETY: this process has one thread.
        match unsafe { libc::fork() } {
            0 => round(random, progress),
            child => supervise(child, progress),
        }
        total += progress.swap(0, Relaxed).saturating_sub(1).min(CALLS);
    }
    println!("{total}");
}
