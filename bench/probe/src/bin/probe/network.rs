//! A server and its clients. All of them use only the loopback, and end by themselves.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use redline_probe::{Client, Point, Policy};
use rustix::buffer::spare_capacity;
use rustix::event::{PollFd, PollFlags, Timespec, epoll, poll};
use rustix::net::sockopt;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{now, sleep_until};

/// No client waits or works for more seconds.
const LONGEST: f64 = 600.0;
const CHUNK: usize = 1 << 20;

/// What a client can send the server. Any other byte is echoed.
const WILL_SEND: u8 = b's';
const WILL_RECEIVE: u8 = b'r';
const QUIT: u8 = b'q';

const REQUEST: &[u8] = b"*2\r\n$3\r\nGET\r\n$5\r\nphase\r\n";
/// `$1`, and a digit, each on a line.
const REPLY: usize = 7;

fn span(seconds: f64) -> Timespec {
    let span = Duration::from_secs_f64(seconds.max(0.0));
    span.try_into().expect("it is short")
}

fn allow_many_descriptors() -> Result<()> {
    let limit = getrlimit(Resource::Nofile);
    let current = limit.maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current, ..limit })?)
}

/// Moves data until the other side goes or it is `end`, and returns how many bytes.
fn stream(mut socket: &TcpStream, sends: bool, end: f64) -> usize {
    let (mut buffer, mut total) = (vec![1; CHUNK], 0);
    while now() < end {
        match if sends {
            socket.write(&buffer)
        } else {
            socket.read(&mut buffer)
        } {
            Ok(count @ 1..) => total += count,
            _ => break,
        }
    }
    total
}

pub fn listen(port: u16, seconds: f64) -> Result<()> {
    allow_many_descriptors()?;
    let (listener, end) = (
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))?,
        now() + seconds,
    );
    rustix::net::listen(&listener, 4096)?;
    let (watcher, key) = (
        epoll::create(epoll::CreateFlags::empty())?,
        epoll::EventData::new_u64,
    );
    epoll::add(&watcher, &listener, key(0), epoll::EventFlags::IN)?;
    println!();
    let (mut sockets, mut events) = (HashMap::new(), Vec::with_capacity(64));
    while now() < end {
        epoll::wait(
            &watcher,
            spare_capacity(&mut events),
            Some(&span(end - now())),
        )?;
        for id in events.drain(..).map(|event| event.data.u64()) {
            let Some(mut socket) = sockets.get(&id) else {
                let (socket, _) = listener.accept()?;
                let id = socket.as_raw_fd() as u64;
                epoll::add(&watcher, &socket, key(id), epoll::EventFlags::IN)?;
                sockets.insert(id, socket);
                continue;
            };
            let mut byte = [0];
            match (<&TcpStream>::read_exact(&mut socket, &mut byte), byte[0]) {
                (Err(_), _) => drop(sockets.remove(&id)),
                (_, QUIT) => return Ok(()),
                (_, WILL_SEND | WILL_RECEIVE) => {
                    stream(socket, byte[0] == WILL_RECEIVE, end);
                    return Ok(());
                }
                _ => _ = socket.write(&byte),
            }
        }
    }
    Ok(())
}

