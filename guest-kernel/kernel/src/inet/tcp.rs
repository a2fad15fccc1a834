//! A TCP socket. [`connect`](super::connect) makes its connections, and [`stream`](super::stream)
//! moves their bytes.

use linux_raw_sys::net::IPPROTO_TCP;
use redline_abi::net::{Header, OPTIONS, Op};
use redline_machine::virtio::Buffer;

use super::Inet;
use super::bytes::ByteQueue;
use super::connect::Backlog;
use super::endpoint::Endpoint;
use super::ports::Bound;
use super::stream::Remote;
use crate::drivers::len_of;
use crate::prelude::*;
use crate::sched::{Timer, WaitQueue};
use crate::socket::{Common, MessageHeader, Socket, SocketType};
use crate::vfs::{Access, Caller, Channel, Events, FileOps, Transfer};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    /// It has never had a connection, or has been told that it could not.
    #[default]
    Idle,
    Listening,
    Connecting,
    Connected,
    /// Its connection was reset, or could not be made.
    Broken,
}

#[derive(Clone, Default)]
pub enum Peer {
    #[default]
    None,
    Local(Weak<Tcp>),
    Remote(Rc<Remote>),
}

pub struct Tcp {
    pub end: Endpoint,
    pub this: Weak<Self>,
    pub state: Cell<State>,
    /// A `connect` has begun, and no later one has told how it ended.
    pub owes_result: Cell<bool>,
    pub peer: RefCell<Peer>,
    pub backlog: Backlog,
    pub queue: RefCell<ByteQueue>,
    /// No more bytes will join the queue.
    pub has_all_input: Cell<bool>,
    /// It has found no room to write, and is to be woken when there is some.
    pub wants_room: Cell<bool>,
    /// What was sent with `MSG_MORE` to a peer in the guest, and when it goes all the same.
    pub corked: RefCell<Option<(Vec<Buffer>, Timer)>>,
}

impl Tcp {
    pub fn new(inet: &'static Inet, family: u32, maker: Uid) -> Rc<Self> {
        let (state, owes_result, peer, backlog, has_all_input, wants_room, corked) =
            Default::default();
        let common = Common::new(family, SocketType::Stream, IPPROTO_TCP as u32);
        Rc::new_cyclic(|this| Self {
            end: Endpoint::new(inet, common, maker),
            this: this.clone(),
            queue: RefCell::new(ByteQueue::new(inet)),
            state,
            owes_result,
            peer,
            backlog,
            has_all_input,
            wants_room,
            corked,
        })
    }

    pub fn shared(&self) -> Rc<Self> {
        self.this.upgrade().expect("it is in use")
    }

    pub fn peer(&self) -> Peer {
        self.peer.borrow().clone()
    }

    pub fn is(&self, state: State) -> bool {
        self.state.get() == state
    }

    /// Gives the host's socket the options that it shares with this one.
    pub fn forward_options(&self) {
        if let Peer::Remote(remote) = self.peer() {
            for (port, (level, name)) in (0..).zip(OPTIONS) {
                if let Some(value) = self.end.common.numbers.get(level, name) {
                    remote.link.send(Header {
                        port,
                        ..Header::new(Op::SetOption, remote.link.id, value as u64)
                    });
                }
            }
        }
    }

    fn has_ended_both_ways(&self) -> bool {
        self.is(State::Broken) || self.has_all_input.get() && self.end.output_shut.get()
    }
}

impl Bound for Tcp {
    fn endpoint(&self) -> &Endpoint {
        &self.end
    }
}

impl Socket for Tcp {
    fn common(&self) -> &Common {
        &self.end.common
    }

    fn bind<'a>(self: Rc<Self>, caller: &'a dyn Caller, address: &'a [u8]) -> Boxed<'a> {
        ready(self.end.inet.tcp_ports.bind(&self, caller, address))
    }

    fn listen(&self, _: &dyn Caller, backlog: u32) -> Result {
        self.start_listening(backlog)
    }

    fn is_listening(&self) -> bool {
        self.is(State::Listening)
    }

