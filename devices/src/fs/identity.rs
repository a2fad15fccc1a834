//! What tells one of the host's files from every other, including one that has been deleted.

use std::os::fd::AsFd;

use rustix::fs::{self, FileType, Stat};

use super::Result;
use crate::host;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Identity {
    device: u64,
    inode: u64,
    /// A new file often gets the number of one that was deleted, and then these two differ.
    type_bits: u32,
    /// `None` on a file system whose file handles are missing or do not last.
    handle: Option<u64>,
}

impl Identity {
    /// `neighbour` is of any other file, and saves a call if that is on the same file system.
    pub fn of(file: impl AsFd, status: &Stat, neighbour: Option<Self>) -> Result<Self> {
        /// Its handles change whenever the host's kernel forgets a file.
        const FUSE: u32 = 0x6573_5546;
        let has_handles = match neighbour.filter(|it| it.device == status.st_dev) {
            Some(neighbour) => neighbour.handle.is_some(),
            None => fs::fstatfs(&file)?.f_type as u32 != FUSE,
        };
        Ok(Self {
            device: status.st_dev,
            inode: status.st_ino,
            type_bits: FileType::from_raw_mode(status.st_mode).as_raw_mode(),
            handle: has_handles.then(|| host::file_handle_hash(file)).flatten(),
        })
    }
}
