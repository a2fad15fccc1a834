//! A hostile task. It gathers as much of one thing as the kernel lets it, and then makes the calls
//! that have to deal with all of it. A refusal only ends the gathering.

use std::arch::asm;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::atomic::AtomicU32;
use std::time::Duration;
use std::{array, env, fs, io, iter, thread};

use anyhow::{Result, ensure};
use libc::*;
use redline_images::clock;

use crate::check;

/// How often a hoard is put to use.
const ROUNDS: usize = 20;

macro_rules! call {
    ($number:expr $(, $argument:expr)*) => {
        call($number, &[$($argument as usize),*])
    };
}

fn call(number: c_long, arguments: &[usize]) -> io::Result<c_long> {
    let [a, b, c, d, e, f] = array::from_fn(|index| arguments.get(index).copied().unwrap_or(0));
    // SAFETY: each pointer that this file passes is to a live value of the type that the call
    // takes, and the process has one thread when it forks.
    check(unsafe { syscall(number, a, b, c, d, e, f) })
}

/// Each hoard has a process of its own, and at most `most` things.
pub fn all(most: usize) -> Result<()> {
    call!(SYS_setrlimit, RLIMIT_NOFILE, [65_536u64; 2].as_ptr())?;
    let hoards: [fn(usize) -> Result<()>; _] = [
        polls,
        watches,
        timers,
        threads,
        memory,
        connections,
        locks,
        folders,
    ];
    for (index, hoard) in hoards.into_iter().enumerate() {
        let (child, mut status) = (call!(SYS_fork)?, 0);
        if child == 0 {
            hoard(most)?;
            std::process::exit(0);
        }
        call!(SYS_wait4, child, &raw mut status)?;
        ensure!(status == 0, "hoard {index} ended with status {status:#x}");
    }
    Ok(())
}

fn gather<T>(most: usize, make: impl FnMut() -> io::Result<T>) -> Vec<T> {
    let made = iter::repeat_with(make).map_while(Result::ok);
    made.take(most).collect()
}

fn watch(epoll: c_long, fd: c_long) -> io::Result<c_long> {
    let event = [EPOLLIN, 0, 0];
    call!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, fd, event.as_ptr()).and(Ok(fd))
}

/// Makes an eventfd ready, and then not.
fn flicker(counter: c_long) -> io::Result<c_long> {
    let mut one = 1u64;
    call!(SYS_write, counter, &raw const one, 8)?;
    call!(SYS_read, counter, &raw mut one, 8)
}

/// `poll` is asked over and over about an `epoll` whose many files have been ready.
fn polls(most: usize) -> Result<()> {
    let epoll = call!(SYS_epoll_create1, 0)?;
    let counters = gather(most / 4, || watch(epoll, call!(SYS_eventfd2, 0)?));
    for &counter in &counters {
        flicker(counter)?;
    }
    let mut questions = vec![[epoll as i32, POLLIN.into()]; most];
    for _ in 0..ROUNDS {
        call!(SYS_poll, questions.as_mut_ptr(), most, 10)?;
    }
    Ok(())
}

/// One file has many watches, and the instances that hold them are watched in turn.
fn watches(most: usize) -> Result<()> {
    let (counter, outer) = (call!(SYS_eventfd2, 0)?, call!(SYS_epoll_create1, 0)?);
    gather(most / 4, || {
        let inner = call!(SYS_epoll_create1, 0)?;
        watch(inner, counter)?;
        watch(outer, inner)
    });
    for _ in 0..ROUNDS * 10 {
        flicker(counter)?;
        call!(SYS_epoll_wait, outer, [0; 3].as_mut_ptr(), 1, 0)?;
    }
    Ok(())
}

