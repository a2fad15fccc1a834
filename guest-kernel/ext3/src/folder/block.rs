//! The records in one block of a folder.
//!
//! A record never moves, so its offset stays good for as long as its name exists.

use crate::format::{self, DirHeader};
use crate::{Error, InodeNo};

const MALFORMED: Error = Error::Corrupt("a folder has a malformed entry");
const HEADER_SIZE: usize = size_of::<DirHeader>();

pub struct Record<'a> {
    pub offset: usize,
    /// Bytes to the next record.
    pub len: usize,
    pub target: Target,
    /// Empty in an unused record.
    pub name: &'a [u8],
}

/// What a name leads to.
#[derive(Clone, Copy)]
pub struct Target {
    pub inode: InodeNo,
    /// As in [`DirHeader::file_type`].
    pub file_type: u8,
}

impl Target {
    const NONE: Self = Self {
        inode: InodeNo(0),
        file_type: 0,
    };
}

impl<'a> Record<'a> {
    pub fn at(block: &'a [u8], offset: usize) -> Result<Self, Error> {
        let rest = block.get(offset..).filter(|rest| rest.len() >= HEADER_SIZE);
        let header: DirHeader = format::get(rest.ok_or(MALFORMED)?, 0);
        let len = usize::from(header.record_len);
        let name_len = if header.inode == 0 {
            0
        } else {
            header.name_len.into()
        };
        if !len.is_multiple_of(4)
            || !(DirHeader::min_record_len(name_len)..=block.len() - offset).contains(&len)
            || header.inode != 0 && name_len == 0
        {
            return Err(MALFORMED);
        }
        Ok(Self {
            offset,
            len,
            target: Target {
                inode: InodeNo(header.inode.get()),
                file_type: header.file_type,
            },
            name: &block[offset + HEADER_SIZE..][..name_len],
        })
    }

    pub fn end(&self) -> usize {
        self.offset + self.len
    }

    /// The bytes at its end that another record could have.
    pub fn slack(&self) -> usize {
        match self.name.len() {
            0 => self.len,
            name_len => self.len - DirHeader::min_record_len(name_len),
        }
    }
}

/// All the records of a block. An error is the last item.
pub fn records(block: &[u8]) -> impl Iterator<Item = Result<Record<'_>, Error>> {
    core::iter::successors(Some(Record::at(block, 0)), |previous| {
        let next = previous.as_ref().ok()?.end();
        (next < block.len()).then(|| Record::at(block, next))
    })
}

fn find(block: &[u8], wanted: impl Fn(&Record) -> bool) -> Result<Record<'_>, Error> {
    let found = records(block).find(|record| record.as_ref().map_or(true, &wanted));
    found.ok_or(MALFORMED)?
}

/// The longest record that the block has room for.
pub fn room(block: &[u8]) -> Result<u16, Error> {
    records(block).try_fold(0, |most, record| Ok(most.max(record?.slack() as u16)))
}

/// Makes a zeroed block into one unused record.
pub fn format_empty(block: &mut [u8]) {
    set_len(block, 0, block.len());
}

/// Adds a name to a block that has room for it, and returns its offset.
pub fn insert(block: &mut [u8], name: &[u8], target: Target) -> Result<usize, Error> {
    let needed = DirHeader::min_record_len(name.len());
    let host = find(block, |record| record.slack() >= needed)?;
    let (host_offset, offset, len) = (host.offset, host.end() - host.slack(), host.slack());
    set_len(block, host_offset, offset - host_offset);
    let header = DirHeader {
        inode: target.inode.0.into(),
        record_len: (len as u16).into(),
        name_len: name.len() as u8,
        file_type: target.file_type,
    };
    format::put(block, offset, &header);
    block[offset + HEADER_SIZE..][..name.len()].copy_from_slice(name);
    Ok(offset)
}

/// Removes a name, giving its room to the record before it if there is one.
pub fn remove(block: &mut [u8], offset: usize) -> Result<(), Error> {
    let end = Record::at(block, offset)?.end();
    if offset != 0 {
        let previous = find(block, |record| record.end() == offset)?.offset;
        set_len(block, previous, end - previous);
    }
    retarget(block, offset, Target::NONE);
    Ok(())
}

pub fn retarget(block: &mut [u8], offset: usize, target: Target) {
    let mut header: DirHeader = format::get(block, offset);
    header.inode.set(target.inode.0);
    header.file_type = target.file_type;
    format::put(block, offset, &header);
}

fn set_len(block: &mut [u8], offset: usize, len: usize) {
    let mut header: DirHeader = format::get(block, offset);
    header.record_len.set(len as u16);
    format::put(block, offset, &header);
}
