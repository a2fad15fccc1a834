//! What every kind of file can be asked. The defaults fail as Linux does for a file that cannot.

use core::any::Any;

use redline_ext3::Timestamp;

use super::{Place, Transfer};
use crate::memory::PageSource;
use crate::prelude::*;
use crate::process::{Process, Thread};
use crate::sched::WaitQueue;

/// The type of a file. The values are Linux's `DT_` constants.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Pipe = 1,
    CharacterDevice = 2,
    Folder = 4,
    BlockDevice = 6,
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl Kind {
    /// The mode of such a file.
    pub const fn with_permissions(self, permissions: u32) -> u32 {
        (self as u32) << 12 | permissions
    }
}

/// The file system that a file belongs to. The values are minor device numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Volume {
    Root = 1,
    Devices,
    Processes,
    System,
    /// Pipes and the like, which have no name.
    Unnamed,
}

/// What `statfs` tells.
#[derive(Default)]
pub struct VolumeUsage {
    pub magic: u32,
    pub block_size: u64,
    pub blocks: u64,
    pub free_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

impl Volume {
    pub fn usage(self) -> VolumeUsage {
        let magic = match self {
            Self::Root => return super::disk::usage(),
            Self::Devices => linux::TMPFS_MAGIC,
            Self::Processes => linux::PROC_SUPER_MAGIC,
            Self::System => linux::SYSFS_MAGIC,
            Self::Unnamed => linux::PIPEFS_MAGIC,
        };
        VolumeUsage {
            magic,
            block_size: PAGE,
            ..VolumeUsage::default()
        }
    }
}

/// A number for a file of [`Volume::Unnamed`].
pub fn new_inode() -> u64 {
    static LAST: Global<Cell<u64>> = Global::new(Cell::new(0));
    LAST.update(|last| last + 1);
    LAST.get()
}

/// A time as files have it.
pub fn timestamp(time: Instant) -> Timestamp {
    let (nanos, second) = (
        redline_machine::clock::boot_time().0 + time.0,
        Nanos::from_secs(1).0,
    );
    Timestamp {
        seconds: (nanos / second) as i64,
        nanos: (nanos % second) as u32,
    }
}

/// What `stat` tells.
#[derive(Clone, Copy)]
pub struct Metadata {
    pub volume: Volume,
    pub inode: u64,
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub sectors: u64,
    /// For a device, its major and minor number.
    pub device: (u32, u32),
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

impl Metadata {
    /// For a file that the kernel makes up. It belongs to root, and dates from boot.
    pub fn synthetic(volume: Volume, inode: u64, kind: Kind, permissions: u32) -> Self {
        let boot = timestamp(Instant(0));
        Self {
            volume,
            inode,
            mode: kind.with_permissions(permissions),
            links: if kind == Kind::Folder { 2 } else { 1 },
            uid: 0,
            gid: 0,
            size: 0,
            sectors: 0,
            device: (0, 0),
            accessed: boot,
            modified: boot,
            changed: boot,
        }
    }

