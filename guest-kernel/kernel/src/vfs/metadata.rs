//! What `stat` tells of a file, and the changes that can be made to it.

use crate::clock::Timestamp;
use crate::prelude::*;

/// The values are Linux's `DT_` constants.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FileType {
    /// An object of the kernel's, such as an eventfd. Linux gives it no type.
    #[default]
    Anonymous = 0,
    Fifo = 1,
    CharacterDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    Regular = 8,
    Symlink = 10,
    Socket = 12,
}

impl FileType {
    pub fn from_mode(mode: u32) -> Self {
        use FileType::*;
        let all = [
            Fifo,
            CharacterDevice,
            Directory,
            BlockDevice,
            Regular,
            Symlink,
            Socket,
        ];
        let found = all
            .into_iter()
            .find(|it| it.mode(0) == mode & linux::S_IFMT);
        found.unwrap_or_default()
    }

    /// The mode of such a file.
    pub const fn mode(self, permissions: u32) -> u32 {
        (self as u32) << 12 | permissions
    }
}

/// A major and a minor number.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DeviceNumber(pub u32, pub u32);

impl DeviceNumber {
    /// As `stat` and `mknod` have it.
    pub fn encode(self) -> u64 {
        let (major, minor) = (u64::from(self.0), u64::from(self.1));
        minor & 0xff | major << 8 | (minor & !0xff) << 12
    }

    pub fn decode(word: u32) -> Self {
        Self(word >> 8 & 0xfff, word & 0xff | word >> 12 & !0xff)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Metadata {
    pub inode: u64,
    pub file_type: FileType,
    /// The low twelve bits of its mode.
    pub permissions: u32,
    pub links: u32,
    pub uid: Uid,
    pub gid: Gid,
    pub size: u64,
    pub sectors: u64,
    /// For a device file, the device.
    pub device: DeviceNumber,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

/// What is to change. The time of the last change becomes the present.
#[derive(Clone, Copy, Default)]
pub struct Attributes {
    pub permissions: Option<u32>,
    pub uid: Option<Uid>,
    pub gid: Option<Gid>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    /// Both of those are the present, which a file system with a clock of its own knows better.
    pub is_touch: bool,
}

impl Metadata {
    /// For an empty file that is made at `time`, and belongs to root.
    pub fn new(inode: u64, file_type: FileType, permissions: u32, time: Instant) -> Self {
        let [accessed, modified, changed] = [Timestamp::at(time); 3];
        let links = 1 + u32::from(file_type == FileType::Directory);
        Self {
            inode,
            file_type,
            permissions,
            links,
            accessed,
            modified,
            changed,
            ..Self::default()
        }
    }

    pub fn mode(&self) -> u32 {
        self.file_type.mode(self.permissions)
    }

    /// Itself after a change.
    pub fn with(self, new: Attributes) -> Self {
        Self {
            permissions: new.permissions.unwrap_or(self.permissions),
            uid: new.uid.unwrap_or(self.uid),
            gid: new.gid.unwrap_or(self.gid),
            accessed: new.accessed.unwrap_or(self.accessed),
            modified: new.modified.unwrap_or(self.modified),
            changed: Timestamp::now(),
            ..self
        }
    }
}
