//! What servers and their supervisors use: pidfds, subreapers, signals from files, unnamed files,
//! clocks on CPU time and advice on memory.

use std::time::Duration;

use libc::*;

use crate::scratch::*;
use crate::support::*;

cases![
    pidfds,
    cloned_pidfd,
    subreaper,
    signal_driven,
    folder_signals,
    unnamed_files,
    thread_ids,
    cpu_clocks,
    io_priorities,
    growing,
    inheritance,
    exclusive_wake_ups,
    a_read_is_no_news_unless_the_pipe_was_full,
    sealed_while_mapped,
    refusals
];

fn is_readable(fd: usize, millis: i32) -> bool {
    let mut watch = pollfd {
        fd: fd as i32,
        events: POLLIN,
        revents: 0,
    };
    sys!(SYS_poll, &raw mut watch, 1, millis) == Ok(1)
}

fn wait_by_pidfd(fd: usize) -> Result<(i32, i32), Errno> {
    let mut info = zeroed!(siginfo_t);
    sys!(SYS_waitid, P_PIDFD, fd, &raw mut info, WEXITED, 0)?;
    Ok((info.si_code, details(&info).status))
}

fn pidfds() {
    let child = spawn(loiter);
    let fd = sys!(SYS_pidfd_open, child, O_NONBLOCK).unwrap();
    show!(
        sys!(SYS_fcntl, fd, F_GETFD),
        is_readable(fd, 0),
        wait_by_pidfd(fd)
    );
    show!(
        sys!(SYS_pidfd_open, 0, 0),
        sys!(SYS_pidfd_send_signal, 1, SIGTERM, 0, 0)
    );
    show!(
        sys!(SYS_pidfd_send_signal, fd, SIGTERM, 0, 0),
        is_readable(fd, -1),
        wait_by_pidfd(fd)
    );
    show!(
        sys!(SYS_pidfd_send_signal, fd, SIGTERM, 0, 0),
        wait_by_pidfd(fd)
    );
}

fn cloned_pidfd() {
    let mut fd = -1;
    if sys!(SYS_clone, CLONE_PIDFD | SIGCHLD, 0, &raw mut fd) == Ok(0) {
        quit(7);
    }
    show!(wait_by_pidfd(fd as usize));
}

fn subreaper() {
    sys!(SYS_prctl, PR_SET_CHILD_SUBREAPER, 1).unwrap();
    let [released, release] = new_pipe(0);
    show!(in_child(|| {
        spawn(|| {
            get(released, 1).unwrap();
            quit(5);
        });
    }));
    put(release, b"x").unwrap();
    show!(reap(-1), wait_for(-1, 0));
}

/// Waits for a blocked signal, and returns its code and the descriptor that it tells of.
fn take_signal(signal: i32) -> (u32, u32) {
    let (set, mut info) = (set_of(&[signal]), [0u32; 32]);
    sys!(SYS_rt_sigtimedwait, &raw const set, &raw mut info, 0, 8).unwrap();
    (info[2], info[6])
}

const SET_SIGNAL: i32 = 10;

fn signal_driven() {
    mask(SIG_BLOCK, &[SIGIO, SIGUSR1]);
    let [from, to] = new_pipe(0);
    sys!(SYS_fcntl, from, F_SETOWN, own_pid()).unwrap();
    sys!(SYS_fcntl, from, F_SETFL, O_ASYNC).unwrap();
    show!(
        sys!(SYS_fcntl, from, F_GETOWN) == Ok(own_pid() as usize),
        sys!(SYS_fcntl, from, F_GETFL)
    );
    put(to, b"x").unwrap();
    show!(take_signal(SIGIO).0);
    sys!(SYS_fcntl, from, SET_SIGNAL, SIGUSR1).unwrap();
    put(to, b"x").unwrap();
    show!(take_signal(SIGUSR1) == (1, from as u32));
    // The signal comes though the writer is still in its call.
    let writer = spawn(|| _ = put(to, &[0; 1 << 20]));
    show!(take_signal(SIGUSR1).0);
    send_signal(writer, SIGKILL);
    reap(writer);
}

