//! Inodes, as they are read from and written to their tables.

use alloc::vec::Vec;

use zerocopy::FromZeros;

use crate::format::{self, InodeExtra, Pointers, RawInode, join_time, split_time};
use crate::store::{Attempt, Step};
use crate::{Disk, Error, Volume};

pub const UNUSED_INODE: Error = Error::Corrupt("a name leads to an unused inode");

const EXTRA_OFFSET: usize = format::BASE_INODE_SIZE as usize;

/// The number of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeNo(pub u32);

impl InodeNo {
    /// The root folder.
    pub const ROOT: Self = Self(2);

    /// Decodes a link of the orphan list, which 0 ends.
    pub(crate) fn from_link(link: u32) -> Option<Self> {
        (link != 0).then_some(Self(link))
    }

    pub(crate) fn to_link(number: Option<Self>) -> u32 {
        number.map_or(0, |number| number.0)
    }
}

/// A time of day.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// Whole seconds since 1970.
    pub seconds: i64,
    /// Nanoseconds after that. An inode of 128 bytes does not keep them.
    pub nanos: u32,
}

/// A file of any type.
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
    pub atime: Timestamp,
    /// When its contents last changed.
    pub mtime: Timestamp,
    /// When the inode last changed.
    pub ctime: Timestamp,
    pub(crate) number: InodeNo,
    pub(crate) flags: u32,
    pub(crate) pointers: Pointers,
    /// 0 if it has none.
    pub(crate) attribute_block: u32,
    pub(crate) next_orphan: Option<InodeNo>,
}

/// What [`Volume::set_attributes`] changes. Each field that is `None` is left alone.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes {
    /// The low twelve bits of the mode.
    pub permissions: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// When it was last read.
    pub atime: Option<Timestamp>,
    /// When its contents last changed.
    pub mtime: Option<Timestamp>,
    /// When the inode last changed.
    pub ctime: Option<Timestamp>,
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

    pub(crate) fn set_device(&mut self, (major, minor): (u32, u32)) -> Result<(), Error> {
        match (major, minor) {
            (..0x100, ..0x100) => self.pointers[0].set(major << 8 | minor),
            (..0x1000, ..0x10_0000) => {
                self.pointers[1].set(minor & 0xff | major << 8 | (minor & !0xff) << 12);
            }
            _ => return Err(Error::Invalid),
        }
        Ok(())
    }

    pub(crate) fn file_type(&self) -> u16 {
        self.mode & format::TYPE_MASK
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.file_type() == format::TYPE_FOLDER
    }

    /// Whether its pointers are block numbers, rather than a device or a link's target.
    pub(crate) fn has_blocks(&self) -> bool {
        match self.file_type() {
            format::TYPE_FILE | format::TYPE_FOLDER => true,
            format::TYPE_SYMLINK => self.size >= format::INLINE_LINK_LIMIT as u64,
            _ => false,
        }
    }

    /// Reads an inode from its slot in a table.
    fn decode(number: InodeNo, slot: &[u8]) -> Self {
        let raw: RawInode = format::get(slot, 0);
        let extra = extra_fields(slot).unwrap_or_else(InodeExtra::new_zeroed);
        let size_high = match raw.mode.get() & format::TYPE_MASK {
            format::TYPE_FILE => raw.size_high.into(),
            _ => 0u64,
        };
        Self {
            mode: raw.mode.get(),
            uid: u32::from(raw.uid_high) << 16 | u32::from(raw.uid),
            gid: u32::from(raw.gid_high) << 16 | u32::from(raw.gid),
            size: size_high << 32 | u64::from(raw.size),
            links: raw.links.get(),
            sectors: raw.sectors.into(),
            atime: join_time(raw.atime, extra.atime),
            mtime: join_time(raw.mtime, extra.mtime),
            ctime: join_time(raw.ctime, extra.ctime),
            number,
            flags: raw.flags.get(),
            pointers: raw.pointers,
            attribute_block: raw.attribute_block.get(),
            next_orphan: InodeNo::from_link(raw.dtime.get()),
        }
    }

    /// Writes the inode over its slot, leaving alone what we have no name for.
    fn encode(&self, slot: &mut [u8]) -> Result<(), Error> {
        let mut raw: RawInode = format::get(slot, 0);
        raw.mode.set(self.mode);
        raw.set_owner(self.uid, self.gid);
        raw.size.set(self.size as u32);
        raw.size_high.set((self.size >> 32) as u32);
        raw.links.set(self.links);
        raw.sectors
            .set(self.sectors.try_into().or(Err(Error::TooLarge))?);
        raw.flags.set(self.flags);
        raw.pointers = self.pointers;
        raw.attribute_block.set(self.attribute_block);
        raw.dtime.set(InodeNo::to_link(self.next_orphan));
        let times = [self.atime, self.mtime, self.ctime];
        if let Some(mut extra) = extra_fields(slot) {
            [
                (raw.atime, extra.atime),
                (raw.mtime, extra.mtime),
                (raw.ctime, extra.ctime),
            ] = times.map(split_time);
            format::put(slot, EXTRA_OFFSET, &extra);
        } else {
            let narrow = |time: Timestamp| time.seconds.clamp(i32::MIN.into(), i32::MAX.into());
            [raw.atime, raw.mtime, raw.ctime] = times.map(|time| (narrow(time) as i32).into());
        }
        format::put(slot, 0, &raw);
        Ok(())
    }
}

