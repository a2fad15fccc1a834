//! Does with sockets what each line of its input says, and answers with a line.
//!
//! A line is the name of a socket, a verb and its arguments, such as `c connect 127.0.0.1:7000`.
//! No answer holds anything that differs between two runs on Linux.

use std::collections::HashMap;
use std::fs::File;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use redline_test_programs::sys;
use rustix::buffer::spare_capacity;
use rustix::event::{PollFd, PollFlags, Timespec, epoll, poll};
use rustix::io::{Errno, Result, ioctl_fionbio, ioctl_fionread};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketAddrAny, SocketType, sockopt};

/// It only turns a hang into a wrong answer.
const PATIENCE: Duration = Duration::from_secs(30);
/// Ports below this are the script's own.
const EPHEMERAL: u16 = 32_768;

#[derive(Default)]
struct Actor {
    sockets: HashMap<String, OwnedFd>,
    /// The sender of the last datagram, or what `name` last found.
    last: Option<SocketAddr>,
    /// What each socket has sent with `stream` or `fill`, and has checked with `expect`.
    positions: HashMap<(String, bool), usize>,
}

fn pattern(at: usize) -> u8 {
    (at % 251 + at / 4093) as u8
}

fn number<T: std::str::FromStr<Err: std::fmt::Debug>>(word: &str) -> T {
    word.parse().unwrap()
}

fn span(duration: Duration) -> Timespec {
    duration.try_into().unwrap()
}

fn open(kind: &str) -> Result<OwnedFd> {
    let family = [AddressFamily::INET, AddressFamily::INET6][usize::from(kind.ends_with('6'))];
    let kind = [SocketType::STREAM, SocketType::DGRAM][usize::from(kind.starts_with('u'))];
    let socket = net::socket(family, kind, None)?;
    for direction in [sockopt::Timeout::Recv, sockopt::Timeout::Send] {
        sockopt::set_socket_timeout(&socket, direction, Some(PATIENCE))?;
    }
    Ok(socket)
}

fn option(socket: &OwnedFd, [level, name]: [i32; 2], value: Option<i32>) -> String {
    let (fd, mut found, mut len) = (socket.as_raw_fd(), value.unwrap_or(0), 4u32);
    let result = match value {
        Some(_) => sys!(libc::SYS_setsockopt, fd, level, name, &raw const found, len),
        None => sys!(
            libc::SYS_getsockopt,
            fd,
            level,
            name,
            &raw mut found,
            &raw mut len
        ),
    };
    format!("{:?}", result.map(|_| found))
}

fn events(socket: &OwnedFd, wanted: PollFlags, limit: Duration) -> Result<String> {
    let mut polled = [PollFd::new(socket, wanted)];
    poll(&mut polled, Some(&span(limit)))?;
    Ok(format!("{:?}", polled[0].revents()))
}

impl Actor {
    fn note(&mut self, address: Option<SocketAddrAny>) -> String {
        self.last = address.and_then(|it| it.try_into().ok());
        match self.last {
            Some(it) if it.port() >= EPHEMERAL => it.ip().to_string(),
            other => format!("{other:?}"),
        }
    }

    /// `-` is the last address.
    fn address(&self, word: &str) -> SocketAddr {
        word.parse().unwrap_or_else(|_| self.last.unwrap())
    }

    /// Moves `count` bytes of the pattern, or as many as there are room for or there are.
    fn flow(&mut self, name: &str, sends: bool, count: usize) -> Result<usize> {
        let (socket, at) = (
            &self.sockets[name],
            self.positions.entry((name.into(), sends)).or_default(),
        );
        let (start, mut buffer) = (*at, vec![0; 70_000]);
        while *at - start < count {
            let part = &mut buffer[..(count - (*at - start)).min(70_000)];
            let len = if sends {
                (part.iter_mut().zip(*at..)).for_each(|(byte, at)| *byte = pattern(at));
                net::send(socket, part, SendFlags::NOSIGNAL)?
            } else {
                net::recv(socket, &mut *part, RecvFlags::empty())?.0
            };
            assert!((part[..len].iter().zip(*at..)).all(|(byte, at)| *byte == pattern(at)));
            *at += len;
            if len == 0 {
                break;
            }
        }
        Ok(*at - start)
    }

