//! The structures on disk, shared by the reader and the builder.
//!
//! They are little-endian, but for the journal's. Each covers all of its bytes, so one that is
//! read, changed and written back keeps the fields that have no name here.

use zerocopy::little_endian::{I32, U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, big_endian};

/// The superblock's place in bytes, whatever the block size.
pub const SUPERBLOCK_OFFSET: u64 = 1024;
pub const MAGIC: u16 = 0xef53;
/// The least block size. The superblock gives the real one as a shift of it.
pub const MIN_BLOCK_SIZE: u32 = 1024;

pub const JOURNAL_INODE: u32 = 8;
/// Inodes below this are reserved.
pub const FIRST_INODE: u32 = 11;
/// The size of [`RawInode`], and of a whole inode in revision 0.
pub const BASE_INODE_SIZE: u16 = 128;
/// How many of an inode's pointers lead straight to data. The three after them lead through one,
/// two and three levels of tables.
pub const DIRECT_POINTERS: usize = 12;
/// A symbolic link shorter than this is kept in place of the inode's pointers.
pub const INLINE_LINK_LIMIT: usize = 60;
/// The unit of [`RawInode::sectors`].
pub const SECTOR_SIZE: u64 = 512;

pub const COMPAT_HAS_JOURNAL: u32 = 0x4;
pub const INCOMPAT_FILETYPE: u32 = 0x2;
pub const RO_COMPAT_SPARSE_SUPER: u32 = 0x1;
pub const RO_COMPAT_LARGE_FILE: u32 = 0x2;

/// The features that a reader must understand, by bit.
pub const INCOMPAT_NAMES: &[(u32, &str)] = &[
    (0x1, "compression"),
    (0x4, "needs_recovery"),
    (0x8, "journal_dev"),
    (0x10, "meta_bg"),
    (0x40, "extent"),
    (0x80, "64bit"),
    (0x100, "mmp"),
    (0x200, "flex_bg"),
    (0x400, "ea_inode"),
    (0x1000, "dirdata"),
    (0x2000, "metadata_csum_seed"),
    (0x4000, "large_dir"),
    (0x8000, "inline_data"),
    (0x1_0000, "encrypt"),
    (0x2_0000, "casefold"),
];

/// The bits of a mode that give the type of file.
pub const TYPE_MASK: u16 = 0o170_000;
pub const TYPE_FOLDER: u16 = 0o040_000;
pub const TYPE_FILE: u16 = 0o100_000;
pub const TYPE_SYMLINK: u16 = 0o120_000;

/// The type bits of a mode, indexed by [`DirHeader::file_type`]. Index 0 is "unknown".
pub const ENTRY_TYPES: [u16; 8] = [
    0,
    TYPE_FILE,
    TYPE_FOLDER,
    0o020_000, // character device
    0o060_000, // block device
    0o010_000, // FIFO
    0o140_000, // socket
    TYPE_SYMLINK,
];

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Superblock {
    pub inodes: U32,
    pub blocks: U32,
    pub reserved_blocks: U32,
    pub free_blocks: U32,
    pub free_inodes: U32,
    pub first_data_block: U32,
    pub log_block_size: U32,
    pub log_cluster_size: U32,
    pub blocks_per_group: U32,
    pub clusters_per_group: U32,
    pub inodes_per_group: U32,
    pub mount_time: U32,
    pub write_time: U32,
    pub mount_count: U16,
    pub max_mount_count: U16,
    pub magic: U16,
    pub state: U16,
    pub on_error: U16,
    pub minor_revision: U16,
    pub check_time: U32,
    pub check_interval: U32,
    pub creator_os: U32,
    pub revision: U32,
    pub reserved_uid: U16,
    pub reserved_gid: U16,
    pub first_inode: U32,
    pub inode_size: U16,
    /// The group that holds this copy.
    pub group: U16,
    pub compat: U32,
    pub incompat: U32,
    pub ro_compat: U32,
    pub uuid: [u8; 16],
    pub label: [u8; 16],
    _last_mount_and_hints: [u8; 70],
    pub reserved_descriptor_blocks: U16,
    pub journal_uuid: [u8; 16],
    pub journal_inode: U32,
    pub journal_device: U32,
    pub last_orphan: U32,
    _rest: [u8; 788],
}

