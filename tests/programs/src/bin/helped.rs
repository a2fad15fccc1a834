//! Asks a chain of helpers for work, and prints nothing. It takes the way to the first helper (`pipe`,
//! `pair`, `unix`, `tcp` or `wait`), the way to wait for it (`read`, `poll` or `epoll`), and how many
//! helpers there are. Only the last of them works, for 5 ms a request.
//!
//! With `serve` as the way to wait, it is the server, and its client works between requests.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;
use std::{env, process, thread};

use redline_test_programs::{now, sys};
use rustix::event::{PollFd, PollFlags, epoll, poll};

const REQUESTS: usize = 10;

/// What to read from, and what to write to.
type End = [File; 2];

fn both_ways(socket: impl Into<OwnedFd>) -> End {
    let file = File::from(socket.into());
    [file.try_clone().unwrap(), file]
}

fn work() {
    let end = now() + Duration::from_millis(5);
    while now() < end {}
}

/// Its first sleep ends the fork window, so all the reserved time that it gets afterwards is lent.
fn spawn(child: impl FnOnce()) {
    if sys!(libc::SYS_fork).unwrap() == 0 {
        thread::sleep(Duration::from_millis(1));
        child();
        process::exit(0);
    }
}

fn receive(from: &mut File, how: &str) {
    if how == "poll" {
        poll(&mut [PollFd::new(from, PollFlags::IN)], None).unwrap();
    } else if how == "epoll" {
        let set = epoll::create(epoll::CreateFlags::empty()).unwrap();
        epoll::add(
            &set,
            &*from,
            epoll::EventData::new_u64(0),
            epoll::EventFlags::IN,
        )
        .unwrap();
        epoll::wait(&set, &mut [std::mem::MaybeUninit::uninit()], None).unwrap();
    }
    from.read_exact(&mut [0]).unwrap();
}

/// Starts a helper that runs `serve` on its end, and returns the other.
fn connect(way: &str, serve: impl FnOnce(End)) -> End {
    match way {
        "pipe" => {
            let ((requests, to_helper), (replies, to_client)) =
                (io::pipe().unwrap(), io::pipe().unwrap());
            let end = |from: OwnedFd, to: OwnedFd| [from, to].map(File::from);
            spawn(|| serve(end(requests.into(), to_client.into())));
            end(replies.into(), to_helper.into())
        }
        "pair" => {
            let (ours, theirs) = UnixStream::pair().unwrap();
            spawn(|| serve(both_ways(theirs)));
            both_ways(ours)
        }
        "unix" => {
            let path = format!("/tmp/{}", process::id());
            let listener = UnixListener::bind(&path).unwrap();
            spawn(|| serve(both_ways(listener.accept().unwrap().0)));
            both_ways(UnixStream::connect(path).unwrap())
        }
        _ => {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            spawn(|| serve(both_ways(listener.accept().unwrap().0)));
            both_ways(TcpStream::connect(listener.local_addr().unwrap()).unwrap())
        }
    }
}

/// Returns what has so many helpers do one piece of work.
fn chain<'a>(way: &'a str, how: &'a str, helpers: usize) -> Box<dyn FnMut() + 'a> {
    if helpers == 0 {
        return Box::new(work);
    }
    if way == "wait" {
        return Box::new(move || {
            spawn(chain(way, how, helpers - 1));
            sys!(libc::SYS_wait4, -1_isize, 0, 0, 0).unwrap();
        });
    }
    let [mut from, mut to] = connect(way, |[mut from, mut to]| {
        let mut next = chain(way, how, helpers - 1);
        for _ in 0..REQUESTS {
            receive(&mut from, how);
            next();
            to.write_all(b"r").unwrap();
        }
    });
    Box::new(move || {
        to.write_all(b"q").unwrap();
        receive(&mut from, how);
    })
}

fn serve() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    spawn(|| {
        let mut stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        for _ in 0..REQUESTS {
            work();
            stream
                .write_all(b"q")
                .and_then(|()| stream.read_exact(&mut [0]))
                .unwrap();
        }
    });
    let [mut from, mut to] = both_ways(listener.accept().unwrap().0);
    for how in ["read", "poll"].repeat(REQUESTS / 2) {
        receive(&mut from, how);
        to.write_all(b"r").unwrap();
    }
}

fn main() {
    let [way, how, helpers] = [1, 2, 3].map(|index| env::args().nth(index).unwrap());
    if how == "serve" {
        return serve();
    }
    let mut ask = chain(&way, &how, helpers.parse().unwrap());
    for _ in 0..REQUESTS {
        thread::sleep(Duration::from_millis(5));
        ask();
    }
}
