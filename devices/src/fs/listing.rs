//! Listing folders.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use redline_abi::fuse::Dirent;
use rustix::fs::{self, FileType, OFlags, RawDir, SeekFrom};
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::identity::Identity;
use super::{Result, Server, ensure, locked};

/// The most bytes in one reply.
const MOST_BYTES: usize = 32 << 10;
/// How many folders stay open between two requests.
const MOST_LISTINGS: usize = 16;

/// The folders that are being listed, oldest first. On some file systems a position holds across
/// changes only for the descriptor that gave it.
pub type Listings = VecDeque<(Identity, OwnedFd)>;

impl Server {
    /// The entries from `position` on that fit in `room` bytes.
    pub(super) fn list(&self, id: u64, position: u64, room: usize) -> Result<Vec<u8>> {
        let folder = self.pin(id)?;
        ensure(folder.file_type() == FileType::Directory, Errno::NOTDIR)?;
        let kept = {
            let mut listings = locked(&self.listings);
            let found = listings.iter().position(|(it, _)| *it == folder.identity);
            found.and_then(|index| listings.remove(index))
        };
        let stream = match kept {
            Some((_, stream)) if position != 0 => stream,
            _ => folder.open(OFlags::RDONLY)?,
        };
        fs::seek(&stream, SeekFrom::Start(position))?;

        let (mut buffer, mut reply) = ([MaybeUninit::uninit(); 4096], Vec::new());
        let mut entries = RawDir::new(&stream, &mut buffer);
        while let Some(entry) = entries.next().transpose()? {
            let name = entry.file_name();
            let header = Dirent {
                ino: folder.share.inode_number(folder.status.st_dev, entry.ino()),
                off: entry.next_entry_cookie(),
                namelen: name.count_bytes() as u32,
                kind: match entry.file_type() {
                    FileType::Unknown => 0,
                    known => known.as_raw_mode() >> 12,
                },
            };
            let end = (reply.len() + size_of::<Dirent>() + name.count_bytes()).next_multiple_of(8);
            if end > room.min(MOST_BYTES) {
                break;
            }
            if !folder.hides(name) {
                reply.extend(header.as_bytes().iter().chain(name.to_bytes()));
                reply.resize(end, 0);
            }
        }
        if !reply.is_empty() {
            let mut listings = locked(&self.listings);
            listings.push_back((folder.identity, stream));
            let oldest = (listings.len() > MOST_LISTINGS).then(|| listings.pop_front());
            drop(listings);
            drop(oldest);
        }
        Ok(reply)
    }
}
