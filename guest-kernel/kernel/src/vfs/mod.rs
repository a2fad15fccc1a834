//! The virtual file system: mounts, path walk, the name cache, permission checks and open files.
//!
//! A file system implements [`FileSystem`] and [`Inode`], and whatever can be open implements
//! [`FileOps`]. This layer has checked the caller's rights before it calls any of them.

mod attributes;
mod cached;
mod channel;
mod dentry;
mod descriptors;
mod file;
mod hints;
mod inode;
pub mod locks;
mod metadata;
mod mount;
mod mounting;
mod namespace;
pub mod notify;
mod open;
mod permission;
mod transfer;
mod vnode;
mod walk;
mod xattr;

pub use attributes::check_file_size;
pub use cached::CachedOps;
pub use channel::{Channel, Exchange};
pub use descriptors::{Fd, FileTable};
pub use file::{Access, Allocation, Events, File, FileOps};
pub use inode::{Entry, FileSystem, Inode, Link, NewInode, PseudoInode, RenameMode, Usage};
pub use metadata::{Attributes, DeviceNumber, FileType, Metadata};
pub use mount::{Mount, MountFlags, Superblock};
pub use namespace::Name;
pub use open::{Driver, Special, open};
pub use transfer::{IoVec, Transfer};
pub use vnode::{Purpose, Vnode};
pub use walk::{Path, parse_number, resolve};

use crate::credentials::Credentials;
use crate::memory::UserMemory;
use crate::prelude::*;
use crate::sched::{Helper, Interruptible};
use crate::signal::Signal;

/// The thread on whose behalf a file is used.
pub trait Caller: Interruptible + UserMemory {
    fn pid(&self) -> Pid;

    fn tid(&self) -> Pid;

    fn credentials(&self) -> Rc<Credentials>;

    fn fs(&self) -> &FsContext;

    /// Its soft limit on a resource.
    fn limit(&self, resource: u32) -> u64;

    /// Sends it a signal that its own call caused.
    fn raise(&self, signal: Signal);

    /// Notes, for the report, that it has waited so long for data to become durable.
    fn count_sync(&self, time: Nanos);

    /// A close relative of its process that has a file open which passes `test`.
    fn find_relative(&self, _test: &dyn Fn(&File) -> bool) -> Option<Helper> {
        None
    }
}

/// Waits for data to become durable, and counts the time for the report.
pub async fn timed_sync(caller: &dyn Caller, sync: impl Future<Output = Result>) -> Result {
    let start = now();
    let result = sync.await;
    caller.count_sync(now() - start);
    result
}

/// A process's view of the tree, as Linux's `fs_struct` holds it.
#[derive(Clone)]
pub struct FsContext {
    pub vfs: &'static Vfs,
    pub root: RefCell<Path>,
    pub workdir: RefCell<Path>,
    pub umask: Cell<u32>,
}

impl FsContext {
    pub fn new(vfs: &'static Vfs) -> Self {
        let root = RefCell::new(vfs.root());
        Self {
            vfs,
            workdir: root.clone(),
            root,
            umask: Cell::new(0o022),
        }
    }

    pub fn root(&self) -> Path {
        self.root.borrow().clone()
    }

    pub fn workdir(&self) -> Path {
        self.workdir.borrow().clone()
    }
}

/// The tree of mounts, and what all file systems share.
#[derive(Default)]
pub struct Vfs {
    /// In order of age. The first is the root.
    mounts: RefCell<Vec<Rc<Mount>>>,
    /// Holds the files that have no name.
    anonymous: OnceCell<Rc<Mount>>,
    /// The types of file system that can be mounted.
    types: RefCell<BTreeMap<&'static str, mounting::Constructor>>,
    drivers: RefCell<BTreeMap<Special, Rc<dyn Driver>>>,
    /// Numbers mounts, file systems, files that have no name, and the halves of a move.
    pub serial: Serial,
    /// Whose record lock each process waits for, by which deadlocks are found.
    lock_waits: RefCell<BTreeMap<Pid, Pid>>,
    pub hints: hints::Hints,
}