    pub fn kind(&self) -> Kind {
        [
            Kind::Pipe,
            Kind::CharacterDevice,
            Kind::Folder,
            Kind::BlockDevice,
            Kind::Symlink,
            Kind::Socket,
        ]
        .into_iter()
        .find(|kind| kind.with_permissions(0) == self.mode & linux::S_IFMT)
        .unwrap_or(Kind::File)
    }
}

/// A name in a folder.
pub struct Entry {
    pub name: Vec<u8>,
    pub inode: u64,
    /// A `DT_` constant.
    pub kind: u8,
    /// The position of the entry after it.
    pub next: u64,
}

impl Entry {
    /// The entries from `position` on of a folder that the kernel makes up. Each of `children` has
    /// a position above 1, in rising order.
    pub fn list(
        folder: &dyn Node,
        position: u64,
        children: impl Iterator<Item = (u64, Vec<u8>, Metadata)>,
    ) -> Vec<Self> {
        const BATCH: usize = 128;
        [
            (0, b".".to_vec(), folder.metadata()),
            (1, b"..".to_vec(), folder.metadata()),
        ]
        .into_iter()
        .chain(children)
        .filter(|(at, ..)| *at >= position)
        .take(BATCH)
        .map(|(at, name, metadata)| Self {
            name,
            inode: metadata.inode,
            kind: metadata.kind() as u8,
            next: at + 1,
        })
        .collect()
    }
}

/// Where a symbolic link leads.
pub enum Link {
    Path(Vec<u8>),
    /// Straight to a file, which need have no name.
    Direct(Rc<Place>),
}

bitflags::bitflags! {
    /// What `poll` tells.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Events: u32 {
        const READABLE = linux::POLLIN | linux::POLLRDNORM;
        const WRITABLE = linux::POLLOUT | linux::POLLWRNORM;
        const URGENT = linux::POLLPRI;
        const ERROR = linux::POLLERR;
        const HANG_UP = linux::POLLHUP;
        const INVALID = linux::POLLNVAL;
        const PEER_DONE = linux::POLLRDHUP;
    }
}

impl Events {
    pub fn when(readable: bool, writable: bool) -> Self {
        let mut events = Self::empty();
        events.set(Self::READABLE, readable);
        events.set(Self::WRITABLE, writable);
        events
    }
}

/// A file of any kind.
pub trait Node: Any {
    fn metadata(&self) -> Metadata;

    /// The node that an open file uses in place of this one, if any.
    fn open<'a>(&'a self, _opener: &'a Thread, _flags: u32) -> Boxed<'a, Option<Rc<dyn Node>>> {
        ready(Ok(None))
    }

    /// Whether reads and writes have a position. Objects of the kernel's, with no type, have none.
    fn is_seekable(&self) -> bool {
        self.metadata().mode & linux::S_IFMT != 0
    }

    /// The position that `SEEK_END` counts from.
    fn end(&self) -> u64 {
        self.metadata().size
    }

    fn read<'a>(&'a self, _transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        ready(Err(if self.metadata().kind() == Kind::Folder {
            EISDIR
        } else {
            EINVAL
        }))
    }

    fn write<'a>(&'a self, _transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        ready(Err(EINVAL))
    }

    /// Reads a regular file for the kernel. It comes short only at the end of the file.
    fn read_at<'a>(&'a self, _position: u64, _bytes: &'a mut [u8]) -> Boxed<'a, usize> {
        ready(Err(EACCES))
    }

    /// The bytes of the kernel's memory that hold data waiting to be read.
    fn buffered(&self) -> usize {
        0
    }

    /// What can be done now without waiting.
    fn poll(&self) -> Events {
        Events::READABLE | Events::WRITABLE
    }

    /// The queue that is woken when [`poll`](Self::poll) may have changed.
    fn changed(&self) -> Option<&WaitQueue> {
        None
    }

    fn ioctl<'a>(&'a self, _thread: &'a Thread, _request: u32, _argument: u64) -> Boxed<'a, usize> {
        ready(Err(ENOTTY))
    }

    /// Its pages, for mapping.
    fn pages(self: Rc<Self>) -> Result<Rc<dyn PageSource>> {
        Err(ENODEV)
    }

    /// Whether a name in this folder leads to the same file until a system call changes that.
    fn has_fixed_names(&self) -> bool {
        true
    }

    /// Finds a name, other than `.` and `..`, in a folder.
    fn lookup<'a>(&'a self, _name: &'a [u8]) -> Boxed<'a, Rc<dyn Node>> {
        ready(Err(ENOTDIR))
    }

    /// Some entries of a folder from `position` on. There are none only at its end.
    fn entries(&self, _position: u64) -> Boxed<'_, Vec<Entry>> {
        ready(Err(ENOTDIR))
    }

    fn read_link<'a>(&'a self, _caller: &'a Process) -> Boxed<'a, Link> {
        ready(Err(EINVAL))
    }
}
