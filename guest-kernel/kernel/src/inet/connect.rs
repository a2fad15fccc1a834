//! Listening for TCP connections, and making them.

use core::net::SocketAddr;

use linux_raw_sys::net::AF_UNSPEC;
use redline_abi::net::{Header, Op};

use super::endpoint::family_of;
use super::host::Publication;
use super::link::{Link, Receiver};
use super::ports::rank_for;
use super::stream::Remote;
use super::tcp::{Peer, State, Tcp};
use crate::memory;
use crate::prelude::*;
use crate::sched::Principal;
use crate::socket::{self, LONGEST_BACKLOG, Socket};
use crate::vfs::Caller;

/// A connection, and the host's port that it came by, which gets its credit back when it leaves.
type Waiting = (Rc<Tcp>, Option<Rc<Publication>>);

/// What waits for a listening socket.
#[derive(Default)]
pub struct Backlog {
    most: Cell<usize>,
    connections: RefCell<VecDeque<Waiting>>,
    /// The guest's own clients that it had no room for.
    knocking: RefCell<VecDeque<Weak<Tcp>>>,
}

impl Backlog {
    pub fn has_connection(&self) -> bool {
        !self.connections.borrow().is_empty()
    }

    fn has_room(&self) -> bool {
        self.connections.borrow().len() <= self.most.get()
    }
}

impl Tcp {
    pub fn start_listening(&self, backlog: u32) -> Result {
        let inet = self.end.inet;
        ensure(self.is(State::Idle) || self.is_listening(), EINVAL)?;
        inet.tcp_ports.provide(&self.shared())?;
        inet.tcp_ports.check(self)?;
        self.state.set(State::Listening);
        self.backlog.most.set(LONGEST_BACKLOG.min(backlog as usize));
        for port in inet.publications(&self.end) {
            port.link.claim();
            port.link.tell(Op::Listen, self.backlog.most.get() as u64);
        }
        Ok(())
    }

    /// Resets the connections that wait, and refuses the clients that do.
    pub fn stop_listening(&self) {
        if !self.is_listening() {
            return;
        }
        self.state.set(State::Idle);
        let inet = self.end.inet;
        if !inet
            .tcp_ports
            .on(self.end.port())
            .iter()
            .any(|it| it.is_listening())
        {
            inet.publications(&self.end)
                .for_each(|port| port.link.tell(Op::Unlisten, 0));
        }
        let reset = |(socket, port): (Rc<Self>, Option<Rc<Publication>>)| {
            socket.hang_up(true);
            port.inspect(|port| port.link.tell(Op::Credit, 1));
        };
        let clients = self
            .backlog
            .knocking
            .take()
            .into_iter()
            .filter_map(|it| it.upgrade());
        let refused = clients
            .filter(|it| it.is(State::Connecting))
            .map(|it| it.break_off(ECONNREFUSED));
        memory::dispose(
            self.backlog
                .connections
                .take()
                .into_iter()
                .map(reset)
                .chain(refused),
        );
    }

    /// Puts a new connection in its backlog. `addresses` are its own and its peer's.
    fn admit(&self, addresses: [SocketAddr; 2], port: Option<Rc<Publication>>) -> Rc<Self> {
        let server = Self::new(self.end.inet, self.end.common.family, self.end.maker);
        server.end.common.numbers.inherit(&self.end.common.numbers);
        server.end.common.options.set(self.end.common.options.get());
        server.end.common.accept_from(&self.end.common);
        server.end.bound.set(addresses[0]);
        server.end.connection.set(Some(addresses));
        server.state.set(State::Connected);
        self.backlog
            .connections
            .borrow_mut()
            .push_back((server.clone(), port));
        self.end.changed.wake_all();
        server
    }

    pub fn admit_remote(
        &self,
        addresses: [SocketAddr; 2],
        port: Rc<Publication>,
        link: impl FnOnce(Weak<dyn Receiver>) -> Rc<Link>,
    ) {
        let server = self.admit(addresses, Some(port));
        server
            .peer
            .replace(Peer::Remote(Remote::new(link(server.this.clone()))));
        server.forward_options();
    }

