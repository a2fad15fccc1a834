//! tmpfs: files that are only memory, and may go to swap. It also holds `/dev`, and the files of
//! `memfd_create`.

mod data;
mod folder;
mod options;

pub use self::data::Data;
use self::folder::Folder;
use self::options::Options;
use crate::clock::Timestamp;
use crate::memory::cache::Durability;
use crate::memory::{self, Charge, Quota};
use crate::prelude::*;
use crate::vfs::{
    Attributes, Caller, Entry, FileOps, FileSystem, FileType, Inode, Link, Metadata, NewInode,
    RenameMode, Usage,
};

pub struct Tmpfs {
    /// `None` if its files go with the processes that hold them.
    quota: Option<Rc<Quota>>,
    /// What its root is at first.
    root: NewInode<'static>,
    numbers: Serial,
}

struct Node {
    fs: Rc<Tmpfs>,
    metadata: Rc<Cell<Metadata>>,
    contents: Contents,
    /// A file counts as a page of the quota, and a link as one more.
    _charge: Option<Charge>,
}

enum Contents {
    Data(Rc<Data>),
    Folder(Folder),
    Link(Vec<u8>),
    None,
}

impl Tmpfs {
    pub fn new(quota: Option<Rc<Quota>>, root_permissions: u32) -> Rc<Self> {
        Rc::new(Self {
            quota,
            root: NewInode {
                file_type: FileType::Directory,
                permissions: root_permissions,
                ..NewInode::default()
            },
            numbers: Serial::default(),
        })
    }

    /// One with the options of `mount`, whose pages are a part of `whole`.
    pub fn mount(options: &str, whole: &Rc<Quota>) -> Result<Rc<dyn FileSystem>> {
        let Options { pages, root } = Options::parse(options)?;
        let quota = Some(Quota::new(
            pages.unwrap_or(whole.limit()),
            Some(whole.clone()),
        ));
        Ok(Rc::new(Self {
            quota,
            root,
            numbers: Serial::default(),
        }))
    }

    /// Makes a file with no name, as `memfd_create` does.
    pub fn memory_file(self: &Rc<Self>, new: NewInode) -> Result<Rc<dyn Inode>> {
        Ok(self.make(new)?)
    }

    /// Makes a file that has no name yet.
    fn make(self: &Rc<Self>, new: NewInode) -> Result<Rc<Node>> {
        let pages = 1 + usize::from(!new.target.is_empty());
        let _charge = self
            .quota
            .as_ref()
            .map(|quota| quota.charge(pages))
            .transpose()?;
        ensure(
            memory::has_room_for_record(self.quota.as_ref().map_or(0, |it| it.used())),
            ENOSPC,
        )?;
        Ok(self.node(new, _charge))
    }

    fn node(self: &Rc<Self>, new: NewInode, _charge: Option<Charge>) -> Rc<Node> {
        let NewInode {
            file_type,
            permissions,
            uid,
            gid,
            device,
            target,
            ..
        } = new;
        let blank = Metadata::new(self.numbers.next(), file_type, permissions, now());
        let (links, size) = (blank.links - 1, target.len() as u64);
        let metadata = Rc::new(Cell::new(Metadata {
            uid,
            gid,
            device,
            links,
            size,
            ..blank
        }));
        let contents = match file_type {
            FileType::Regular => Contents::Data(Data::new(metadata.clone(), self.quota.clone())),
            FileType::Directory => Contents::Folder(Folder::default()),
            FileType::Symlink => Contents::Link(target.into()),
            _ => Contents::None,
        };
        Rc::new(Node {
            fs: self.clone(),
            metadata,
            contents,
            _charge,
        })
    }
}

impl FileSystem for Tmpfs {
    fn identity(&self) -> (&'static str, u32) {
        ("tmpfs", linux::TMPFS_MAGIC)
    }

    fn root(self: Rc<Self>) -> Rc<dyn Inode> {
        let root = self.node(self.root, None);
        root.add_links(1);
        root
    }

