//! Calls on more threads, descriptors or messages than the guest's kernel deals with in one step.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::mpsc;
use std::{env, fs, iter, thread};

use libc::*;

use crate::limits::pass;
use crate::sockets::connected;
use crate::support::*;

cases![
    last_thread_takes_the_signal,
    stop_continue_and_kill,
    exec_among_threads,
    ignoring_discards_a_threads_signal,
    long_poll,
    many_watches,
    full_socket_closed,
    long_working_folder
];

/// Starts threads that block SIGUSR1 and SIGTERM, as the caller then does.
fn crowd() {
    mask(SIG_BLOCK, &[SIGUSR1, SIGTERM]);
    for _ in 0..50 {
        let builder = thread::Builder::new().stack_size(64 << 10);
        builder.spawn(loiter).unwrap();
    }
}

/// Starts one more thread, which takes `signal`, and runs `body` there.
fn taker(signal: i32, body: impl FnOnce() + Send + 'static) -> thread::JoinHandle<()> {
    let (ready, heard) = mpsc::channel();
    let taker = thread::spawn(move || {
        mask(SIG_UNBLOCK, &[signal]);
        ready.send(()).unwrap();
        body();
    });
    heard.recv().map(|()| taker).unwrap()
}

fn last_thread_takes_the_signal() {
    handle(SIGUSR1, 0, count);
    crowd();
    let last = taker(SIGUSR1, || {
        let mask = 0u64;
        self::mask(SIG_BLOCK, &[SIGUSR1]);
        while caught().0 == 0 {
            _ = sys!(SYS_rt_sigsuspend, &raw const mask, 8);
        }
    });
    nap();
    send_signal(own_pid(), SIGUSR1);
    last.join().unwrap();
    show!(caught());
}

fn stop_continue_and_kill() {
    let [from_child, to_parent] = new_pipe(0);
    let child = spawn(|| {
        crowd();
        taker(SIGTERM, loiter);
        put(to_parent, b"x").unwrap();
        loiter();
    });
    get(from_child, 1).unwrap();
    for (signal, options) in [(SIGSTOP, WUNTRACED), (SIGCONT, WCONTINUED), (SIGTERM, 0)] {
        send_signal(child, signal);
        show!(wait_for(child, options));
    }
}

fn exec_among_threads() {
    show!(in_child(|| {
        crowd();
        let mut shell = Command::new("./busybox");
        _ = shell.args(["sh", "-c", "ls /proc/$$/task | wc -l"]).exec();
    }));
}

fn ignoring_discards_a_threads_signal() {
    mask(SIG_BLOCK, &[SIGUSR1, SIGUSR2]);
    let raise = |signal| sys!(SYS_tgkill, own_pid(), own_pid(), signal).unwrap();
    let pending = || {
        let mut set = 0u64;
        sys!(SYS_rt_sigpending, &raw mut set, 8).map(|_| set)
    };
    _ = [SIGUSR1, SIGUSR2].map(raise);
    let ignore = || set_action(SIGUSR1, 0, SIG_IGN);
    thread::spawn(ignore).join().unwrap().unwrap();
    handle(SIGUSR1, 0, count);
    show!(pending(), raise(SIGUSR1), pending());
}

/// The file that becomes ready is the first of many that it looks at.
fn long_poll() {
    let ([reader, writer], [idle, _]) = (new_pipe(0), new_pipe(0));
    let question = |fd| pollfd {
        fd,
        events: POLLIN,
        revents: 0,
    };
    let mut questions = [question(idle); 1000];
    questions[0] = question(reader);
    let mut ask = |millis: i32| sys!(SYS_poll, questions.as_mut_ptr(), questions.len(), millis);
    show!(ask(0), ask(5));
    let child = spawn(|| _ = put(writer, b"x"));
    show!(ask(-1), reap(child));
}

/// Many files are ready. Then they are no longer, but one behind them still is.
fn many_watches() {
    let ([reader, writer], [last, its_writer]) = (new_pipe(0), new_pipe(0));
    let ([other, other_writer], epoll) = (new_pipe(0), sys!(SYS_epoll_create1, 0).unwrap());
    let copies = |fd| iter::repeat_with(move || sys!(SYS_dup, fd).unwrap() as i32).take(300);
    for fd in copies(reader).chain(copies(other)).chain([last]) {
        let event = [EPOLLIN, i32::from(fd == last), 0];
        sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, fd, event.as_ptr()).unwrap();
    }
    _ = [writer, other_writer, its_writer].map(|fd| put(fd, b"x"));
    let mut events = [[0; 3]; 2000];
    show!([2000, 555, 2000].map(|most| sys!(SYS_epoll_wait, epoll, &raw mut events, most, 0)));
    _ = [reader, other].map(|fd| get(fd, 1));
    let mut event = [0; 3];
    show!(sys!(SYS_epoll_wait, epoll, &raw mut event, 1, 0), event);
}

/// A pipe's last writer waits in a socket, behind many messages that are never read.
fn full_socket_closed() {
    let ([near, far], [reader, writer]) = (connected(SOCK_STREAM), new_pipe(0));
    (0..100).for_each(|_| _ = put(near, b"x").unwrap());
    pass(SYS_sendmsg, near, writer, 1).unwrap();
    [writer, far].into_iter().for_each(shut);
    show!(get(reader, 1));
}

fn long_working_folder() {
    let (name, mut path) = ("d".repeat(255), [0u8; 2 * PAGE]);
    for _ in 0..20 {
        fs::create_dir(&name).unwrap();
        env::set_current_dir(&name).unwrap();
    }
    show!(sys!(SYS_getcwd, path.as_mut_ptr(), path.len()));
    show!(fs::read_link("/proc/self/cwd").map_err(|error| error.kind()));
    for _ in 0..20 {
        env::set_current_dir("..").unwrap();
        fs::remove_dir(&name).unwrap();
    }
}
