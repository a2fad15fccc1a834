//! What the cases have in common.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicUsize};
use std::time::Duration;

use libc::*;
pub use redline_test_programs::*;

pub type Case = (&'static str, fn());

/// Lists a file's cases by the names of their functions.
macro_rules! cases {
    ($($name:ident),+ $(,)?) => {
        pub const CASES: &[Case] = &[$((stringify!($name), $name)),+];
    };
}
pub(crate) use cases;

/// An address that no process has mapped.
pub const UNMAPPED: usize = 0x10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Exited(i32),
    Killed(i32),
    Stopped(i32),
    Continued,
}

pub fn quit(status: i32) -> ! {
    unreachable!("{:?}", sys!(SYS_exit_group, status))
}

/// Forks a child that runs `body` and exits with 0.
pub fn spawn(body: impl FnOnce()) -> pid_t {
    // SAFETY: there is one thread, so the child's copy of memory is consistent.
    let pid = unsafe { fork() };
    assert!(pid >= 0, "{:?}", outcome(pid.into()));
    if pid == 0 {
        body();
        quit(0);
    }
    pid
}

pub fn wait_for(pid: pid_t, options: i32) -> Result<Option<Status>, Errno> {
    let mut status = 0;
    let found = sys!(SYS_wait4, pid, &raw mut status, options, 0)?;
    Ok((found > 0).then(|| match status {
        _ if WIFEXITED(status) => Status::Exited(WEXITSTATUS(status)),
        _ if WIFSTOPPED(status) => Status::Stopped(WSTOPSIG(status)),
        _ if WIFCONTINUED(status) => Status::Continued,
        _ => Status::Killed(WTERMSIG(status)),
    }))
}

pub fn reap(pid: pid_t) -> Status {
    wait_for(pid, 0).unwrap().unwrap()
}

pub fn in_child(body: impl FnOnce()) -> Status {
    reap(spawn(body))
}

/// Like [`in_child`], for a body that may crash. The host writes no core file for it.
pub fn crash(body: impl FnOnce()) -> Status {
    in_child(|| {
        let _ = sys!(SYS_prctl, PR_SET_DUMPABLE, 0);
        body();
    })
}

pub fn own_pid() -> pid_t {
    sys!(SYS_getpid).unwrap() as pid_t
}

pub fn send_signal(pid: pid_t, signal: i32) {
    sys!(SYS_kill, pid, signal).unwrap();
}

pub fn nap() {
    std::thread::sleep(Duration::from_millis(20));
}

/// Waits to be killed, but not for ever.
pub fn loiter() {
    std::thread::sleep(Duration::from_secs(120));
}

/// The read end and the write end.
pub fn new_pipe(flags: i32) -> [i32; 2] {
    let mut ends = [0; 2];
    sys!(SYS_pipe2, &raw mut ends, flags).unwrap();
    ends
}

pub fn shut(fd: i32) {
    sys!(SYS_close, fd).unwrap();
}

pub fn put(fd: i32, bytes: &[u8]) -> Outcome {
    sys!(SYS_write, fd, bytes.as_ptr(), bytes.len())
}

/// Reads once, and returns the bytes as escaped text.
pub fn get(fd: i32, limit: usize) -> Result<String, Errno> {
    let mut bytes = vec![0u8; limit];
    let count = sys!(SYS_read, fd, bytes.as_mut_ptr(), limit)?;
    Ok(bytes[..count].escape_ascii().to_string())
}

pub fn open_path(path: &str, flags: i32) -> Result<i32, Errno> {
    let path = format!("{path}\0");
    sys!(SYS_openat, AT_FDCWD, path.as_ptr(), flags).map(|fd| fd as i32)
}

pub type Handler = extern "C" fn(i32, &siginfo_t, &mut ucontext_t);

pub fn handle(signal: i32, flags: i32, handler: Handler) {
    set_action(signal, flags | SA_SIGINFO, handler as usize).unwrap();
}

pub fn set_action(signal: i32, flags: i32, handler: sighandler_t) -> Outcome {
    let action = sigaction {
        sa_sigaction: handler,
        sa_flags: flags,
        ..zeroed!(sigaction)
    };
    // SAFETY: `handler` is SIG_DFL, SIG_IGN or a `Handler`. Those that print run only at points
    // where the interrupted code is not printing or allocating.
    outcome(unsafe { sigaction(signal, &action, std::ptr::null_mut()) }.into())
}

/// Undoes what the parent and Rust's runtime did to signals.
pub fn reset_signals() {
    for signal in (1..32).filter(|signal| ![SIGKILL, SIGSTOP].contains(signal)) {
        set_action(signal, 0, SIG_DFL).unwrap();
    }
    mask(SIG_SETMASK, &[]);
    let none = stack_t {
        ss_flags: SS_DISABLE,
        ..zeroed!(stack_t)
    };
    sys!(SYS_sigaltstack, &raw const none, 0).unwrap();
}

pub fn set_of(signals: &[i32]) -> u64 {
    signals.iter().map(|signal| 1 << (signal - 1)).sum()
}

/// Changes the signal mask, and returns the old one.
pub fn mask(how: i32, signals: &[i32]) -> u64 {
    let (set, mut old) = (set_of(signals), 0u64);
    sys!(SYS_rt_sigprocmask, how, &raw const set, &raw mut old, 8).unwrap();
    old
}

pub fn blocked() -> u64 {
    mask(SIG_BLOCK, &[])
}

static CAUGHT: AtomicUsize = AtomicUsize::new(0);
static LAST: AtomicI32 = AtomicI32::new(0);

/// A handler that only keeps count.
pub extern "C" fn count(signal: i32, _: &siginfo_t, _: &mut ucontext_t) {
    CAUGHT.fetch_add(1, SeqCst);
    LAST.store(signal, SeqCst);
}

/// How often [`count`] ran, and its last signal.
pub fn caught() -> (usize, i32) {
    (CAUGHT.load(SeqCst), LAST.load(SeqCst))
}

/// The fields of a `siginfo_t` that share a union.
#[derive(Debug)]
pub struct Details {
    pub pid: pid_t,
    pub status: i32,
    pub address: usize,
}

pub fn details(info: &siginfo_t) -> Details {
    // SAFETY: the kernel fills the whole structure, and any bits are valid for these fields.
    unsafe {
        Details {
            pid: info.si_pid(),
            status: info.si_status(),
            address: info.si_addr() as usize,
        }
    }
}

/// Starts an interval timer that fires every `millis`, or stops it for 0.
pub fn every(millis: i64) {
    let span = timeval {
        tv_sec: millis / 1000,
        tv_usec: millis % 1000 * 1000,
    };
    let timer = itimerval {
        it_interval: span,
        it_value: span,
    };
    sys!(SYS_setitimer, ITIMER_REAL, &raw const timer, 0).unwrap();
}

/// The error number, if there is one.
pub fn errno<T>(outcome: Result<T, Errno>) -> Option<i32> {
    outcome.err().map(|errno| errno.1)
}
