//! Signals.

use libc::*;

use crate::support::*;

cases![
    default_actions,
    masks,
    handler_flags,
    senders,
    child_signals,
    alternate_stack,
    restart,
    suspend,
    busy_target,
    refusals
];

fn default_actions() {
    for signal in [
        SIGHUP, SIGINT, SIGABRT, SIGKILL, SIGUSR1, SIGTERM, SIGCHLD, SIGCONT, SIGURG, SIGWINCH, 40,
    ] {
        show!((signal, crash(|| send_signal(own_pid(), signal))));
    }
}

fn pending() -> u64 {
    let mut set = 0;
    sys!(SYS_rt_sigpending, &raw mut set, 8).unwrap();
    set
}

fn masks() {
    handle(SIGUSR1, 0, count);
    mask(SIG_BLOCK, &[SIGUSR1, SIGUSR2, SIGKILL, SIGSTOP]);
    [SIGUSR1, SIGUSR1, SIGUSR2]
        .into_iter()
        .for_each(|signal| send_signal(own_pid(), signal));
    show!(blocked(), pending(), caught());
    show!(in_child(|| {
        show!(blocked(), pending());
    }));
    set_action(SIGUSR2, 0, SIG_IGN).unwrap();
    show!(pending(), mask(SIG_SETMASK, &[]), caught(), pending());
}

fn handler_flags() {
    extern "C" fn report(_: i32, _: &siginfo_t, _: &mut ucontext_t) {
        show!(mask(SIG_BLOCK, &[SIGHUP]));
    }
    for flags in [0, SA_NODEFER, SA_RESETHAND] {
        handle(SIGUSR1, flags, report);
        send_signal(own_pid(), SIGUSR1);
        show!(blocked());
    }
    show!(in_child(|| send_signal(own_pid(), SIGUSR1)));
}

fn senders() {
    extern "C" fn report(signal: i32, info: &siginfo_t, _: &mut ucontext_t) {
        show!((
            signal,
            info.si_signo,
            info.si_code,
            details(info).pid == own_pid()
        ));
    }
    handle(SIGUSR2, SA_RESTART, report);
    send_signal(own_pid(), SIGUSR2);
    sys!(SYS_tgkill, own_pid(), own_pid(), SIGUSR2).unwrap();
    let parent = own_pid();
    in_child(|| send_signal(parent, SIGUSR2));
}

fn wait_for_signal() -> Outcome {
    let nothing = 0u64;
    sys!(SYS_rt_sigsuspend, &raw const nothing, 8)
}

fn child_signals() {
    extern "C" fn report(_: i32, info: &siginfo_t, _: &mut ucontext_t) {
        show!((info.si_code, details(info).status));
    }
    handle(SIGCHLD, 0, report);
    mask(SIG_BLOCK, &[SIGCHLD]);
    let child = spawn(|| quit(7));
    show!(wait_for_signal(), reap(child));
    let child = spawn(loiter);
    for signal in [SIGSTOP, SIGCONT, SIGTERM] {
        send_signal(child, signal);
        show!(wait_for_signal());
    }
    show!(reap(child));
}

fn alternate_stack() {
    extern "C" fn report(signal: i32, _: &siginfo_t, _: &mut ucontext_t) {
        let mut stack = zeroed!(stack_t);
        sys!(SYS_sigaltstack, 0, &raw mut stack).unwrap();
        let on_it = (&raw const stack as usize).wrapping_sub(stack.ss_sp as usize) < stack.ss_size;
        show!((signal, stack.ss_flags, on_it));
        if signal == SIGSEGV {
            quit(1);
        }
    }
    fn overflow(depth: u64) -> u64 {
        let frame = std::hint::black_box([depth; 1000]);
        if depth == u64::MAX {
            0
        } else {
            overflow(depth + 1) + std::hint::black_box(&frame)[9]
        }
    }
    let stack = stack_t {
        ss_sp: map(32, MAP_PRIVATE) as _,
        ss_flags: 0,
        ss_size: 32 * PAGE,
    };
    let tiny = stack_t {
        ss_size: 100,
        ..stack
    };
    show!(
        sys!(SYS_sigaltstack, &raw const tiny, 0),
        sys!(SYS_sigaltstack, &raw const stack, 0)
    );
    for flags in [SA_ONSTACK, 0] {
        handle(SIGUSR1, flags, report);
        send_signal(own_pid(), SIGUSR1);
    }
    for flags in [SA_ONSTACK, 0] {
        handle(SIGSEGV, flags, report);
        show!(crash(|| _ = std::hint::black_box(overflow(0))));
    }
}

fn restart() {
    extern "C" fn feed_on_the_third(signal: i32, info: &siginfo_t, context: &mut ucontext_t) {
        count(signal, info, context);
        if caught().0 == 3 {
            put(30, b"fed").unwrap();
        }
    }
    let [reader, writer] = new_pipe(0);
    sys!(SYS_dup2, writer, 30).unwrap();
    handle(SIGALRM, SA_RESTART, feed_on_the_third);
    every(20);
    show!(get(reader, 9));
    // These are never restarted.
    show!(sys!(SYS_pause), sys!(SYS_poll, 0, 0, -1i32));
    handle(SIGALRM, 0, count);
    let child = spawn(loiter);
    show!(
        get(reader, 9),
        wait_for(child, 0),
        put(writer, &[0; 100_000])
    );
    every(0);
    send_signal(child, SIGKILL);
    show!(reap(child));
}

fn suspend() {
    handle(SIGUSR1, SA_RESTART, count);
    mask(SIG_BLOCK, &[SIGUSR1]);
    send_signal(own_pid(), SIGUSR1);
    show!(wait_for_signal(), caught(), blocked());

    send_signal(own_pid(), SIGUSR1);
    let (set, timeout) = (
        set_of(&[SIGUSR1]),
        timespec {
            tv_sec: 0,
            tv_nsec: 5_000_000,
        },
    );
    let take = || {
        sys!(
            SYS_rt_sigtimedwait,
            &raw const set,
            0,
            &raw const timeout,
            8
        )
    };
    show!(take(), take(), caught());
}

/// A process that makes no system call can still be stopped and killed.
fn busy_target() {
    let end = now() + std::time::Duration::from_secs(60);
    let child = spawn(|| while now() < end {});
    nap();
    send_signal(child, SIGSTOP);
    show!(wait_for(child, WUNTRACED));
    send_signal(child, SIGTERM);
    nap();
    show!(wait_for(child, WNOHANG));
    send_signal(child, SIGCONT);
    show!(reap(child));
}

fn refusals() {
    show!(
        set_action(SIGKILL, 0, SIG_IGN),
        set_action(SIGSTOP, 0, SIG_IGN)
    );
    show!(
        sys!(SYS_kill, own_pid(), 65),
        sys!(SYS_kill, i32::MAX, 0),
        sys!(SYS_kill, own_pid(), 0)
    );
    let set = 0u64;
    show!(
        sys!(SYS_rt_sigprocmask, 9, &raw const set, 0, 8),
        sys!(SYS_rt_sigprocmask, 0, &raw const set, 0, 4)
    );
}
