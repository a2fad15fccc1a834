//! What a file system implements. The defaults fail as Linux does for one that lacks the feature.

use super::locks::RemoteLocks;
use super::{Attributes, Caller, DeviceNumber, FileOps, FileType, Metadata, Path};
use crate::memory::cache::Durability;
use crate::prelude::*;

/// What `statfs` tells.
#[derive(Default)]
pub struct Usage {
    /// 0 stands for a page.
    pub block_size: u64,
    pub blocks: u64,
    pub free_blocks: u64,
    /// Those of the free blocks that only a privileged user can have.
    pub reserved_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

/// One instance of a file system.
pub trait FileSystem {
    /// The name of its type, and the number by which `statfs` tells that.
    fn identity(&self) -> (&'static str, u32);

    fn root(self: Rc<Self>) -> Rc<dyn Inode>;

    fn usage(&self) -> Boxed<'_, Usage> {
        ready(Ok(Usage::default()))
    }

    /// Whether names are worth keeping in the name cache once they are no longer in use.
    fn has_slow_lookups(&self) -> bool {
        false
    }

    /// Takes the options of a remount.
    fn reconfigure(&self, options: &str) -> Result {
        ensure(options.is_empty(), EINVAL)
    }

    /// Makes everything that has been written durable.
    fn sync(&self) -> Boxed<'_> {
        ready(Ok(()))
    }
}

/// A file that is to be made.
#[derive(Clone, Copy, Default)]
pub struct NewInode<'a> {
    pub file_type: FileType,
    pub permissions: u32,
    pub uid: Uid,
    pub gid: Gid,
    pub device: DeviceNumber,
    /// For a symbolic link.
    pub target: &'a [u8],
    /// It is about to be opened, which its permissions need not allow.
    pub is_opened: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// Where a symbolic link leads.
pub enum Link {
    Text(Vec<u8>),
    /// Straight to a file, which need have no name.
    Direct(Path),
}

/// A name in a folder.
pub struct Entry {
    pub name: Vec<u8>,
    pub inode: u64,
    /// A `DT_` constant.
    pub file_type: u8,
    /// The position of the entry after it.
    pub next: u64,
}

impl Entry {
    /// Whether it is `.` or `..`.
    pub fn is_dots(&self) -> bool {
        matches!(&*self.name, b"." | b"..")
    }

    /// The entries from `position` on of a folder that is only in memory. Each of `children` has a
    /// position above 1, in rising order.
    pub fn list(
        folder: Metadata,
        position: u64,
        children: impl Iterator<Item = (u64, Vec<u8>, Metadata)>,
    ) -> Vec<Self> {
        const BATCH: usize = 128;
        let dots = [(0, b".".to_vec(), folder), (1, b"..".to_vec(), folder)];
        let all = dots.into_iter().chain(children);
        let entry = |(at, name, file): (u64, _, Metadata)| Self {
            name,
            inode: file.inode,
            file_type: file.file_type as u8,
            next: at + 1,
        };
        all.filter(|(at, ..)| *at >= position)
            .take(BATCH)
            .map(entry)
            .collect()
    }
}

/// A file of any type. While one is in use, each of its names must lead to the same `Rc`.
///
/// The name cache follows a call on a folder when that returns, so none may wait once it has
/// found or changed a name. No name is `.` or `..`.
pub trait Inode: Any {
    fn metadata(&self) -> Metadata;

    /// Whether a name that led to it at the time `since` can be taken to do so still. Only a file
    /// system whose names change by themselves need say.
    fn is_current(&self, _since: Instant) -> bool {
        true
    }

    /// Brings [`metadata`](Self::metadata) up to date, if it changes by itself.
    fn refresh(&self) -> Boxed<'_> {
        ready(Ok(()))
    }

    /// Opens a regular file, with the flags of `open`. The kernel itself is no caller.
    fn open<'a>(
        self: Rc<Self>,
        _caller: Option<&'a dyn Caller>,
        _flags: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>> {
        ready(Err(ENXIO))
    }

    /// The way to its locks outside the guest, if it can have any.
    fn remote_locks(self: Rc<Self>) -> Option<Rc<dyn RemoteLocks>> {
        None
    }

    fn set_attributes(&self, _attributes: Attributes) -> Boxed<'_> {
        ready(Err(EPERM))
    }

    fn truncate(self: Rc<Self>, _size: u64) -> Boxed<'static> {
        ready(Err(EINVAL))
    }

    fn sync(self: Rc<Self>, _durability: Durability) -> Boxed<'static> {
        ready(Err(EINVAL))
    }

    /// A rename has given one of its names to another file. This is for a file system that would
    /// not know which file that was.
    fn lost_name(&self) {}

    /// A rename has moved it. This is for the same kind of file system.
    fn moved(&self) {}

    /// It has no name and no user left.
    fn release(self: Rc<Self>) {}

    /// The value of an extended attribute. Its name has its prefix, such as `user.`.
    fn xattr<'a>(&'a self, _name: &'a [u8]) -> Boxed<'a, Vec<u8>> {
        ready(Err(EOPNOTSUPP))
    }

    fn xattr_names(&self) -> Boxed<'_, Vec<Vec<u8>>> {
        ready(Ok(Vec::new()))
    }

    /// Sets an extended attribute, or with no value removes it. `exists` says if it must, or must
    /// not, be there already.
    fn set_xattr<'a>(
        &'a self,
        _name: &'a [u8],
        _value: Option<&'a [u8]>,
        _exists: Option<bool>,
    ) -> Boxed<'a> {
        ready(Err(EOPNOTSUPP))
    }

    fn read_link<'a>(&'a self, _caller: Option<&'a dyn Caller>) -> Boxed<'a, Link> {
        ready(Err(EINVAL))
    }

    fn lookup<'a>(&'a self, _name: &'a [u8]) -> Boxed<'a, Rc<dyn Inode>> {
        ready(Err(ENOENT))
    }

    /// Some entries of a folder from `position` on. There are none only at its end.
    fn entries(&self, position: u64) -> Boxed<'_, Vec<Entry>> {
        ready(Ok(Entry::list(
            self.metadata(),
            position,
            core::iter::empty(),
        )))
    }

    /// With no name, the file has no links until it is given one.
    fn create<'a>(
        &'a self,
        _name: Option<&'a [u8]>,
        _new: NewInode<'a>,
    ) -> Boxed<'a, Rc<dyn Inode>> {
        ready(Err(EPERM))
    }

    /// `target` is of the same file system, as are the inodes that the next two are given.
    fn link<'a>(&'a self, _name: &'a [u8], _target: Rc<dyn Inode>) -> Boxed<'a> {
        ready(Err(EPERM))
    }

    /// Removes a name, which leads to `victim`. That may be an empty folder.
    fn unlink<'a>(&'a self, _name: &'a [u8], _victim: &'a dyn Inode) -> Boxed<'a> {
        ready(Err(EPERM))
    }

    /// The two names lead to different files, and no folder would come to lie below itself.
    fn rename<'a>(
        &'a self,
        _name: &'a [u8],
        _to: (&'a dyn Inode, &'a [u8]),
        _mode: RenameMode,
    ) -> Boxed<'a> {
        ready(Err(EPERM))
    }
}

/// A file that is nothing but its metadata.
pub struct PseudoInode(pub Cell<Metadata>);

impl Inode for PseudoInode {
    fn metadata(&self) -> Metadata {
        self.0.get()
    }

    fn set_attributes(&self, attributes: Attributes) -> Boxed<'_> {
        self.0.update(|old| old.with(attributes));
        ready(Ok(()))
    }
}