fn folder_signals() {
    const CREATE: u32 = 4;
    enter("folder-signals");
    handle(SIGIO, 0, count);
    let folder = open_path(".", O_RDONLY).unwrap();
    for (name, flags) in [("once", CREATE), ("often", CREATE | 1 << 31), ("never", 0)] {
        sys!(SYS_fcntl, folder, F_NOTIFY, flags).unwrap();
        file_with(name, b"x");
        file_with(&format!("{name} more"), b"x");
        show!(caught().0);
    }
    // A move counts as a rename only within the folder.
    std::fs::create_dir("inner").unwrap();
    sys!(SYS_fcntl, folder, F_NOTIFY, 16u32 | 1 << 31).unwrap();
    for (from, to) in [("once", "inner/once"), ("often", "renamed")] {
        std::fs::rename(from, to).unwrap();
        show!(caught().0);
    }
}

fn unnamed_files() {
    enter("unnamed");
    show!(open_path(".", O_TMPFILE | O_RDONLY));
    for flags in [O_EXCL, 0] {
        let fd = sys!(SYS_open, c".".as_ptr(), O_TMPFILE | O_RDWR | flags, 0o666).unwrap();
        put(fd as i32, b"kept").unwrap();
        let path = format!("/proc/self/fd/{fd}\0");
        show!(listing("."));
        show!(sys!(
            SYS_linkat,
            AT_FDCWD,
            path.as_ptr(),
            AT_FDCWD,
            c"named".as_ptr(),
            AT_SYMLINK_FOLLOW
        ));
        shut(fd as i32);
    }
    show!(describe("named"), contents("named"));
}

/// A signal that is queued for a thread's id goes to its process.
fn thread_ids() {
    mask(SIG_BLOCK, &[SIGUSR1]);
    let (tell, told) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        tell.send(sys!(SYS_gettid).unwrap()).unwrap();
        loiter();
    });
    let mut info = zeroed!(siginfo_t);
    info.si_code = SI_QUEUE;
    show!(sys!(
        SYS_rt_sigqueueinfo,
        told.recv().unwrap(),
        SIGUSR1,
        &raw const info
    ));
    show!(take_signal(SIGUSR1).0 as i32);
}

fn cpu_clocks() {
    mask(SIG_BLOCK, &[SIGALRM]);
    let child = spawn(|| {
        let end = now() + Duration::from_secs(120);
        while now() < end {}
    });
    let (id, span) = (!child << 3 | 2, Duration::from_millis(30));
    let (time, start) = (timespec(span), clock(id));
    show!(
        sys!(SYS_clock_nanosleep, id, 0, &raw const time, 0),
        clock(id) >= start + span
    );
    show!(sys!(
        SYS_clock_nanosleep,
        CLOCK_THREAD_CPUTIME_ID,
        0,
        &raw const time,
        0
    ));
    let (mut timer, setting, start) = (0, [timespec(Duration::ZERO), time], clock(id));
    sys!(SYS_timer_create, id, 0, &raw mut timer).unwrap();
    sys!(SYS_timer_settime, timer, 0, &raw const setting, 0).unwrap();
    show!(take_signal(SIGALRM).0 as i32, clock(id) >= start + span);
    send_signal(child, SIGKILL);
    reap(child);
}

fn io_priorities() {
    for value in [2 << 13 | 5, 3 << 13, 4 << 13, 1] {
        show!(sys!(SYS_ioprio_set, 1, 0, value));
        in_child(|| {
            show!(sys!(SYS_ioprio_get, 1, 0));
        });
    }
}

fn growing() {
    let room = map(1024, MAP_PRIVATE);
    sys!(SYS_munmap, room + PAGE, 1023 * PAGE).unwrap();
    let (top, flags) = (
        room + 1023 * PAGE,
        MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_GROWSDOWN,
    );
    sys!(SYS_mmap, top, PAGE, PROT_READ | PROT_WRITE, flags, -1i32, 0).unwrap();
    show!(crash(|| poke(top - 100 * PAGE, 1)));
    // That is too near to the mapping below.
    show!(crash(|| poke(room + 2 * PAGE, 1)));
}