    fn obey(&mut self, name: &str, words: &[&str]) -> Result<String> {
        let done = |()| String::new();
        if let [kind @ ("tcp4" | "tcp6" | "udp4" | "udp6")] = words {
            self.sockets.insert(name.into(), open(kind)?);
            return Ok(String::new());
        }
        let socket = self.sockets.get(name).ok_or(Errno::BADF)?;
        match *words {
            ["bind", to] => net::bind(socket, &self.address(to)).map(done),
            ["connect", to] => net::connect(socket, &self.address(to)).map(done),
            ["listen", backlog] => net::listen(socket, number(backlog)).map(done),
            ["accept", new] => {
                let (accepted, client) = net::acceptfrom(socket)?;
                self.sockets.insert(new.into(), accepted);
                Ok(self.note(client))
            }
            ["name"] => net::getsockname(socket).map(|it| self.note(Some(it))),
            ["peer"] => net::getpeername(socket).map(|it| self.note(it)),
            ["send", text] => {
                net::send(socket, text.as_bytes(), SendFlags::NOSIGNAL).map(|len| len.to_string())
            }
            ["send", text, to] => {
                let bytes = text.trim_matches('"').as_bytes();
                net::sendto(socket, bytes, SendFlags::NOSIGNAL, &self.address(to))
                    .map(|len| len.to_string())
            }
            ["begin", text] => {
                net::send(socket, text.as_bytes(), SendFlags::MORE).map(|len| len.to_string())
            }
            ["mark"] => {
                const SIOCATMARK: usize = 0x8905;
                let mut is_at_mark = -1;
                Ok(format!(
                    "{:?} {is_at_mark}",
                    sys!(
                        libc::SYS_ioctl,
                        socket.as_raw_fd(),
                        SIOCATMARK,
                        &raw mut is_at_mark
                    )
                ))
            }
            ["sendfile", path, len] => {
                rustix::fs::sendfile(socket, File::open(path).unwrap(), None, number(len))
                    .map(|len| len.to_string())
            }
            ["recv", room, ref flags @ ..] => {
                let flags = flags.iter().map(|it| RecvFlags::from_name(it).unwrap());
                let mut buffer = vec![0; number(room)];
                let (kept, len, from) = net::recvfrom(socket, &mut buffer, flags.collect())?;
                Ok(format!(
                    "{len} {} {}",
                    buffer[..kept].escape_ascii(),
                    self.note(from)
                ))
            }
            [verb @ ("stream" | "expect"), count] => self
                .flow(name, verb == "stream", number(count))
                .map(|len| len.to_string()),
            ["fill"] => self.flow(name, true, 1 << 30).map(|_| "no end".into()),
            ["drain"] => self.flow(name, false, 1 << 30).map(|_| String::new()),
            ["waiting"] => ioctl_fionread(socket).map(|len| len.to_string()),
            ["shut", "input"] => net::shutdown(socket, net::Shutdown::Read).map(done),
            ["shut", "output"] => net::shutdown(socket, net::Shutdown::Write).map(done),
            ["abortive"] => sockopt::set_socket_linger(socket, Some(Duration::ZERO)).map(done),
            ["close"] => Ok(self
                .sockets
                .remove(name)
                .map_or(String::new(), |_| "closed".into())),
            ["blocks", how] => ioctl_fionbio(socket, how == "no").map(done),
            ["timeout", ms] => {
                let limit = Some(Duration::from_millis(number(ms)));
                sockopt::set_socket_timeout(socket, sockopt::Timeout::Recv, limit).map(done)
            }
            ["error"] => sockopt::socket_error(socket).map(|it| format!("{it:?}")),
            ["option", level, which, ref value @ ..] => Ok(option(
                socket,
                [level, which].map(number),
                value.first().map(|it| number(it)),
            )),
            ["poll"] => events(
                socket,
                PollFlags::IN | PollFlags::OUT | PollFlags::RDHUP,
                Duration::ZERO,
            ),
            ["await", event] => events(socket, PollFlags::from_name(event).unwrap(), PATIENCE)
                .map(|_| String::new()),
            ["watch", new] => {
                let (watcher, on_edges) = (
                    epoll::create(epoll::CreateFlags::empty())?,
                    epoll::EventFlags::ET,
                );
                epoll::add(
                    &watcher,
                    socket,
                    epoll::EventData::new_u64(0),
                    epoll::EventFlags::IN | on_edges,
                )?;
                self.sockets.insert(new.into(), watcher);
                Ok(String::new())
            }
            ["edges", ms] => {
                let (mut found, limit) = (
                    Vec::with_capacity(2),
                    span(Duration::from_millis(number(ms))),
                );
                epoll::wait(socket, spare_capacity(&mut found), Some(&limit))
                    .map(|count| count.to_string())
            }
            _ => panic!("there is no verb {words:?}"),
        }
    }
}

fn main() {
    let mut actor = Actor::default();
    for line in std::io::stdin().lines().map(|line| line.unwrap()) {
        let words: Vec<_> = line.split_whitespace().collect();
        match actor.obey(words[0], &words[1..]) {
            Ok(answer) => println!("{answer}"),
            Err(error) => println!("error {}", error.raw_os_error()),
        }
    }
}
