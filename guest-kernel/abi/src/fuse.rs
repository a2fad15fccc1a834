//! The part of the FUSE protocol that the virtio-fs device speaks (virtio 1.2, section 5.11).
//!
//! The device's root folder has one entry for each share, named by its number. A request is an
//! [`InHeader`], the structure of its opcode, and then any names, each ended by a zero byte.

#![allow(missing_docs, reason = "the names are those of linux/fuse.h")]

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::spec::Class;

pub const VERSION: [u32; 2] = [7, 34];
pub const ROOT_ID: u64 = 1;

/// The queue for `BATCH_FORGET`.
pub const HIGH_PRIORITY_QUEUE: u16 = 0;
/// How many requests of each class the device serves at once. A driver that sends no more
/// best-effort ones than this can still give the rest to the other class when someone waits.
pub const WORKERS: usize = 4;
/// The most bytes that one `READ` or `WRITE` moves.
pub const MOST_DATA: usize = 1 << 20;

/// The request queue of a class.
pub const fn queue_of(class: Class) -> u16 {
    1 + class as u16
}

macro_rules! opcodes {
    ($($name:ident = $number:literal),*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Opcode {
            $($name = $number),*
        }

        impl Opcode {
            pub const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

opcodes! {
    Lookup = 1, Forget = 2, Getattr = 3, Setattr = 4, Readlink = 5, Symlink = 6, Mknod = 8,
    Mkdir = 9, Unlink = 10, Rmdir = 11, Link = 13, Open = 14, Read = 15, Write = 16, Statfs = 17,
    Release = 18, Fsync = 20, Init = 26, Readdir = 28, Getlk = 31, Setlk = 32, Create = 35,
    BatchForget = 42, Fallocate = 43, Rename2 = 45, Syncfs = 50
}

/// Bits of [`SetattrIn::valid`].
pub const FATTR_MODE: u32 = 1 << 0;
pub const FATTR_UID: u32 = 1 << 1;
pub const FATTR_GID: u32 = 1 << 2;
pub const FATTR_SIZE: u32 = 1 << 3;
/// For the times of access and of modification.
pub const FATTR_TIME: [u32; 2] = [1 << 4, 1 << 5];
pub const FATTR_TIME_NOW: [u32; 2] = [1 << 7, 1 << 8];

pub const FSYNC_FDATASYNC: u32 = 1;
pub const LK_FLOCK: u32 = 1;
/// The [`FileLock::end`] of a lock that has no end.
pub const OFFSET_MAX: u64 = i64::MAX as u64;

macro_rules! structures {
    ($($(#[$doc:meta])* $name:ident { $($field:ident: $type:ty),* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
        #[repr(C)]
        pub struct $name {
            $(pub $field: $type),*
        }
    )*};
}

structures! {
    InHeader {
        len: u32, opcode: u32, unique: u64, nodeid: u64, uid: u32, gid: u32, pid: u32, padding: u32
    }
    OutHeader { len: u32, error: i32, unique: u64 }
    InitIn { version: [u32; 2], max_readahead: u32, flags: u32 }
    InitOut { init: InitIn, background: [u16; 2], max_write: u32, unused: [u32; 10] }
    /// The times are those of the last access, modification and change.
    Attr {
        ino: u64, size: u64, blocks: u64, seconds: [i64; 3], nanos: [u32; 3], mode: u32,
        nlink: u32, uid: u32, gid: u32, rdev: u32, blksize: u32, flags: u32
    }
    /// The name is good for `valid[0]` seconds, and the attributes for `valid[1]`.
    EntryOut { nodeid: u64, generation: u64, valid: [u64; 2], valid_nanos: [u32; 2], attr: Attr }
    AttrOut { valid: u64, valid_nanos: u32, padding: u32, attr: Attr }
    /// So many of these follow the count of a `BATCH_FORGET`, which takes eight bytes.
    ForgetOne { nodeid: u64, nlookup: u64 }
    GetattrIn { flags: u32, padding: u32, fh: u64 }
    SetattrIn {
        valid: u32, padding: u32, fh: u64, size: u64, lock_owner: u64, seconds: [i64; 3],
        nanos: [u32; 3], mode: u32, unused: u32, uid: u32, gid: u32, more_unused: u32
    }
    MknodIn { mode: u32, rdev: u32, umask: u32, padding: u32 }
    MkdirIn { mode: u32, umask: u32 }
    CreateIn { flags: u32, mode: u32, umask: u32, open_flags: u32 }
    CreateOut { entry: EntryOut, open: OpenOut }
    Rename2In { newdir: u64, flags: u32, padding: u32 }
    OpenIn { flags: u32, open_flags: u32 }
    OpenOut { fh: u64, open_flags: u32, padding: u32 }
    /// An extension, which saves a `GETATTR`: the reply to an `OPEN` that has left room for it.
    OpenWithAttrOut { open: OpenOut, attr: Attr }
    ReleaseIn { fh: u64, flags: u32, release_flags: u32, lock_owner: u64 }
    /// For `READ`, `READDIR` and `WRITE`. `flags` are those of the open file.
    IoIn {
        fh: u64, offset: u64, size: u32, io_flags: u32, lock_owner: u64, flags: u32, padding: u32
    }
    WriteOut { size: u32, padding: u32 }
    /// Its name follows, and then zeros up to a multiple of eight bytes.
    Dirent { ino: u64, off: u64, namelen: u32, kind: u32 }
    FsyncIn { fh: u64, flags: u32, padding: u32 }
    FallocateIn { fh: u64, offset: u64, length: u64, mode: u32, padding: u32 }
    StatfsOut {
        blocks: u64, bfree: u64, bavail: u64, files: u64, ffree: u64, bsize: u32, namelen: u32,
        frsize: u32, unused: [u32; 7]
    }
    /// `end` is the last byte that it covers.
    FileLock { start: u64, end: u64, kind: u32, pid: u32 }
    LockIn { fh: u64, owner: u64, lock: FileLock, flags: u32, padding: u32 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_structures_have_the_sizes_that_linux_gives_them() {
        macro_rules! sizes {
            ($($name:ident $size:literal),*) => { $(assert_eq!(size_of::<$name>(), $size);)* };
        }
        sizes!(InHeader 40, InitOut 64, Attr 88, EntryOut 128, AttrOut 104, SetattrIn 88);
        sizes!(IoIn 40, Dirent 24, StatfsOut 80, LockIn 48, ReleaseIn 24, FallocateIn 32);
    }
}
