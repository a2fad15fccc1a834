//! Calls on the tree of names.

use super::descriptors::install;
use super::prelude::*;
use crate::vfs::{self, DeviceNumber, Link, Name, NewInode, RenameMode};

/// Where `path` starts if it is relative.
fn start(thread: &Thread, folder: Fd, path: &[u8]) -> Result<Path> {
    match folder == Fd::WORKDIR || path.starts_with(b"/") {
        true => Ok(thread.fs().workdir()),
        false => Ok(thread.process.files.get_any(folder)?.path.clone()),
    }
}

/// Finds a file as the `…at` calls do, heeding `AT_SYMLINK_NOFOLLOW` and `AT_EMPTY_PATH`.
pub(super) async fn find(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    flags: u32,
) -> Result<Path> {
    let may_be_empty = flags & linux::AT_EMPTY_PATH != 0;
    let path = match may_be_empty && path.is_null() {
        true => Vec::new(),
        false => path.read_path(thread).await?,
    };
    ensure(may_be_empty || !path.is_empty(), ENOENT)?;
    let start = start(thread, folder, &path)?;
    match path.is_empty() {
        true => Ok(start),
        false => {
            vfs::resolve(
                thread,
                start,
                &path,
                flags & linux::AT_SYMLINK_NOFOLLOW == 0,
            )
            .await
        }
    }
}

/// Finds the last name in a path, in order to change it.
async fn find_name(thread: &Thread, folder: Fd, path: UserPtr<u8>) -> Result<Name<'_>> {
    let path = path.read_path(thread).await?;
    Name::find(thread, start(thread, folder, &path)?, &path).await
}

async fn create(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    mode: u32,
    new: NewInode<'_>,
) -> Result {
    let (file_type, permissions) = (FileType::from_mode(mode), mode & 0o7777);
    let name = find_name(thread, folder, path).await?;
    name.create(NewInode {
        file_type,
        permissions,
        ..new
    })
    .await
    .map(drop)
}

pub async fn open(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    flags: u32,
    mode: u32,
) -> Result<Fd> {
    let path = path.read_path(thread).await?;
    thread.process.files.check_room(thread)?;
    let file = vfs::open(thread, start(thread, folder, &path)?, &path, flags, mode).await?;
    install(thread, file, flags)
}

pub async fn readlink(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    buffer: UserPtr<u8>,
    size: i32,
) -> Result<usize> {
    ensure(size > 0, EINVAL)?;
    let flags = linux::AT_SYMLINK_NOFOLLOW | flag_if(folder != Fd::WORKDIR, linux::AT_EMPTY_PATH);
    let link = find(thread, folder, path, flags).await?;
    if link.file_type() != FileType::Symlink {
        return Err(if path.read(thread).await? == 0 {
            ENOENT
        } else {
            EINVAL
        });
    }
    let mut target = match link.inode().read_link(Some(thread)).await? {
        Link::Text(text) => text,
        Link::Direct(path) => {
            let note = if path.dentry.is_deleted() {
                " (deleted)"
            } else {
                ""
            };
            [&path.text(&thread.fs().root()), note.as_bytes()].concat()
        }
    };
    ensure(target.len() < linux::PATH_MAX as usize, ENAMETOOLONG)?;
    target.truncate(size as usize);
    buffer
        .write_array(thread, &target)
        .await
        .and(Ok(target.len()))
}

fn enter(thread: &Thread, folder: Path) -> Result {
    folder.check_search(&thread.credentials())?;
    thread.fs().workdir.replace(folder);
    Ok(())
}

pub async fn chdir(thread: &Thread, path: UserPtr<u8>) -> Result {
    enter(thread, find(thread, Fd::WORKDIR, path, 0).await?)
}

pub async fn fchdir(thread: &Thread, fd: Fd) -> Result {
    enter(thread, thread.process.files.get_any(fd)?.path.clone())
}

