//! Linux's asynchronous I/O. A request is carried out while it is submitted, so it is charged and
//! scheduled as a plain read or write is.

use super::io::{segments, status_flags};
use super::never_restarted;
use super::prelude::*;
use super::signal::wait_with_mask;
use super::time::{Timespec, UserTime};
use crate::events::aio::{Completion, Context};
use crate::events::eventfd::EventFd;
use crate::memory::cache::Durability;
use crate::sched::checkpoint;
use crate::vfs::{IoVec, Transfer, timed_sync};

const IOCB_CMD_PREAD: u16 = 0;
const IOCB_CMD_PWRITE: u16 = 1;
const IOCB_CMD_FSYNC: u16 = 2;
const IOCB_CMD_FDSYNC: u16 = 3;
const IOCB_CMD_PREADV: u16 = 7;
const IOCB_CMD_PWRITEV: u16 = 8;
const IOCB_FLAG_RESFD: u32 = 1;

/// `struct iocb`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Request {
    data: u64,
    key: u32,
    rw_flags: u32,
    command: u16,
    priority: i16,
    fd: i32,
    address: u64,
    len: u64,
    offset: i64,
    reserved: u64,
    flags: u32,
    eventfd: i32,
}

pub async fn setup(thread: &Thread, capacity: i32, out: UserPtr<u64>) -> Result {
    ensure(out.read(thread).await? == 0 && capacity > 0, EINVAL)?;
    let id = Context::create(&thread.space(), capacity as usize).await?;
    let written = out.write(thread, id).await;
    if written.is_err() {
        destroy(thread, id).await?;
    }
    written
}

pub async fn destroy(thread: &Thread, id: u64) -> Result {
    Context::destroy(&thread.space(), id).await
}

/// An error after some requests have been taken makes the count short instead.
pub async fn submit(thread: &Thread, id: u64, count: i64, list: UserPtr<u64>) -> Result<usize> {
    let count = usize::try_from(count).map_err(|_| EINVAL)?;
    let context = Context::find(&thread.space(), id)?;
    for done in 0..count {
        let result = async {
            ensure(!thread.is_ending(), EINTR)?;
            submit_one(thread, &context, list.at(done).read(thread).await?).await
        };
        if let Err(error) = result.await {
            return ensure(done > 0, error).and(Ok(done));
        }
        checkpoint().await;
    }
    Ok(count)
}

/// A fault in the request is the call's error. One in the I/O goes into the completion.
async fn submit_one(thread: &Thread, context: &Context, address: u64) -> Result {
    let request = UserPtr::<Request>::new(address).read(thread).await?;
    ensure(request.reserved == 0, EINVAL)?;
    let file = thread.process.files.get(Fd(request.fd))?;
    let mut eventfd = None;
    if request.flags & IOCB_FLAG_RESFD != 0 {
        let file = thread.process.files.get(Fd(request.eventfd))?;
        eventfd = Some(file.ops_as::<EventFd>().ok_or(EINVAL)?);
    }
    let memory = match request.command {
        IOCB_CMD_PREADV | IOCB_CMD_PWRITEV => {
            segments(thread, UserPtr::new(request.address), request.len as usize).await?
        }
        _ => vec![IoVec {
            address: request.address,
            len: request.len,
        }],
    };
    let work = match request.command {
        IOCB_CMD_PREAD | IOCB_CMD_PREADV => request.transfer(thread, &file, Access::READ, &memory),
        IOCB_CMD_PWRITE | IOCB_CMD_PWRITEV => {
            request.transfer(thread, &file, Access::WRITE, &memory)
        }
        IOCB_CMD_FSYNC => request.sync(thread, &file, Durability::Everything),
        IOCB_CMD_FDSYNC => request.sync(thread, &file, Durability::Data),
        _ => Err(EINVAL),
    }?;
    let completion = async {
        let result = match work.await {
            Ok(len) => len as i64,
            Err(error) if error.number >= RESTART.number => -i64::from(EINTR.number),
            Err(error) => -i64::from(error.number),
        };
        Completion {
            data: request.data,
            request: address,
            result,
            unused: 0,
        }
    };
    context.run(completion).await?;
    eventfd.inspect(|eventfd| eventfd.increment());
    Ok(())
}

impl Request {
    /// Checks a read or a write, and returns the work.
    fn transfer<'a>(
        &self,
        thread: &'a Thread,
        file: &'a File,
        direction: Access,
        memory: &'a [IoVec],
    ) -> Result<Boxed<'a, usize>> {
        ensure(file.access.contains(direction), EBADF)?;
        let position = u64::try_from(self.offset).map_err(|_| EINVAL)?;
        let position = file.ops.is_seekable().then_some(position);
        let mut transfer = Transfer::new(thread, memory)?;
        transfer.flags = status_flags(self.rw_flags)?;
        Ok(Box::pin(file.transfer(transfer, direction, position)))
    }

    /// Checks an `fsync`, and returns the work.
    fn sync<'a>(
        &self,
        thread: &'a Thread,
        file: &'a File,
        durability: Durability,
    ) -> Result<Boxed<'a, usize>> {
        let unused = (self.address, self.len, self.offset, self.rw_flags);
        ensure(unused == (0, 0, 0, 0), EINVAL)?;
        ensure(file.is_regular() || file.path.is_directory(), EINVAL)?;
        Ok(done(async move {
            timed_sync(thread, file.path.inode().clone().sync(durability)).await
        }))
    }
}

/// Every request that was submitted is complete, and so is not found.
pub async fn cancel(thread: &Thread, _id: u64, request: UserPtr<Request>) -> Result {
    request.read(thread).await.and(Err(EINVAL))
}

/// `io_pgetevents`, of which `io_getevents` is a case. `mask` leads to a signal set and its size.
pub async fn getevents(
    thread: &Thread,
    id: u64,
    fewest: i64,
    most: i64,
    out: UserPtr<Completion>,
    timeout: UserPtr<Timespec>,
    mask: UserPtr<[u64; 2]>,
) -> Result<usize> {
    let timeout = timeout.read_optional(thread).await?.map(Timespec::span);
    let deadline = timeout.transpose()?.map(|span| now() + span);
    let [mask, mask_size] = mask.read_optional(thread).await?.unwrap_or_default();
    let context = Context::find(&thread.space(), id)?;
    ensure((0..=most).contains(&fewest), EINVAL)?;
    wait_with_mask(thread, UserPtr::new(mask), mask_size as usize).await?;

    let mut done = 0;
    let collecting = async {
        while done < most as usize {
            let place = out.at(done);
            if context
                .collect(async |it| place.write(thread, it).await)
                .await?
            {
                done += 1;
                checkpoint().await;
            } else if done >= fewest as usize {
                break;
            } else {
                let news = || (context.count() > 0 || context.is_destroyed.get()).then_some(());
                thread.wait(&[&context.changed], deadline, news).await?;
                ensure(!context.is_destroyed.get(), EINVAL)?;
            }
        }
        Ok(())
    };
    let result: Result = collecting.await;
    if result != Err(RESTART) {
        // A signal that the call's own mask let in stays pending.
        thread.signals.restore_mask();
    }
    match result {
        Err(error) if done == 0 && error != ETIMEDOUT => Err(never_restarted(error)),
        _ => Ok(done),
    }
}
