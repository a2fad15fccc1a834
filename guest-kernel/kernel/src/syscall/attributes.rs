//! Changing a file's size, mode, owner and times.

use super::names::find;
use super::prelude::*;
use super::time::{Timespec, Timeval};
use crate::clock::Timestamp;
use crate::vfs::{Allocation, Purpose};

async fn find_checked(thread: &Thread, folder: Fd, path: UserPtr<u8>, flags: u32) -> Result<Path> {
    ensure(
        flags & !(linux::AT_SYMLINK_NOFOLLOW | linux::AT_EMPTY_PATH) == 0,
        EINVAL,
    )?;
    find(thread, folder, path, flags).await
}

fn open_path(thread: &Thread, fd: Fd) -> Result<Path> {
    Ok(thread.process.files.get(fd)?.path.clone())
}

pub async fn truncate(thread: &Thread, path: UserPtr<u8>, size: i64) -> Result {
    let size = u64::try_from(size).map_err(|_| EINVAL)?;
    let path = find(thread, Fd::WORKDIR, path, 0).await?;
    ensure(!path.is_directory(), EISDIR)?;
    path.check_access(&thread.credentials(), linux::W_OK)?;
    let _writing = path.vnode().use_for(Purpose::Writing)?;
    path.truncate(thread, size).await
}

pub async fn ftruncate(thread: &Thread, fd: Fd, size: i64) -> Result {
    let file = thread.process.files.get(fd)?;
    ensure(size >= 0 && file.access.contains(Access::WRITE), EINVAL)?;
    file.path.truncate(thread, size as u64).await
}

pub async fn fallocate(thread: &Thread, fd: Fd, mode: u32, offset: i64, len: i64) -> Result {
    const PUNCH: u32 = linux::FALLOC_FL_PUNCH_HOLE | linux::FALLOC_FL_KEEP_SIZE;
    let file = thread.process.files.get(fd)?;
    ensure(offset >= 0 && len > 0, EINVAL)?;
    ensure(file.access.contains(Access::WRITE), EBADF)?;
    ensure(file.path.file_type() != FileType::Fifo, ESPIPE)?;
    ensure(file.is_regular(), ENODEV)?;
    let bytes = offset as u64..offset.checked_add(len).ok_or(EFBIG)? as u64;
    let change = match mode {
        0 => Allocation::Fill,
        // No file system here can keep room past the end of a file.
        linux::FALLOC_FL_KEEP_SIZE if bytes.end <= file.end() => Allocation::Fill,
        PUNCH => Allocation::Punch,
        _ => return Err(EOPNOTSUPP),
    };
    file.allocate(thread, change, bytes).await
}

pub async fn chmod(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    mode: u32,
    flags: u32,
) -> Result {
    let path = find_checked(thread, folder, path, flags).await?;
    path.set_mode(thread, mode).await
}

pub async fn fchmod(thread: &Thread, fd: Fd, mode: u32) -> Result {
    open_path(thread, fd)?.set_mode(thread, mode).await
}

pub async fn chown(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    uid: Option<Uid>,
    gid: Option<Gid>,
    flags: u32,
) -> Result {
    let path = find_checked(thread, folder, path, flags).await?;
    path.set_owner(thread, uid, gid).await
}

pub async fn fchown(thread: &Thread, fd: Fd, uid: Option<Uid>, gid: Option<Gid>) -> Result {
    open_path(thread, fd)?.set_owner(thread, uid, gid).await
}

/// Sets the times of access and modification. With no `times` both are now.
async fn set_times(
    thread: &Thread,
    (folder, path, flags): (Fd, UserPtr<u8>, u32),
    times: Option<[Result<Option<Timestamp>>; 2]>,
) -> Result {
    let times = match times {
        Some([Ok(None), Ok(None)]) => return Ok(()),
        Some([accessed, modified]) => Some([accessed?, modified?]),
        None => None,
    };
    let path = match path.is_null() && folder != Fd::WORKDIR {
        true => ensure(flags == 0, EINVAL).and(open_path(thread, folder))?,
        false => find_checked(thread, folder, path, flags).await?,
    };
    path.set_times(thread, times).await
}

pub async fn utimensat(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    times: UserPtr<[Timespec; 2]>,
    flags: u32,
) -> Result {
    let read = |time: Timespec| match u32::try_from(time.fraction()) {
        Ok(linux::UTIME_NOW) => Ok(Some(Timestamp::now())),
        Ok(linux::UTIME_OMIT) => Ok(None),
        _ => time.timestamp().map(Some),
    };
    let is_given = |times: &[Timespec; 2]| {
        times
            .iter()
            .any(|it| it.fraction() != linux::UTIME_NOW.into())
    };
    let times = times.read_optional(thread).await?.filter(is_given);
    set_times(thread, (folder, path, flags), times.map(|it| it.map(read))).await
}

pub async fn utimes(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    times: UserPtr<[Timeval; 2]>,
) -> Result {
    let read = |time: Timeval| time.timestamp().map(Some);
    let times = times.read_optional(thread).await?;
    set_times(thread, (folder, path, 0), times.map(|it| it.map(read))).await
}

pub async fn utime(thread: &Thread, path: UserPtr<u8>, times: UserPtr<[i64; 2]>) -> Result {
    let read = |seconds| Ok(Some(Timestamp { seconds, nanos: 0 }));
    let times = times.read_optional(thread).await?;
    set_times(thread, (Fd::WORKDIR, path, 0), times.map(|it| it.map(read))).await
}
