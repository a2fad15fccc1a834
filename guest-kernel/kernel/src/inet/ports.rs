//! Which sockets are bound to which ports.

use core::net::SocketAddr;
use core::ops::RangeInclusive;

use linux_raw_sys::net::{SO_REUSEADDR, SO_REUSEPORT, SOL_SOCKET};

use super::endpoint::Endpoint;
use crate::prelude::*;
use crate::socket::Socket;
use crate::vfs::Caller;

/// Linux's default `net.ipv4.ip_local_port_range`.
const EPHEMERAL: RangeInclusive<u16> = 32_768..=60_999;
/// Only a privileged task may bind a port below this.
const FIRST_UNPRIVILEGED: u16 = 1024;
/// The most sockets on one port. One step may look at them all.
const MOST_SHARERS: usize = 256;

pub trait Bound: Socket {
    fn endpoint(&self) -> &Endpoint;
}

/// Those of one protocol.
pub struct Ports<T> {
    bound: RefCell<BTreeMap<u16, Vec<Weak<T>>>>,
    /// The ephemeral ports that have been used and given back, oldest first. Some are taken again.
    returned: RefCell<VecDeque<u16>>,
    unused: RefCell<RangeInclusive<u16>>,
}

impl<T> Default for Ports<T> {
    fn default() -> Self {
        let (bound, returned) = Default::default();
        Self {
            bound,
            returned,
            unused: RefCell::new(EPHEMERAL),
        }
    }
}

impl<T: Bound> Ports<T> {
    pub fn on(&self, port: u16) -> Vec<Rc<T>> {
        let bound = self.bound.borrow();
        bound
            .get(&port)
            .into_iter()
            .flatten()
            .filter_map(Weak::upgrade)
            .collect()
    }

    /// Checks that `socket` may have its address beside the other sockets on its port.
    pub fn check(&self, socket: &T) -> Result {
        let own = socket.endpoint();
        let clashes = |socket_there: &Rc<T>| {
            let other = socket_there.endpoint();
            let both = |name| {
                own.common.numbers.has(SOL_SOCKET, name)
                    && other.common.numbers.has(SOL_SOCKET, name)
            };
            let overlaps = own.covers(other.bound.get().ip()) || other.covers(own.bound.get().ip());
            let shares = both(SO_REUSEADDR) && !socket_there.is_listening()
                || both(SO_REUSEPORT) && own.maker == other.maker;
            !core::ptr::eq(own, other) && overlaps && !shares
        };
        let others = self.on(own.port());
        ensure(
            others.len() <= MOST_SHARERS && !others.iter().any(clashes),
            EADDRINUSE,
        )
    }

    pub fn bind(&self, socket: &Rc<T>, caller: &dyn Caller, address: &[u8]) -> Result {
        let address = socket.endpoint().parse_own(address)?;
        let is_allowed = !(1..FIRST_UNPRIVILEGED).contains(&address.port())
            || caller.credentials().has(linux::CAP_NET_BIND_SERVICE);
        ensure(is_allowed, EACCES)?;
        ensure(socket.endpoint().port() == 0, EINVAL)?;
        self.take(socket, address)
    }

    /// Gives a socket a port, unless it has one.
    pub fn provide(&self, socket: &Rc<T>) -> Result {
        match socket.endpoint().port() {
            0 => self
                .take(socket, socket.endpoint().bound.get())
                .map_err(|_| EADDRNOTAVAIL),
            _ => Ok(()),
        }
    }

    fn take(&self, socket: &Rc<T>, mut address: SocketAddr) -> Result {
        while address.port() == 0 {
            let port = self
                .unused
                .borrow_mut()
                .next()
                .or_else(|| self.returned.borrow_mut().pop_front());
            let port = port.ok_or(EADDRINUSE)?;
            address.set_port(if self.bound.borrow().contains_key(&port) {
                0
            } else {
                port
            });
        }
        let old = socket.endpoint().bound.replace(address);
        self.check(socket)
            .inspect_err(|_| socket.endpoint().bound.set(old))?;
        self.bound
            .borrow_mut()
            .entry(address.port())
            .or_default()
            .push(Rc::downgrade(socket));
        Ok(())
    }

    pub fn release(&self, socket: &T) {
        let (mut bound, port) = (self.bound.borrow_mut(), socket.endpoint().port());
        let Some(sockets) = bound.get_mut(&port) else {
            return;
        };
        sockets.retain(|it| !core::ptr::eq(it.as_ptr(), socket));
        if sockets.is_empty() {
            bound.remove(&port);
            let mut returned = self.returned.borrow_mut();
            // One that is bound by its number again and again is listed as often.
            if EPHEMERAL.contains(&port) && returned.len() < 2 * EPHEMERAL.len() {
                returned.push_back(port);
            }
        }
    }

    /// The socket on `port` that `rank` puts highest. Those of one rank share the load by `client`.
    pub fn choose<R: Ord>(
        &self,
        port: u16,
        client: SocketAddr,
        rank: impl Fn(&T) -> Option<R>,
    ) -> Option<Rc<T>> {
        let mut sockets = self.on(port);
        let best = sockets.iter().filter_map(|socket| rank(socket)).max()?;
        sockets.retain(|socket| rank(socket).as_ref() == Some(&best));
        let spreads = sockets[0]
            .endpoint()
            .common
            .numbers
            .has(SOL_SOCKET, SO_REUSEPORT);
        // A host hands out only even ports, so the low bit would not do.
        let hash = (u32::from(client.port()).wrapping_mul(0x9e37_79b9) >> 16) as usize;
        Some(sockets.swap_remove(if spreads {
            hash % sockets.len()
        } else {
            sockets.len() - 1
        }))
    }
}

/// How well a socket suits what is sent to `to`: best if it is bound to just that.
pub fn rank_for(socket: &Endpoint, to: SocketAddr) -> Option<[bool; 2]> {
    let own = socket.bound.get();
    socket
        .covers(to.ip())
        .then_some([own.ip() == to.ip(), own.is_ipv4() == to.is_ipv4()])
}