pub async fn getcwd(thread: &Thread, buffer: UserPtr<u8>, size: usize) -> Result<usize> {
    let workdir = thread.fs().workdir();
    ensure(!workdir.dentry.is_deleted(), ENOENT)?;
    let root = thread.fs().root();
    let text = workdir.text(&root);
    ensure(text.len() < linux::PATH_MAX as usize, ENAMETOOLONG)?;
    let prefix = if workdir.is_below(&root) {
        ""
    } else {
        "(unreachable)"
    };
    let path = [prefix.as_bytes(), &text, &[0]].concat();
    ensure(path.len() <= size, ERANGE)?;
    buffer.write_array(thread, &path).await.and(Ok(path.len()))
}

pub async fn umask(thread: &Thread, mask: u32) -> Result<u32> {
    Ok(thread.fs().umask.replace(mask & 0o777))
}

pub async fn mkdir(thread: &Thread, folder: Fd, path: UserPtr<u8>, mode: u32) -> Result {
    let mode = linux::S_IFDIR | mode & 0o1777;
    create(thread, folder, path, mode, NewInode::default()).await
}

pub async fn mknod(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    mode: u32,
    device: u32,
) -> Result {
    let (mode, device) = match mode & linux::S_IFMT {
        0 => (linux::S_IFREG | mode, 0),
        linux::S_IFREG | linux::S_IFIFO | linux::S_IFSOCK => (mode, 0),
        linux::S_IFCHR | linux::S_IFBLK => (mode, device),
        linux::S_IFDIR => return Err(EPERM),
        _ => return Err(EINVAL),
    };
    let device = DeviceNumber::decode(device);
    create(
        thread,
        folder,
        path,
        mode,
        NewInode {
            device,
            ..NewInode::default()
        },
    )
    .await
}

pub async fn symlink(
    thread: &Thread,
    target: UserPtr<u8>,
    folder: Fd,
    path: UserPtr<u8>,
) -> Result {
    let target = &target.read_path(thread).await?;
    ensure(!target.is_empty(), ENOENT)?;
    let new = NewInode {
        target,
        ..NewInode::default()
    };
    create(thread, folder, path, linux::S_IFLNK | 0o777, new).await
}

pub async fn link(
    thread: &Thread,
    old_folder: Fd,
    old: UserPtr<u8>,
    new_folder: Fd,
    new: UserPtr<u8>,
    flags: u32,
) -> Result {
    ensure(
        flags & !(linux::AT_SYMLINK_FOLLOW | linux::AT_EMPTY_PATH) == 0,
        EINVAL,
    )?;
    let flags = flags
        | flag_if(
            flags & linux::AT_SYMLINK_FOLLOW == 0,
            linux::AT_SYMLINK_NOFOLLOW,
        );
    let target = find(thread, old_folder, old, flags).await?;
    let who = thread.credentials();
    // A descriptor that was handed over is no right to give another user's file a name.
    let may_name = who.has(linux::CAP_DAC_READ_SEARCH) || target.metadata().uid == who.uid.fs;
    ensure(flags & linux::AT_EMPTY_PATH == 0 || may_name, ENOENT)?;
    find_name(thread, new_folder, new)
        .await?
        .link(&target)
        .await
}

pub async fn unlink(thread: &Thread, folder: Fd, path: UserPtr<u8>, flags: u32) -> Result {
    ensure(flags & !linux::AT_REMOVEDIR == 0, EINVAL)?;
    find_name(thread, folder, path)
        .await?
        .remove(flags != 0)
        .await
}

pub async fn rename(
    thread: &Thread,
    old_folder: Fd,
    old: UserPtr<u8>,
    new_folder: Fd,
    new: UserPtr<u8>,
    flags: u32,
) -> Result {
    let mode = match flags {
        0 => RenameMode::Replace,
        linux::RENAME_NOREPLACE => RenameMode::NoReplace,
        linux::RENAME_EXCHANGE => RenameMode::Exchange,
        _ => return Err(EINVAL),
    };
    let from = find_name(thread, old_folder, old).await?;
    from.rename(&find_name(thread, new_folder, new).await?, mode)
        .await
}