fn inheritance() {
    let page = map(1, MAP_PRIVATE);
    poke(page, 9);
    for advice in [MADV_WIPEONFORK, MADV_KEEPONFORK, MADV_DONTFORK, MADV_DOFORK] {
        sys!(SYS_madvise, page, PAGE, advice).unwrap();
        show!(crash(|| quit(peek(page).into())));
    }
}

/// One event wakes one of the workers that watch a pipe, and a hang-up wakes the rest.
fn exclusive_wake_ups() {
    let [from, to] = new_pipe(0);
    let workers = [(); 8].map(|()| {
        spawn(|| {
            shut(to);
            let epoll = sys!(SYS_epoll_create1, 0).unwrap();
            let mut event = epoll_event {
                events: (EPOLLIN | EPOLLET | EPOLLEXCLUSIVE) as u32,
                u64: 0,
            };
            sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, from, &raw const event).unwrap();
            sys!(SYS_epoll_wait, epoll, &raw mut event, 1, -1i32).unwrap();
            quit((event.events & EPOLLHUP as u32) as i32);
        })
    });
    for pid in workers {
        while !std::fs::read_to_string(format!("/proc/{pid}/stat"))
            .unwrap()
            .contains(") S ")
        {
            nap();
        }
    }
    let mut byte = 0u8;
    for _ in 0..5 {
        put(to, b"x").unwrap();
        show!(reap(-1));
        sys!(SYS_read, from, &raw mut byte, 1).unwrap();
    }
    nap();
    shut(to);
    show!(reap(-1), reap(-1), reap(-1));
}

/// Otherwise it would use up the turn of one of those workers.
fn a_read_is_no_news_unless_the_pipe_was_full() {
    let ([from, to], epoll) = (new_pipe(0), sys!(SYS_epoll_create1, 0).unwrap());
    let (mut event, mut byte) = (
        epoll_event {
            events: (EPOLLOUT | EPOLLET) as u32,
            u64: 0,
        },
        0u8,
    );
    put(to, b"x").unwrap();
    sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, to, &raw const event).unwrap();
    show!(sys!(SYS_epoll_wait, epoll, &raw mut event, 1, 0));
    sys!(SYS_read, from, &raw mut byte, 1).unwrap();
    show!(sys!(SYS_epoll_wait, epoll, &raw mut event, 1, 0));
}

/// Only a mapping that could write stands in the way of a seal against writing.
fn sealed_while_mapped() {
    for flags in [MAP_SHARED, MAP_PRIVATE] {
        let fd = sys!(SYS_memfd_create, c"case".as_ptr(), MFD_ALLOW_SEALING).unwrap();
        sys!(SYS_mmap, 0, PAGE, PROT_READ | PROT_WRITE, flags, fd, 0).unwrap();
        show!(sys!(SYS_fcntl, fd, F_ADD_SEALS, F_SEAL_WRITE));
    }
}

fn refusals() {
    let (null, page, none) = (
        open_path("/dev/null", O_RDWR).unwrap(),
        map(1, MAP_PRIVATE),
        [0u64; 2],
    );
    sys!(SYS_mlock, page, PAGE).unwrap();
    show!(
        sys!(SYS_msync, page, PAGE, MS_INVALIDATE),
        sys!(SYS_mincore, page, usize::MAX - PAGE, page)
    );
    show!(
        sys!(SYS_sync_file_range, null, 0, 1, 0),
        sys!(SYS_clock_getres, -1i32, 0)
    );
    show!(sys!(SYS_sched_get_priority_max, SCHED_DEADLINE));
    mask(SIG_BLOCK, &[SIGRTMIN()]);
    sys!(SYS_setrlimit, RLIMIT_SIGPENDING, &raw const none).unwrap();
    show!(sys!(SYS_tgkill, own_pid(), own_pid(), SIGRTMIN()));
}
