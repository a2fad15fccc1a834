//! System V message queues.

use super::{IPC_NOWAIT, Ipc, Kind, LastUse, Object, RECORD_BYTES};
use crate::credentials::Credentials;
use crate::memory::{Charge, dispose};
use crate::prelude::*;
use crate::sched::{Sleep, WaitQueue};
use crate::vfs::Caller;

/// Linux's default `kernel.msgmax` and `kernel.msgmnb`.
pub const LONGEST_MESSAGE: usize = 8192;
pub const DEFAULT_CAPACITY: usize = 16_384;
/// However large its capacity, a queue holds no more than one step can search.
const MOST_MESSAGES: usize = 8192;
const MSG_NOERROR: u32 = 0o10000;
const MSG_EXCEPT: u32 = 0o20000;
const MSG_COPY: u32 = 0o40000;

struct Message {
    kind: i64,
    text: Vec<u8>,
    _charge: Charge,
}

pub struct Queue {
    /// In order of arrival.
    messages: RefCell<BTreeMap<u64, Message>>,
    serial: Serial,
    bytes: Cell<usize>,
    /// It bounds both the bytes and the messages.
    capacity: Cell<usize>,
    last_send: Cell<LastUse>,
    last_receive: Cell<LastUse>,
    senders: WaitQueue,
    receivers: WaitQueue,
    _charge: Charge,
}

/// The rest of `struct msqid64_ds`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Status {
    pub send_time: i64,
    pub receive_time: i64,
    pub change_time: i64,
    pub bytes: u64,
    pub messages: u64,
    capacity: u64,
    pub last_sender: u32,
    pub last_receiver: u32,
    unused: [u64; 2],
}

impl Kind for Queue {
    /// Linux's default `kernel.msgmni`.
    const MOST: usize = 32_000;
    type Status = Status;

    fn status(queue: &Object<Self>) -> Status {
        let (send, receive) = (queue.last_send.get(), queue.last_receive.get());
        Status {
            send_time: send.time,
            receive_time: receive.time,
            change_time: queue.change_time.get(),
            bytes: queue.bytes.get() as u64,
            messages: queue.messages.borrow().len() as u64,
            capacity: queue.capacity.get() as u64,
            last_sender: send.pid,
            last_receiver: receive.pid,
            unused: [0; 2],
        }
    }

    fn set(&self, who: &Credentials, new: &Status) -> Result {
        if new.capacity > DEFAULT_CAPACITY as u64 {
            who.require(linux::CAP_SYS_RESOURCE)?;
        }
        self.capacity.set(new.capacity as usize);
        self.wake_everyone();
        Ok(())
    }

    fn remove(queue: &Object<Self>) -> bool {
        queue.wake_everyone();
        dispose(queue.messages.take().into_values());
        true
    }
}

impl Queue {
    pub fn new(ipc: &Ipc) -> Result<Self> {
        let (messages, serial, bytes, last_send, last_receive, senders, receivers) =
            Default::default();
        Ok(Self {
            // The smallest tree has room for several messages.
            _charge: (ipc.heap).charge(size_of::<Object<Self>>() + 6 * RECORD_BYTES)?,
            capacity: Cell::new(DEFAULT_CAPACITY),
            messages,
            serial,
            bytes,
            last_send,
            last_receive,
            senders,
            receivers,
        })
    }

    fn wake_everyone(&self) {
        self.senders.wake_all();
        self.receivers.wake_all();
    }

    fn has_room(&self, len: usize) -> bool {
        let capacity = self.capacity.get();
        self.bytes.get() + len <= capacity
            && self.messages.borrow().len() < capacity.min(MOST_MESSAGES)
    }

    /// The serial number and the length of the message that `msgrcv` takes for the type `wanted`.
    fn find(&self, wanted: i64, flags: u32) -> Option<(u64, usize)> {
        let messages = self.messages.borrow();
        let mut all = messages.iter();
        let found = match wanted {
            0 => all.next(),
            1.. => all.find(|(_, it)| (it.kind == wanted) == (flags & MSG_EXCEPT == 0)),
            _ => (all.min_by_key(|(_, it)| it.kind)).filter(|(_, it)| -it.kind >= wanted),
        };
        found.map(|(&serial, message)| (serial, message.text.len()))
    }
}

impl Object<Queue> {
    /// Waits until `attempt` gives a value, for as long as the caller may use the queue as `wanted`
    /// says, which is `R_OK` or `W_OK`.
    async fn wait<T>(
        &self,
        caller: &dyn Caller,
        wanted: u32,
        flags: u32,
        attempt: impl Fn() -> Option<T>,
    ) -> Result<T> {
        let (queue, refusal) = match wanted {
            linux::R_OK => (&self.receivers, ENOMSG),
            _ => (&self.senders, EAGAIN),
        };
        let checked = || {
            self.check_present()?;
            self.check_access(&caller.credentials(), wanted)?;
            let value = attempt();
            ensure(value.is_some() || flags & IPC_NOWAIT == 0, refusal).and(Ok(value))
        };
        caller
            .wait(&[queue], None, || checked().transpose())
            .await?
    }

    pub async fn send(
        &self,
        ipc: &Ipc,
        caller: &dyn Caller,
        (kind, text): (i64, Vec<u8>),
        flags: u32,
    ) -> Result {
        ensure(kind > 0, EINVAL)?;
        let room = || self.has_room(text.len()).then_some(());
        self.wait(caller, linux::W_OK, flags, room).await?;
        let message = Message {
            _charge: ipc.heap.charge(text.len()).map_err(|_| ENOMEM)?,
            kind,
            text,
        };
        self.bytes.update(|bytes| bytes + message.text.len());
        (self.messages.borrow_mut()).insert(self.serial.next(), message);
        self.last_send.set(LastUse::by(caller.pid()));
        self.receivers.wake_all();
        Ok(())
    }

    /// Takes a message, and returns its type and up to `most` bytes of its text.
    pub async fn receive(
        &self,
        caller: &dyn Caller,
        wanted: i64,
        most: usize,
        flags: u32,
    ) -> Result<(i64, Vec<u8>)> {
        ensure(flags & MSG_COPY == 0, ENOSYS)?;
        let find = || self.find(wanted, flags);
        let (serial, len) = self.wait(caller, linux::R_OK, flags, find).await?;
        ensure(len <= most || flags & MSG_NOERROR != 0, E2BIG)?;
        let mut message = self.messages.borrow_mut().remove(&serial).ok_or(ENOMSG)?;
        self.bytes.update(|bytes| bytes - len);
        self.last_receive.set(LastUse::by(caller.pid()));
        self.senders.wake_all();
        message.text.truncate(most);
        Ok((message.kind, message.text))
    }
}
