//! Threads.

use std::cell::Cell;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;

use libc::*;

use crate::support::*;

cases![
    own_storage,
    group_exit,
    directed_signal,
    exec_from_a_thread,
    first_thread_ends_first
];

fn own_storage() {
    thread_local!(static VALUE: Cell<i32> = const { Cell::new(1) });
    VALUE.set(2);
    show!(
        thread::spawn(|| VALUE.replace(3)).join().unwrap(),
        VALUE.get()
    );
}

fn group_exit() {
    show!(in_child(|| {
        thread::spawn(|| sys!(SYS_exit_group, 7).is_ok())
            .join()
            .unwrap();
    }));
}

fn directed_signal() {
    handle(SIGUSR1, 0, count);
    let blocker = thread::spawn(|| {
        mask(SIG_BLOCK, &[SIGUSR1]);
        let id = sys!(SYS_gettid).unwrap();
        show!(sys!(SYS_tgkill, own_pid(), id, SIGUSR1), caught());
    });
    blocker.join().unwrap();
    show!(blocked(), caught());
}

fn exec_from_a_thread() {
    show!(in_child(|| {
        let pid = own_pid().to_string();
        thread::spawn(move || {
            Command::new("./busybox")
                .args(["sh", "-c", "[ $$ = $0 ] && exit 5", &pid])
                .exec()
        });
        loiter();
    }));
}

fn first_thread_ends_first() {
    show!(in_child(|| {
        thread::spawn(|| {
            nap();
            quit(6)
        });
        _ = sys!(SYS_exit, 1);
    }));
}
