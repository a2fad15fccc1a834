//! System V's semaphores and message queues, and the commands that its three control calls share.

use super::never_restarted;
use super::prelude::*;
use super::time::{Timespec, UserTime};
use crate::ipc::{IpcPerm, Kind, Object, Registry, msg, sem};
use crate::memory::{make_room, make_room_for_buffer};

const IPC_RMID: u32 = 0;
const IPC_SET: u32 = 1;
const IPC_STAT: u32 = 2;
pub(super) const IPC_INFO: u32 = 3;

/// What a control call is asked to do with one object, whatever its kind.
pub(super) enum Command {
    Remove,
    Set,
    Stat,
    /// `SHM_STAT` and its like, which take an index and return an id.
    StatAt,
    /// The same, whatever the object's permissions.
    StatAny,
}

impl Command {
    /// Each kind has numbers of its own for the last two.
    pub fn new(number: u32, stat_at: u32, stat_any: u32) -> Result<Self> {
        Ok(match number {
            IPC_RMID => Self::Remove,
            IPC_SET => Self::Set,
            IPC_STAT => Self::Stat,
            _ if number == stat_at => Self::StatAt,
            _ if number == stat_any => Self::StatAny,
            _ => return Err(EINVAL),
        })
    }

    pub async fn run<T: Kind>(
        self,
        thread: &Thread,
        registry: &Registry<T>,
        id: i32,
        address: u64,
    ) -> Result<i32> {
        let (who, perm) = (thread.credentials(), UserPtr::<IpcPerm>::new(address));
        let status = UserPtr::<T::Status>::new(perm.at(1).address);
        let (object, result) = match self {
            Self::Remove => return registry.remove(&who, id).and(Ok(0)),
            Self::Set => {
                let (perm, status) = (perm.read(thread).await?, status.read(thread).await?);
                return registry.get(id)?.change(&who, perm, &status).and(Ok(0));
            }
            Self::Stat => (registry.get(id)?, 0),
            Self::StatAt | Self::StatAny => registry.at(id).map(|it| (it.clone(), it.id))?,
        };
        if !matches!(self, Self::StatAny) {
            object.check_access(&who, linux::R_OK)?;
        }
        let described = T::status(&object);
        perm.write(thread, object.perm()).await?;
        status.write(thread, described).await.and(Ok(result))
    }
}

/// Gives the answer to `IPC_INFO` and its like, which return the highest index in use.
pub(super) async fn give_info<T: Kind>(
    thread: &Thread,
    registry: &Registry<T>,
    address: u64,
    info: &[u8],
) -> Result<i32> {
    thread.space().write(address, info).await?;
    Ok(registry.last_index())
}

pub async fn semget(thread: &Thread, key: i32, count: u32, flags: u32) -> Result<i32> {
    let (ipc, count) = (&thread.system.state.ipc, count as usize);
    ensure(count <= sem::MOST_IN_SET, EINVAL)?;
    make_room(count * size_of::<sem::Semaphore>() / PAGE_SIZE).await?;
    let (fits, create) = (
        |set: &sem::Set| count <= set.count(),
        || sem::Set::new(ipc, count),
    );
    (ipc.semaphores).get_or_create(&thread.credentials(), key, flags, fits, create)
}

pub async fn semtimedop(
    thread: &Thread,
    id: i32,
    operations: UserPtr<sem::Operation>,
    count: u32,
    timeout: UserPtr<Timespec>,
) -> Result {
    let (ipc, timeout) = (
        &thread.system.state.ipc,
        timeout.read_optional(thread).await?,
    );
    ensure(count as usize <= sem::MOST_OPERATIONS, E2BIG)?;
    ensure(count > 0, EINVAL)?;
    let operations = operations.read_array(thread, count as usize).await?;
    let deadline = timeout
        .map(Timespec::span)
        .transpose()?
        .map(|it| now() + it);
    let set = ipc.semaphores.get(id)?;
    match set.operate(ipc, thread, &operations, deadline).await {
        Err(error) if error == ETIMEDOUT => Err(EAGAIN),
        result => result.map_err(never_restarted),
    }
}

pub async fn semctl(
    thread: &Thread,
    id: i32,
    index: u32,
    command: u32,
    argument: u64,
) -> Result<i32> {
    const GETPID: u32 = 11;
    const GETVAL: u32 = 12;
    const GETALL: u32 = 13;
    const GETNCNT: u32 = 14;
    const GETZCNT: u32 = 15;
    const SETVAL: u32 = 16;
    const SETALL: u32 = 17;
    const SEM_STAT: u32 = 18;
    const SEM_INFO: u32 = 19;
    const SEM_STAT_ANY: u32 = 20;

    ensure(id >= 0, EINVAL)?;
    let (sets, index) = (&thread.system.state.ipc.semaphores, index as usize);
    let find = |wanted| -> Result<Rc<Object<sem::Set>>> {
        let set = sets.get(id)?;
        set.check_access(&thread.credentials(), wanted).and(Ok(set))
    };
    let (semaphore, array) = (
        || find(linux::R_OK)?.semaphore(index),
        UserPtr::new(argument),
    );
    match command {
        GETPID => Ok(semaphore()?.last_user as i32),
        GETVAL => Ok(semaphore()?.value.into()),
        GETNCNT => Ok(semaphore()?.waiting_for_increase.into()),
        GETZCNT => Ok(semaphore()?.waiting_for_zero.into()),
        GETALL => {
            let set = find(linux::R_OK)?;
            make_room_for_buffer(set.count() * size_of::<i16>()).await?;
            array.write_array(thread, &set.values()).await.and(Ok(0))
        }
        SETVAL => {
            let value = i16::try_from(argument as i32).map_err(|_| ERANGE)?;
            let set = find(linux::W_OK)?;
            ensure(index < set.count(), EINVAL)?;
            set.set_values(thread.pid(), index, &[value]).and(Ok(0))
        }
        SETALL => {
            let set = find(linux::W_OK)?;
            let values = array.read_array(thread, set.count()).await?;
            set.set_values(thread.pid(), 0, &values).and(Ok(0))
        }
        IPC_INFO | SEM_INFO => {
            let info = semaphore_info(sets, command == SEM_INFO).await;
            give_info(thread, sets, argument, info.as_bytes()).await
        }
        _ => {
            let command = Command::new(command, SEM_STAT, SEM_STAT_ANY)?;
            command.run(thread, sets, id, argument).await
        }
    }
}

