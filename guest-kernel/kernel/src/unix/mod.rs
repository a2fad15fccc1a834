//! Unix sockets.

mod names;
mod passing;
mod queue;

use linux_raw_sys::net::{AF_UNIX, AF_UNSPEC, SO_SNDBUF, SOL_SOCKET};

use self::names::Address;
use self::queue::ReceiveQueue;
use crate::memory;
use crate::prelude::*;
use crate::sched::WaitQueue;
use crate::socket::{
    self, CAPACITY, Common, Family, LONGEST_BACKLOG, MessageHeader, Socket, SocketType, Ucred,
};
use crate::vfs::{Access, Caller, Channel, Events, FileOps, Path, Transfer};

/// While so many connections wait in all, no socket's backlog grows past [`SHORT_BACKLOG`].
const MOST_WAITING: usize = 2 * LONGEST_BACKLOG;
const SHORT_BACKLOG: usize = 4;

/// What all Unix sockets share.
#[derive(Default)]
pub struct Unix {
    /// Each type of socket has abstract names of its own.
    names: RefCell<BTreeMap<(SocketType, Address), Weak<UnixSocket>>>,
    /// The connections that have not been accepted.
    waiting: Cell<usize>,
    /// The bytes that wait for all sockets.
    queued: Rc<Cell<usize>>,
    in_flight: passing::Registry,
}

/// The other end, which may have been closed.
#[derive(Clone)]
struct Peer {
    socket: Weak<UnixSocket>,
    address: Address,
    owner: Ucred,
}

struct UnixSocket {
    common: Common,
    this: Weak<Self>,
    family: Rc<Unix>,
    /// Who made it, or made it listen or connect.
    owner: Cell<Ucred>,
    address: RefCell<Address>,
    /// The file that it is bound to.
    file: RefCell<Option<Path>>,
    peer: RefCell<Option<Peer>>,
    /// If it listens: how many connections may wait, and those that do.
    backlog: Cell<Option<usize>>,
    waiting: RefCell<VecDeque<Rc<UnixSocket>>>,
    queue: RefCell<ReceiveQueue>,
    /// The datagram sockets that are connected to it and have found it full.
    starved: RefCell<BTreeMap<*const Self, Weak<Self>>>,
    is_closed: Cell<bool>,
    /// No more will come in, or go out.
    input_shut: Cell<bool>,
    output_shut: Cell<bool>,
    /// How many messages carry it. While any does, it may be that no process holds it.
    in_flight: Cell<usize>,
    changed: WaitQueue,
}

fn owner(caller: &dyn Caller) -> Ucred {
    let who = caller.credentials();
    Ucred {
        pid: caller.pid().0,
        uid: who.uid.effective.0,
        gid: who.gid.effective.0,
    }
}

impl Unix {
    fn make(
        self: &Rc<Self>,
        socket_type: SocketType,
        protocol: u32,
        owner: Ucred,
    ) -> Result<Rc<UnixSocket>> {
        ensure(protocol == 0 || protocol == AF_UNIX, EPROTONOSUPPORT)?;
        let socket_type = if socket_type == SocketType::Raw {
            SocketType::Datagram
        } else {
            socket_type
        };
        let (address, file, peer, backlog, waiting, input_shut, output_shut, in_flight, changed) =
            Default::default();
        Ok(Rc::new_cyclic(|this| UnixSocket {
            this: this.clone(),
            common: Common::new(AF_UNIX, socket_type, 0),
            family: self.clone(),
            owner: Cell::new(owner),
            queue: RefCell::new(ReceiveQueue::new(self)),
            starved: RefCell::default(),
            is_closed: Cell::new(false),
            address,
            file,
            peer,
            backlog,
            waiting,
            input_shut,
            output_shut,
            in_flight,
            changed,
        }))
    }
}

impl Family for Unix {
    fn socket(
        self: Rc<Self>,
        caller: &dyn Caller,
        kind: SocketType,
        protocol: u32,
    ) -> Result<Rc<dyn Socket>> {
        Ok(self.make(kind, protocol, owner(caller))?)
    }

    fn pair(
        self: Rc<Self>,
        caller: &dyn Caller,
        kind: SocketType,
        protocol: u32,
    ) -> Result<[Rc<dyn Socket>; 2]> {
        let make = || self.make(kind, protocol, owner(caller));
        let (first, second) = (make()?, make()?);
        first.pair(&second);
        Ok([first, second])
    }

    fn collect_garbage(&self) {
        self.in_flight.collect_cycles();
    }
}

impl UnixSocket {
    fn kind(&self) -> SocketType {
        self.common.socket_type
    }

    fn peer(&self) -> Result<Peer> {
        self.peer.borrow().clone().ok_or(ENOTCONN)
    }

    fn live_peer(&self) -> Option<Rc<Self>> {
        self.peer.borrow().as_ref()?.socket.upgrade()
    }

    /// The other end of its connection. A datagram socket has none, only a default target.
    fn partner(&self) -> Option<Rc<Self>> {
        self.live_peer()
            .filter(|_| self.kind() != SocketType::Datagram)
    }

