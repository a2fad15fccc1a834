//! Unix sockets. There is no network.

mod names;
mod passing;
mod traffic;

use linux_raw_sys::ioctl::FIONREAD;
pub use names::Address;
pub use passing::collect_cycles;
pub use traffic::{CAPACITY, Envelope, Options};

use self::traffic::Inbox;
use crate::fs::{Events, Kind, Metadata, Node, Transfer, Volume, new_inode};
use crate::memory::{self, UserPtr};
use crate::prelude::*;
use crate::process::{Pid, Thread};
use crate::sched::WaitQueue;

/// Linux's default `net.core.somaxconn`.
const LONGEST_BACKLOG: usize = 4096;
/// While so many connections wait in all, no socket's backlog grows past [`SHORT_BACKLOG`].
const MOST_WAITING: usize = 2 * LONGEST_BACKLOG;
const SHORT_BACKLOG: usize = 4;

/// The connections that have not been accepted.
static WAITING: Global<Cell<usize>> = Global::new(Cell::new(0));

/// The values are Linux's `SOCK_` constants.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Stream = 1,
    Datagram = 2,
    Packets = 5,
}

/// The other end, which may have been closed.
#[derive(Clone)]
pub struct Peer {
    socket: Weak<Socket>,
    pub address: Address,
    pub pid: Pid,
}

pub struct Socket {
    inode: u64,
    pub style: Style,
    /// Who made it, or made it listen.
    owner: Cell<Pid>,
    address: RefCell<Address>,
    peer: RefCell<Option<Peer>>,
    /// If it listens: how many connections may wait, and those that do.
    backlog: Cell<Option<usize>>,
    waiting: RefCell<VecDeque<Rc<Socket>>>,
    inbox: RefCell<Inbox>,
    /// No more will come in, or go out.
    input_shut: Cell<bool>,
    output_shut: Cell<bool>,
    /// The peer was closed with data unread, and no call has failed for that yet.
    pub reset: Cell<bool>,
    /// How many messages carry it. While any does, it may be that no process holds it.
    in_flight: Cell<usize>,
    pub options: Cell<Options>,
    changed: WaitQueue,
}

impl Socket {
    pub fn new(style: Style, owner: Pid) -> Rc<Self> {
        Rc::new(Self {
            inode: new_inode(),
            style,
            owner: Cell::new(owner),
            address: RefCell::default(),
            peer: RefCell::new(None),
            backlog: Cell::new(None),
            waiting: RefCell::default(),
            inbox: RefCell::default(),
            input_shut: Cell::new(false),
            output_shut: Cell::new(false),
            reset: Cell::new(false),
            in_flight: Cell::new(0),
            options: Cell::default(),
            changed: WaitQueue::new(),
        })
    }

    pub fn address(&self) -> Address {
        self.address.borrow().clone()
    }

    pub fn peer(&self) -> Result<Peer> {
        self.peer.borrow().clone().ok_or(ENOTCONN)
    }

    fn live_peer(&self) -> Option<Rc<Self>> {
        self.peer.borrow().as_ref()?.socket.upgrade()
    }

    pub fn is_listening(&self) -> bool {
        self.backlog.get().is_some()
    }

    fn point_at(&self, other: &Rc<Self>) {
        self.peer.replace(Some(Peer {
            socket: Rc::downgrade(other),
            address: other.address(),
            pid: other.owner.get(),
        }));
    }

    pub fn pair(self: &Rc<Self>, other: &Rc<Self>) {
        self.point_at(other);
        other.point_at(self);
    }

    pub fn listen(&self, backlog: u32, owner: Pid) -> Result {
        ensure(self.style != Style::Datagram, EOPNOTSUPP)?;
        ensure(
            !self.address().is_unnamed() && self.peer.borrow().is_none(),
            EINVAL,
        )?;
        self.backlog
            .set(Some(LONGEST_BACKLOG.min(backlog as usize)));
        self.owner.set(owner);
        self.changed.wake_all();
        Ok(())
    }

    /// Waits for at most `timeout`, after which it is `EAGAIN`.
    async fn wait(
        &self,
        thread: &Thread,
        timeout: Option<Nanos>,
        mut condition: impl FnMut() -> bool,
    ) -> Result {
        let deadline = timeout.map(|timeout| now() + timeout);
        thread
            .wait(&[&self.changed], deadline, || condition().then_some(()))
            .await
            .map_err(|error| match error {
                _ if error == ETIMEDOUT || timeout == Some(Nanos::ZERO) => EAGAIN,
                _ if timeout.is_some() => EINTR,
                _ => error,
            })
    }

    pub async fn connect(
        self: &Rc<Self>,
        thread: &Thread,
        address: &Address,
        may_wait: bool,
    ) -> Result {
        let target = names::find(thread, address, self.style).await?;
        if self.style == Style::Datagram {
            self.point_at(&target);
            return Ok(());
        }
        let has_room = || {
            let longest = match WAITING.get() < MOST_WAITING {
                true => LONGEST_BACKLOG,
                false => SHORT_BACKLOG,
            };
            let waiting = target.waiting.borrow().len();
            (target.backlog.get()).is_none_or(|most| waiting <= most.min(longest))
        };
        target
            .wait(thread, self.options.get().send_timeout(may_wait), has_room)
            .await?;
        ensure(
            target.is_listening() && !target.input_shut.get(),
            ECONNREFUSED,
        )?;
        ensure(!self.is_listening(), EINVAL)?;
        ensure(self.peer.borrow().is_none(), EISCONN)?;
        let waiting = target.waiting.borrow().len();
        ensure(memory::has_room_for_record(waiting), ENOMEM)?;
        let server = Self::new(self.style, target.owner.get());
        server.address.replace(target.address());
        self.owner.set(thread.process.pid);
        self.pair(&server);
        target.waiting.borrow_mut().push_back(server);
        WAITING.update(|count| count + 1);
        target.changed.wake_all();
        Ok(())
    }

