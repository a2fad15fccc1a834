//! Inodes, and the symbolic links that they hold.

use alloc::vec::Vec;

use zerocopy::{FromZeros, IntoBytes};

use crate::format::{self, InodeExtra, Pointers, RawInode, join_time};
use crate::volume::{read_struct, with_bytes};
use crate::{Disk, Error, Volume};

/// The number of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeNo(pub u32);

impl InodeNo {
    /// The root folder.
    pub const ROOT: Self = Self(2);
}

/// A file of any type. Times are in seconds since 1970.
#[derive(Clone, Debug)]
pub struct Inode {
    /// Its type and permissions, as in `st_mode`.
    pub mode: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Its length in bytes.
    pub size: u64,
    /// How many names it has.
    pub links: u16,
    /// The room that it takes, in units of 512 bytes.
    pub sectors: u64,
    /// When it was last read.
    pub atime: i64,
    /// When its contents last changed.
    pub mtime: i64,
    /// When the inode last changed.
    pub ctime: i64,
    pub(crate) pointers: Pointers,
}

impl Inode {
    /// The major and minor numbers of a device file.
    pub fn device(&self) -> (u32, u32) {
        match (self.pointers[0].get(), self.pointers[1].get()) {
            (0, wide) => (
                (wide >> 8) & 0xfff,
                (wide & 0xff) | ((wide >> 12) & 0xfff00),
            ),
            (narrow, _) => ((narrow >> 8) & 0xff, narrow & 0xff),
        }
    }
}

impl Volume {
    /// Reads an inode that is in use.
    pub async fn inode(&self, disk: &impl Disk, number: InodeNo) -> Result<Inode, Error> {
        let offset = self.inode_offset(disk, number).await?;
        let raw: RawInode = read_struct(disk, offset).await?;
        let extra = self.inode_extra(disk, offset).await?;

        let file_type = raw.mode.get() & format::TYPE_MASK;
        if raw.links == 0 || !format::ENTRY_TYPES[1..].contains(&file_type) {
            return Err(Error::Corrupt("a name leads to an unused inode"));
        }
        let size = match file_type {
            format::TYPE_FILE => u64::from(raw.size_high) << 32 | u64::from(raw.size),
            _ => raw.size.into(),
        };
        let max_blocks = match file_type {
            format::TYPE_FOLDER => self.usage().blocks,
            _ => self.max_file_blocks(),
        };
        if size > max_blocks * self.block_size() {
            return Err(Error::Corrupt("a file is impossibly long"));
        }
        Ok(Inode {
            mode: raw.mode.get(),
            uid: u32::from(raw.uid_high) << 16 | u32::from(raw.uid),
            gid: u32::from(raw.gid_high) << 16 | u32::from(raw.gid),
            size,
            links: raw.links.get(),
            sectors: raw.sectors.into(),
            atime: join_time(raw.atime, extra.atime),
            mtime: join_time(raw.mtime, extra.mtime),
            ctime: join_time(raw.ctime, extra.ctime),
            pointers: raw.pointers,
        })
    }

    /// The extra fields of the inode at `offset`; zeros if it has none.
    async fn inode_extra(&self, disk: &impl Disk, offset: u64) -> Result<InodeExtra, Error> {
        if self.inode_size > format::BASE_INODE_SIZE {
            let offset = offset + u64::from(format::BASE_INODE_SIZE);
            let extra: InodeExtra = read_struct(disk, offset).await?;
            if usize::from(extra.size) >= size_of::<InodeExtra>() {
                return Ok(extra);
            }
        }
        Ok(InodeExtra::new_zeroed())
    }

    /// Reads the target of a symbolic link.
    pub async fn read_link(&self, disk: &impl Disk, inode: &Inode) -> Result<Vec<u8>, Error> {
        if !(1..self.block_size()).contains(&inode.size) {
            return Err(Error::Corrupt("a symbolic link is empty or too long"));
        }
        let len = inode.size as usize;
        if len < format::INLINE_LINK_LIMIT {
            return Ok(inode.pointers.as_bytes()[..len].to_vec());
        }
        let offset = self.block_offset(inode.pointers[0].into(), 1)?;
        with_bytes(disk, offset, len, <[u8]>::to_vec).await
    }
}
