//! Reading and writing open files.

use super::prelude::*;
use crate::vfs::{IoVec, Transfer};

async fn transfer(
    thread: &Thread,
    fd: Fd,
    direction: Access,
    segments: &[IoVec],
    at: Option<i64>,
    flags: u32,
) -> Result<usize> {
    let position = at.map(u64::try_from).transpose().map_err(|_| EINVAL)?;
    let file = thread.process.files.get(fd)?;
    let mut transfer = Transfer::new(thread, segments)?;
    transfer.flags = status_flags(flags)?;
    file.transfer(transfer, direction, position).await
}

/// The status flags that `RWF_` flags stand for. `RWF_HIPRI` is only advice.
pub(super) fn status_flags(flags: u32) -> Result<u32> {
    use linux::{RWF_APPEND, RWF_DSYNC, RWF_HIPRI, RWF_SYNC};
    let known = RWF_HIPRI | RWF_DSYNC | RWF_SYNC | RWF_APPEND;
    ensure(flags & !known == 0, EOPNOTSUPP)?;
    Ok(flag_if(flags & RWF_DSYNC != 0, linux::O_DSYNC)
        | flag_if(flags & RWF_SYNC != 0, linux::O_SYNC)
        | flag_if(flags & RWF_APPEND != 0, linux::O_APPEND))
}

pub(super) async fn segments(
    thread: &Thread,
    vector: UserPtr<IoVec>,
    count: usize,
) -> Result<Vec<IoVec>> {
    ensure(count <= linux::UIO_MAXIOV as usize, EINVAL)?;
    vector.read_array(thread, count).await
}

/// `read` and `write`.
pub async fn plain(thread: &Thread, way: Access, fd: Fd, address: u64, len: u64) -> Result<usize> {
    transfer(thread, fd, way, &[IoVec { address, len }], None, 0).await
}

/// `pread` and `pwrite`.
pub async fn placed(
    thread: &Thread,
    way: Access,
    fd: Fd,
    address: u64,
    len: u64,
    at: i64,
) -> Result<usize> {
    transfer(thread, fd, way, &[IoVec { address, len }], Some(at), 0).await
}

/// `preadv` and `pwritev`.
pub async fn placed_vector(
    thread: &Thread,
    way: Access,
    fd: Fd,
    vector: UserPtr<IoVec>,
    count: usize,
    at: i64,
) -> Result<usize> {
    let segments = segments(thread, vector, count).await?;
    transfer(thread, fd, way, &segments, Some(at), 0).await
}

/// `preadv2` and `pwritev2`, of which `readv` and `writev` are a case. -1 stands for the file's own
/// position.
#[expect(clippy::too_many_arguments, reason = "the call has six")]
pub async fn vector(
    thread: &Thread,
    way: Access,
    fd: Fd,
    vector: UserPtr<IoVec>,
    count: usize,
    at: i64,
    _high: u64,
    flags: u32,
) -> Result<usize> {
    let segments = segments(thread, vector, count).await?;
    let at = Some(at).filter(|&at| at != -1);
    transfer(thread, fd, way, &segments, at, flags).await
}

/// The kernel reads ahead by itself, and takes this as advice.
pub async fn readahead(thread: &Thread, fd: Fd) -> Result {
    let file = thread.process.files.get(fd)?;
    ensure(file.access.contains(Access::READ), EBADF)?;
    ensure(file.is_regular(), EINVAL)
}

pub async fn lseek(thread: &Thread, fd: Fd, offset: i64, whence: u32) -> Result<u64> {
    let file = thread.process.files.get(fd)?;
    if whence >= linux::SEEK_END {
        file.ops.follow_size().await?;
    }
    file.seek(offset, whence)
}

pub async fn getdents(thread: &Thread, fd: Fd, buffer: UserPtr<u8>, size: u32) -> Result<usize> {
    /// `struct linux_dirent64`, without its name.
    #[derive(Immutable, IntoBytes)]
    #[repr(C, packed)]
    struct Header {
        inode: u64,
        next: u64,
        len: u16,
        kind: u8,
    }

    let file = thread.process.files.get(fd)?;
    ensure(file.path.is_directory(), ENOTDIR)?;
    ensure(!file.path.dentry.is_deleted(), ENOENT)?;
    let mut done = 0;
    loop {
        let entries = file.path.inode().entries(file.position.get()).await?;
        if entries.is_empty() {
            return Ok(done);
        }
        for entry in entries {
            let len = (size_of::<Header>() + entry.name.len() + 1).next_multiple_of(8);
            if done + len > size as usize {
                return ensure(done > 0, EINVAL).map(|()| done);
            }
            let header = Header {
                inode: entry.inode,
                next: entry.next,
                len: len as u16,
                kind: entry.file_type,
            };
            let mut record = [header.as_bytes(), &entry.name].concat();
            record.resize(len, 0);
            buffer.at(done).write_array(thread, &record).await?;
            file.position.set(entry.next);
            done += len;
        }
        crate::sched::checkpoint().await;
    }
}

/// Only the advice to drop cached pages is taken.
pub async fn fadvise(thread: &Thread, fd: Fd, offset: u64, len: i64, advice: u32) -> Result {
    let file = thread.process.files.get(fd)?;
    ensure(file.ops.is_seekable(), ESPIPE)?;
    ensure(len >= 0 && advice <= linux::POSIX_FADV_NOREUSE, EINVAL)?;
    if let (linux::POSIX_FADV_DONTNEED, Some(file)) = (advice, file.ops.cache()) {
        let end = if len == 0 {
            u64::MAX
        } else {
            offset.saturating_add(len as u64)
        };
        file.evict_range(offset.div_ceil(PAGE)..end / PAGE).await;
    }
    Ok(())
}
