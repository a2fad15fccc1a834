//! The file system in an image, as the monitor sees it while no guest runs.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use pollster::block_on;
use redline_ext3::{DirEntry, Disk, Error, Inode, InodeNo, Timestamp, Volume};
use rustix::fs::FileType;

use crate::failure::describe;

const SECTOR: usize = 512;
const CACHE_SIZE: usize = 64 << 20;
/// File data moves in pieces of this size, a multiple of every block size.
pub const CHUNK: usize = 256 << 10;

/// Whether a mount may change the image.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// What the mount writes, such as a replayed journal, stays in memory.
    Look,
    Change,
}

pub struct Mounted {
    file: File,
    size: u64,
    access: Access,
    /// What was written under [`Access::Look`], by offset.
    overlay: RefCell<BTreeMap<u64, [u8; SECTOR]>>,
    /// What lies behind the first [`Error::Io`].
    host_error: OnceCell<io::Error>,
    volume: OnceCell<Volume>,
}

pub fn file_type(inode: &Inode) -> FileType {
    FileType::from_raw_mode(inode.mode.into())
}

impl Mounted {
    /// An error is as [`explain`](Self::explain) gives it.
    pub fn new(file: &File, access: Access) -> Result<Self, String> {
        let mounted = Self {
            file: file.try_clone().map_err(describe)?,
            size: file.metadata().map_err(describe)?.len(),
            access,
            overlay: RefCell::default(),
            host_error: OnceCell::new(),
            volume: OnceCell::new(),
        };
        let volume = block_on(Volume::mount(&mounted, CACHE_SIZE));
        let volume = volume.map_err(|error| mounted.explain(&error))?;
        mounted.volume.get_or_init(|| volume);
        Ok(mounted)
    }

    /// What the host or the file system said, in words, and what to do about it.
    pub fn explain(&self, error: &Error) -> String {
        let remedy = match (error, self.host_error.get()) {
            (Error::Io, Some(cause)) => return describe(cause) + "; check the host's disk",
            (Error::Corrupt(_), _) => "if it is an ext3 image, run e2fsck -f on it",
            (Error::Unsupported(_), _) => "make an image with mke2fs -t ext3",
            (Error::NoSpace, _) => "add less, or grow the image with resize2fs",
            _ => return error.to_string(),
        };
        format!("{error}; {remedy}")
    }

    pub fn volume(&self) -> &Volume {
        self.volume.get().expect("a mount does not ask for commits")
    }

    pub fn inode(&self, number: InodeNo) -> Result<Inode, Error> {
        block_on(self.volume().inode(self, number))
    }

    /// `None` if there is no such name, or `folder` is not a folder.
    pub fn child(&self, folder: InodeNo, name: &[u8]) -> Result<Option<InodeNo>, Error> {
        match block_on(self.volume().lookup(self, folder, name)) {
            Err(Error::NotFound | Error::NotFolder | Error::NameTooLong) => Ok(None),
            found => found.map(Some),
        }
    }

    /// A folder's entries, without `.` and `..`.
    pub fn list(&self, folder: InodeNo) -> Result<Vec<DirEntry>, Error> {
        let (mut all, mut offset) = (Vec::new(), 0);
        loop {
            let (entries, next) = block_on(self.volume().read_dir(self, folder, offset))?;
            if next == offset {
                return Ok(all);
            }
            let is_own = |entry: &DirEntry| !matches!(&entry.name[..], b"." | b"..");
            all.extend(entries.into_iter().filter(is_own));
            offset = next;
        }
    }

    pub fn read_link(&self, link: InodeNo) -> Result<Vec<u8>, Error> {
        block_on(self.volume().read_link(self, link))
    }

    /// Reads on from `offset`, the start of a block, in a file of `size` bytes. Returns how far it
    /// got: `data` has those bytes, or is left empty if they are a hole.
    pub fn read_on(
        &self,
        file: InodeNo,
        offset: u64,
        size: u64,
        data: &mut Vec<u8>,
    ) -> Result<u64, Error> {
        let run = block_on(self.volume().map(self, file, offset, size - offset))?;
        let len = run.len.min(size - offset);
        data.clear();
        let Some(disk_offset) = run.disk_offset else {
            return Ok(len);
        };
        let len = len.min(CHUNK as u64) as usize;
        data.resize(len.next_multiple_of(SECTOR), 0);
        block_on(self.read(disk_offset, data))?;
        data.truncate(len);
        Ok(len as u64)
    }

    fn on_host(&self, result: io::Result<()>) -> Result<(), Error> {
        result.map_err(|error| {
            self.host_error.get_or_init(|| error);
            Error::Io
        })
    }
}

impl Disk for Mounted {
    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), Error> {
        self.on_host(self.file.read_exact_at(into, offset))?;
        let overlay = self.overlay.borrow();
        for (at, sector) in overlay.range(offset..offset + into.len() as u64) {
            into[(at - offset) as usize..][..SECTOR].copy_from_slice(sector);
        }
        Ok(())
    }

    async fn write(&self, pieces: &[(u64, &[u8])]) -> Result<(), Error> {
        for &(offset, bytes) in pieces {
            match self.access {
                Access::Change => self.on_host(self.file.write_all_at(bytes, offset))?,
                Access::Look => {
                    let sectors = bytes.as_chunks().0.iter().copied();
                    (self.overlay.borrow_mut()).extend((offset..).step_by(SECTOR).zip(sectors));
                }
            }
        }
        Ok(())
    }

    async fn flush(&self) -> Result<(), Error> {
        match self.access {
            Access::Change => self.on_host(self.file.sync_data()),
            Access::Look => Ok(()),
        }
    }

    async fn pause(&self) {}

    async fn request_commit(&self) -> Result<(), Error> {
        block_on(self.volume().commit(self))
    }

    fn now(&self) -> Timestamp {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Timestamp {
            seconds: now.as_secs() as i64,
            nanos: now.subsec_nanos(),
        }
    }
}

/// The attribute of a folder that hides the one below it, in an image that lay over `--root`.
pub const OPAQUE: &[u8] = b"trusted.overlay.opaque";

/// Whether it marks a name of the `--root` below as deleted.
pub fn is_whiteout(inode: &Inode) -> bool {
    file_type(inode) == FileType::CharacterDevice && inode.device() == (0, 0)
}
