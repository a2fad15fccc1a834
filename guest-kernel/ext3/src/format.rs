//! The structures on disk, shared by the volume and the builder.
//!
//! They are little-endian, but for the journal's. Each covers all of its bytes, so one that is
//! read, changed and written back keeps the fields that have no name here.

use zerocopy::little_endian::{I32, U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, big_endian};

use crate::Timestamp;

/// The superblock's place in bytes, whatever the block size.
pub const SUPERBLOCK_OFFSET: u64 = 1024;
/// The bits of [`Superblock::state`].
pub const STATE_CLEAN: u16 = 1;
pub const STATE_ERRORS: u16 = 2;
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
pub const COMPAT_EXT_ATTR: u32 = 0x8;
pub const INCOMPAT_FILETYPE: u32 = 0x2;
pub const INCOMPAT_RECOVER: u32 = 0x4;
pub const RO_COMPAT_SPARSE_SUPER: u32 = 0x1;
pub const RO_COMPAT_LARGE_FILE: u32 = 0x2;

/// The most names that an inode may have.
pub const MAX_LINKS: u16 = 65_000;
/// In [`RawInode::flags`]: the folder has a hashed index.
pub const FLAG_HASHED: u32 = 0x1000;

/// The bits of a mode that give the type of file.
pub const TYPE_MASK: u16 = 0o170_000;
pub const TYPE_FOLDER: u16 = 0o040_000;
pub const TYPE_FILE: u16 = 0o100_000;
pub const TYPE_SYMLINK: u16 = 0o120_000;
pub const TYPE_CHARACTER_DEVICE: u16 = 0o020_000;
pub const TYPE_BLOCK_DEVICE: u16 = 0o060_000;

/// The type bits of a mode, indexed by [`DirHeader::file_type`]. Index 0 is "unknown".
pub const ENTRY_TYPES: [u16; 8] = [
    0,
    TYPE_FILE,
    TYPE_FOLDER,
    TYPE_CHARACTER_DEVICE,
    TYPE_BLOCK_DEVICE,
    0o010_000, // FIFO
    0o140_000, // socket
    TYPE_SYMLINK,
];

/// The [`DirHeader::file_type`] for a mode.
pub fn entry_type(mode: u16) -> u8 {
    let code = ENTRY_TYPES.iter().position(|&t| t == mode & TYPE_MASK);
    code.unwrap_or(0) as u8
}

/// The structure at `offset`, which the caller knows to lie within `bytes`.
pub fn get<T: FromBytes>(bytes: &[u8], offset: usize) -> T {
    T::read_from_bytes(&bytes[offset..][..size_of::<T>()]).expect("the length is that of T")
}

/// The inverse of [`get`].
pub fn put<T: IntoBytes + Immutable>(bytes: &mut [u8], offset: usize, value: &T) {
    bytes[offset..][..size_of::<T>()].copy_from_slice(value.as_bytes());
}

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
    _hashing: [u8; 17],
    /// 1 if `journal_pointers` and `journal_size` are a copy of the journal's inode.
    pub journal_backup: u8,
    _defaults: [u8; 14],
    pub journal_pointers: Pointers,
    /// The high word, then the low.
    pub journal_size: [U32; 2],
    _rest: [u8; 688],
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
    /// On the orphan list, the next inode.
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

impl RawInode {
    pub fn set_owner(&mut self, uid: u32, gid: u32) {
        self.uid.set(uid as u16);
        self.uid_high.set((uid >> 16) as u16);
        self.gid.set(gid as u16);
        self.gid_high.set((gid >> 16) as u16);
    }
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

/// The [`InodeExtra::size`] that Linux gives a new inode.
pub const NEW_EXTRA_SIZE: u16 = 32;
const MAX_NANOS: u32 = 999_999_999;

/// Joins a time in [`RawInode`] with its fellow in [`InodeExtra`], whose two low bits carry it past
/// 2038 and whose others count nanoseconds.
pub fn join_time(base: I32, extra: U32) -> Timestamp {
    Timestamp {
        seconds: i64::from(base.get()) + (i64::from(extra.get() & 3) << 32),
        nanos: (extra.get() >> 2).min(MAX_NANOS),
    }
}

/// The inverse of [`join_time`], for the nearest time that can be stored.
pub fn split_time(time: Timestamp) -> (I32, U32) {
    let latest = i64::from(i32::MAX) + (3 << 32);
    let seconds = time.seconds.clamp(i32::MIN.into(), latest);
    let base = seconds as i32;
    let epoch = ((seconds - i64::from(base)) >> 32) as u32;
    (base.into(), (time.nanos.min(MAX_NANOS) << 2 | epoch).into())
}

pub const ATTRIBUTE_MAGIC: u32 = 0xea02_0000;

/// Starts a block of extended attributes, which inodes may share.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct AttributeHeader {
    pub magic: U32,
    pub users: U32,
    /// Always 1.
    pub blocks: U32,
    /// Of the entries' hashes. Linux finds a block to share by it.
    pub hash: U32,
    _rest: [u8; 16],
}

/// Describes one extended attribute. Its name follows, without the namespace's prefix.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct AttributeEntry {
    pub name_len: u8,
    pub namespace: u8,
    /// From the start of the block, or from the first entry in an inode's body.
    pub value_offset: U16,
    /// 0 without the `ea_inode` feature.
    pub value_inode: U32,
    pub value_len: U32,
    /// Of the name and the value.
    pub hash: U32,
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
/// The shortest journal that Linux accepts.
pub const MIN_JOURNAL_BLOCKS: u32 = 1024;
pub const JOURNAL_INCOMPAT_REVOKE: u32 = 0x1;

// The values of `JournalHeader::kind`.
pub const JOURNAL_DESCRIPTOR: u32 = 1;
pub const JOURNAL_COMMIT: u32 = 2;
pub const JOURNAL_SUPERBLOCK_V1: u32 = 3;
pub const JOURNAL_SUPERBLOCK_V2: u32 = 4;
pub const JOURNAL_REVOKE: u32 = 5;

/// The block starts with [`JOURNAL_MAGIC`], which is zeroed in the log.
pub const TAG_ESCAPED: u16 = 0x1;
/// No UUID follows the tag.
pub const TAG_SAME_UUID: u16 = 0x2;
pub const TAG_LAST: u16 = 0x8;
pub const UUID_SIZE: usize = 16;

/// In a descriptor block, says where one of the blocks that follow it belongs.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct JournalTag {
    pub block: big_endian::U32,
    pub checksum: big_endian::U16,
    pub flags: big_endian::U16,
}

/// Starts a list of blocks whose copies in the log, up to this transaction, must not be replayed.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RevokeHeader {
    pub header: JournalHeader,
    /// The bytes in use, these included.
    pub len: big_endian::U32,
}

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
