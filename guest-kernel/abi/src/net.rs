//! The protocol of the socket device, which carries connections and datagrams, not packets.
//!
//! Each class has a transmit queue and a receive queue. A chain holds any number of records, each a
//! [`Header`] and then its payload. A socket on the host has an id, and belongs to one class at a
//! time. Each side sends the bytes of a stream only as far as the other has given it credit.

use core::net::{IpAddr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::spec::Class;

/// The ids below this are those of the published ports, in the order of the configuration.
pub const MOST_PUBLISHED: u64 = 256;
/// The ids from this one on are given by the device, to the connections that it accepts.
pub const FIRST_ACCEPTED: u64 = 1 << 63;
/// The credit that each side has for a new connection, in bytes.
pub const FIRST_WINDOW: u64 = 8 << 10;
/// The credit that it has for a published TCP port, in connections.
pub const ACCEPT_WINDOW: u64 = 32;
/// The most bytes of payload in one record.
pub const MOST_PAYLOAD: usize = 128 << 10;
/// The most records in a received chain.
pub const MOST_RECORDS: usize = 64;
/// Each record of a received chain starts at a multiple of this, so no header spans two pages.
pub const RECORD_ALIGNMENT: usize = 64;

/// The transmit queue of a class. Its receive queue is the next.
pub const fn transmit_queue(class: Class) -> u16 {
    2 * class as u16
}

/// A port of the guest's that a port of the host's leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Published {
    /// In the guest.
    pub port: u16,
    /// Whether it is for UDP, and not for TCP.
    pub is_udp: bool,
}

macro_rules! operations {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// What a record says.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Op {
            $($(#[$doc])* $name,)*
        }

        impl Op {
            /// In the order of their numbers.
            pub const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

operations! {
    /// Either way: the payload is the next part of a stream.
    Data,
    /// Either way: the payload is a datagram, for or from the address.
    Datagram,
    /// Either way: the other side may send `value` more bytes, or connections.
    Credit,
    /// Either way: the stream has no more bytes in this direction.
    End,
    /// To the device: make a TCP connection to the address. It answers when it has.
    Connect,
    /// To the device: make a UDP socket for addresses like this one. If `value` is 1, it is for that
    /// address alone.
    OpenUdp,
    /// To the device: a published port takes connections, with a backlog of `value`.
    Listen,
    /// To the device: it refuses them.
    Unlisten,
    /// To the device: set the option that has the index `port` in [`OPTIONS`] to `value`.
    SetOption,
    /// To the device: close a socket whose program has read `value` bytes. If it was sent more, or
    /// `port` is 1, the peer gets a reset.
    Close,
    /// To the device: the socket leaves this class. It answers after the socket's last record here.
    Leave,
    /// To the device, after that answer: the socket belongs to this class.
    Join,
    /// To the device: answer once the host has all data of the closed sockets of this class.
    Drain,
    /// To the guest: the published port `value` has this new connection, from the address.
    Accepted,
    /// To the guest: the socket has met Linux's error `value`. A stream can send no more.
    Failed,
}

/// The level and the name of each option that reaches the host's socket: `SO_KEEPALIVE`,
/// `TCP_KEEPIDLE`, `TCP_KEEPINTVL`, `TCP_KEEPCNT` and `TCP_USER_TIMEOUT`.
pub const OPTIONS: [(u32, u32); 5] = [(1, 9), (6, 4), (6, 5), (6, 6), (6, 18)];

/// The start of a record.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Header {
    /// The number of an [`Op`].
    pub op: u16,
    /// Of the address.
    pub port: u16,
    /// Of the payload.
    pub len: u32,
    /// Of the socket.
    pub id: u64,
    /// As the operation says.
    pub value: u64,
    /// IPv4 addresses are mapped into IPv6.
    pub ip: [u8; 16],
}

impl Header {
    /// One with no address and no payload.
    pub fn new(op: Op, id: u64, value: u64) -> Self {
        Self {
            op: op as u16,
            id,
            value,
            ..Self::default()
        }
    }

    /// The same with an address.
    pub fn at(self, address: SocketAddr) -> Self {
        let (ip, port) = (to_ipv6(address.ip()).octets(), address.port());
        Self { ip, port, ..self }
    }

    /// `None` for a number that is no operation.
    pub fn op(&self) -> Option<Op> {
        Op::ALL.get(usize::from(self.op)).copied()
    }

    /// A mapped address comes out as IPv4.
    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from(self.ip).to_canonical(), self.port)
    }
}

/// An IPv4 address is mapped.
pub fn to_ipv6(ip: IpAddr) -> Ipv6Addr {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    }
}