    fn leave_peer(&self) {
        if let Some(peer) = self.peer.take().and_then(|it| it.socket.upgrade()) {
            peer.starved.borrow_mut().remove(&self.this.as_ptr());
        }
    }

    /// A datagram socket that is connected hears only its peer.
    fn check_sender(&self, sender: &Self) -> Result {
        let is_sender = |peer: &Peer| peer.socket.ptr_eq(&sender.this);
        ensure(self.peer.borrow().as_ref().is_none_or(is_sender), EPERM)
    }

    fn point_at(&self, other: &Rc<Self>) {
        self.leave_peer();
        let (address, owner) = (other.address.borrow().clone(), other.owner.get());
        self.peer.replace(Some(Peer {
            socket: Rc::downgrade(other),
            address,
            owner,
        }));
    }

    fn pair(self: &Rc<Self>, other: &Rc<Self>) {
        self.point_at(other);
        other.point_at(self);
    }

    async fn connect_to(
        self: &Rc<Self>,
        caller: &dyn Caller,
        target: Rc<Self>,
        may_wait: bool,
    ) -> Result {
        if self.kind() == SocketType::Datagram {
            target.check_sender(self)?;
            self.point_at(&target);
            return Ok(());
        }
        let has_room = || {
            let longest = match self.family.waiting.get() < MOST_WAITING {
                true => LONGEST_BACKLOG,
                false => SHORT_BACKLOG,
            };
            let waiting = target.waiting.borrow().len();
            (target.backlog.get()).is_none_or(|most| waiting <= most.min(longest))
        };
        let patience = (may_wait, self.common.options.get().send_timeout);
        socket::wait(caller, &target.changed, patience, has_room).await?;
        ensure(
            target.is_listening() && !target.input_shut.get(),
            ECONNREFUSED,
        )?;
        ensure(!self.is_listening(), EINVAL)?;
        ensure(self.peer.borrow().is_none(), EISCONN)?;
        let waiting = target.waiting.borrow().len();
        ensure(memory::has_room_for_record(waiting), ENOMEM)?;
        let server = self.family.make(self.kind(), 0, target.owner.get())?;
        server.common.accept_from(&target.common);
        server.common.options.set(socket::Options {
            pass_credentials: target.common.options.get().pass_credentials,
            ..Default::default()
        });
        server.address.replace(target.address.borrow().clone());
        self.owner.set(owner(caller));
        self.pair(&server);
        target.waiting.borrow_mut().push_back(server);
        self.family.waiting.update(|count| count + 1);
        target.changed.wake_all();
        Ok(())
    }

    /// Visits its queue, and those of the connections that wait for it.
    fn each_queue(&self, mut visit: impl FnMut(&ReceiveQueue)) {
        visit(&self.queue.borrow());
        (self.waiting.borrow().iter()).for_each(|server| visit(&server.queue.borrow()));
    }

    /// Whether messages or connections wait for it.
    fn has_input(&self) -> bool {
        !self.queue.borrow().is_empty() || !self.waiting.borrow().is_empty()
    }

    fn send_buffer(&self) -> usize {
        (self.common.numbers.get(SOL_SOCKET, SO_SNDBUF)).map_or(CAPACITY, |it| it as usize)
    }

    /// Whether `sender` may send it a message, and if not it is told when that changes. When memory
    /// is scarce, only an empty socket that some process holds takes one.
    fn has_room_for(&self, sender: &Self) -> bool {
        let queue = self.queue.borrow();
        let has_room = match self.family.is_scarce() {
            true => queue.is_empty() && self.in_flight.get() == 0,
            false => queue.charge() < CAPACITY.max(sender.send_buffer()),
        };
        let is_target = || {
            sender
                .live_peer()
                .is_some_and(|it| core::ptr::eq(&*it, self))
        };
        if !has_room && self.kind() == SocketType::Datagram && is_target() {
            self.starved
                .borrow_mut()
                .insert(sender.this.as_ptr(), sender.this.clone());
        }
        has_room
    }

    fn wake_starved(&self) {
        if !self.starved.borrow().is_empty() {
            let senders = self
                .starved
                .take()
                .into_values()
                .filter_map(|it| it.upgrade());
            memory::dispose(senders.map(|sender| sender.changed.wake_all()));
        }
    }

    /// Closes it. If it `resets`, its partner gets an error.
    fn hang_up(&self, resets: bool) {
        let error = resets.then_some(ECONNRESET);
        self.partner().inspect(|peer| peer.common.error.set(error));
        self.backlog.take();
        self.is_closed.set(true);
        _ = self.shut_down(true, true);
        if self.kind() == SocketType::Datagram {
            self.leave_peer();
        }
        self.give_up_name();
        self.empty();
    }

    /// Drops the messages and connections that wait for it.
    fn empty(&self) {
        let servers = self.waiting.take();
        self.family.waiting.update(|count| count - servers.len());
        memory::dispose(servers.into_iter().map(|server| server.hang_up(true)));
        self.queue
            .replace(ReceiveQueue::new(&self.family))
            .discard();
        self.wake_starved();
    }
}

impl Socket for UnixSocket {
    fn common(&self) -> &Common {
        &self.common
    }

