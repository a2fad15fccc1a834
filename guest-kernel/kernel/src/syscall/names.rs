//! Calls on the tree of names.

use redline_ext3::{NewNode, RenameMode};

use super::descriptors::install;
use crate::fs::{self, Access, Fd, File, Kind, Link, Place, Purpose};
use crate::ipc::inotify;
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

/// Finds the folder that holds the last name in a path, in order to change it.
async fn find_parent(thread: &Thread, folder: Fd, path: UserPtr<u8>) -> Result<Spot> {
    let path = path.read_path(thread).await?;
    let spot = Spot::find(thread, start(thread, folder, &path)?, &path).await?;
    spot.check_changeable(thread).and(Ok(spot))
}

/// A name in a folder, which need not exist.
struct Spot {
    folder: Rc<Place>,
    name: Vec<u8>,
    /// The path ends with a slash, so it must name a folder.
    slash: bool,
}

impl Spot {
    async fn find(thread: &Thread, start: Rc<Place>, path: &[u8]) -> Result<Self> {
        let (folder, name) = fs::resolve_parent(&thread.process, start, path).await?;
        Ok(Self {
            folder,
            name: name.to_vec(),
            slash: path.ends_with(b"/"),
        })
    }

    fn check_changeable(&self, thread: &Thread) -> Result {
        thread
            .process
            .check_access(&self.folder.node.metadata(), linux::W_OK | linux::X_OK)
    }

    /// Fails if the path asks for a folder, and something else is to be made there.
    async fn check_new(&self, kind: Kind) -> Result {
        match self.slash && kind != Kind::Folder {
            true => self.folder.child(&self.name).await.and(Err(EEXIST)),
            false => Ok(()),
        }
    }

    async fn create(
        &self,
        thread: &Thread,
        kind: Kind,
        permissions: u32,
        device: (u32, u32),
        target: &[u8],
    ) -> Result<Rc<Place>> {
        self.check_new(kind).await?;
        self.check_changeable(thread)?;
        if matches!(kind, Kind::CharacterDevice | Kind::BlockDevice) {
            thread.process.require(linux::CAP_MKNOD)?;
        }
        let umask = if kind == Kind::Symlink {
            0
        } else {
            thread.process.umask.get()
        };
        let mode = kind.with_permissions(permissions & 0o7777 & !umask) as u16;
        self.folder
            .create(
                &self.name,
                NewNode {
                    mode,
                    uid: 0,
                    gid: 0,
                    device,
                    target,
                },
            )
            .await
    }
}

/// Finds the file that `O_CREAT` means, making it if need be. A dangling link makes its target.
async fn find_or_create(
    thread: &Thread,
    mut from: Rc<Place>,
    mut path: Vec<u8>,
    flags: u32,
    mode: u32,
) -> Result<(Rc<Place>, bool)> {
    for _ in 0..=fs::MOST_LINKS {
        let spot = Spot::find(thread, from, &path).await?;
        ensure(!spot.slash, EISDIR)?;
        from = spot.folder.clone();
        match spot.folder.child(&spot.name).await {
            Ok(_) if flags & linux::O_EXCL != 0 => return Err(EEXIST),
            Ok(place) if place.kind() != Kind::Symlink || flags & linux::O_NOFOLLOW != 0 => {
                return Ok((place, false));
            }
            Ok(link) => match link.node.read_link(&thread.process).await? {
                Link::Path(target) => path = target,
                Link::Direct(place) => return Ok((place, false)),
            },
            Err(error) if error != ENOENT => return Err(error),
            Err(_) => match spot.create(thread, Kind::File, mode, (0, 0), &[]).await {
                // Another task made it first.
                Err(error) if error == EEXIST => path = spot.name,
                made => return made.map(|place| (place, true)),
            },
        }
    }
    Err(ELOOP)
}