/// One for each group of blocks, in a table that starts in the block after the superblock.
#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct GroupDescriptor {
    pub block_bitmap: U32,
    pub inode_bitmap: U32,
    pub inode_table: U32,
    pub free_blocks: U16,
    pub free_inodes: U16,
    pub folders: U16,
    _rest: [u8; 14],
}

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RawInode {
    pub mode: U16,
    pub uid: U16,
    pub size: U32,
    pub atime: I32,
    pub ctime: I32,
    pub mtime: I32,
    pub dtime: U32,
    pub gid: U16,
    pub links: U16,
    pub sectors: U32,
    pub flags: U32,
    _version: U32,
    pub pointers: Pointers,
    pub generation: U32,
    pub attribute_block: U32,
    /// Of regular files only.
    pub size_high: U32,
    _fragment: [u8; 8],
    pub uid_high: U16,
    pub gid_high: U16,
    _rest: [u8; 4],
}

/// Block numbers, where 0 is a hole.
pub type Pointers = [U32; DIRECT_POINTERS + 3];

/// Follows [`RawInode`] where inodes are large enough.
#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct InodeExtra {
    /// How many bytes from here on are valid.
    pub size: U16,
    _checksum: U16,
    pub ctime: U32,
    pub mtime: U32,
    pub atime: U32,
}

/// Seconds since 1970, from a time in [`RawInode`] and its fellow in [`InodeExtra`], whose two
/// low bits carry it past 2038.
pub fn join_time(base: I32, extra: U32) -> i64 {
    i64::from(base.get()) + (i64::from(extra.get() & 3) << 32)
}

/// The inverse of [`join_time`], for the nearest time that can be stored.
pub fn split_time(seconds: i64) -> (I32, U32) {
    let seconds = seconds.clamp(i32::MIN.into(), i64::from(i32::MAX) + (3 << 32));
    let base = seconds as i32;
    let epoch = (seconds - i64::from(base)) >> 32;
    (base.into(), (epoch as u32).into())
}

/// Starts each entry of a folder. The name follows it.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DirHeader {
    /// 0 in an unused entry.
    pub inode: U32,
    /// Bytes to the next entry, or to the end of the block.
    pub record_len: U16,
    pub name_len: u8,
    pub file_type: u8,
}

impl DirHeader {
    /// The least `record_len` for a name of this length.
    pub fn min_record_len(name_len: usize) -> usize {
        (size_of::<Self>() + name_len).next_multiple_of(4)
    }
}

pub const JOURNAL_MAGIC: u32 = 0xc03b_3998;
/// The [`JournalHeader::kind`] of a version 2 superblock.
pub const JOURNAL_SUPERBLOCK_V2: u32 = 4;

/// Starts each of the journal's own blocks.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct JournalHeader {
    pub magic: big_endian::U32,
    pub kind: big_endian::U32,
    pub sequence: big_endian::U32,
}

/// The start of the journal's first block.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct JournalSuperblock {
    pub header: JournalHeader,
    pub block_size: big_endian::U32,
    pub blocks: big_endian::U32,
    pub first_log_block: big_endian::U32,
    /// The first transaction expected in the log.
    pub sequence: big_endian::U32,
    /// Where that transaction is, or 0 if there is nothing to replay.
    pub start: big_endian::U32,
    pub errno: big_endian::U32,
    pub compat: big_endian::U32,
    pub incompat: big_endian::U32,
    pub ro_compat: big_endian::U32,
    pub uuid: [u8; 16],
    pub users: big_endian::U32,
}

const _: () = {
    assert!(size_of::<Superblock>() == 1024);
    assert!(size_of::<GroupDescriptor>() == 32);
    assert!(size_of::<RawInode>() == BASE_INODE_SIZE as usize);
    assert!(size_of::<Pointers>() == INLINE_LINK_LIMIT);
};