    fn bind<'a>(self: Rc<Self>, caller: &'a dyn Caller, address: &'a [u8]) -> Boxed<'a> {
        Box::pin(async move { self.take_name(caller, Address::parse(address)?).await })
    }

    fn listen(&self, caller: &dyn Caller, backlog: u32) -> Result {
        ensure(self.kind() != SocketType::Datagram, EOPNOTSUPP)?;
        ensure(
            !self.address.borrow().is_unnamed() && self.peer.borrow().is_none(),
            EINVAL,
        )?;
        self.backlog
            .set(Some(LONGEST_BACKLOG.min(backlog as usize)));
        self.owner.set(owner(caller));
        self.changed.wake_all();
        Ok(())
    }

    fn is_listening(&self) -> bool {
        self.backlog.get().is_some()
    }

    fn connect<'a>(
        self: Rc<Self>,
        caller: &'a dyn Caller,
        address: &'a [u8],
        may_wait: bool,
    ) -> Boxed<'a> {
        Box::pin(async move {
            if self.kind() == SocketType::Datagram
                && address.starts_with((AF_UNSPEC as u16).as_bytes())
            {
                self.leave_peer();
                return Ok(());
            }
            self.name_if_passing_credentials(caller).await?;
            let target = self.find(caller, address).await?;
            self.connect_to(caller, target, may_wait).await
        })
    }

    fn accept<'a>(
        &'a self,
        caller: &'a dyn Caller,
        may_wait: bool,
    ) -> Boxed<'a, (Rc<dyn Socket>, Vec<u8>)> {
        Box::pin(async move {
            ensure(self.kind() != SocketType::Datagram, EOPNOTSUPP)?;
            ensure(self.is_listening(), EINVAL)?;
            let is_ready = || !self.waiting.borrow().is_empty() || self.input_shut.get();
            let patience = (may_wait, self.common.options.get().receive_timeout);
            socket::wait(caller, &self.changed, patience, is_ready).await?;
            self.changed.wake_all();
            let server = self.waiting.borrow_mut().pop_front().ok_or(EINVAL)?;
            self.family.waiting.update(|count| count - 1);
            let peer = server.peer_address()?;
            Ok((server as _, peer))
        })
    }

    fn address(&self) -> Vec<u8> {
        self.address.borrow().to_bytes()
    }

    fn peer_address(&self) -> Result<Vec<u8>> {
        let known = self.peer()?.address;
        Ok(self
            .live_peer()
            .map_or(known.to_bytes(), |peer| peer.address()))
    }

    fn peer_credentials(&self) -> Option<Ucred> {
        Some(self.peer().ok()?.owner)
    }

    fn send<'a>(
        &'a self,
        transfer: &'a mut Transfer<'_>,
        header: MessageHeader,
        flags: u32,
    ) -> Boxed<'a> {
        Box::pin(self.enqueue(transfer, header, flags))
    }

    fn receive<'a>(
        &'a self,
        transfer: &'a mut Transfer<'_>,
        flags: u32,
    ) -> Boxed<'a, MessageHeader> {
        Box::pin(self.dequeue(transfer, flags))
    }

    /// The memory that waits for its peer, of which some may be from other senders.
    fn unsent(&self) -> Option<usize> {
        Some(
            self.live_peer()
                .map_or(0, |peer| peer.queue.borrow().charge()),
        )
    }

    fn shut_down(&self, input: bool, output: bool) -> Result {
        let shut = |socket: &Self, input, output| {
            socket.input_shut.update(|shut| shut | input);
            socket.output_shut.update(|shut| shut | output);
            socket.changed.wake_all();
        };
        shut(self, input, output);
        self.partner().inspect(|peer| shut(peer, output, input));
        Ok(())
    }

    fn close(&self) {
        let has_unread = !self.queue.borrow().is_empty();
        self.hang_up(has_unread);
    }
}

impl FileOps for UnixSocket {
    fn channel(&self, _: Access) -> Option<Channel> {
        Some(self.common.channel_to(&self.live_peer()?.common))
    }

    fn readable(&self) -> Option<usize> {
        Some(self.queue.borrow().readable(self.kind()))
    }

    fn buffered(&self) -> usize {
        let mut bytes = 0;
        self.each_queue(|queue| {
            let others = queue
                .files()
                .filter(|file| passing::socket_of(file).is_none());
            bytes += queue.charge() + others.map(|file| file.ops.buffered()).sum::<usize>();
        });
        bytes
    }

    fn poll(&self) -> Events {
        let (input_shut, output_shut) = (self.input_shut.get(), self.output_shut.get());
        let writable = output_shut || self.live_peer().is_none_or(|peer| peer.has_room_for(self));
        let mut events = Events::when(
            self.has_input() || input_shut,
            writable && !self.is_listening(),
        );
        let idle = self.kind() != SocketType::Datagram
            && !self.is_listening()
            && self.peer.borrow().is_none();
        events.set(Events::PEER_DONE, input_shut);
        events.set(Events::HANG_UP, idle || input_shut && output_shut);
        events.set(Events::ERROR, self.common.error.get().is_some());
        events
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.changed)
    }
}
