//! Numbers the inodes of a tree, encodes its folders and finds how large the image must be.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;

use zerocopy::IntoBytes;

use super::geometry::{BLOCK_SIZE, Geometry, MAX_SIZE, byte_offset, journal_blocks};
use super::{Content, Node, Owner, Unfit};
use crate::InodeNo;
use crate::format::{self, DIRECT_POINTERS, DirHeader};

pub(super) const POINTERS_PER_BLOCK: usize = BLOCK_SIZE / 4;
const LOST_AND_FOUND: &[u8] = b"lost+found";

/// An image that is ready to be written.
pub struct Plan<'a, S> {
    size: u64,
    pub(super) geometry: Geometry,
    /// By ascending inode number.
    pub(super) files: Vec<File<'a, S>>,
}

pub(super) struct File<'a, S> {
    pub number: u32,
    pub mode: u16,
    pub owner: Owner,
    pub links: u16,
    pub mtime: i64,
    pub data: Data<'a, S>,
}

pub(super) enum Data<'a, S> {
    /// Kept in the inode itself.
    Inline(&'a [u8]),
    Bytes(Vec<u8>),
    Source(&'a S, u64),
    /// An empty journal of so many blocks.
    Journal(u32),
}

impl<S> Data<'_, S> {
    pub fn size(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Source(_, size) => *size,
            Self::Journal(blocks) => byte_offset(*blocks),
        }
    }

    pub fn data_blocks(&self) -> u64 {
        match self {
            Self::Inline(_) => 0,
            _ => self.size().div_ceil(BLOCK_SIZE as u64),
        }
    }

    /// The blocks of data, and of the tables that point to them.
    pub fn blocks(&self) -> u64 {
        let fanout = POINTERS_PER_BLOCK as u64;
        let mut total = self.data_blocks();
        let mut left = total.saturating_sub(DIRECT_POINTERS as u64);
        for depth in 1..=3 {
            let reached = left.min(fanout.pow(depth));
            let tables = (1..=depth).map(|level| reached.div_ceil(fanout.pow(level)));
            total += tables.sum::<u64>();
            left -= reached;
        }
        total
    }
}

impl<'a, S> Plan<'a, S> {
    /// Plans an image of `root`, with a journal and a `lost+found` folder. Its size is the least
    /// multiple of 128 MiB that will do.
    pub fn new(root: &'a Node<S>) -> Result<Self, Unfit> {
        let files = Self::files(root, format::MIN_JOURNAL_BLOCKS)?;
        let (blocks, inodes) = needs(&files);
        let geometry = Geometry::holding(blocks, inodes).ok_or(Unfit::Size)?;
        let size = byte_offset(geometry.blocks);
        Ok(Self {
            size,
            geometry,
            files,
        })
    }

    /// Plans an image of `size` bytes, with a journal and a supply of inodes to suit.
    pub fn with_size(root: &'a Node<S>, size: u64) -> Result<Self, Unfit> {
        if size > MAX_SIZE {
            return Err(Unfit::ImageTooLarge);
        }
        let image_blocks = (size / BLOCK_SIZE as u64) as u32;
        let files = Self::files(root, journal_blocks(image_blocks))?;
        let (blocks, inodes) = needs(&files);
        let geometry = Geometry::within(image_blocks, inodes)
            .filter(|geometry| geometry.data_blocks() >= blocks)
            .ok_or(Unfit::ImageTooSmall {
                files: inodes,
                mebibytes: blocks.div_ceil((1 << 20) / BLOCK_SIZE as u64),
            })?;
        Ok(Self {
            size,
            geometry,
            files,
        })
    }

    fn files(root: &'a Node<S>, journal_blocks: u32) -> Result<Vec<File<'a, S>>, Unfit> {
        let Content::Folder(top) = &root.content else {
            return Err(Unfit::Root);
        };
        let mut walk = Walk {
            pending: VecDeque::new(),
            next_number: format::FIRST_INODE,
        };
        let root_number = InodeNo::ROOT.0;
        let mut listing = Listing::new(root_number, root_number);
        let mut own_files = Vec::from([File {
            number: format::JOURNAL_INODE,
            mode: format::TYPE_FILE | 0o600,
            owner: Owner::default(),
            links: 1,
            mtime: root.mtime,
            data: Data::Journal(journal_blocks),
        }]);
        if !top.contains_key(LOST_AND_FOUND) {
            let number = walk.take_number();
            listing.add_child(LOST_AND_FOUND, number, format::TYPE_FOLDER)?;
            own_files.push(Listing::new(number, root_number).finish(
                0o700,
                Owner::default(),
                root.mtime,
            ));
        }
        walk.list(&mut listing, top)?;

        let mut files = Vec::from([listing.finish(root.permissions, root.owner, root.mtime)]);
        files.append(&mut own_files);
        while let Some((node, number, parent)) = walk.pending.pop_front() {
            files.push(walk.visit(node, number, parent)?);
        }
        Ok(files)
    }

    /// The length of the image in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }
}

/// How many blocks and inodes these files take.
fn needs<S>(files: &[File<S>]) -> (u64, u32) {
    let blocks = files.iter().map(|file| file.data.blocks());
    let inodes = files.last().map_or(0, |file| file.number);
    (blocks.fold(0, u64::saturating_add), inodes)
}

/// A breadth-first walk, which gives the files of a folder neighbouring inodes.
struct Walk<'a, S> {
    /// Each node with its number and its parent's.
    pending: VecDeque<(&'a Node<S>, u32, u32)>,
    next_number: u32,
}

impl<'a, S> Walk<'a, S> {
    fn take_number(&mut self) -> u32 {
        self.next_number += 1;
        self.next_number - 1
    }

