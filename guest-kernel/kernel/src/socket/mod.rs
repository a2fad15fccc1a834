//! What sockets of all families have in common. A family implements [`Family`] and [`Socket`].

pub mod interfaces;
pub mod options;

use linux_raw_sys::net::MSG_DONTWAIT;

use self::options::Numbers;
use crate::prelude::*;
use crate::sched::{Party, Sleep, WaitQueue};
use crate::vfs::{Access, Caller, Channel, Events, File, FileOps, FileType, Path, Transfer};

/// The values are Linux's `SOCK_` constants.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SocketType {
    Stream = 1,
    Datagram = 2,
    Raw = 3,
    Packets = 5,
}

/// Linux's default `net.core.somaxconn`.
pub const LONGEST_BACKLOG: usize = 4096;
/// The bytes that may wait for a socket, as with Linux's default `net.core.wmem_default`.
pub const CAPACITY: usize = 212_992;

/// `struct ucred`.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Ucred {
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

/// What `setsockopt` sets for any socket.
#[derive(Clone, Copy, Default)]
pub struct Options {
    pub send_timeout: Option<Nanos>,
    pub receive_timeout: Option<Nanos>,
    pub pass_credentials: bool,
    /// `struct linger`.
    pub linger: [i32; 2],
}

impl Options {
    /// Whether closing resets the connection.
    pub fn aborts(self) -> bool {
        self.linger == [1, 0]
    }
}

/// All of a message but its bytes.
#[derive(Clone, Default)]
pub struct MessageHeader {
    /// The `struct sockaddr` of the other side, or nothing.
    pub address: Vec<u8>,
    pub sender: Option<Ucred>,
    pub files: Vec<Rc<File>>,
    /// Its other control messages: the level, the type and the words of each.
    pub notes: Vec<(u32, u32, Vec<u32>)>,
    /// How long it was, of which the receiver may have got less.
    pub len: usize,
}

/// The state that every socket has.
pub struct Common {
    pub family: u32,
    pub socket_type: SocketType,
    pub protocol: u32,
    pub options: Cell<Options>,
    pub numbers: Numbers,
    /// What went wrong, if no call has failed for that yet.
    pub error: Cell<Option<Error>>,
    pub party: Rc<Party>,
    is_accepted: Cell<bool>,
}

impl Common {
    pub fn new(family: u32, socket_type: SocketType, protocol: u32) -> Self {
        let (options, numbers, error, party, is_accepted) = Default::default();
        Self {
            family,
            socket_type,
            protocol,
            options,
            numbers,
            error,
            party,
            is_accepted,
        }
    }

    /// Makes it a connection that waits for `listener`.
    pub fn accept_from(&self, listener: &Self) {
        self.is_accepted.set(true);
        self.party.follow(&listener.party);
    }

    pub fn channel_to(&self, peer: &Self) -> Channel {
        Channel {
            near: self.party.clone(),
            far: peer.party.clone(),
            is_server: self.is_accepted.get(),
        }
    }

    /// Fails with its error, once.
    pub fn check(&self) -> Result {
        self.error.take().map_or(Ok(()), Err)
    }
}

pub trait Family {
    fn socket(
        self: Rc<Self>,
        caller: &dyn Caller,
        kind: SocketType,
        protocol: u32,
    ) -> Result<Rc<dyn Socket>>;

    fn pair(
        self: Rc<Self>,
        _caller: &dyn Caller,
        _kind: SocketType,
        _protocol: u32,
    ) -> Result<[Rc<dyn Socket>; 2]> {
        Err(EOPNOTSUPP)
    }

    /// A process has closed its files, which may have left sockets that only hold each other.
    fn collect_garbage(&self) {}
}

/// Addresses are in the form of a `struct sockaddr`, and `flags` are `MSG_` constants. Of
/// [`FileOps`] it implements all but reading and writing.
pub trait Socket: FileOps {
    fn common(&self) -> &Common;

    fn bind<'a>(self: Rc<Self>, caller: &'a dyn Caller, address: &'a [u8]) -> Boxed<'a>;