/// Timers come due all at once, and then as fast as the kernel can be entered.
fn timers(most: usize) -> Result<()> {
    let timers = gather(most / 2, || call!(SYS_timerfd_create, CLOCK_MONOTONIC));
    for spacing in [0, 30].map(Duration::from_micros) {
        let mut due = clock::now() + Duration::from_micros(50) * timers.len() as u32;
        for &timer in &timers {
            due += spacing;
            let setting = [0, 0, due.as_secs(), due.subsec_nanos().into()];
            call!(
                SYS_timerfd_settime,
                timer,
                TFD_TIMER_ABSTIME,
                setting.as_ptr()
            )?;
        }
        clock::sleep_until(due + Duration::from_millis(300));
    }
    Ok(())
}

/// A process of many threads gets signals that none of them takes, and is stopped and continued.
fn threads(most: usize) -> Result<()> {
    const SHARED: i32 = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD;
    static NEVER: AtomicU32 = AtomicU32::new(0);
    let (us, blocked) = (std::process::id(), 1u64 << (SIGUSR1 - 1));
    call!(SYS_rt_sigprocmask, SIG_BLOCK, &raw const blocked, 0, 8)?;
    gather(most / 2, || {
        let id: i64;
        // SAFETY: the new thread uses no stack, and only waits on a static until the process ends.
        unsafe {
            asm!(
                "syscall", "test rax, rax", "jnz 3f",
                "2: mov eax, {futex}", "mov rdi, r8", "syscall", "jmp 2b",
                "3:",
                futex = const SYS_futex, inout("rax") SYS_clone => id, in("rdi") i64::from(SHARED),
                in("rsi") 0usize, in("rdx") 0usize, in("r10") 0usize, in("r8") NEVER.as_ptr(),
                clobber_abi("C"),
            );
        }
        check(id)
    });
    let mut request = [
        0,
        0,
        SIGCONT,
        SIGEV_SIGNAL,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
    ];
    let (mut timer, often) = (0i32, [0, 50_000_000u64, 0, 50_000_000]);
    call!(
        SYS_timer_create,
        CLOCK_MONOTONIC,
        request.as_mut_ptr(),
        &raw mut timer
    )?;
    for _ in 0..ROUNDS / 4 {
        call!(SYS_setpriority, PRIO_PGRP, 0, 0)?;
        call!(SYS_timer_settime, timer, 0, often.as_ptr())?;
        call!(SYS_kill, us, SIGUSR1)?;
        call!(SYS_kill, us, SIGSTOP)?;
    }
    Ok(())
}

/// A large memfd is freed by one `close`.
fn memory(most: usize) -> Result<()> {
    let (file, pages) = (call!(SYS_memfd_create, c"hoard".as_ptr())?, [1u8; 3 << 12]);
    gather(most, || call!(SYS_write, file, pages.as_ptr(), pages.len()));
    call!(SYS_close, file)?;
    Ok(())
}

/// A socket is closed with many connections waiting, each with many messages.
fn connections(most: usize) -> Result<()> {
    let address = SocketAddr::from_abstract_name("hoard")?;
    let _listener = UnixListener::bind_addr(&address)?;
    gather(most / 200, || {
        let mut client = UnixStream::connect_addr(&address)?;
        client.set_nonblocking(true)?;
        Ok(gather(400, || io::Write::write(&mut client, b"x")).len())
    });
    Ok(())
}

/// One lock is cut into many by unlocking every other byte.
fn locks(most: usize) -> Result<()> {
    let file = call!(SYS_memfd_create, c"hoard".as_ptr())?;
    let set = |kind: i32, start: u64, len: u64| {
        call!(
            SYS_fcntl,
            file,
            F_SETLK,
            [kind as u64, start, len, 0].as_ptr()
        )
    };
    set(F_WRLCK, 0, 0)?;
    let mut starts = (1..).step_by(2);
    gather(most / 4, || set(F_UNLCK, starts.next().unwrap_or(0), 1));
    Ok(())
}

/// The working folder is far down a line of folders.
fn folders(most: usize) -> Result<()> {
    let name = "d".repeat(255);
    gather(most / 4, || {
        fs::create_dir(&name).and(env::set_current_dir(&name))
    });
    for _ in 0..ROUNDS {
        _ = fs::read_link("/proc/self/cwd");
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
