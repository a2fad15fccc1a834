//! TCP and UDP sockets, for IPv4 and IPv6. The kernel has neither protocol.
//!
//! A connection within the guest is two queues in its memory. One that leaves it is a socket of the
//! host's, which the monitor holds and which a [`Link`](link::Link) stands for here.

mod bytes;
mod connect;
mod endpoint;
mod host;
mod link;
mod options;
mod ports;
mod stream;
mod tcp;
mod udp;

use core::net::{IpAddr, SocketAddr};

use linux_raw_sys::net::{IPPROTO_TCP, IPPROTO_UDP};
use redline_abi::spec::Class;

pub use self::host::Host;
use self::ports::Ports;
use self::tcp::Tcp;
use self::udp::Udp;
use crate::prelude::*;
use crate::sched::Principal;
use crate::socket::interfaces::{self, Interface};
use crate::socket::{Family, Socket, SocketType};
use crate::vfs::Caller;

/// There can be one socket for so many frames of memory.
const FRAMES_PER_SOCKET: usize = 8;

/// What all of these sockets share.
pub struct Inet {
    pub host: Option<Host>,
    tcp_ports: Ports<Tcp>,
    udp_ports: Ports<Udp>,
    sockets: Cell<usize>,
    /// The bytes of memory that hold data which waits to be read.
    queued: Cell<usize>,
}

/// Makes the sockets of one family.
pub struct InetFamily(pub &'static Inet, pub u32);

impl Inet {
    pub fn new(host: Option<Host>) -> Self {
        let (tcp_ports, udp_ports, sockets, queued) = Default::default();
        Self {
            host,
            tcp_ports,
            udp_ports,
            sockets,
            queued,
        }
    }

    pub fn interfaces(&self) -> &'static [Interface] {
        interfaces::all(self.host.is_some())
    }

    fn is_own(&self, ip: IpAddr) -> bool {
        self.interfaces().iter().any(|interface| interface.has(ip))
    }

    /// The host, if what is sent to `to` goes there. A name server of the host's may have an address
    /// that is the guest's too, and gets it unless a socket here `is_bound` to that.
    fn route(&'static self, to: SocketAddr, is_bound: bool) -> Result<Option<&'static Host>> {
        const DNS: u16 = 53;
        let host = self
            .host
            .as_ref()
            .and_then(|host| Some((host, host.resolvers.as_ref()?)));
        match host {
            Some((host, resolvers))
                if to.port() == DNS && resolvers.contains(&to.ip()) && !is_bound =>
            {
                Ok(Some(host))
            }
            _ if self.is_own(to.ip()) => Ok(None),
            Some((host, _)) if !to.ip().is_multicast() => Ok(Some(host)),
            _ => Err(ENETUNREACH),
        }
    }

    /// The last eighth of the sockets are for interactive tasks.
    fn check_room(&self, class: Class) -> Result {
        let most = redline_machine::total_frames() / FRAMES_PER_SOCKET;
        let kept = if class == Class::BestEffort {
            most / 8
        } else {
            0
        };
        ensure(self.sockets.get() + kept < most, ENOBUFS)
    }

    /// Whether only an empty socket takes data from a task of `class`.
    fn is_scarce(&self, class: Class) -> bool {
        let share = if class == Class::BestEffort { 16 } else { 8 };
        self.queued.get() > redline_machine::total_frames() / share * PAGE_SIZE
    }
}

impl Family for InetFamily {
    fn socket(
        self: Rc<Self>,
        caller: &dyn Caller,
        kind: SocketType,
        protocol: u32,
    ) -> Result<Rc<dyn Socket>> {
        let (&Self(inet, family), maker) = (&*self, caller.credentials().uid.effective);
        let is = |known: u32| protocol == 0 || protocol == known;
        inet.check_room(Principal::current().class())?;
        match kind {
            SocketType::Stream if is(IPPROTO_TCP as u32) => Ok(Tcp::new(inet, family, maker)),
            SocketType::Datagram if is(IPPROTO_UDP as u32) => Ok(Udp::new(inet, family, maker)),
            SocketType::Packets if protocol == 0 => Err(ESOCKTNOSUPPORT),
            _ => Err(EPROTONOSUPPORT),
        }
    }

    fn pair(
        self: Rc<Self>,
        caller: &dyn Caller,
        kind: SocketType,
        protocol: u32,
    ) -> Result<[Rc<dyn Socket>; 2]> {
        self.socket(caller, kind, protocol).and(Err(EOPNOTSUPP))
    }
}
