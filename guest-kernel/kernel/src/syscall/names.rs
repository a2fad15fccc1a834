//! Calls on the tree of names.

use super::descriptors::install;
use crate::fs::{self, Access, Fd, File, Kind, Link, Place};
use crate::memory::UserPtr;
use crate::prelude::*;
use crate::process::Thread;

/// Where `path` starts if it is relative.
fn start(thread: &Thread, folder: Fd, path: &[u8]) -> Result<Rc<Place>> {
    match folder == Fd::WORKDIR || path.starts_with(b"/") {
        true => Ok(thread.process.workdir.borrow().clone()),
        false => Ok(thread.process.files.get_any(folder)?.place.clone()),
    }
}

/// Finds a file as the `…at` calls do, heeding `AT_SYMLINK_NOFOLLOW` and `AT_EMPTY_PATH`.
pub(super) async fn find(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    flags: u32,
) -> Result<Rc<Place>> {
    let may_be_empty = flags & linux::AT_EMPTY_PATH != 0;
    let path = if may_be_empty && path.is_null() {
        Vec::new()
    } else {
        path.read_path(thread).await?
    };
    let start = start(thread, folder, &path)?;
    if path.is_empty() && may_be_empty {
        return Ok(start);
    }
    fs::resolve(
        &thread.process,
        start,
        &path,
        flags & linux::AT_SYMLINK_NOFOLLOW == 0,
    )
    .await
}

pub async fn open(thread: &Thread, folder: Fd, path: UserPtr<u8>, flags: u32) -> Result<Fd> {
    let has = |flag: u32| flags & flag == flag;
    let path = path.read_path(thread).await?;
    let start = start(thread, folder, &path)?;
    let exclusive = has(linux::O_CREAT | linux::O_EXCL);
    let follow = !(exclusive || has(linux::O_NOFOLLOW));
    let place = match fs::resolve(&thread.process, start.clone(), &path, follow).await {
        Err(error) if error == ENOENT && has(linux::O_CREAT) => {
            fs::resolve_parent(&thread.process, start, &path).await?;
            return Err(EROFS);
        }
        found => found?,
    };
    ensure(!exclusive, EEXIST)?;
    let access = Access::from_open_flags(flags);
    match place.kind() {
        Kind::Folder if has(linux::O_TMPFILE) => return Err(EOPNOTSUPP),
        Kind::Folder => ensure(
            !access.contains(Access::WRITE) && !has(linux::O_CREAT),
            EISDIR,
        )?,
        _ if has(linux::O_DIRECTORY) => return Err(ENOTDIR),
        Kind::Symlink => ensure(has(linux::O_PATH), ELOOP)?,
        _ => {}
    }
    install(
        thread,
        File::open(place, flags | linux::O_LARGEFILE).await?,
        flags,
    )
}

pub async fn readlink(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    buffer: UserPtr<u8>,
    size: i32,
) -> Result<usize> {
    ensure(size > 0, EINVAL)?;
    let by_descriptor = if folder == Fd::WORKDIR {
        0
    } else {
        linux::AT_EMPTY_PATH
    };
    let place = find(
        thread,
        folder,
        path,
        linux::AT_SYMLINK_NOFOLLOW | by_descriptor,
    )
    .await?;
    ensure(place.kind() == Kind::Symlink, EINVAL)?;
    let mut target = match place.node.read_link(&thread.process).await? {
        Link::Path(path) => path,
        Link::Direct(place) => place.path(),
    };
    target.truncate(size as usize);
    buffer.write_array(thread, &target).await?;
    Ok(target.len())
}

fn enter(thread: &Thread, place: Rc<Place>) -> Result {
    ensure(place.kind() == Kind::Folder, ENOTDIR)?;
    thread.process.workdir.replace(place);
    Ok(())
}

pub async fn chdir(thread: &Thread, path: UserPtr<u8>) -> Result {
    enter(thread, find(thread, Fd::WORKDIR, path, 0).await?)
}

pub async fn fchdir(thread: &Thread, fd: Fd) -> Result {
    enter(thread, thread.process.files.get_any(fd)?.place.clone())
}

pub async fn getcwd(thread: &Thread, buffer: UserPtr<u8>, size: usize) -> Result<usize> {
    let mut path = thread.process.workdir.borrow().path();
    path.push(0);
    ensure(path.len() <= size, ERANGE)?;
    buffer.write_array(thread, &path).await?;
    Ok(path.len())
}

pub async fn umask(thread: &Thread, mask: u32) -> Result<u32> {
    Ok(thread.process.umask.replace(mask & 0o777))
}

/// Every file system is read-only, but a name that exists is the first error.
pub async fn create(thread: &Thread, folder: Fd, path: UserPtr<u8>) -> Result {
    let path = path.read_path(thread).await?;
    let (parent, name) =
        fs::resolve_parent(&thread.process, start(thread, folder, &path)?, &path).await?;
    Err(if parent.child(name).await.is_ok() {
        EEXIST
    } else {
        EROFS
    })
}

pub async fn remove(thread: &Thread, folder: Fd, path: UserPtr<u8>) -> Result {
    let path = path.read_path(thread).await?;
    fs::resolve_parent(&thread.process, start(thread, folder, &path)?, &path).await?;
    Err(EROFS)
}
