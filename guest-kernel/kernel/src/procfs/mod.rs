//! `/proc` and `/sys`: trees that are described as data, and whose files are made up when read.

mod cpu_info;
mod ipc;
mod mounts;
mod process;
mod redline;
mod status;
mod sysctl;
mod sysfs;
mod system;

use crate::drivers::block::Disk;
use crate::prelude::*;
use crate::process::{Process, System};
use crate::vfs::{
    Access, Caller, Entry, FileOps, FileSystem, FileType, Inode, Link, Metadata, Transfer,
    parse_number,
};

/// What the numbers in a path have picked out.
#[derive(Clone, Copy)]
struct Subject {
    system: &'static System,
    disk: &'static Disk,
    process: Pid,
    thread: Option<Pid>,
    /// A descriptor, or a CPU.
    number: u32,
}

impl Subject {
    fn process(self) -> Result<Rc<Process>> {
        self.system.pids.process(self.process)
    }
}

type Children = &'static [(&'static str, Item)];

enum Item {
    Folder(Children, Option<&'static Numbered>),
    Text(fn(Subject) -> String),
    Constant(&'static str),
    /// A text that takes a look at every process.
    Survey(fn(Subject) -> Boxed<'static, String>),
    /// A text about a process.
    About(fn(&Rc<Process>, Subject) -> String),
    /// The same, for one that takes long or may have to wait.
    Slow(fn(Rc<Process>) -> Boxed<'static, Vec<u8>>),
    /// A text that its owner can change, by writing a line.
    Setting(
        fn(Subject) -> String,
        fn(Subject, &dyn Caller, &[u8]) -> Result,
    ),
    /// An item of a process that only those may see who could trace that.
    Private(&'static Item),
    Link(fn(Subject, &dyn Caller) -> Option<Link>),
    FixedLink(&'static str),
}

/// The children of a folder whose names are a prefix and a number.
struct Numbered {
    prefix: &'static str,
    /// The first from this number on.
    first: fn(Subject, u32) -> Option<(u32, Subject)>,
    item: Item,
}

#[derive(Clone, Copy)]
struct TreeNode {
    item: &'static Item,
    subject: Subject,
    inode: u64,
}

/// One of the two file systems.
pub struct Tree {
    identity: (&'static str, u32),
    root: TreeNode,
}

impl Tree {
    pub fn proc(system: &'static System, disk: &'static Disk) -> Rc<Self> {
        Self::new(
            ("proc", linux::PROC_SUPER_MAGIC),
            &system::PROC,
            system,
            disk,
        )
    }

    pub fn sys(system: &'static System, disk: &'static Disk) -> Rc<Self> {
        Self::new(("sysfs", linux::SYSFS_MAGIC), &sysfs::SYS, system, disk)
    }

    fn new(
        identity: (&'static str, u32),
        item: &'static Item,
        system: &'static System,
        disk: &'static Disk,
    ) -> Rc<Self> {
        let subject = Subject {
            system,
            disk,
            process: Pid::INIT,
            thread: None,
            number: 0,
        };
        Rc::new(Self {
            identity,
            root: TreeNode {
                item,
                subject,
                inode: 1,
            },
        })
    }
}

impl FileSystem for Tree {
    fn identity(&self) -> (&'static str, u32) {
        self.identity
    }

    fn root(self: Rc<Self>) -> Rc<dyn Inode> {
        Rc::new(self.root)
    }
}

/// The position in its folder of the child whose number is 0.
const NUMBERED: u64 = 256;

impl Item {
    fn inner(&self) -> &Self {
        match self {
            Self::Private(item) => item,
            _ => self,
        }
    }
}

/// Reads what was written to a setting that is a number.
fn parse<T: core::str::FromStr>(line: &[u8]) -> Result<T> {
    str::from_utf8(line)
        .ok()
        .and_then(|it| it.trim().parse().ok())
        .ok_or(EINVAL)
}

impl TreeNode {
    /// Its item, if `caller` may see that.
    fn item_for(self, caller: &dyn Caller) -> Result<&'static Item> {
        let is_hidden =
            matches!(self.item, Item::Private(_)) && !self.subject.process()?.is_open_to(caller);
        ensure(!is_hidden, EACCES).and(Ok(self.item.inner()))
    }

    fn child(self, position: u64, item: &'static Item, subject: Subject) -> Self {
        /// Spreads the numbers of all paths evenly.
        const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;
        Self {
            item,
            subject,
            inode: (self.inode.wrapping_mul(MIXER) >> 12) + position,
        }
    }

    /// The children from `position` on, with their positions and names.
    fn children(self, position: u64) -> impl Iterator<Item = (u64, String, Self)> {
        let (named, numbered) = match self.item {
            Item::Folder(named, numbered) => (*named, *numbered),
            _ => (&[][..], None),
        };
        let named = (2..).zip(named).map(move |(at, (name, item))| {
            (at, String::from(*name), self.child(at, item, self.subject))
        });
        let from = move |lowest: u64| {
            let Numbered {
                prefix,
                first,
                item,
            } = numbered?;
            let (number, subject) = first(self.subject, lowest.try_into().ok()?)?;
            let at = NUMBERED + u64::from(number);
            Some((
                at,
                format!("{prefix}{number}"),
                self.child(at, item, subject),
            ))
        };
        let numbered =
            core::iter::successors(from(position.saturating_sub(NUMBERED)), move |(at, ..)| {
                from(at + 1 - NUMBERED)
            });
        named
            .filter(move |(at, ..)| *at >= position)
            .chain(numbered)
    }

    async fn text(self, caller: &dyn Caller) -> Result<Vec<u8>> {
        Ok(match self.item_for(caller)? {
            Item::Text(text) | Item::Setting(text, _) => text(self.subject).into(),
            Item::Constant(text) => text.as_bytes().into(),
            Item::Survey(text) => text(self.subject).await?.into(),
            Item::About(text) => text(&self.subject.process()?, self.subject).into(),
            Item::Slow(text) => text(self.subject.process()?).await?,
            Item::Folder(..) | Item::Link(_) | Item::FixedLink(_) | Item::Private(_) => {
                return Err(EISDIR);
            }
        })
    }
}

impl Inode for TreeNode {
    fn metadata(&self) -> Metadata {
        let (file_type, permissions) = match self.item.inner() {
            Item::Folder(..) => (FileType::Directory, 0o555),
            Item::Link(_) | Item::FixedLink(_) => (FileType::Symlink, 0o777),
            Item::Setting(..) => (FileType::Regular, 0o644),
            _ => (FileType::Regular, 0o444),
        };
        let mut metadata = Metadata::new(self.inode, file_type, permissions, Instant(0));
        let process = self.subject.process().ok();
        if let Some(process) =
            process.filter(|it| it.dumpable.get() || file_type == FileType::Directory)
        {
            let owner = process.credentials();
            (metadata.uid, metadata.gid) = (owner.uid.effective, owner.gid.effective);
        }
        metadata
    }

    /// Its name may stand for a process or a descriptor that has gone, so it is always looked up.
    fn is_current(&self, _: Instant) -> bool {
        self.subject.process == Pid::INIT
    }

    fn open<'a>(
        self: Rc<Self>,
        caller: Option<&'a dyn Caller>,
        flags: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>> {
        Box::pin(async move {
            self.item_for(caller.ok_or(EACCES)?)?;
            let only_reads = Access::from_open_flags(flags) == Access::READ;
            ensure(only_reads || matches!(self.item, Item::Setting(..)), EACCES)?;
            let (node, text) = (*self, RefCell::new(None));
            Ok(Rc::new(OpenText { node, text }) as _)
        })
    }

    /// A shell opens a file with `O_TRUNC` to write to it.
    fn truncate(self: Rc<Self>, _: u64) -> Boxed<'static> {
        ready(ensure(matches!(self.item, Item::Setting(..)), EINVAL))
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Inode>> {
        let Item::Folder(named, numbered) = self.item else {
            return ready(Err(ENOTDIR));
        };
        let number = numbered
            .and_then(|numbered| parse_number(name.strip_prefix(numbered.prefix.as_bytes())?));
        let (position, tries) =
            number.map_or((0, named.len()), |number| (NUMBERED + u64::from(number), 1));
        let found = self
            .children(position)
            .take(tries)
            .find(|(_, found, _)| found.as_bytes() == name);
        ready(
            found
                .map(|(.., child)| Rc::new(child) as Rc<dyn Inode>)
                .ok_or(ENOENT),
        )
    }

    fn entries(&self, position: u64) -> Boxed<'_, Vec<Entry>> {
        let children = self
            .children(position)
            .map(|(at, name, child)| (at, name.into(), child.metadata()));
        ready(Ok(Entry::list(self.metadata(), position, children)))
    }

    fn read_link<'a>(&'a self, caller: Option<&'a dyn Caller>) -> Boxed<'a, Link> {
        let Some(caller) = caller else {
            return ready(Err(EACCES));
        };
        ready(self.item_for(caller).and_then(|item| match item {
            Item::Link(target) => target(self.subject, caller).ok_or(ENOENT),
            Item::FixedLink(target) => Ok(Link::Text(target.as_bytes().into())),
            _ => Err(EINVAL),
        }))
    }
}

/// An open file. Its text is made anew each time that it is read from the start.
struct OpenText {
    node: TreeNode,
    text: RefCell<Option<Rc<[u8]>>>,
}

impl FileOps for OpenText {
    fn is_seekable(&self) -> bool {
        true
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            let kept = self.text.borrow().clone().filter(|_| transfer.position > 0);
            let text = match kept {
                Some(text) => text,
                None if !crate::memory::has_room_for_record(0) => return Err(ENOMEM),
                None => self.node.text(transfer.caller).await?.into(),
            };
            self.text.replace(Some(text.clone()));
            transfer
                .give_bytes(text.get(transfer.position as usize..).unwrap_or_default())
                .await
        })
    }

    fn buffered(&self) -> usize {
        self.text.borrow().as_ref().map_or(0, |text| text.len())
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            ensure(transfer.remaining() <= PAGE_SIZE, EINVAL)?;
            let line = transfer.clone().take_bytes(PAGE_SIZE).await?;
            let Item::Setting(_, change) = self.node.item else {
                return Err(EINVAL);
            };
            change(self.node.subject, transfer.caller, &line)?;
            transfer.advance(line.len());
            Ok(())
        })
    }
}