    fn reconfigure(&self, options: &str) -> Result {
        match (Options::parse(options)?.pages, &self.quota) {
            (Some(pages), Some(quota)) => quota.set_limit(pages),
            _ => Ok(()),
        }
    }

    fn usage(&self) -> Boxed<'_, Usage> {
        let (all, free) = self
            .quota
            .as_ref()
            .map_or((0, 0), |it| (it.limit() as u64, it.room() as u64));
        ready(Ok(Usage {
            block_size: PAGE,
            blocks: all,
            free_blocks: free,
            inodes: all,
            free_inodes: free,
            reserved_blocks: 0,
        }))
    }
}

impl Node {
    fn add_links(&self, count: i32) {
        let changed = Timestamp::now();
        self.metadata.update(|old| Metadata {
            links: old.links.saturating_add_signed(count),
            changed,
            ..old
        });
    }
}

/// Notes that a file's contents have changed.
fn mark_modified(metadata: &Cell<Metadata>) {
    let modified = Some(Timestamp::now());
    metadata.update(|old| {
        old.with(Attributes {
            modified,
            ..Attributes::default()
        })
    });
}

impl Inode for Node {
    fn metadata(&self) -> Metadata {
        let sectors = match &self.contents {
            Contents::Data(data) => data.used_pages() * PAGE / 512,
            _ => 0,
        };
        Metadata {
            sectors,
            ..self.metadata.get()
        }
    }

    fn open<'a>(self: Rc<Self>, _: Option<&'a dyn Caller>, _: u32) -> Boxed<'a, Rc<dyn FileOps>> {
        ready(self.data().map(|data| data.clone() as _))
    }

    fn set_attributes(&self, attributes: Attributes) -> Boxed<'_> {
        self.metadata.update(|old| old.with(attributes));
        ready(Ok(()))
    }

    fn truncate(self: Rc<Self>, size: u64) -> Boxed<'static> {
        Box::pin(async move { self.data()?.truncate(size).await })
    }

    fn sync(self: Rc<Self>, _: Durability) -> Boxed<'static> {
        ready(Ok(()))
    }

    fn read_link<'a>(&'a self, _: Option<&'a dyn Caller>) -> Boxed<'a, Link> {
        ready(match &self.contents {
            Contents::Link(target) => Ok(Link::Text(target.clone())),
            _ => Err(EINVAL),
        })
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Inode>> {
        ready(self.child(name).map(|child| child as Rc<dyn Inode>))
    }

    fn entries(&self, position: u64) -> Boxed<'_, Vec<Entry>> {
        ready(self.list(position))
    }

    fn create<'a>(&'a self, name: Option<&'a [u8]>, new: NewInode<'a>) -> Boxed<'a, Rc<dyn Inode>> {
        let Some(name) = name else {
            return ready(self.fs.memory_file(new));
        };
        let made = self.check_vacant(name).and_then(|()| self.fs.make(new));
        ready(made.and_then(|node| {
            self.insert(name, node.clone())
                .and(Ok(node as Rc<dyn Inode>))
        }))
    }

    fn link<'a>(&'a self, name: &'a [u8], target: Rc<dyn Inode>) -> Boxed<'a> {
        let target = (target as Rc<dyn Any>).downcast().map_err(|_| EXDEV);
        let has_room = ensure(memory::has_room_for_record(usize::MAX), ENOSPC);
        ready(
            self.check_vacant(name)
                .and(has_room)
                .and(target)
                .and_then(|node| self.insert(name, node)),
        )
    }

    fn unlink<'a>(&'a self, name: &'a [u8], _: &'a dyn Inode) -> Boxed<'a> {
        ready(self.remove(name))
    }

    fn rename<'a>(
        &'a self,
        name: &'a [u8],
        (to, to_name): (&'a dyn Inode, &'a [u8]),
        mode: RenameMode,
    ) -> Boxed<'a> {
        let to = (to as &dyn Any).downcast_ref().ok_or(EXDEV);
        ready(to.and_then(|to| self.move_child(name, to, to_name, mode)))
    }
}
