//! The format of a table of extended attributes, in the body of an inode or in a block.
//!
//! Entries with their names run from the front, up to four zero bytes. Values run from the back.

use alloc::vec;
use alloc::vec::Vec;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros};

use crate::Error;
use crate::format::{self, ATTRIBUTE_MAGIC, AttributeEntry, AttributeHeader};

/// Names and values are padded to a multiple of this.
const WORD: usize = size_of::<u32>();
const MALFORMED: Error = Error::Corrupt("a table of extended attributes is malformed");

/// The namespaces that can be read and set, by their number on the disk. POSIX ACLs have others.
const NAMESPACES: [(u8, &[u8]); 3] = [(1, b"user."), (4, b"trusted."), (6, b"security.")];

/// A name as the disk has it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Name<'a> {
    namespace: u8,
    suffix: &'a [u8],
}

impl<'a> Name<'a> {
    pub fn parse(full: &'a [u8]) -> Result<Self, Error> {
        if full.len() > u8::MAX.into() {
            return Err(Error::NameTooLong);
        }
        let split = |&(namespace, prefix): &(u8, &[u8])| {
            let suffix = full.strip_prefix(prefix)?;
            Some(Self { namespace, suffix })
        };
        let name = NAMESPACES.iter().find_map(split);
        name.filter(|name| name.prefix().is_some())
            .ok_or(Error::Invalid)
    }

    /// The inverse of [`Name::parse`]. `None` for a name that it would refuse.
    pub fn full(self) -> Option<Vec<u8>> {
        Some([self.prefix()?, self.suffix].concat())
    }

    fn prefix(self) -> Option<&'static [u8]> {
        let &(_, prefix) = NAMESPACES.iter().find(|known| known.0 == self.namespace)?;
        let lengths = 1..=usize::from(u8::MAX) - prefix.len();
        (lengths.contains(&self.suffix.len()) && !self.suffix.contains(&0)).then_some(prefix)
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub name: Name<'a>,
    pub value: &'a [u8],
}

impl Entry<'_> {
    /// The room that it takes at the front of a table.
    fn front_len(&self) -> usize {
        size_of::<AttributeEntry>() + self.name.suffix.len().next_multiple_of(WORD)
    }

    /// The room that it takes at the back.
    fn back_len(&self) -> usize {
        self.value.len().next_multiple_of(WORD)
    }

    fn hash(&self) -> u32 {
        let add_byte = |hash: u32, &byte: &u8| hash.rotate_left(5) ^ u32::from(byte);
        let add_word = |hash: u32, bytes: &[u8]| {
            let mut word = [0; WORD];
            word[..bytes.len()].copy_from_slice(bytes);
            hash.rotate_left(16) ^ u32::from_le_bytes(word)
        };
        let of_name = self.name.suffix.iter().fold(0, add_byte);
        self.value.chunks(WORD).fold(of_name, add_word)
    }
}

/// The entries of one table.
#[derive(Default)]
pub struct Table<'a> {
    pub entries: Vec<Entry<'a>>,
}

impl<'a> Table<'a> {
    /// Reads what follows an inode's fields, which is a table only if it starts with the magic.
    pub fn from_body(body: &'a [u8]) -> Result<Self, Error> {
        match body.strip_prefix(&ATTRIBUTE_MAGIC.to_le_bytes()) {
            Some(table) if !table.is_empty() => Self::decode(table, 0),
            _ => Ok(Self::default()),
        }
    }

    /// Reads a block whose header has been checked.
    pub fn from_block(block: &'a [u8]) -> Result<Self, Error> {
        Self::decode(block, size_of::<AttributeHeader>())
    }

