//! The options of TCP and UDP sockets.

use linux_raw_sys::net::*;

use super::endpoint::Endpoint;
use crate::prelude::*;
use crate::socket::CAPACITY;

pub const IP: u32 = IPPROTO_IP as u32;
pub const IPV6: u32 = IPPROTO_IPV6 as u32;
const TCP: u32 = IPPROTO_TCP as u32;

/// The values that an option takes.
#[derive(Clone, Copy)]
enum Kind {
    Flag,
    Within(i32, i32),
    /// It is doubled, as on Linux, and cut to fit.
    BufferSize,
}

use Kind::*;

const ANY: Kind = Within(i32::MIN, i32::MAX);

/// The level, the name, the values and the default of each option that is one number.
#[rustfmt::skip]
const NUMBERS: &[(u32, u32, Kind, i32)] = &[
    (SOL_SOCKET, SO_REUSEADDR, Flag, 0),
    (SOL_SOCKET, SO_REUSEPORT, Flag, 0),
    (SOL_SOCKET, SO_SNDBUF, BufferSize, CAPACITY as i32),
    (SOL_SOCKET, SO_RCVBUF, BufferSize, CAPACITY as i32),
    (SOL_SOCKET, SO_RCVLOWAT, Within(1, 1), 1),
    (IP, IP_PKTINFO, Flag, 0),
    (IP, IP_RECVERR, Flag, 0),
    (IPV6, IPV6_V6ONLY, Flag, 0),
    (IPV6, IPV6_RECVPKTINFO, Flag, 0),
    (IPV6, IPV6_RECVERR, Flag, 0),
    // These reach the host's socket. Within the guest no peer can vanish.
    (SOL_SOCKET, SO_KEEPALIVE, Flag, 0),
    (TCP, TCP_KEEPIDLE, Within(1, 32_767), 7200),
    (TCP, TCP_KEEPINTVL, Within(1, 32_767), 75),
    (TCP, TCP_KEEPCNT, Within(1, 127), 9),
    (TCP, TCP_USER_TIMEOUT, Within(0, i32::MAX), 0),
    // These only tune how packets are made, and the guest makes none. Each write is sent at once.
    (SOL_SOCKET, SO_BROADCAST, Flag, 0),
    (SOL_SOCKET, SO_DEBUG, Flag, 0),
    (SOL_SOCKET, SO_DONTROUTE, Flag, 0),
    (SOL_SOCKET, SO_OOBINLINE, Flag, 0),
    (SOL_SOCKET, SO_PRIORITY, ANY, 0),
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
    (IP, IP_TTL, Within(1, 255), 64),
    (IP, IP_MTU_DISCOVER, Within(0, 5), 1),
    (IP, IP_BIND_ADDRESS_NO_PORT, Flag, 0),
    (IP, IP_MULTICAST_ALL, Flag, 1),
    (IPV6, IPV6_TCLASS, Within(-1, 255), 0),
    (IPV6, IPV6_UNICAST_HOPS, Within(-1, 255), 64),
    (IPV6, IPV6_MULTICAST_HOPS, Within(-1, 255), 1),
    (IPV6, IPV6_MTU_DISCOVER, Within(0, 5), 1),
];

#[derive(Clone, Default)]
pub struct Options {
    /// Those that have been set, by level and name.
    numbers: RefCell<BTreeMap<(u32, u32), i32>>,
    /// `struct linger`.
    linger: Cell<[i32; 2]>,
}

impl Options {
    pub fn get(&self, level: u32, name: u32) -> Option<i32> {
        self.numbers.borrow().get(&(level, name)).copied()
    }

    pub fn has(&self, level: u32, name: u32) -> bool {
        self.get(level, name).is_some_and(|value| value != 0)
    }

    /// Whether closing resets the connection.
    pub fn aborts(&self) -> bool {
        self.linger.get() == [1, 0]
    }

    pub fn inherit(&self, other: &Self) {
        self.numbers.replace(other.numbers.borrow().clone());
        self.linger.set(other.linger.get());
    }
}

impl Endpoint {
    pub fn is_v6_only(&self) -> bool {
        self.options.has(IPV6, IPV6_V6ONLY)
    }

    fn has_level(&self, level: u32) -> bool {
        level == SOL_SOCKET
            || level == IP
            || level == TCP && self.is_tcp()
            || level == IPV6 && self.common.family == AF_INET6
    }

    fn number(&self, level: u32, name: u32) -> Option<(Kind, i32)> {
        let found = NUMBERS
            .iter()
            .find(|it| (it.0, it.1) == (level, name) && self.has_level(level));
        found.map(|&(_, _, kind, default)| (kind, default))
    }

    pub fn set_option(&self, level: u32, name: u32, value: &[u8]) -> Option<Result> {
        if (level, name) == (SOL_SOCKET, SO_LINGER) {
            let linger = <[i32; 2]>::read_from_prefix(value).map_err(|_| EINVAL);
            return Some(
                linger
                    .map(|([on, seconds], _)| self.options.linger.set([(on != 0).into(), seconds])),
            );
        }
        let Some((kind, _)) = self.number(level, name) else {
            return (level != SOL_SOCKET).then_some(Err(ENOPROTOOPT));
        };
        let number = match (i32::read_from_prefix(value), value) {
            (Ok((number, _)), _) => number,
            (_, &[byte, ..]) if level == IP => byte.into(),
            _ => return Some(Err(EINVAL)),
        };
        let number = match kind {
            _ if (level, name) == (IPV6, IPV6_V6ONLY) && self.port() != 0 => {
                return Some(Err(EINVAL));
            }
            Flag => (number != 0).into(),
            Within(least, most) if (least..=most).contains(&number) => number,
            Within(..) => return Some(Err(EINVAL)),
            BufferSize => 2 * (number as u32).clamp(2304, CAPACITY as u32) as i32,
        };
        self.options
            .numbers
            .borrow_mut()
            .insert((level, name), number);
        Some(Ok(()))
    }

    pub fn option(&self, level: u32, name: u32) -> Option<Result<Vec<u8>>> {
        Some(match self.number(level, name) {
            Some((_, default)) => Ok(self
                .options
                .get(level, name)
                .unwrap_or(default)
                .as_bytes()
                .into()),
            None if (level, name) == (SOL_SOCKET, SO_LINGER) => {
                Ok(self.options.linger.get().as_bytes().into())
            }
            None if level == SOL_SOCKET => return None,
            // No packet has any.
            None if (level, name) == (IP, IP_OPTIONS) => Ok(Vec::new()),
            None => Err(if self.has_level(level) {
                ENOPROTOOPT
            } else {
                EOPNOTSUPP
            }),
        })
    }
}