    pub async fn accept(&self, thread: &Thread, may_wait: bool) -> Result<Rc<Self>> {
        ensure(self.style != Style::Datagram, EOPNOTSUPP)?;
        ensure(self.is_listening(), EINVAL)?;
        let is_ready = || !self.waiting.borrow().is_empty() || self.input_shut.get();
        self.wait(
            thread,
            self.options.get().receive_timeout(may_wait),
            is_ready,
        )
        .await?;
        self.changed.wake_all();
        let server = self.waiting.borrow_mut().pop_front().ok_or(EINVAL)?;
        WAITING.update(|count| count - 1);
        Ok(server)
    }

    pub fn shut_down(&self, input: bool, output: bool) {
        let shut = |socket: &Self, input, output| {
            socket.input_shut.update(|shut| shut | input);
            socket.output_shut.update(|shut| shut | output);
            socket.changed.wake_all();
        };
        shut(self, input, output);
        if let Some(peer) = self.live_peer().filter(|_| self.style != Style::Datagram) {
            shut(&peer, output, input);
        }
    }

    /// Visits its inbox, and those of the connections that wait for it.
    fn each_inbox(&self, mut visit: impl FnMut(&Inbox)) {
        visit(&self.inbox.borrow());
        (self.waiting.borrow().iter()).for_each(|server| visit(&server.inbox.borrow()));
    }

    /// Whether messages or connections wait for it.
    fn has_mail(&self) -> bool {
        !self.inbox.borrow().is_empty() || !self.waiting.borrow().is_empty()
    }

    /// Whether a message may be sent to it. When memory is scarce, only an empty socket that some
    /// process holds takes one.
    fn has_room(&self) -> bool {
        let inbox = self.inbox.borrow();
        match traffic::is_scarce() {
            true => inbox.is_empty() && self.in_flight.get() == 0,
            false => inbox.charge() < CAPACITY,
        }
    }

    /// Its last descriptor has been closed.
    fn close(&self) {
        if let Some(peer) = self.live_peer().filter(|_| self.style != Style::Datagram) {
            peer.reset.set(!self.inbox.borrow().is_empty());
        }
        self.backlog.take();
        self.shut_down(true, true);
        names::forget(self);
        self.empty();
    }

    /// Drops the messages and connections that wait for it.
    fn empty(&self) {
        let servers = self.waiting.take();
        WAITING.update(|count| count - servers.len());
        memory::dispose(servers.into_iter().map(|server| server.close()));
        traffic::discard(self.inbox.take());
    }
}

/// A socket as an open file. Other sockets, and tasks that wait on it, may outlast this.
pub struct SocketFile(pub Rc<Socket>);

impl Drop for SocketFile {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Node for SocketFile {
    fn metadata(&self) -> Metadata {
        Metadata::synthetic(Volume::Unnamed, self.0.inode, Kind::Socket, 0o777)
    }

    fn open<'a>(&'a self, _: &'a Thread, _: u32) -> Boxed<'a, Option<Rc<dyn Node>>> {
        ready(Err(ENXIO))
    }

    fn is_seekable(&self) -> bool {
        false
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            if transfer.remaining() == 0 {
                Ok(())
            } else {
                self.0.receive(transfer, 0).await.map(drop)
            }
        })
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.0.send(transfer, None, Vec::new(), 0))
    }

    fn buffered(&self) -> usize {
        let mut bytes = 0;
        self.0.each_inbox(|inbox| {
            let others = inbox
                .files()
                .filter(|file| passing::socket_of(file).is_none());
            bytes += inbox.charge() + others.map(|file| file.node.buffered()).sum::<usize>();
        });
        bytes
    }

    fn poll(&self) -> Events {
        let socket = &self.0;
        let writable =
            socket.output_shut.get() || socket.live_peer().is_none_or(|peer| peer.has_room());
        let mut events = Events::when(
            socket.has_mail() || socket.input_shut.get(),
            writable && !socket.is_listening(),
        );
        let idle = socket.style != Style::Datagram
            && !socket.is_listening()
            && socket.peer.borrow().is_none();
        events.set(Events::PEER_DONE, socket.input_shut.get());
        events.set(
            Events::HANG_UP,
            idle || socket.input_shut.get() && socket.output_shut.get(),
        );
        events.set(Events::ERROR, socket.reset.get());
        events
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.0.changed)
    }

    fn ioctl<'a>(&'a self, thread: &'a Thread, request: u32, argument: u64) -> Boxed<'a, usize> {
        let len = self.0.inbox.borrow().readable(self.0.style);
        match request {
            FIONREAD => done(UserPtr::new(argument).write(thread, len as u32)),
            _ => ready(Err(ENOTTY)),
        }
    }
}