pub async fn open(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    mut flags: u32,
    mode: u32,
) -> Result<Fd> {
    if flags & linux::O_PATH != 0 {
        flags &= linux::O_PATH | linux::O_CLOEXEC | linux::O_DIRECTORY | linux::O_NOFOLLOW;
    }
    let has = |flag: u32| flags & flag == flag;
    ensure(!has(linux::O_CREAT | linux::O_DIRECTORY), EINVAL)?;
    let path = path.read_path(thread).await?;
    let start = start(thread, folder, &path)?;
    let (place, is_new) = match has(linux::O_CREAT) {
        true => find_or_create(thread, start, path, flags, mode).await?,
        false => (
            fs::resolve(&thread.process, start, &path, !has(linux::O_NOFOLLOW)).await?,
            false,
        ),
    };
    let changes = Access::from_open_flags(flags).contains(Access::WRITE)
        || has(linux::O_CREAT)
        || has(linux::O_TRUNC);
    let writes = Access::from_open_flags(flags).contains(Access::WRITE);
    if !is_new {
        let read = if Access::from_open_flags(flags).contains(Access::READ) {
            linux::R_OK
        } else {
            0
        };
        let write = if writes || has(linux::O_TRUNC) {
            linux::W_OK
        } else {
            0
        };
        thread
            .process
            .check_access(&place.node.metadata(), read | write)?;
    }
    let writing = (writes || has(linux::O_TRUNC))
        .then(|| place.use_for(Purpose::Writing))
        .transpose()?;
    let truncates = place.kind() == Kind::File && has(linux::O_TRUNC) && !is_new;
    match place.kind() {
        Kind::Folder if has(linux::O_TMPFILE) => return Err(EOPNOTSUPP),
        Kind::Folder => ensure(!changes, EISDIR)?,
        _ if has(linux::O_DIRECTORY) => return Err(ENOTDIR),
        Kind::Symlink => ensure(has(linux::O_PATH), ELOOP)?,
        _ if truncates => {
            if let Ok(file) = place.on_disk() {
                file.truncate(0).await?;
            }
        }
        _ => {}
    }
    let file = File::open(thread, place, flags | linux::O_LARGEFILE).await?;
    if truncates {
        inotify::touched(&file.place, linux::IN_MODIFY);
    }
    file.writing.replace(writing.filter(|_| writes));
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
        Link::Direct(place) if place.is_deleted() => {
            [&place.path(), b" (deleted)".as_slice()].concat()
        }
        Link::Direct(place) => place.path(),
    };
    ensure(target.len() < linux::PATH_MAX as usize, ENAMETOOLONG)?;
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
    let workdir = thread.process.workdir.borrow().clone();
    ensure(!workdir.is_deleted(), ENOENT)?;
    let mut path = workdir.path();
    path.push(0);
    ensure(path.len() <= linux::PATH_MAX as usize, ENAMETOOLONG)?;
    ensure(path.len() <= size, ERANGE)?;
    buffer.write_array(thread, &path).await?;
    Ok(path.len())
}

pub async fn umask(thread: &Thread, mask: u32) -> Result<u32> {
    Ok(thread.process.umask.replace(mask & 0o777))
}

pub async fn mkdir(thread: &Thread, folder: Fd, path: UserPtr<u8>, mode: u32) -> Result {
    find_parent(thread, folder, path)
        .await?
        .create(thread, Kind::Folder, mode & 0o1777, (0, 0), &[])
        .await
        .map(drop)
}

pub async fn mknod(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    mode: u32,
    device: u32,
) -> Result {
    let (kind, device) = match mode & linux::S_IFMT {
        0 | linux::S_IFREG => (Kind::File, 0),
        linux::S_IFIFO => (Kind::Pipe, 0),
        linux::S_IFSOCK => (Kind::Socket, 0),
        linux::S_IFCHR => (Kind::CharacterDevice, device),
        linux::S_IFBLK => (Kind::BlockDevice, device),
        linux::S_IFDIR => return Err(EPERM),
        _ => return Err(EINVAL),
    };
    let device = (device >> 8 & 0xfff, device & 0xff | device >> 12 & !0xff);
    find_parent(thread, folder, path)
        .await?
        .create(thread, kind, mode, device, &[])
        .await
        .map(drop)
}

pub async fn symlink(
    thread: &Thread,
    target: UserPtr<u8>,
    folder: Fd,
    path: UserPtr<u8>,
) -> Result {
    let target = target.read_path(thread).await?;
    ensure(!target.is_empty(), ENOENT)?;
    find_parent(thread, folder, path)
        .await?
        .create(thread, Kind::Symlink, 0o777, (0, 0), &target)
        .await
        .map(drop)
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
    let follow = if flags & linux::AT_SYMLINK_FOLLOW != 0 {
        0
    } else {
        linux::AT_SYMLINK_NOFOLLOW
    };
    let target = find(thread, old_folder, old, flags | follow).await?;
    let spot = find_parent(thread, new_folder, new).await?;
    spot.check_new(Kind::File).await?;
    spot.folder.link(&spot.name, &target).await
}

pub async fn unlink(thread: &Thread, folder: Fd, path: UserPtr<u8>, flags: u32) -> Result {
    ensure(flags & !linux::AT_REMOVEDIR == 0, EINVAL)?;
    let Spot {
        folder,
        name,
        slash,
    } = find_parent(thread, folder, path).await?;
    match flags {
        0 if slash => Err(if folder.child(&name).await?.kind() == Kind::Folder {
            EISDIR
        } else {
            ENOTDIR
        }),
        0 => folder.unlink(&name).await,
        _ => folder.remove_folder(&name).await,
    }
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
    let (from, to) = (
        find_parent(thread, old_folder, old).await?,
        find_parent(thread, new_folder, new).await?,
    );
    if from.slash || to.slash {
        ensure(
            from.folder.child(&from.name).await?.kind() == Kind::Folder,
            ENOTDIR,
        )?;
    }
    from.folder
        .rename(&from.name, &to.folder, &to.name, mode)
        .await
}
