//! Forking, waiting, ids and nice.

use libc::*;

use crate::support::*;

cases![
    copy_on_write,
    many_children,
    wait_options,
    wait_id,
    ignored_children,
    ids,
    orphans,
    nice_values,
    unknown_calls
];

fn copy_on_write() {
    let memory = map(64, MAP_PRIVATE);
    let sum = || {
        (0..64)
            .map(|page| u32::from(peek(memory + page * PAGE)))
            .sum::<u32>()
    };
    let fill = |step, value| {
        (0..64)
            .step_by(step)
            .for_each(|page| poke(memory + page * PAGE, value))
    };
    fill(1, 1);
    let [reader, writer] = new_pipe(0);
    let child = spawn(|| {
        // The kernel's own write to a shared page must copy it too.
        sys!(SYS_read, reader, memory + PAGE, 1).unwrap();
        show!(sum());
        fill(3, 10);
        show!(in_child(|| fill(1, 0)), sum());
    });
    fill(2, 5);
    put(writer, &[100]).unwrap();
    show!(reap(child), sum());
}

fn many_children() {
    let children: Vec<_> = (0..40).map(|status| spawn(|| quit(status + 250))).collect();
    show!(children.into_iter().rev().map(reap).collect::<Vec<_>>());
}

fn wait_options() {
    show!(wait_for(-1, 0), wait_for(-1, WNOHANG), wait_for(-1, 0x100));
    let child = spawn(loiter);
    show!(wait_for(child, WNOHANG), wait_for(own_pid(), 0));
    send_signal(child, SIGSTOP);
    show!(
        wait_for(-1, WUNTRACED),
        wait_for(child, WUNTRACED | WNOHANG)
    );
    send_signal(child, SIGCONT);
    show!(wait_for(0, WCONTINUED));
    send_signal(child, SIGSTOP);
    send_signal(child, SIGKILL);
    show!(reap(child), sys!(SYS_kill, child, 0));
}

fn wait_id() {
    let child = spawn(|| quit(3));
    for options in [WEXITED | WNOWAIT, WEXITED, WEXITED, 0] {
        let mut info = zeroed!(siginfo_t);
        show!(sys!(SYS_waitid, P_PID, child, &raw mut info, options, 0));
        show!((
            info.si_signo,
            info.si_code,
            details(&info).status,
            details(&info).pid == child
        ));
    }
}

fn ignored_children() {
    set_action(SIGCHLD, 0, SIG_IGN).unwrap();
    spawn(nap);
    show!(wait_for(-1, 0));
}

fn ids() {
    let parent = own_pid() as usize;
    show!(in_child(|| {
        let own = Ok(own_pid() as usize);
        show!(
            sys!(SYS_getppid) == Ok(parent),
            sys!(SYS_gettid) == own,
            sys!(SYS_getpgid, 0) == own
        );
        show!(
            sys!(SYS_setsid) == own,
            sys!(SYS_getsid, 0) == own,
            sys!(SYS_setsid)
        );
    }));
    let (leader, member) = (spawn(loiter), spawn(loiter));
    sys!(SYS_setpgid, leader, leader).unwrap();
    sys!(SYS_setpgid, member, leader).unwrap();
    send_signal(-leader, SIGTERM);
    show!(
        wait_for(-leader, 0),
        wait_for(-leader, 0),
        wait_for(-leader, 0)
    );
}

fn orphans() {
    let ([gate, opener], [results, reporter]) = (new_pipe(0), new_pipe(0));
    show!(in_child(|| {
        let parent = own_pid() as usize;
        spawn(|| {
            get(gate, 1).unwrap();
            let adopted = sys!(SYS_getppid) != Ok(parent);
            put(reporter, format!("adopted: {adopted}").as_bytes()).unwrap();
        });
    }));
    put(opener, b"x").unwrap();
    show!(get(results, 99));
}

fn nice_values() {
    // The raw call gives 20 - nice.
    let priority = || sys!(SYS_getpriority, PRIO_PROCESS, 0);
    show!(sys!(SYS_setpriority, PRIO_PROCESS, 0, 99), priority());
    show!(in_child(|| {
        show!(priority());
    }));
    show!(
        sys!(SYS_setpriority, 77, 0, 19),
        sys!(SYS_getpriority, PRIO_PROCESS, i32::MAX)
    );
    show!(sys!(SYS_sched_yield));
}

fn unknown_calls() {
    // A container's filter may answer in the kernel's place.
    let is_filtered = std::fs::read_to_string("/proc/self/status")
        .unwrap()
        .contains("Seccomp:\t2");
    for number in [SYS_tuxcall, SYS_tuxcall, 9999] {
        let result = sys!(number);
        show!(
            result.is_err()
                && (is_filtered || std::io::Error::last_os_error().raw_os_error() == Some(ENOSYS))
        );
    }
}
