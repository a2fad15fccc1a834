//! Descriptors that report events, timers and futexes.

use libc::*;

use crate::support::*;

cases![
    nested_epoll,
    epoll_flags,
    counters,
    triggers,
    timers,
    posix_timers,
    signal_reader,
    futexes
];

fn take(fd: i32) {
    let mut value = 0u64;
    show!(sys!(SYS_read, fd, &raw mut value, 8), value);
}

fn counters() {
    for flags in [0, EFD_SEMAPHORE] {
        let fd = sys!(SYS_eventfd2, 2, flags | EFD_NONBLOCK).unwrap() as i32;
        (0..3).for_each(|_| take(fd));
        for value in [u64::MAX, u64::MAX - 1, 1] {
            show!(sys!(SYS_write, fd, &raw const value, 8));
        }
    }
}

fn triggers() {
    for mode in [0, EPOLLET, EPOLLONESHOT] {
        let fd = sys!(SYS_eventfd2, 1, 0).unwrap();
        let set = sys!(SYS_epoll_create1, 0).unwrap();
        let mut event = [(EPOLLIN | mode) as u32, 7, 0];
        for operation in [EPOLL_CTL_MOD, EPOLL_CTL_ADD, EPOLL_CTL_ADD] {
            show!(sys!(SYS_epoll_ctl, set, operation, fd, &raw mut event));
        }
        show!(sys!(SYS_epoll_ctl, set, EPOLL_CTL_ADD, set, &raw mut event));
        for _ in 0..2 {
            show!(sys!(SYS_epoll_wait, set, &raw mut event, 1, 0), event);
        }
    }
}

fn timers() {
    let fd = sys!(SYS_timerfd_create, CLOCK_MONOTONIC, 0).unwrap() as i32;
    for nanoseconds in [-1i64, 1_000_000] {
        let setting = [0, 0, 0, nanoseconds];
        show!(sys!(SYS_timerfd_settime, fd, 0, &raw const setting, 0));
    }
    take(fd);
}

fn signal_reader() {
    mask(SIG_BLOCK, &[SIGUSR1]);
    let set = 1u64 << (SIGUSR1 - 1);
    let fd = sys!(SYS_signalfd4, -1i32, &raw const set, 8, SFD_NONBLOCK).unwrap();
    send_signal(own_pid(), SIGUSR1);
    let mut info = [0u32; 32];
    for length in [127, 128, 128] {
        show!(sys!(SYS_read, fd, &raw mut info, length), info[0]);
    }
}

fn futexes() {
    let mut word = 0u32;
    let timeout = [0i64, 1_000_000];
    for expected in [1, 0] {
        show!(sys!(
            SYS_futex,
            &raw mut word,
            FUTEX_WAIT,
            expected,
            &raw const timeout
        ));
    }
    for operation in [
        FUTEX_LOCK_PI,
        FUTEX_LOCK_PI,
        FUTEX_UNLOCK_PI,
        FUTEX_UNLOCK_PI,
    ] {
        show!(sys!(SYS_futex, &raw mut word, operation, 0, 0), word != 0);
    }
}

fn posix_timers() {
    mask(SIG_BLOCK, &[SIGALRM]);
    let (mut id, mut info) = (0i32, [0i32; 32]);
    let (setting, set) = ([0i64, 0, 0, 1_000_000], 1u64 << (SIGALRM - 1));
    show!(sys!(SYS_timer_create, CLOCK_MONOTONIC, 0, &raw mut id));
    sys!(SYS_timer_settime, id, 0, &raw const setting, 0).unwrap();
    show!(
        sys!(SYS_rt_sigtimedwait, &raw const set, &raw mut info, 0, 8),
        &info[..3]
    );
    show!(sys!(SYS_timer_delete, id), sys!(SYS_timer_delete, id));
}

fn epoll_flags() {
    let [outer, inner] = [(); 2].map(|()| sys!(SYS_epoll_create1, 0).unwrap() as i32);
    let [reader, _] = new_pipe(0);
    let flags = [0, EPOLLET, EPOLLONESHOT, EPOLLRDHUP].map(|flag| EPOLLEXCLUSIVE | flag);
    for fd in [reader, inner, outer] {
        for flag in flags.into_iter().chain([0]) {
            let change = |operation, flag| {
                let event = [EPOLLIN | flag, 0, 0];
                sys!(SYS_epoll_ctl, outer, operation, fd, event.as_ptr())
            };
            show!(change(EPOLL_CTL_MOD, flag), change(EPOLL_CTL_ADD, flag));
            show!(change(EPOLL_CTL_ADD, flag), change(EPOLL_CTL_MOD, 0));
            show!(change(EPOLL_CTL_DEL, flag));
        }
    }
}

fn nested_epoll() {
    let [outer, inner] = [(); 2].map(|()| sys!(SYS_epoll_create1, 0).unwrap() as i32);
    let [reader, writer] = new_pipe(0);
    let mut event = epoll_event {
        events: EPOLLIN as u32,
        u64: 0,
    };
    let event = &raw mut event;
    for (epoll, fd) in [
        (inner, reader),
        (outer, inner),
        (inner, outer),
        (outer, outer),
        (outer, inner),
    ] {
        show!(sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, fd, event));
    }
    let ready = || sys!(SYS_epoll_wait, outer, event, 1, 0);
    show!(
        ready(),
        put(writer, b"x"),
        ready(),
        get(reader, 1),
        ready(),
        put(writer, b"y")
    );
    shut(reader);
    show!(ready());
}
