//! Opening files.

use super::walk::MOST_LINKS;
use super::{
    Access, Caller, File, FileOps, FileType, Link, MountFlags, Name, NewInode, Path, Purpose, Vfs,
    Vnode, notify, resolve,
};
use crate::prelude::*;

/// The files that a [`Driver`] opens, whichever file system they are on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Special {
    Fifo,
    /// Those with this major number.
    CharacterDevice(u32),
}

pub trait Driver {
    fn open<'a>(
        &'a self,
        caller: &'a dyn Caller,
        file: &'a Vnode,
        flags: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>>;
}

impl Vfs {
    pub fn register(&self, files: Special, driver: Rc<dyn Driver>) {
        self.drivers.borrow_mut().insert(files, driver);
    }
}

/// An open folder, or a file that only marks a place.
struct Handle;

impl FileOps for Handle {
    fn is_seekable(&self) -> bool {
        true
    }
}

/// Finds the file that `O_CREAT` means, and says whether it was made. A dangling link makes its
/// target.
async fn find_or_create(
    caller: &dyn Caller,
    mut start: Path,
    text: &[u8],
    flags: u32,
    mode: u32,
) -> Result<(Path, bool)> {
    let mut text = text.to_vec();
    for _ in 0..=MOST_LINKS {
        let name = Name::find(caller, start, &text).await?;
        ensure(!name.slash, EISDIR)?;
        start = name.folder.clone();
        let new = NewInode {
            file_type: FileType::Regular,
            permissions: mode,
            is_opened: true,
            ..NewInode::default()
        };
        match name.target().await {
            Ok(_) if flags & linux::O_EXCL != 0 => return Err(EEXIST),
            Ok(path) if path.file_type() != FileType::Symlink || flags & linux::O_NOFOLLOW != 0 => {
                return Ok((path, false));
            }
            Ok(link) => match link.inode().read_link(Some(caller)).await? {
                Link::Text(target) => text = target,
                Link::Direct(path) => return Ok((path, false)),
            },
            Err(error) if error != ENOENT => return Err(error),
            Err(_) => match name.create(new).await {
                // Another task made it first.
                Err(error) if error == EEXIST => text = name.text,
                made => return made.map(|path| (path, true)),
            },
        }
    }
    Err(ELOOP)
}

/// Does what `open` does, up to the descriptor.
pub async fn open(
    caller: &dyn Caller,
    start: Path,
    text: &[u8],
    mut flags: u32,
    mode: u32,
) -> Result<Rc<File>> {
    use linux::*;
    if flags & O_PATH != 0 {
        flags &= O_PATH | O_CLOEXEC | O_DIRECTORY | O_NOFOLLOW;
    }
    let (has, who) = (|flag: u32| flags & flag == flag, caller.credentials());
    ensure(!has(O_CREAT | O_DIRECTORY), EINVAL)?;
    ensure(
        !has(__O_TMPFILE) || has(O_DIRECTORY) && flags & O_ACCMODE != O_RDONLY,
        EINVAL,
    )?;
    let (path, is_new) = match has(O_CREAT) {
        false if has(O_TMPFILE) => {
            let folder = resolve(caller, start, text, !has(O_NOFOLLOW)).await?;
            folder.check_search(&who)?;
            let path = folder.create_unnamed(caller, mode).await?;
            path.vnode().is_linkable.set(!has(O_EXCL));
            (path, true)
        }
        true => find_or_create(caller, start, text, flags, mode).await?,
        false => (resolve(caller, start, text, !has(O_NOFOLLOW)).await?, false),
    };
    if text == b"." {
        caller.fs().vfs.hints.note_missing(caller, &path, text);
    }
    let truncates = path.file_type() == FileType::Regular && has(O_TRUNC) && !is_new;
    let wanted = flag_if(flags & O_ACCMODE != O_WRONLY, R_OK)
        | flag_if(flags & O_ACCMODE != O_RDONLY || has(O_TRUNC), W_OK);
    match path.file_type() {
        _ if is_new => {}
        FileType::Directory => ensure(wanted & W_OK == 0 && !has(O_CREAT), EISDIR)?,
        _ if has(O_DIRECTORY) => return Err(ENOTDIR),
        FileType::Symlink => ensure(has(O_PATH), ELOOP)?,
        _ => {}
    }
    if !is_new && !has(O_PATH) {
        path.check_access(&who, wanted)?;
    }
    if has(O_NOATIME) {
        path.metadata().check_owner(&who)?;
    }
    let writing = (wanted & W_OK != 0)
        .then(|| path.vnode().use_for(Purpose::Writing))
        .transpose()?;
    let file = File::open(caller, path, flags | O_LARGEFILE).await?;
    if truncates {
        file.path.truncate(caller, 0).await?;
    }
    if is_new || wanted & W_OK != 0 {
        caller.fs().vfs.hints.note_written(caller, &file.path);
    }
    file.purpose
        .replace(writing.filter(|_| file.access.contains(Access::WRITE)));
    Ok(file)
}

impl File {
    /// Opens a file that the caller has been found to have the right to.
    pub async fn open(caller: &dyn Caller, path: Path, flags: u32) -> Result<Rc<Self>> {
        let access = Access::from_open_flags(flags);
        let special = async |files| {
            let driver = caller.fs().vfs.drivers.borrow().get(&files).cloned();
            driver.ok_or(ENXIO)?.open(caller, path.vnode(), flags).await
        };
        let ops = match path.file_type() {
            _ if access.is_empty() => Rc::new(Handle),
            FileType::Directory => Rc::new(Handle),
            FileType::Regular => path.inode().clone().open(Some(caller), flags).await?,
            FileType::Fifo => special(Special::Fifo).await?,
            FileType::CharacterDevice | FileType::BlockDevice
                if path.is_mounted(MountFlags::NO_DEVICES) =>
            {
                return Err(EACCES);
            }
            FileType::CharacterDevice => {
                special(Special::CharacterDevice(path.metadata().device.0)).await?
            }
            _ => return Err(ENXIO),
        };
        if !access.is_empty() {
            notify::touched(&path, linux::IN_OPEN);
        }
        Ok(Self::new(path, ops, access, flags))
    }
}
