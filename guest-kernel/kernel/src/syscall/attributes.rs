//! Changing a file's size, mode, owner and times.

use core::any::Any;

use redline_ext3::{Attributes, Timestamp};

use super::names::find;
use super::time::{Timespec, Timeval};
use crate::fs::{self, Access, Fd, Kind, Place};
use crate::ipc::inotify;
use crate::ipc::memfd::MemoryFile;
use crate::memory::UserPtr;
use crate::prelude::*;
use crate::process::Thread;

async fn find_checked(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    flags: u32,
) -> Result<Rc<Place>> {
    ensure(
        flags & !(linux::AT_SYMLINK_NOFOLLOW | linux::AT_EMPTY_PATH) == 0,
        EINVAL,
    )?;
    find(thread, folder, path, flags).await
}

fn open_place(thread: &Thread, fd: Fd) -> Result<Rc<Place>> {
    Ok(thread.process.files.get(fd)?.place.clone())
}

async fn set_size(thread: &Thread, place: &Place, size: i64) -> Result {
    let size = u64::try_from(size)
        .ok()
        .filter(|_| place.kind() == Kind::File)
        .ok_or(EINVAL)?;
    if size > place.node.end() {
        thread.check_file_size(size)?;
    }
    match (&*place.node as &dyn Any).downcast_ref::<MemoryFile>() {
        Some(file) => file.truncate(size).await?,
        None => place.on_disk().map_err(|_| EINVAL)?.truncate(size).await?,
    }
    inotify::touched(place, linux::IN_MODIFY);
    Ok(())
}

async fn set(place: &Place, attributes: Attributes) -> Result {
    place.on_disk()?.set_attributes(attributes).await?;
    inotify::touched(place, linux::IN_ATTRIB);
    Ok(())
}

pub async fn truncate(thread: &Thread, path: UserPtr<u8>, size: i64) -> Result {
    let place = find(thread, Fd::WORKDIR, path, 0).await?;
    ensure(place.kind() != Kind::Folder, EISDIR)?;
    thread
        .process
        .check_access(&place.node.metadata(), linux::W_OK)?;
    let _writing = place.use_for(fs::Purpose::Writing)?;
    set_size(thread, &place, size).await
}

pub async fn ftruncate(thread: &Thread, fd: Fd, size: i64) -> Result {
    let file = thread.process.files.get(fd)?;
    ensure(file.access.contains(Access::WRITE), EINVAL)?;
    set_size(thread, &file.place, size).await
}

/// ext3 cannot hold blocks that are allocated but unwritten. The C library writes zeros instead.
pub async fn fallocate(thread: &Thread, fd: Fd, _mode: u32, offset: i64, len: i64) -> Result {
    let file = thread.process.files.get(fd)?;
    ensure(offset >= 0 && len > 0, EINVAL)?;
    ensure(file.access.contains(Access::WRITE), EBADF)?;
    ensure(file.node.is_seekable(), ESPIPE)?;
    Err(EOPNOTSUPP)
}

async fn set_mode(thread: &Thread, place: &Place, mode: u32) -> Result {
    ensure(place.kind() != Kind::Symlink, EOPNOTSUPP)?;
    thread.process.check_owner(&place.node.metadata())?;
    let permissions = Some(mode as u16 & 0o7777);
    let attributes = Attributes {
        permissions,
        ..Attributes::default()
    };
    set(place, attributes).await
}

pub async fn chmod(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    mode: u32,
    flags: u32,
) -> Result {
    set_mode(
        thread,
        &*find_checked(thread, folder, path, flags).await?,
        mode,
    )
    .await
}

pub async fn fchmod(thread: &Thread, fd: Fd, mode: u32) -> Result {
    set_mode(thread, &*open_place(thread, fd)?, mode).await
}

async fn set_owner(thread: &Thread, place: &Place, uid: u32, gid: u32) -> Result {
    let [uid, gid] = [uid, gid].map(|id| Some(id).filter(|&id| id != u32::MAX));
    let old = place.node.metadata();
    if uid.is_some_and(|uid| uid != old.uid) || gid.is_some_and(|gid| gid != old.gid) {
        thread.process.require(linux::CAP_CHOWN)?;
    }
    // A program does not keep the right to run as its owner when that changes.
    let mode = old.mode;
    let dropped = linux::S_ISUID
        | if mode & linux::S_IXGRP != 0 {
            linux::S_ISGID
        } else {
            0
        };
    let permissions = (place.kind() != Kind::Folder).then_some((mode & 0o7777 & !dropped) as u16);
    let attributes = Attributes {
        uid,
        gid,
        permissions,
        ..Attributes::default()
    };
    set(place, attributes).await
}

pub async fn chown(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    uid: u32,
    gid: u32,
    flags: u32,
) -> Result {
    set_owner(
        thread,
        &*find_checked(thread, folder, path, flags).await?,
        uid,
        gid,
    )
    .await
}

pub async fn fchown(thread: &Thread, fd: Fd, uid: u32, gid: u32) -> Result {
    set_owner(thread, &*open_place(thread, fd)?, uid, gid).await
}

/// Sets the times of access and modification, each as `read` says. With no `times` both are now.
async fn set_times<T: Copy + FromBytes + IntoBytes + Immutable>(
    thread: &Thread,
    (folder, path, flags): (Fd, UserPtr<u8>, u32),
    times: UserPtr<[T; 2]>,
    read: impl Fn(T) -> Result<Option<Timestamp>>,
) -> Result {
    let [atime, mtime] = match times.read_optional(thread).await? {
        Some([accessed, modified]) => [read(accessed)?, read(modified)?],
        None => [Some(fs::timestamp(now())); 2],
    };
    if atime.is_none() && mtime.is_none() {
        return Ok(());
    }
    let place = match path.is_null() && folder != Fd::WORKDIR {
        true => open_place(thread, folder)?,
        false => find_checked(thread, folder, path, flags).await?,
    };
    thread.process.check_owner(&place.node.metadata())?;
    let attributes = Attributes {
        atime,
        mtime,
        ..Attributes::default()
    };
    set(&place, attributes).await
}

pub async fn utimensat(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    times: UserPtr<[Timespec; 2]>,
    flags: u32,
) -> Result {
    let read = |time: Timespec| match u32::try_from(time.fraction()) {
        Ok(linux::UTIME_NOW) => Ok(Some(fs::timestamp(now()))),
        Ok(linux::UTIME_OMIT) => Ok(None),
        _ => time.timestamp().map(Some),
    };
    set_times(thread, (folder, path, flags), times, read).await
}

pub async fn utimes(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    times: UserPtr<[Timeval; 2]>,
) -> Result {
    set_times(thread, (folder, path, 0), times, |time| {
        time.timestamp().map(Some)
    })
    .await
}

pub async fn utime(thread: &Thread, path: UserPtr<u8>, times: UserPtr<[i64; 2]>) -> Result {
    set_times(thread, (Fd::WORKDIR, path, 0), times, |seconds| {
        Ok(Some(Timestamp { seconds, nanos: 0 }))
    })
    .await
}

/// The calls on extended attributes, as on a file system that is mounted without them.
pub async fn xattr(thread: &Thread, path: UserPtr<u8>, flags: u32) -> Result {
    find(thread, Fd::WORKDIR, path, flags)
        .await
        .and(Err(EOPNOTSUPP))
}

pub async fn fxattr(thread: &Thread, fd: Fd) -> Result {
    open_place(thread, fd).and(Err(EOPNOTSUPP))
}