/// `struct seminfo`: the limits, two of which can give way to the sets and semaphores `in_use`.
async fn semaphore_info(sets: &Registry<sem::Set>, in_use: bool) -> [u32; 10] {
    const UNDO_SIZE: usize = 20;
    let (most, value) = (sem::Set::MOST, sem::MOST_VALUE as usize);
    let (all, operations) = (most * sem::MOST_IN_SET, sem::MOST_OPERATIONS);
    let (mut first, mut second) = (UNDO_SIZE, value);
    if in_use {
        (first, second) = (sets.count(), 0);
        sets.for_each(|set| second += set.count()).await;
    }
    [
        all,
        most,
        all,
        all,
        sem::MOST_IN_SET,
        operations,
        operations,
        first,
        value,
        second,
    ]
    .map(|it| it as u32)
}

pub async fn msgget(thread: &Thread, key: i32, flags: u32) -> Result<i32> {
    let (ipc, who) = (&thread.system.state.ipc, thread.credentials());
    (ipc.queues).get_or_create(&who, key, flags, |_| true, || msg::Queue::new(ipc))
}

/// The text of a message follows its type.
fn text_of(message: UserPtr<i64>) -> UserPtr<u8> {
    UserPtr::new(message.at(1).address)
}

pub async fn msgsnd(
    thread: &Thread,
    id: i32,
    message: UserPtr<i64>,
    len: usize,
    flags: u32,
) -> Result {
    let (ipc, kind) = (&thread.system.state.ipc, message.read(thread).await?);
    ensure(len <= msg::LONGEST_MESSAGE, EINVAL)?;
    let text = text_of(message).read_array(thread, len).await?;
    let queue = ipc.queues.get(id)?;
    (queue.send(ipc, thread, (kind, text), flags).await).map_err(never_restarted)
}

pub async fn msgrcv(
    thread: &Thread,
    id: i32,
    message: UserPtr<i64>,
    most: i64,
    wanted: i64,
    flags: u32,
) -> Result<usize> {
    let most = usize::try_from(most).map_err(|_| EINVAL)?;
    let queue = thread.system.state.ipc.queues.get(id)?;
    let received = queue.receive(thread, wanted, most, flags).await;
    let (kind, text) = received.map_err(never_restarted)?;
    message.write(thread, kind).await?;
    text_of(message).write_array(thread, &text).await?;
    Ok(text.len())
}

pub async fn msgctl(thread: &Thread, id: i32, command: u32, address: u64) -> Result<i32> {
    const MSG_STAT: u32 = 11;
    const MSG_INFO: u32 = 12;
    const MSG_STAT_ANY: u32 = 13;

    ensure(id >= 0, EINVAL)?;
    let queues = &thread.system.state.ipc.queues;
    if let IPC_INFO | MSG_INFO = command {
        let info = queue_info(queues, command == MSG_INFO).await;
        return give_info(thread, queues, address, info.as_bytes()).await;
    }
    let command = Command::new(command, MSG_STAT, MSG_STAT_ANY)?;
    command.run(thread, queues, id, address).await
}

/// `struct msginfo`: the limits, three of which can give way to the queues, messages and bytes
/// `in_use`.
async fn queue_info(queues: &Registry<msg::Queue>, in_use: bool) -> [u32; 8] {
    /// These mean nothing on Linux either.
    const SEGMENT_SIZE: usize = 16;
    const SEGMENTS: usize = 0xffff;
    let (most, capacity) = (msg::Queue::MOST, msg::DEFAULT_CAPACITY);
    let (mut pool, mut messages, mut bytes) = (most * capacity / 1024, capacity, capacity);
    if in_use {
        (pool, messages, bytes) = (queues.count(), 0, 0);
        let add = |queue: &Object<msg::Queue>| {
            let status = msg::Queue::status(queue);
            messages += status.messages as usize;
            bytes += status.bytes as usize;
        };
        queues.for_each(add).await;
    }
    [
        pool,
        messages,
        msg::LONGEST_MESSAGE,
        capacity,
        most,
        SEGMENT_SIZE,
        bytes,
        SEGMENTS,
    ]
    .map(|it| it as u32)
}
