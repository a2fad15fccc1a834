//! Threads.

use std::cell::Cell;
use std::thread;

use libc::*;

use crate::support::*;

cases![own_storage, group_exit, directed_signal];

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