    /// The offsets of values count from the start of `bytes`, and the entries begin at `start`.
    fn decode(bytes: &'a [u8], start: usize) -> Result<Self, Error> {
        let (mut table, mut front, mut back) = (Self::default(), start, bytes.len());
        loop {
            let rest = bytes.get(front..back).ok_or(MALFORMED)?;
            if rest.starts_with(&[0; WORD]) {
                // Values that overlap could not all be written back.
                return table
                    .fits(bytes.len() - start)
                    .then_some(table)
                    .ok_or(MALFORMED);
            }
            let (raw, rest) = AttributeEntry::read_from_prefix(rest).or(Err(MALFORMED))?;
            if raw.value_inode != 0 {
                return Err(MALFORMED);
            }
            let name = Name {
                namespace: raw.namespace,
                suffix: rest.get(..raw.name_len.into()).ok_or(MALFORMED)?,
            };
            let mut value = &[][..];
            if raw.value_len != 0 {
                let (offset, len) = (usize::from(raw.value_offset), raw.value_len.get() as usize);
                let from_offset = bytes.get(offset..).ok_or(MALFORMED)?;
                value = from_offset.get(..len).ok_or(MALFORMED)?;
                back = back.min(offset);
            }
            let entry = Entry { name, value };
            front += entry.front_len();
            table.entries.push(entry);
        }
    }

    fn fits(&self, room: usize) -> bool {
        let len = |entry: &Entry| entry.front_len() + entry.back_len();
        self.entries.iter().map(len).sum::<usize>() + WORD <= room
    }

    /// Says whether the name was there.
    pub fn remove(&mut self, name: Name) -> bool {
        let before = self.entries.len();
        self.entries.retain(|entry| entry.name != name);
        self.entries.len() < before
    }

    /// Adds an entry if the table then fits in an inode's body of `len` bytes.
    pub fn add_to_body(&mut self, entry: Entry<'a>, len: usize) -> bool {
        self.add(entry, len.saturating_sub(WORD))
    }

    /// Adds an entry if the table then fits in a block of `len` bytes.
    pub fn add_to_block(&mut self, entry: Entry<'a>, len: usize) -> bool {
        self.add(entry, len - size_of::<AttributeHeader>())
    }

    fn add(&mut self, entry: Entry<'a>, room: usize) -> bool {
        self.entries.push(entry);
        if !self.fits(room) {
            self.entries.pop();
            return false;
        }
        // Linux ends its search of a block at the first name that comes later in this order.
        (self.entries)
            .sort_by_key(|Entry { name, .. }| (name.namespace, name.suffix.len(), name.suffix));
        true
    }

    /// The inverse of [`Table::from_body`].
    pub fn to_body(&self, len: usize) -> Vec<u8> {
        let mut body = vec![0; len];
        if !self.entries.is_empty() {
            format::put(&mut body, 0, &U32::new(ATTRIBUTE_MAGIC));
            self.encode(&mut body[WORD..], 0);
        }
        body
    }

    /// A block that one inode uses.
    pub fn to_block(&self, len: usize) -> Vec<u8> {
        let mut block = vec![0; len];
        let mut header = AttributeHeader::new_zeroed();
        header.magic.set(ATTRIBUTE_MAGIC);
        header.users.set(1);
        header.blocks.set(1);
        header.hash = self.encode(&mut block, size_of::<AttributeHeader>()).into();
        format::put(&mut block, 0, &header);
        block
    }

    /// The inverse of [`Table::decode`], over zeros. Returns the hash of the whole table.
    fn encode(&self, bytes: &mut [u8], start: usize) -> u32 {
        let (mut front, mut back, mut table_hash) = (start, bytes.len(), Some(0u32));
        for entry in &self.entries {
            let (Entry { name, value }, hash) = (entry, entry.hash());
            back -= entry.back_len();
            let raw = AttributeEntry {
                name_len: name.suffix.len() as u8,
                namespace: name.namespace,
                value_offset: if value.is_empty() { 0 } else { back as u16 }.into(),
                value_inode: U32::ZERO,
                value_len: (value.len() as u32).into(),
                hash: hash.into(),
            };
            format::put(bytes, front, &raw);
            bytes[front + size_of_val(&raw)..][..name.suffix.len()].copy_from_slice(name.suffix);
            bytes[back..][..value.len()].copy_from_slice(value);
            front += entry.front_len();
            // An entry whose hash is 0 makes the table's 0, which means that it is never shared.
            table_hash = table_hash
                .filter(|_| hash != 0)
                .map(|sum| sum.rotate_left(16) ^ hash);
        }
        table_hash.unwrap_or(0)
    }
}
