//! A socket device: each connection of the guest's is a socket of the host's.
//!
//! Each class of task has a thread, which alone uses that class's sockets and never waits for one.
//! [`redline_abi::net`] has the protocol.

mod datagrams;
mod lane;
mod listener;
mod requests;
mod rules;
mod stream;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use redline_abi::net::{FIRST_ACCEPTED, Header};
use redline_abi::spec::Class;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;

use self::datagrams::Datagrams;
use self::listener::Listener;
pub use self::rules::destination;
use self::stream::Stream;
use crate::descriptors::Budget;
use crate::{Config, Device, Service};

/// The specification gives no device this number.
const DEVICE_ID: u32 = 0x5244;

type Result<T = ()> = std::result::Result<T, rustix::io::Errno>;

/// Says where the host connects for an address that the guest names, if it may at all.
pub type Route = dyn Fn(SocketAddr) -> Option<SocketAddr> + Send + Sync;

/// The guest's way to the host's network, before it is a device.
pub struct Network {
    /// The host's ports that lead to the guest.
    pub ports: Vec<Port>,
    /// Where the guest may connect.
    pub route: Box<Route>,
    /// The most sockets that it holds besides the ports. The last eighth are for interactive tasks.
    pub most_sockets: usize,
    /// Whether the best-effort thread has a lower priority on the host.
    pub classes: bool,
    /// Where it counts, by class.
    pub traffic: Arc<[Traffic; 2]>,
    /// What each thread calls before it looks at the guest.
    pub confine: Box<dyn Fn() + Send + Sync>,
}

/// What has crossed the device.
#[derive(Debug, Default)]
pub struct Traffic {
    /// Bytes of data from the guest.
    pub sent: AtomicU64,
    /// Bytes of data to the guest.
    pub received: AtomicU64,
    /// TCP connections, made either way.
    pub connections: AtomicU64,
}

/// A port of the host's that no one else can have.
pub struct Port(Socket);

impl Port {
    /// A TCP port refuses connections until the guest listens.
    pub fn bind(address: SocketAddr, is_udp: bool) -> io::Result<Self> {
        let socket = open(
            address,
            if is_udp {
                SocketType::DGRAM
            } else {
                SocketType::STREAM
            },
        )?;
        if address.is_ipv6() {
            sockopt::set_ipv6_v6only(&socket, true)?;
        }
        if is_udp {
            net::bind(&socket, &address)?;
            return Ok(Self(Socket::Datagrams(Datagrams::published(socket))));
        }
        Ok(Self(Socket::Listener(Listener::bind(socket, address)?)))
    }
}

fn open(like: SocketAddr, kind: SocketType) -> Result<OwnedFd> {
    let family = if like.is_ipv4() {
        AddressFamily::INET
    } else {
        AddressFamily::INET6
    };
    net::socket_with(
        family,
        kind,
        SocketFlags::NONBLOCK | SocketFlags::CLOEXEC,
        None,
    )
}

enum Socket {
    Listener(Listener),
    Stream(Stream),
    Datagrams(Datagrams),
}

impl Socket {
    fn descriptor(&self) -> &OwnedFd {
        match self {
            Self::Listener(it) => &it.socket,
            Self::Stream(it) => &it.socket,
            Self::Datagrams(it) => &it.socket,
        }
    }
}

/// The next record that a socket has for the guest. Its payload is in the buffer that it was given.
type Next = Option<Header>;

/// What the threads share.
struct Shared {
    route: Box<Route>,
    traffic: Arc<[Traffic; 2]>,
    descriptors: Budget,
    next_accepted: AtomicU64,
    /// The sockets that are in no class just now. The published ports start here.
    in_transit: Mutex<HashMap<u64, Socket>>,
}

impl Network {
    /// The device.
    pub fn into_device(self) -> Device {
        let ports = (0..).zip(self.ports.into_iter().map(|port| port.0));
        let shared = Arc::new(Shared {
            route: self.route,
            traffic: self.traffic,
            descriptors: Budget::new(self.most_sockets),
            next_accepted: FIRST_ACCEPTED.into(),
            in_transit: Mutex::new(ports.collect()),
        });
        let (confine, classes) = (
            Arc::<dyn Fn() + Send + Sync>::from(self.confine),
            self.classes,
        );
        let start = move |queues: Vec<_>| {
            for class in [Class::Interactive, Class::BestEffort] {
                let (lane, confine) = (
                    lane::Lane::new(shared.clone(), class, &queues)?,
                    confine.clone(),
                );
                std::thread::Builder::new()
                    .name(format!("network-{}", class as u8))
                    .spawn(move || {
                        match class {
                            _ if !classes => {}
                            Class::Interactive => {
                                crate::host::ask_for_short_turns();
                                crate::announce(crate::Duty::Interactive);
                            }
                            Class::BestEffort => crate::threads::give_way(),
                        }
                        confine();
                        lane.run();
                    })?;
            }
            Ok(())
        };
        Device {
            name: "network",
            id: DEVICE_ID,
            features: 1 << VIRTIO_RING_F_INDIRECT_DESC,
            config: Config::Fixed(Vec::new()),
            service: Service::Joint(4, Box::new(start)),
        }
    }
}