    fn listen(&self, _caller: &dyn Caller, _backlog: u32) -> Result {
        Err(EOPNOTSUPP)
    }

    fn is_listening(&self) -> bool {
        false
    }

    fn connect<'a>(
        self: Rc<Self>,
        caller: &'a dyn Caller,
        address: &'a [u8],
        may_wait: bool,
    ) -> Boxed<'a>;

    /// The next connection, and its peer's address.
    fn accept<'a>(
        &'a self,
        _caller: &'a dyn Caller,
        _may_wait: bool,
    ) -> Boxed<'a, (Rc<dyn Socket>, Vec<u8>)> {
        ready(Err(EOPNOTSUPP))
    }

    fn address(&self) -> Vec<u8>;

    fn peer_address(&self) -> Result<Vec<u8>>;

    fn peer_credentials(&self) -> Option<Ucred> {
        None
    }

    fn send<'a>(
        &'a self,
        transfer: &'a mut Transfer<'_>,
        header: MessageHeader,
        flags: u32,
    ) -> Boxed<'a>;

    fn receive<'a>(
        &'a self,
        transfer: &'a mut Transfer<'_>,
        flags: u32,
    ) -> Boxed<'a, MessageHeader>;

    /// Takes the error that waits for a `MSG_ERRQUEUE`.
    fn queued_error(&self) -> Option<MessageHeader> {
        None
    }

    /// What `SIOCOUTQ` tells: how much of what it has sent is still on its way.
    fn unsent(&self) -> Option<usize> {
        None
    }

    fn shut_down(&self, input: bool, output: bool) -> Result;

    /// Sets an option, unless it is one that is the same for all families.
    fn set_option(&self, _level: u32, _name: u32, _value: &[u8]) -> Option<Result> {
        None
    }

    /// The value of such an option.
    fn option(&self, _level: u32, _name: u32) -> Option<Result<Vec<u8>>> {
        None
    }

    /// Its last descriptor has been closed.
    fn close(&self);
}

/// Whether a transfer with these `MSG_` flags may wait.
pub fn may_wait(transfer: &Transfer, flags: u32) -> bool {
    !transfer.has(linux::O_NONBLOCK) && flags & MSG_DONTWAIT == 0
}

/// Waits if it may, for at most `timeout`. After that it is `EAGAIN`.
pub async fn wait(
    caller: &dyn Caller,
    queue: &WaitQueue,
    (may_wait, timeout): (bool, Option<Nanos>),
    condition: impl Fn() -> bool,
) -> Result {
    if !may_wait {
        return ensure(condition(), EAGAIN);
    }
    let deadline = timeout.map(|timeout| now() + timeout);
    let result = caller
        .wait(&[queue], deadline, || condition().then_some(()))
        .await;
    result.map_err(|error| match error {
        _ if error == ETIMEDOUT => EAGAIN,
        _ if timeout.is_some() => EINTR,
        _ => error,
    })
}

/// A socket as an open file. Other sockets, and tasks that wait on it, may outlast this.
pub struct SocketFile(pub Rc<dyn Socket>);

impl SocketFile {
    pub fn open(caller: &dyn Caller, socket: Rc<dyn Socket>, flags: u32) -> Rc<File> {
        let path = Path::anonymous(caller, FileType::Socket, "socket:[{}]");
        File::new(path, Rc::new(Self(socket)), Access::all(), flags)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl FileOps for SocketFile {
    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        match transfer.remaining() {
            0 => ready(Ok(())),
            _ => Box::pin(async { self.0.receive(transfer, 0).await.map(drop) }),
        }
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        self.0.send(transfer, MessageHeader::default(), 0)
    }

    fn channel(&self, direction: Access) -> Option<Channel> {
        self.0.channel(direction)
    }

    fn readable(&self) -> Option<usize> {
        self.0.readable()
    }

    fn buffered(&self) -> usize {
        self.0.buffered()
    }

    fn poll(&self) -> Events {
        self.0.poll()
    }

    fn changed(&self) -> Option<&WaitQueue> {
        self.0.changed()
    }
}
