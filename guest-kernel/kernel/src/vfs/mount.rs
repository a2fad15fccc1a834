//! The mount table.

use super::dentry::{Dentry, NameCache};
use super::notify::Watches;
use super::{FileSystem, FileType, Inode, Metadata, Path, PseudoInode, Vfs, Vnode};
use crate::prelude::*;
use crate::sched::Mutex;

/// What this layer keeps of a file system, however often it is mounted.
pub struct Superblock {
    pub fs: Rc<dyn FileSystem>,
    /// What was mounted, in words.
    pub source: Vec<u8>,
    /// The minor number of the device that `stat` says its files are on.
    pub device: u32,
    /// By the address of the inode.
    pub(super) vnodes: RefCell<BTreeMap<usize, Weak<Vnode>>>,
    pub(super) names: NameCache,
    /// Held to give a folder another parent, so that no two moves together make a loop.
    pub(super) moving: Mutex,
    pub(super) watches: Watches,
}

bitflags::bitflags! {
    /// The values are those of both `mount` and `statfs`.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct MountFlags: u32 {
        const READ_ONLY = linux::MS_RDONLY;
        const NO_SET_ID = linux::MS_NOSUID;
        const NO_DEVICES = linux::MS_NODEV;
        const NO_EXECUTE = linux::MS_NOEXEC;
    }
}

/// A part of a file system, at a place in the tree.
pub struct Mount {
    pub id: u64,
    pub root: Rc<Dentry>,
    pub flags: Cell<MountFlags>,
    /// What it covers. `None` for the root, and for one that is not in the tree.
    pub(super) point: RefCell<Option<Path>>,
    pub(super) is_root: Cell<bool>,
    /// Each file that is open for writing holds a reference.
    pub(super) writers: Rc<()>,
}

impl Mount {
    pub fn superblock(&self) -> &Superblock {
        &self.root.vnode.superblock
    }

    pub fn point(&self) -> Option<Path> {
        self.point.borrow().clone()
    }

    /// The path of its root within its file system.
    pub fn part(&self) -> Vec<u8> {
        let mut names: Vec<_> = self.root.ancestry().map(|it| it.name()).collect();
        names.pop();
        names.reverse();
        [b"/".as_slice(), &names.join(&b'/')].concat()
    }

    /// Its own root.
    pub fn top(self: &Rc<Self>) -> Path {
        Path {
            mount: self.clone(),
            dentry: self.root.clone(),
        }
    }

    /// A path for a file of its file system that has no name. `description` stands for one.
    pub fn unnamed(self: &Rc<Self>, inode: Rc<dyn Inode>, description: &[u8]) -> Path {
        let dentry = Dentry::new(Vnode::of(&self.root.vnode.superblock, inode), description);
        Path {
            mount: self.clone(),
            dentry,
        }
    }
}

/// The file system of pipes, sockets and the like.
struct Anonymous;

impl FileSystem for Anonymous {
    fn identity(&self) -> (&'static str, u32) {
        ("pipefs", linux::PIPEFS_MAGIC)
    }

    fn root(self: Rc<Self>) -> Rc<dyn Inode> {
        empty_folder()
    }
}

fn empty_folder() -> Rc<dyn Inode> {
    Rc::new(PseudoInode(Cell::new(Metadata::new(
        0,
        FileType::Directory,
        0o755,
        now(),
    ))))
}

impl Vfs {
    /// A mount of all of `fs`, which is not in the tree yet.
    pub fn new_mount(&self, fs: Rc<dyn FileSystem>, source: &[u8]) -> Rc<Mount> {
        let (root, device) = (fs.clone().root(), self.serial.next() as u32);
        let (vnodes, names, moving, watches) = Default::default();
        let superblock = Rc::new(Superblock {
            fs,
            source: source.into(),
            device,
            vnodes,
            names,
            moving,
            watches,
        });
        self.mount_of(Dentry::new(Vnode::of(&superblock, root), &[]))
    }

    pub(super) fn mount_of(&self, root: Rc<Dentry>) -> Rc<Mount> {
        let (flags, point, is_root, writers) = Default::default();
        Rc::new(Mount {
            id: self.serial.next(),
            root,
            flags,
            point,
            is_root,
            writers,
        })
    }

    /// Puts a mount in the tree: at `point`, or else as the root.
    pub fn attach(&self, mount: Rc<Mount>, point: Option<Path>) {
        if let Some(point) = &point {
            point.dentry.mounts.borrow_mut().push(mount.clone());
        }
        mount.is_root.set(point.is_none());
        mount.point.replace(point);
        self.mounts.borrow_mut().push(mount);
    }

    /// Puts a mount at `name` in the root, whatever the root's own file system has there.
    pub fn attach_at_top(&self, mount: Rc<Mount>, name: &[u8]) {
        let root = self.root();
        let point = root.with(root.dentry.adopt(name, empty_folder(), now()));
        self.attach(mount, Some(point));
    }

    pub fn root(&self) -> Path {
        self.mounts.borrow()[0].top()
    }

    pub fn mounts(&self) -> Vec<Rc<Mount>> {
        self.mounts.borrow().clone()
    }

    /// Syncs each file system, whether or not any fails.
    pub async fn sync(&self) -> Result {
        let all = self
            .mounts()
            .into_iter()
            .map(|it| (it.superblock().device, it.superblock().fs.clone()));
        for fs in all.collect::<BTreeMap<_, _>>().into_values() {
            _ = fs.sync().await;
        }
        Ok(())
    }

    pub(super) fn anonymous(&self) -> &Rc<Mount> {
        self.anonymous
            .get_or_init(|| self.new_mount(Rc::new(Anonymous), b"none"))
    }
}
