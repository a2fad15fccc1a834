//! The options of TCP and UDP sockets.

use linux_raw_sys::net::*;

use super::endpoint::Endpoint;
use crate::prelude::*;
use crate::socket::options::Kind::*;
use crate::socket::options::{ANY, Number};

pub const IP: u32 = IPPROTO_IP as u32;
pub const IPV6: u32 = IPPROTO_IPV6 as u32;
const TCP: u32 = IPPROTO_TCP as u32;
pub const UDP: u32 = IPPROTO_UDP as u32;

#[rustfmt::skip]
const NUMBERS: &[Number] = &[
    (SOL_SOCKET, SO_REUSEPORT, Flag, 0),
    (IP, IP_PKTINFO, Flag, 0),
    (IP, IP_RECVERR, Flag, 0),
    (IPV6, IPV6_V6ONLY, Flag, 0),
    (IPV6, IPV6_RECVPKTINFO, Flag, 0),
    (IPV6, IPV6_RECVERR, Flag, 0),
    // These reach the host's socket. Within the guest no peer can vanish.
    (TCP, TCP_KEEPIDLE, Within(1, 32_767), 7200),
    (TCP, TCP_KEEPINTVL, Within(1, 32_767), 75),
    (TCP, TCP_KEEPCNT, Within(1, 127), 9),
    (TCP, TCP_USER_TIMEOUT, Within(0, i32::MAX), 0),
    // These only tune how packets are made, and the guest makes none. Each write is sent at once.
    (TCP, TCP_NODELAY, Flag, 0),
    (TCP, TCP_CORK, Flag, 0),
    (TCP, TCP_QUICKACK, Flag, 1),
    (TCP, TCP_MAXSEG, Within(0, 32_767), 536),
    (TCP, TCP_SYNCNT, Within(1, 127), 6),
    (TCP, TCP_LINGER2, ANY, 60),
    (TCP, TCP_DEFER_ACCEPT, ANY, 0),
    (TCP, TCP_FASTOPEN, Within(0, i32::MAX), 0),
    (TCP, TCP_NOTSENT_LOWAT, ANY, 0),
    (IP, IP_TOS, ANY, 0),
    (IP, IP_TTL, Resettable(1, 255), 64),
    (IP, IP_MTU_DISCOVER, Within(0, 5), 1),
    (IP, IP_BIND_ADDRESS_NO_PORT, Flag, 0),
    (IP, IP_MULTICAST_ALL, Flag, 1),
    (IPV6, IPV6_TCLASS, Resettable(0, 255), 0),
    (IPV6, IPV6_UNICAST_HOPS, Resettable(0, 255), 64),
    (IPV6, IPV6_MULTICAST_HOPS, Resettable(0, 255), 1),
    (IPV6, IPV6_MTU_DISCOVER, Within(0, 5), 1),
];

impl Endpoint {
    pub fn is_v6_only(&self) -> bool {
        self.common.numbers.has(IPV6, IPV6_V6ONLY)
    }

    fn has_level(&self, level: u32) -> bool {
        level == SOL_SOCKET
            || level == IP
            || level == self.common.protocol
            || level == IPV6 && self.common.family == AF_INET6
    }

    pub fn set_option(&self, level: u32, name: u32, value: &[u8]) -> Option<Result> {
        if !self.has_level(level) {
            return Some(Err(ENOPROTOOPT));
        }
        if (level, name) == (IPV6, IPV6_V6ONLY) && self.port() != 0 {
            return Some(Err(EINVAL));
        }
        (self.common.numbers.set(NUMBERS, level, name, value))
            .or((level != SOL_SOCKET).then_some(Err(ENOPROTOOPT)))
    }

    pub fn option(&self, level: u32, name: u32) -> Option<Result<Vec<u8>>> {
        Some(match self.common.numbers.value(NUMBERS, level, name) {
            _ if !self.has_level(level) => Err(EOPNOTSUPP),
            Some(number) => Ok(number.as_bytes().into()),
            None if level == SOL_SOCKET => return None,
            // No packet has any.
            None if (level, name) == (IP, IP_OPTIONS) => Ok(Vec::new()),
            None => Err(ENOPROTOOPT),
        })
    }
}