    fn admit_local(&self, client: &Rc<Self>) {
        if let Some([from, to]) = client
            .end
            .connection
            .get()
            .filter(|it| client.is(State::Connecting) && it[1].port() == self.end.port())
        {
            let server = self.admit([to, from], None);
            server.peer.replace(Peer::Local(client.this.clone()));
            client.peer.replace(Peer::Local(server.this.clone()));
            client.state.set(State::Connected);
            client.end.changed.wake_all();
        }
    }

    pub async fn next_connection(&self, caller: &dyn Caller, may_wait: bool) -> Result<Rc<Self>> {
        self.end
            .inet
            .publications(&self.end)
            .for_each(|port| port.link.claim());
        let patience = (may_wait, self.end.common.options.get().receive_timeout);
        let is_ready = || self.backlog.has_connection() || !self.is_listening();
        socket::wait(caller, &self.end.changed, patience, is_ready).await?;
        let (socket, port) = self
            .backlog
            .connections
            .borrow_mut()
            .pop_front()
            .ok_or(EINVAL)?;
        port.inspect(|port| port.link.tell(Op::Credit, 1));
        while self.backlog.has_room()
            && let Some(client) = { self.backlog.knocking.borrow_mut().pop_front() }
        {
            client.upgrade().inspect(|client| self.admit_local(client));
        }
        if let Peer::Remote(remote) = socket.peer() {
            remote.link.claim();
        }
        Ok(socket)
    }

    fn begin_connecting(&self, to: SocketAddr) -> Result {
        let (inet, this) = (self.end.inet, self.shared());
        let choose = |from| {
            inet.tcp_ports.choose(to.port(), from, |it| {
                rank_for(&it.end, to).filter(|_| it.is_listening())
            })
        };
        let host = inet.route(to, choose(to).is_some())?;
        self.end.source(to.ip())?;
        inet.check_room(Principal::current().class())?;
        inet.tcp_ports.provide(&this)?;
        let from = self.end.source(to.ip())?;
        self.end.connection.set(Some([from, to]));
        self.state.set(State::Connecting);
        self.owes_result.set(true);
        match (host, choose(from)) {
            (Some(host), _) => {
                let link = host.new_link(self.this.clone());
                link.send(Header::new(Op::Connect, link.id, 0).at(to));
                self.peer.replace(Peer::Remote(Remote::new(link)));
                self.forward_options();
            }
            (_, Some(listener)) if listener.backlog.has_room() => listener.admit_local(&this),
            (_, Some(listener)) => {
                let mut knocking = listener.backlog.knocking.borrow_mut();
                // Linux would try for two minutes, and then say the same.
                if knocking.len() >= LONGEST_BACKLOG {
                    knocking
                        .pop_front()
                        .and_then(|it| it.upgrade())
                        .filter(|it| it.is(State::Connecting))
                        .inspect(|it| it.break_off(ETIMEDOUT));
                }
                knocking.push_back(self.this.clone());
            }
            (_, None) => self.break_off(ECONNREFUSED),
        }
        Ok(())
    }

    /// Gives up its connection, so that it can make another.
    pub fn disconnect(&self) {
        self.stop_listening();
        self.hang_up(true);
        self.state.set(State::Idle);
        self.end.connection.take();
        for flag in [
            &self.owes_result,
            &self.has_all_input,
            &self.end.input_shut,
            &self.end.output_shut,
        ] {
            flag.set(false);
        }
    }

    pub async fn connect_to(&self, caller: &dyn Caller, address: &[u8], may_wait: bool) -> Result {
        if family_of(address)? == AF_UNSPEC {
            self.disconnect();
            return Ok(());
        }
        if !self.owes_result.get() {
            ensure(self.is(State::Idle), EISCONN)?;
            self.begin_connecting(self.end.parse_peer(address)?)?;
            ensure(may_wait, EINPROGRESS)?;
        }
        let patience = (may_wait, self.end.common.options.get().send_timeout);
        let waited = socket::wait(caller, &self.end.changed, patience, || {
            !self.is(State::Connecting)
        })
        .await;
        let unfinished = if may_wait { EINPROGRESS } else { EALREADY };
        waited.map_err(|error| if error == EAGAIN { unfinished } else { error })?;
        self.owes_result.set(false);
        if !self.is(State::Connected) {
            self.disconnect();
            return self.end.common.check().and(Err(ECONNABORTED));
        }
        Ok(())
    }
}