    fn connect<'a>(
        self: Rc<Self>,
        caller: &'a dyn Caller,
        address: &'a [u8],
        may_wait: bool,
    ) -> Boxed<'a> {
        Box::pin(async move { self.connect_to(caller, address, may_wait).await })
    }

    fn accept<'a>(
        &'a self,
        caller: &'a dyn Caller,
        may_wait: bool,
    ) -> Boxed<'a, (Rc<dyn Socket>, Vec<u8>)> {
        Box::pin(async move {
            let socket = self.next_connection(caller, may_wait).await?;
            let peer = socket.end.encode(socket.end.peer().ok_or(ECONNABORTED)?);
            Ok((socket as _, peer))
        })
    }

    fn address(&self) -> Vec<u8> {
        self.end.address()
    }

    fn peer_address(&self) -> Result<Vec<u8>> {
        let peer = self
            .end
            .peer()
            .filter(|_| self.is(State::Connected) && !self.has_ended_both_ways());
        Ok(self.end.encode(peer.ok_or(ENOTCONN)?))
    }

    fn send<'a>(
        &'a self,
        transfer: &'a mut Transfer<'_>,
        _: MessageHeader,
        flags: u32,
    ) -> Boxed<'a> {
        Box::pin(self.write_stream(transfer, flags))
    }

    fn receive<'a>(
        &'a self,
        transfer: &'a mut Transfer<'_>,
        flags: u32,
    ) -> Boxed<'a, MessageHeader> {
        Box::pin(async move {
            self.read_stream(transfer, flags)
                .await
                .map(|()| MessageHeader::default())
        })
    }

    /// Bytes count as delivered once the peer's queue or the monitor has them.
    fn unsent(&self) -> Option<usize> {
        Some(
            self.corked
                .borrow()
                .as_ref()
                .map_or(0, |(held, _)| len_of(held)),
        )
    }

    fn shut_down(&self, input: bool, output: bool) -> Result {
        match self.state.get() {
            State::Listening if input => self.stop_listening(),
            State::Listening => {}
            State::Connecting => self.disconnect(),
            State::Connected if !self.has_ended_both_ways() => {
                self.end.input_shut.update(|shut| shut | input);
                if output {
                    self.end_output();
                }
            }
            _ => return Err(ENOTCONN),
        }
        self.end.changed.wake_all();
        Ok(())
    }

    fn set_option(&self, level: u32, name: u32, value: &[u8]) -> Option<Result> {
        let result = self.end.set_option(level, name, value);
        if OPTIONS.contains(&(level, name)) {
            self.forward_options();
        }
        result
    }

    fn option(&self, level: u32, name: u32) -> Option<Result<Vec<u8>>> {
        self.end.option(level, name)
    }

    fn close(&self) {
        self.stop_listening();
        self.hang_up(self.end.common.options.get().aborts());
        self.end.inet.tcp_ports.release(self);
    }
}

impl FileOps for Tcp {
    fn channel(&self, _: Access) -> Option<Channel> {
        let Peer::Local(peer) = self.peer() else {
            return None;
        };
        Some(self.common().channel_to(peer.upgrade()?.common()))
    }

    fn readable(&self) -> Option<usize> {
        Some(self.queue.borrow().len())
    }

    fn buffered(&self) -> usize {
        self.queue.borrow().size()
    }

    fn poll(&self) -> Events {
        let Endpoint {
            input_shut,
            output_shut,
            ..
        } = &self.end;
        let is_input_over = input_shut.get() || self.has_all_input.get();
        let mut events = match self.state.get() {
            State::Idle => Events::WRITABLE | Events::HANG_UP,
            State::Listening => Events::when(self.backlog.has_connection(), false),
            State::Connecting => Events::empty(),
            _ => Events::when(
                is_input_over || self.queue.borrow().len() > 0,
                output_shut.get() || self.is_writable(),
            ),
        };
        events.set(Events::PEER_DONE, is_input_over);
        events.set(Events::ERROR, self.end.common.error.get().is_some());
        if is_input_over && output_shut.get() {
            events |= Events::HANG_UP;
        }
        events
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.end.changed)
    }
}
