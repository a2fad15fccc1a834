//! A UDP socket: a published port, or one that the guest sends from.

use std::collections::{HashSet, VecDeque};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use redline_abi::net::{Header, Op};
use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendFlags, SocketType};

use super::{Next, Result, Route, open};
use crate::descriptors::Permit;

/// How many of a published port's latest clients can be answered.
const MOST_CLIENTS: usize = 4096;
/// No datagram is longer.
pub const LONGEST: usize = 64 << 10;

enum Kind {
    /// With its clients, and the order in which they came.
    Published(HashSet<SocketAddr>, VecDeque<SocketAddr>),
    Outbound {
        _permit: Permit,
    },
}

pub struct Datagrams {
    pub socket: OwnedFd,
    kind: Kind,
    /// One that the guest has yet to hear of.
    error: Option<Errno>,
}

impl Datagrams {
    pub fn published(socket: OwnedFd) -> Self {
        let kind = Kind::Published(HashSet::new(), VecDeque::new());
        Self {
            socket,
            kind,
            error: None,
        }
    }

    /// For addresses of the family of `address`, or if `is_connected` for that one.
    pub fn outbound(address: SocketAddr, is_connected: bool, permit: Permit) -> Result<Self> {
        let socket = open(address, SocketType::DGRAM)?;
        if is_connected {
            net::connect(&socket, &address)?;
        }
        let kind = Kind::Outbound { _permit: permit };
        Ok(Self {
            socket,
            kind,
            error: None,
        })
    }

    /// As on any network, a datagram for which there is no room is lost.
    pub fn send(&mut self, to: SocketAddr, bytes: &[u8], route: &Route) {
        let allowed = match &self.kind {
            Kind::Published(clients, _) => clients.get(&to).copied(),
            Kind::Outbound { .. } => route(to),
        };
        let sent = allowed
            .ok_or(Errno::NETUNREACH)
            .and_then(|to| net::sendto(&self.socket, bytes, SendFlags::empty(), &to));
        self.error = sent
            .err()
            .filter(|&error| error != Errno::AGAIN)
            .or(self.error);
    }

    /// `buffer` has room for the [`LONGEST`]. One that is dropped gives a credit of nothing.
    pub fn next(&mut self, id: u64, buffer: &mut [u8], route: &Route) -> Next {
        let received = self.error.take().map_or_else(
            || net::recvfrom(&self.socket, buffer, RecvFlags::empty()),
            Err,
        );
        let (len, from) = match received {
            Ok((len, _, from)) => (len, SocketAddr::try_from(from?).ok()?),
            Err(Errno::AGAIN) => return None,
            Err(error) => return Some(Header::new(Op::Failed, id, error.raw_os_error() as u64)),
        };
        match &mut self.kind {
            Kind::Published(clients, order) => {
                order.extend(clients.insert(from).then_some(from));
                if let Some(oldest) = order.pop_front_if(|_| clients.len() > MOST_CLIENTS) {
                    clients.remove(&oldest);
                }
            }
            // The guest hears from no one whom it could not have asked.
            Kind::Outbound { .. } if route(from).is_none() => {
                return Some(Header::new(Op::Credit, id, 0));
            }
            _ => {}
        }
        Some(Header {
            len: len as u32,
            ..Header::new(Op::Datagram, id, 0).at(from)
        })
    }
}
