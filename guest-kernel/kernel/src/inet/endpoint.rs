//! What TCP and UDP sockets have in common: their addresses and their options.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use linux_raw_sys::net::{AF_INET, AF_INET6, AF_UNSPEC};
use redline_abi::net::to_ipv6;

use super::Inet;
use crate::prelude::*;
use crate::sched::WaitQueue;
use crate::socket::interfaces::{LOOPBACK, OUTSIDE};
use crate::socket::{Common, SocketType};

/// Addresses are kept plain: a mapped one is IPv4.
pub struct Endpoint {
    pub inet: &'static Inet,
    pub common: Common,
    pub maker: Uid,
    /// What it is bound to. The port is 0 until then.
    pub bound: Cell<SocketAddr>,
    /// Its own address and its peer's, while it has one.
    pub connection: Cell<Option<[SocketAddr; 2]>>,
    pub input_shut: Cell<bool>,
    pub output_shut: Cell<bool>,
    pub changed: WaitQueue,
}

/// The family of a `struct sockaddr`.
pub fn family_of(address: &[u8]) -> Result<u32> {
    Ok(u16::from_le_bytes(*address.first_chunk().ok_or(EINVAL)?).into())
}

impl Endpoint {
    pub fn new(inet: &'static Inet, common: Common, maker: Uid) -> Self {
        let any: IpAddr = if common.family == AF_INET {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let (connection, input_shut, output_shut, changed) = Default::default();
        inet.sockets.update(|count| count + 1);
        let bound = Cell::new(SocketAddr::new(any, 0));
        Self {
            inet,
            common,
            maker,
            bound,
            connection,
            input_shut,
            output_shut,
            changed,
        }
    }

    pub fn is_tcp(&self) -> bool {
        self.common.socket_type == SocketType::Stream
    }

    pub fn port(&self) -> u16 {
        self.bound.get().port()
    }

    pub fn peer(&self) -> Option<SocketAddr> {
        self.connection.get().map(|[_, peer]| peer)
    }

    /// Whether it can use addresses of the family of `ip`.
    pub fn speaks(&self, ip: IpAddr) -> bool {
        match ip {
            IpAddr::V4(_) => !self.is_v6_only(),
            IpAddr::V6(_) => self.common.family == AF_INET6,
        }
    }

    /// Whether what is sent to `ip` can be for it.
    pub fn covers(&self, ip: IpAddr) -> bool {
        match self.bound.get().ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => ip.is_ipv4(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => self.speaks(ip),
            own => own == ip,
        }
    }

    fn parse(&self, address: &[u8], family: u32) -> Result<SocketAddr> {
        let ip = match self.common.family {
            AF_INET6 if family != AF_INET || self.is_tcp() => {
                let octets: [u8; 16] = address
                    .get(8..24)
                    .and_then(|it| it.try_into().ok())
                    .ok_or(EINVAL)?;
                ensure(family == AF_INET6, EAFNOSUPPORT)
                    .map(|()| Ipv6Addr::from(octets).to_canonical())?
            }
            _ => {
                let [_, _, _, _, a, b, c, d, ..] = *address.first_chunk::<16>().ok_or(EINVAL)?;
                ensure(family == AF_INET, EAFNOSUPPORT).map(|()| IpAddr::from([a, b, c, d]))?
            }
        };
        Ok(SocketAddr::new(
            ip,
            u16::from_be_bytes([address[2], address[3]]),
        ))
    }

    /// Reads an address to bind to.
    pub fn parse_own(&self, address: &[u8]) -> Result<SocketAddr> {
        let family = match family_of(address)? {
            AF_UNSPEC if self.common.family == AF_INET && address.get(4..8) == Some(&[0; 4]) => {
                AF_INET
            }
            family => family,
        };
        let own = self.parse(address, family)?;
        ensure(
            family == self.common.family && self.speaks(own.ip()),
            EINVAL,
        )?;
        ensure(
            own.ip().is_unspecified() || self.inet.is_own(own.ip()),
            EADDRNOTAVAIL,
        )
        .and(Ok(own))
    }

    /// Reads an address to send to. The unspecified one means the loopback.
    pub fn parse_peer(&self, address: &[u8]) -> Result<SocketAddr> {
        let mut peer = self.parse(address, family_of(address)?)?;
        if peer.ip().is_unspecified() {
            peer.set_ip(LOOPBACK.address_like(peer.ip()));
        }
        ensure(self.speaks(peer.ip()), ENETUNREACH).and(Ok(peer))
    }

    /// The address from which it sends to `to`.
    pub fn source(&self, to: IpAddr) -> Result<SocketAddr> {
        let (own, interface) = (
            self.bound.get(),
            if to.is_loopback() { LOOPBACK } else { OUTSIDE },
        );
        if own.ip().is_unspecified() {
            return Ok(SocketAddr::new(interface.address_like(to), own.port()));
        }
        ensure(own.is_ipv4() == to.is_ipv4(), ENETUNREACH)?;
        ensure(!own.ip().is_loopback() || self.inet.is_own(to), EINVAL).and(Ok(own))
    }

    /// As a `struct sockaddr` of its own family.
    pub fn encode(&self, address: SocketAddr) -> Vec<u8> {
        let head = [
            (self.common.family as u16).to_le_bytes(),
            address.port().to_be_bytes(),
        ];
        match address.ip() {
            IpAddr::V4(ip) if self.common.family == AF_INET => {
                [head.as_flattened(), &ip.octets(), &[0; 8]].concat()
            }
            ip => [head.as_flattened(), &[0; 4], &to_ipv6(ip).octets(), &[0; 4]].concat(),
        }
    }

    pub fn address(&self) -> Vec<u8> {
        self.encode(
            self.connection
                .get()
                .map_or(self.bound.get(), |[own, _]| own),
        )
    }

    pub fn fail(&self, error: Error) {
        self.common.error.set(Some(error));
        self.changed.wake_all();
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.inet.sockets.update(|count| count - 1);
    }
}
