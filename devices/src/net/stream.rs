//! A TCP connection.
//!
//! The guest gets credit only for what the host's socket has room for, so its data does not wait
//! here. A monitor that is killed then leaves the host all that the program has written.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::time::Duration;

use redline_abi::net::{FIRST_WINDOW, Header, Op};
use rustix::event::epoll::EventFlags;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendFlags, Shutdown, SocketType, sockopt};

use super::{Next, Result, open};
use crate::descriptors::Permit;

/// The most credit that the guest has at a time.
const MOST_WINDOW: u64 = 1 << 20;
/// How long a closed connection may stay stuck with data here.
const LINGER_MS: u32 = 60_000;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Connecting,
    Open,
    /// The guest has no more to send. The host is told once it has all the rest.
    Ending,
    Ended,
}

pub struct Stream {
    pub socket: OwnedFd,
    _permit: Permit,
    phase: Phase,
    pub is_closed: bool,
    /// How many bytes the guest has been sent, and how many more it takes.
    given: u64,
    pub credit: u64,
    /// A read may find data, and may find its end after that.
    is_readable: bool,
    has_hung_up: bool,
    has_told_end: bool,
    /// The first error, and whether the guest has been told.
    error: Option<(Errno, bool)>,
    /// How many bytes the guest may still send, and how many it may after each new credit.
    granted: u64,
    window: u64,
    /// What the host's socket had no room for after all.
    overflow: VecDeque<u8>,
}

impl Stream {
    pub fn accepted(socket: OwnedFd, permit: Permit) -> Self {
        Self {
            socket,
            _permit: permit,
            phase: Phase::Open,
            is_closed: false,
            given: 0,
            credit: FIRST_WINDOW,
            is_readable: true,
            has_hung_up: false,
            has_told_end: false,
            error: None,
            granted: FIRST_WINDOW,
            window: 2 * FIRST_WINDOW,
            overflow: VecDeque::new(),
        }
    }

    pub fn connect(address: SocketAddr, permit: Permit) -> Result<Self> {
        let socket = open(address, SocketType::STREAM)?;
        sockopt::set_tcp_nodelay(&socket, true)?;
        match net::connect(&socket, &address) {
            Ok(()) | Err(Errno::INPROGRESS) => Ok(Self {
                phase: Phase::Connecting,
                ..Self::accepted(socket, permit)
            }),
            Err(error) => Err(error),
        }
    }

    /// The bytes that it holds.
    pub fn held(&self) -> usize {
        self.overflow.len()
    }

    fn fail(&mut self, error: Errno) {
        self.error.get_or_insert((error, false));
        (self.is_readable, self.has_hung_up, self.overflow) = (true, true, VecDeque::new());
    }

    /// Takes in what `epoll` says of it.
    pub fn notice(&mut self, events: EventFlags) {
        self.is_readable |= events.contains(EventFlags::IN);
        self.has_hung_up |= events.intersects(EventFlags::RDHUP | EventFlags::HUP);
        if events.contains(EventFlags::ERR)
            && let Ok(Err(error)) = sockopt::socket_error(&self.socket)
        {
            self.fail(error);
        }
        self.flush();
    }

    /// Returns how many of the bytes the host has taken. After an error that is all.
    fn try_send(&mut self, bytes: &[u8]) -> usize {
        match net::send(&self.socket, bytes, SendFlags::NOSIGNAL) {
            Ok(count) => count,
            Err(Errno::AGAIN) => 0,
            Err(error) => {
                self.fail(error);
                bytes.len()
            }
        }
    }

    /// Sends bytes of the guest's, and keeps up to `spare` of them if the host has no room.
    pub fn send(&mut self, bytes: &[u8], spare: usize) {
        let Some(granted) = self.granted.checked_sub(bytes.len() as u64) else {
            return self.abort(Errno::PROTO);
        };
        self.granted = granted;
        let sent = if self.overflow.is_empty() {
            self.try_send(bytes)
        } else {
            0
        };
        match bytes.len() - sent <= spare {
            true => self.overflow.extend(&bytes[sent..]),
            false => self.abort(Errno::NOBUFS),
        }
    }

