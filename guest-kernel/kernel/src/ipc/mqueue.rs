//! POSIX message queues.

use core::cmp::Reverse;

use super::{Ipc, RECORD_BYTES};
use crate::memory::{Charge, dispose};
use crate::prelude::*;
use crate::sched::{Sleep, WaitQueue};
use crate::signal::Signal;
use crate::vfs::{Access, Attributes, Caller, Events, Fd, File, FileOps, FileType, Path};

/// Linux's default `fs.mqueue.queues_max`.
const MOST_QUEUES: usize = 256;
pub const PRIORITIES: u32 = 32_768;

/// How many messages a queue holds, and how long each may be.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub messages: usize,
    pub message_size: usize,
}

impl Capacity {
    /// As on Linux, this is also the most without `CAP_SYS_RESOURCE`.
    pub const DEFAULT: Self = Self {
        messages: 10,
        message_size: 8192,
    };
    const MOST: Self = Self {
        messages: 65_536,
        message_size: 1 << 20,
    };

    fn is_within(self, most: Self) -> bool {
        (1..=most.messages).contains(&self.messages)
            && (1..=most.message_size).contains(&self.message_size)
    }
}

/// A process's wish to hear of the next message that comes to an empty queue.
pub struct Notification {
    pub pid: Pid,
    /// The wish lapses when this descriptor no longer stands for this file.
    pub through: (Fd, Weak<File>),
    pub signal: Option<Signal>,
    pub value: u64,
}

/// Orders messages by priority, and then by arrival.
type Rank = (Reverse<u32>, u64);

pub struct Queue {
    /// Holds its owner and its mode.
    path: Path,
    pub capacity: Capacity,
    messages: RefCell<BTreeMap<Rank, Vec<u8>>>,
    serial: Serial,
    /// How many threads wait for a message.
    receivers: Cell<usize>,
    pub notification: RefCell<Option<Notification>>,
    changed: WaitQueue,
    /// Covers it when it is full, so a send never lacks room for another queue's sake.
    _charge: Charge,
}

/// The queues that have not been unlinked.
#[derive(Default)]
pub struct Names(RefCell<BTreeMap<Vec<u8>, Rc<Queue>>>);

fn check_name(name: &[u8]) -> Result {
    ensure(!name.is_empty(), ENOENT)?;
    ensure(
        !name.contains(&b'/') && !matches!(name, b"." | b".."),
        EACCES,
    )?;
    ensure(name.len() <= linux::NAME_MAX as usize, ENAMETOOLONG)
}

/// `mq_open`. The `mode` and the `capacity` are for a new queue.
pub async fn open(
    ipc: &Ipc,
    caller: &dyn Caller,
    name: Vec<u8>,
    flags: u32,
    mode: u32,
    capacity: Capacity,
) -> Result<Rc<File>> {
    check_name(&name)?;
    let path = Path::anonymous(caller, FileType::Regular, "mqueue:[{}]");
    let attributes = Attributes {
        permissions: Some(mode & 0o777 & !caller.fs().umask.get()),
        ..Attributes::default()
    };
    path.inode().set_attributes(attributes).await?;

    let (who, mut names) = (caller.credentials(), ipc.posix_queues.0.borrow_mut());
    let access = Access::from_open_flags(flags & linux::O_ACCMODE);
    let queue = if let Some(queue) = names.get(&name) {
        ensure(!flags & (linux::O_CREAT | linux::O_EXCL) != 0, EEXIST)?;
        ensure(!access.is_empty(), EINVAL)?;
        let wanted = flag_if(access.contains(Access::READ), linux::R_OK)
            | flag_if(access.contains(Access::WRITE), linux::W_OK);
        queue.path.metadata().check_access(&who, wanted)?;
        queue.clone()
    } else {
        ensure(flags & linux::O_CREAT != 0, ENOENT)?;
        let is_privileged = who.has(linux::CAP_SYS_RESOURCE);
        ensure(names.len() < MOST_QUEUES || is_privileged, ENOSPC)?;
        let most = match is_privileged {
            true => Capacity::MOST,
            false => Capacity::DEFAULT,
        };
        ensure(capacity.is_within(most) && !access.is_empty(), EINVAL)?;
        let queue = Queue::new(ipc, path, capacity)?;
        names.insert(name, queue.clone());
        queue
    };
    let flags = flags & linux::O_NONBLOCK;
    Ok(File::new(queue.path.clone(), queue, access, flags))
}

impl Names {
    /// As in a sticky folder, only its owner may.
    pub fn unlink(&self, caller: &dyn Caller, name: &[u8]) -> Result {
        check_name(name)?;
        let queue = self.0.borrow().get(name).cloned().ok_or(ENOENT)?;
        let metadata = queue.path.metadata();
        (metadata.check_owner(&caller.credentials())).map_err(|_| EACCES)?;
        self.0.borrow_mut().remove(name);
        Ok(())
    }
}

impl Queue {
    fn new(ipc: &Ipc, path: Path, capacity: Capacity) -> Result<Rc<Self>> {
        /// About what its name, its inode and the smallest tree take.
        const EMPTY: usize = 2048;
        let bytes = EMPTY + capacity.messages * (capacity.message_size + RECORD_BYTES);
        let (messages, serial, receivers, notification, changed) = Default::default();
        Ok(Rc::new(Self {
            _charge: ipc.heap.charge(bytes)?,
            path,
            capacity,
            messages,
            serial,
            receivers,
            notification,
            changed,
        }))
    }

    pub fn count(&self) -> usize {
        self.messages.borrow().len()
    }

    async fn wait<T>(
        &self,
        caller: &dyn Caller,
        Timeout { blocks, deadline }: Timeout,
        mut attempt: impl FnMut() -> Option<T>,
    ) -> Result<T> {
        match blocks {
            true => caller.wait(&[&self.changed], deadline, attempt).await,
            false => attempt().ok_or(EAGAIN),
        }
    }

    /// Returns the notification that the message calls for, if any.
    pub async fn send(
        &self,
        caller: &dyn Caller,
        (priority, text): (u32, Vec<u8>),
        timeout: Timeout,
    ) -> Result<Option<Notification>> {
        let room = || (self.count() < self.capacity.messages).then_some(());
        self.wait(caller, timeout, room).await?;
        // A message that a waiting receiver is about to take is as good as gone.
        let is_news = self.count() == self.receivers.get();
        (self.messages.borrow_mut()).insert((Reverse(priority), self.serial.next()), text);
        self.changed.wake_all();
        Ok(self.notification.borrow_mut().take_if(|_| is_news))
    }

    /// Takes the oldest message of the highest priority.
    pub async fn receive(&self, caller: &dyn Caller, timeout: Timeout) -> Result<(u32, Vec<u8>)> {
        let take = || self.messages.borrow_mut().pop_first();
        self.receivers.update(|count| count + 1);
        let taken = self.wait(caller, timeout, take).await;
        self.receivers.update(|count| count - 1);
        let ((Reverse(priority), _), text) = taken?;
        self.changed.wake_all();
        Ok((priority, text))
    }
}

/// Whether a call waits, and until when.
#[derive(Clone, Copy)]
pub struct Timeout {
    pub blocks: bool,
    pub deadline: Option<Instant>,
}

impl Drop for Queue {
    fn drop(&mut self) {
        dispose(self.messages.take().into_values());
    }
}

impl FileOps for Queue {
    fn poll(&self) -> Events {
        Events::when(self.count() > 0, self.count() < self.capacity.messages)
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.changed)
    }
}