/// It is reset when it is closed, so that the host does not keep its port for a minute.
fn connect(port: u16) -> io::Result<TcpStream> {
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    sockopt::set_socket_linger(&socket, Some(Duration::ZERO))?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

fn await_server(port: u16) -> Result<TcpStream> {
    let end = now() + LONGEST;
    loop {
        match connect(port) {
            Err(_) if now() < end => sleep_until(now() + 0.02),
            result => return result.context("the server never listened"),
        }
    }
}

pub fn set_phase(port: u16, phase: u8) -> Result<()> {
    let mut redis = await_server(port)?;
    redis.write_all(format!("SET phase {phase}\r\n").as_bytes())?;
    Ok(redis.read_exact(&mut [0; "+OK\r\n".len()])?)
}

pub fn client(port: u16, client: Client) -> Result<Vec<Point>> {
    allow_many_descriptors()?;
    let (mut first, start) = (await_server(port)?, now());
    let value = match client {
        Client::OpenLoop { per_second } => return open_loop(first, per_second),
        Client::ClosedLoop {
            connections,
            seconds,
        } => {
            set_phase(port, 0)?;
            let sockets: Vec<_> = (0..connections)
                .map(|_| connect(port))
                .collect::<io::Result<_>>()?;
            let rate = closed_loop(&sockets, seconds)?;
            first.write_all(b"SHUTDOWN\r\n")?;
            _ = first.read(&mut [0]);
            rate
        }
        Client::Stream { sends, seconds } => {
            first.write_all(&[if sends { WILL_SEND } else { WILL_RECEIVE }])?;
            stream(&first, sends, start + seconds) as f64 / 1e6 / (now() - start)
        }
        Client::Hold { connections } => {
            let echo = |mut socket: TcpStream| {
                socket.write_all(&[0])?;
                socket.read_exact(&mut [0]).and(Ok(socket))
            };
            let open = (0..connections).map(|_| connect(port).and_then(echo));
            let sockets: Vec<_> = open.collect::<io::Result<_>>()?;
            let _sockets: Vec<_> = sockets.into_iter().map(echo).collect::<io::Result<_>>()?;
            let seconds = now() - start;
            first.write_all(&[QUIT])?;
            _ = first.read(&mut [0]);
            seconds
        }
        Client::Churn => {
            let (server, mut count) = ((Ipv4Addr::LOCALHOST, port).into(), 0);
            while now() < start + LONGEST {
                // A full backlog must not make it rest for a second.
                match TcpStream::connect_timeout(&server, Duration::from_millis(1)) {
                    Ok(socket) => {
                        sockopt::set_socket_linger(&socket, Some(Duration::ZERO))?;
                        count += 1;
                    }
                    Err(error) if error.kind() == ErrorKind::ConnectionRefused => break,
                    Err(_) => {}
                }
            }
            f64::from(count) / (now() - start)
        }
    };
    Ok(vec![(start, value)])
}

fn closed_loop(sockets: &[TcpStream], seconds: f64) -> Result<f64> {
    let watcher = epoll::create(epoll::CreateFlags::empty())?;
    for (index, mut socket) in (0..).zip(sockets) {
        epoll::add(
            &watcher,
            socket,
            epoll::EventData::new_u64(index),
            epoll::EventFlags::IN,
        )?;
        socket.write_all(REQUEST)?;
    }
    let (start, mut answers, mut events) = (now(), 0, Vec::with_capacity(sockets.len()));
    while now() < start + seconds {
        epoll::wait(&watcher, spare_capacity(&mut events), Some(&span(seconds)))?;
        for event in events.drain(..) {
            let mut socket = &sockets[event.data.u64() as usize];
            socket.read_exact(&mut [0; REPLY])?;
            socket.write_all(REQUEST)?;
            answers += 1;
        }
    }
    Ok(f64::from(answers) / (now() - start))
}

fn open_loop(mut redis: TcpStream, per_second: u32) -> Result<Vec<Point>> {
    // A real client has a machine of its own. Without this, its own delays on a small host would
    // be the tail of every system.
    _ = crate::runner::set_scheduling(Policy::Fifo, None);
    rustix::thread::set_current_timer_slack(Some(1.try_into()?))?;
    redis.write_all(b"SETNX phase 0\r\n")?;
    redis.read_exact(&mut [0; ":1\r\n".len()])?;
    let (start, mut buffer, mut received) = (now(), [0; 4096], Vec::new());
    let (mut next, mut due, mut points) = (start, VecDeque::new(), Vec::new());
    while next < start + LONGEST {
        if now() >= next {
            if redis.write_all(REQUEST).is_err() {
                break;
            }
            due.push_back(next);
            next += 1.0 / f64::from(per_second);
        }
        if poll(
            &mut [PollFd::new(&redis, PollFlags::IN)],
            Some(&span(next - now())),
        )? > 0
        {
            let (Ok(len @ 1..), time) = (redis.read(&mut buffer), now()) else {
                break;
            };
            received.extend(&buffer[..len]);
            for reply in received.chunks_exact(REPLY) {
                ensure!(reply.starts_with(b"$1\r\n"), "Redis gave a strange answer");
                let asked = due.pop_front().context("Redis answered unasked")?;
                points.push((f64::from(reply[4] - b'0'), (time - asked) * 1e6));
            }
            received.drain(..received.len() / REPLY * REPLY);
        }
    }
    Ok(points)
}