    fn flush(&mut self) {
        while !self.overflow.is_empty() {
            let mut overflow = std::mem::take(&mut self.overflow);
            let sent = self.try_send(overflow.as_slices().0);
            overflow.drain(..sent);
            if self.error.is_none() && !overflow.is_empty() {
                self.overflow = overflow;
            }
            if sent == 0 {
                return;
            }
        }
        if self.phase == Phase::Ending {
            self.phase = Phase::Ended;
            // If this fails, so will the next read.
            _ = net::shutdown(&self.socket, Shutdown::Write);
        }
    }

    pub fn end(&mut self) {
        if self.phase == Phase::Open {
            self.phase = Phase::Ending;
            self.flush();
        }
    }

    /// Gives up its data. The peer gets a reset when it is closed.
    fn abort(&mut self, error: Errno) {
        _ = sockopt::set_socket_linger(&self.socket, Some(Duration::ZERO));
        self.fail(error);
    }

    /// The program has read so many bytes, and will read no more.
    pub fn close(&mut self, taken: u64, resets: bool) {
        self.is_closed = true;
        if resets || taken < self.given {
            self.abort(Errno::CONNABORTED);
        } else if self.held() > 0 {
            _ = sockopt::set_tcp_user_timeout(&self.socket, LINGER_MS);
        }
    }

    /// Takes an index of [`OPTIONS`](redline_abi::net::OPTIONS).
    pub fn set_option(&self, index: u16, value: u32) -> Result {
        let seconds = Duration::from_secs(value.into());
        match index {
            0 => sockopt::set_socket_keepalive(&self.socket, value != 0),
            1 => sockopt::set_tcp_keepidle(&self.socket, seconds),
            2 => sockopt::set_tcp_keepintvl(&self.socket, seconds),
            3 => sockopt::set_tcp_keepcnt(&self.socket, value),
            4 => sockopt::set_tcp_user_timeout(&self.socket, value),
            _ => Err(Errno::NOPROTOOPT),
        }
    }

    /// Asking also makes the host tell `epoll` when the answer changes.
    fn is_writable(&self) -> bool {
        let mut polled = [PollFd::new(&self.socket, PollFlags::OUT)];
        poll(&mut polled, Some(&Timespec::default())).is_ok()
            && polled[0].revents() == PollFlags::OUT
    }

    pub fn next(&mut self, id: u64, buffer: &mut [u8]) -> Next {
        if self.is_closed {
            return None;
        }
        let is_sound = self.error.is_none();
        if self.phase == Phase::Connecting && is_sound {
            return self.is_writable().then(|| {
                self.phase = Phase::Open;
                Header::new(Op::Connect, id, 0)
            });
        }
        let wants_credit =
            self.phase == Phase::Open && self.granted <= self.window / 2 && self.held() == 0;
        if is_sound && wants_credit && self.is_writable() {
            // A socket that is writable has a third of its buffer free.
            let size = sockopt::socket_send_buffer_size(&self.socket).unwrap_or(0) as u64;
            self.window = (size / 4).clamp(self.window, MOST_WINDOW);
            let more = self.window - std::mem::replace(&mut self.granted, self.window);
            return Some(Header::new(Op::Credit, id, more));
        }

        let mut is_at_end = false;
        let room = buffer
            .len()
            .min(self.credit.try_into().unwrap_or(usize::MAX));
        if self.is_readable && room > 0 && !self.has_told_end {
            match net::recv(&self.socket, &mut buffer[..room], RecvFlags::empty()) {
                Ok((len @ 1.., _)) => {
                    self.is_readable = len == room || self.has_hung_up;
                    (self.given, self.credit) = (self.given + len as u64, self.credit - len as u64);
                    return Some(Header {
                        len: len as u32,
                        ..Header::new(Op::Data, id, 0)
                    });
                }
                Err(Errno::AGAIN) if is_sound => self.is_readable = false,
                Ok(_) | Err(Errno::AGAIN) => is_at_end = true,
                Err(error) => self.fail(error),
            }
        }
        if let Some((error, has_told @ false)) = &mut self.error {
            *has_told = true;
            return Some(Header::new(Op::Failed, id, error.raw_os_error() as u64));
        }
        // After an error that the guest has been told of, any failure to read is the end.
        is_at_end |= !is_sound && room > 0 && !self.has_told_end;
        self.has_told_end |= is_at_end;
        is_at_end.then(|| Header::new(Op::End, id, 0))
    }
}