fn extra_fields(slot: &[u8]) -> Option<InodeExtra> {
    (slot.len() > EXTRA_OFFSET)
        .then(|| format::get::<InodeExtra>(slot, EXTRA_OFFSET))
        .filter(|extra| usize::from(extra.size) >= size_of::<InodeExtra>())
}

/// What follows the fields in a slot. An inode that does not say where those end has no body.
fn body(slot: &[u8]) -> Result<&[u8], Error> {
    if slot.len() == EXTRA_OFFSET {
        return Ok(&[]);
    }
    match usize::from(format::get::<InodeExtra>(slot, EXTRA_OFFSET).size) {
        0 => Ok(&[]),
        size => (slot.get(EXTRA_OFFSET + size..))
            .filter(|_| size.is_multiple_of(size_of::<u32>()))
            .ok_or(Error::Corrupt(
                "the size of an inode's fields is impossible",
            )),
    }
}

impl Step<'_> {
    fn read_slot<T>(&mut self, number: InodeNo, read: impl FnOnce(&[u8]) -> T) -> Attempt<T> {
        let (table, offset) = self.layout.inode_location(number)?;
        let block = self.read_first(table)?;
        Ok(read(&block[offset..][..self.layout.inode_size as usize]))
    }

    /// Reads an inode whether or not it is in use.
    pub fn any_inode(&mut self, number: InodeNo) -> Attempt<Inode> {
        self.read_slot(number, |slot| Inode::decode(number, slot))
    }

    /// The room for extended attributes in an inode itself.
    pub fn inode_body(&mut self, number: InodeNo) -> Attempt<Vec<u8>> {
        Ok(self.read_slot(number, |slot| body(slot).map(Vec::from))??)
    }

    /// Replaces all that [`Step::inode_body`] returns.
    pub fn store_inode_body(&mut self, number: InodeNo, body: &[u8]) -> Attempt<()> {
        let slot = self.slot(number)?;
        let start = slot.len() - body.len();
        slot[start..].copy_from_slice(body);
        Ok(())
    }

    /// Reads an inode that has a name, or is an orphan.
    pub fn inode(&mut self, number: InodeNo) -> Attempt<Inode> {
        let (inode, layout) = (self.any_inode(number)?, self.layout);
        if number != InodeNo::ROOT && number.0 < layout.first_inode {
            return Err(Error::Corrupt("a name leads to a reserved inode").into());
        }
        if format::entry_type(inode.mode) == 0 || inode.links == 0 && self.orphan(number).is_none()
        {
            return Err(UNUSED_INODE.into());
        }
        let possible = if inode.is_folder() {
            inode.size <= layout.offset(layout.blocks)
                && inode.size.is_multiple_of(layout.block_size.into())
        } else {
            inode.size <= layout.offset(layout.max_file_blocks())
        };
        if !possible {
            return Err(Error::Corrupt("a file's length is impossible").into());
        }
        Ok(inode)
    }

    fn slot(&mut self, number: InodeNo) -> Attempt<&mut [u8]> {
        let (table, offset) = self.layout.inode_location(number)?;
        let len = self.layout.inode_size as usize;
        Ok(&mut self.write(table.start)?[offset..][..len])
    }

    pub fn store_inode(&mut self, inode: &Inode) -> Attempt<()> {
        self.draft.summary.large_file |= inode.size > i32::MAX as u64;
        Ok(inode.encode(self.slot(inode.number)?)?)
    }

    pub fn erase_inode(&mut self, number: InodeNo) -> Attempt<()> {
        self.slot(number)?.fill(0);
        Ok(())
    }

    /// Clears the slot of an inode that was just taken, and returns it with every field zero.
    pub fn blank_inode(&mut self, number: InodeNo) -> Attempt<Inode> {
        if self.any_inode(number)?.links != 0 || self.orphan(number).is_some() {
            return Err(Error::Corrupt("an inode in use is marked free").into());
        }
        let slot = self.slot(number)?;
        slot.fill(0);
        if slot.len() > EXTRA_OFFSET {
            format::put(slot, EXTRA_OFFSET, &format::NEW_EXTRA_SIZE.to_le_bytes());
        }
        Ok(Inode::decode(number, slot))
    }
}

impl Volume {
    /// Reads an inode that has a name, or has lost its last one and is not yet released.
    pub async fn inode(&self, disk: &impl Disk, number: InodeNo) -> Result<Inode, Error> {
        self.store.run(disk, |step| step.inode(number)).await
    }

    /// An inode, if it is in memory. Those that a call has changed are, until the next `await`.
    pub fn cached_inode(&self, number: InodeNo) -> Option<Inode> {
        self.store.peek(|step| step.inode(number))
    }

    /// Sets the given attributes and no others, not even `ctime`.
    pub async fn set_attributes(
        &self,
        disk: &impl Disk,
        number: InodeNo,
        new: Attributes,
    ) -> Result<(), Error> {
        let set = |step: &mut Step| {
            let mut inode = step.inode(number)?;
            let permissions = new.permissions.unwrap_or(inode.mode);
            inode.mode = inode.file_type() | permissions & !format::TYPE_MASK;
            inode.uid = new.uid.unwrap_or(inode.uid);
            inode.gid = new.gid.unwrap_or(inode.gid);
            inode.atime = new.atime.unwrap_or(inode.atime);
            inode.mtime = new.mtime.unwrap_or(inode.mtime);
            inode.ctime = new.ctime.unwrap_or(inode.ctime);
            step.store_inode(&inode)
        };
        self.store.run(disk, set).await
    }
}