    fn list(
        &mut self,
        listing: &mut Listing,
        children: &'a BTreeMap<Vec<u8>, Node<S>>,
    ) -> Result<(), Unfit> {
        for (name, child) in children {
            let number = self.take_number();
            listing.add_child(name, number, file_type(child))?;
            self.pending.push_back((child, number, listing.number));
        }
        Ok(())
    }

    fn visit(&mut self, node: &'a Node<S>, number: u32, parent: u32) -> Result<File<'a, S>, Unfit> {
        let data = match &node.content {
            Content::Folder(children) => {
                let mut listing = Listing::new(number, parent);
                self.list(&mut listing, children)?;
                return Ok(listing.finish(node.permissions, node.owner, node.mtime));
            }
            Content::File { size, source } => Data::Source(source, *size),
            Content::Symlink(target) => match target.len() {
                1..format::INLINE_LINK_LIMIT => Data::Inline(target),
                format::INLINE_LINK_LIMIT..BLOCK_SIZE => Data::Bytes(target.clone()),
                _ => return Err(Unfit::Symlink),
            },
        };
        Ok(File {
            number,
            mode: file_type(node) | node.permissions & !format::TYPE_MASK,
            owner: node.owner,
            links: 1,
            mtime: node.mtime,
            data,
        })
    }
}

fn file_type<S>(node: &Node<S>) -> u16 {
    match node.content {
        Content::File { .. } => format::TYPE_FILE,
        Content::Folder(_) => format::TYPE_FOLDER,
        Content::Symlink(_) => format::TYPE_SYMLINK,
    }
}

/// The blocks of a folder, while entries are added to them.
struct Listing {
    number: u32,
    links: u16,
    bytes: Vec<u8>,
    last_entry: usize,
}

impl Listing {
    fn new(number: u32, parent: u32) -> Self {
        let mut listing = Self {
            number,
            links: 2,
            bytes: Vec::new(),
            last_entry: 0,
        };
        listing.add(b".", number, format::TYPE_FOLDER);
        listing.add(b"..", parent, format::TYPE_FOLDER);
        listing
    }

    fn add_child(&mut self, name: &[u8], number: u32, file_type: u16) -> Result<(), Unfit> {
        let reserved = matches!(name, b"" | b"." | b"..");
        if reserved || name.len() > u8::MAX.into() || name.contains(&b'/') || name.contains(&0) {
            return Err(Unfit::Name);
        }
        self.links += u16::from(file_type == format::TYPE_FOLDER);
        if self.links > format::MAX_LINKS {
            return Err(Unfit::Subfolders);
        }
        self.add(name, number, file_type);
        Ok(())
    }

    fn add(&mut self, name: &[u8], number: u32, file_type: u16) {
        let len = DirHeader::min_record_len(name.len());
        if self.bytes.len() % BLOCK_SIZE + len > BLOCK_SIZE {
            self.fill_block();
        }
        let header = DirHeader {
            inode: number.into(),
            record_len: (len as u16).into(),
            name_len: name.len() as u8,
            file_type: format::entry_type(file_type),
        };
        self.last_entry = self.bytes.len();
        self.bytes.extend(header.as_bytes());
        self.bytes.extend(name);
        self.bytes.resize(self.last_entry + len, 0);
    }

    /// Stretches the last entry to the end of its block.
    fn fill_block(&mut self) {
        let end = self.bytes.len().next_multiple_of(BLOCK_SIZE);
        self.bytes.resize(end, 0);
        let field = self.last_entry + core::mem::offset_of!(DirHeader, record_len);
        let record_len = (end - self.last_entry) as u16;
        self.bytes[field..field + 2].copy_from_slice(&record_len.to_le_bytes());
    }

    fn finish<'a, S>(mut self, permissions: u16, owner: Owner, mtime: i64) -> File<'a, S> {
        self.fill_block();
        File {
            number: self.number,
            mode: format::TYPE_FOLDER | permissions & !format::TYPE_MASK,
            owner,
            links: self.links,
            mtime,
            data: Data::Bytes(self.bytes),
        }
    }
}
