//! The ext3 file system, with its JBD2 journal.
//!
//! A [`Volume`] reads and changes one through any [`Disk`], and trusts nothing that it finds there:
//! a corrupt image gives an [`Error`], after a bounded amount of work. The [`build`] module lays
//! out a new one.
//!
//! # Many callers, no locks
//!
//! Any number of tasks on one thread may call a volume at once, and any of them may be left
//! suspended at an `await` for as long as the scheduler likes. So none ever holds anything that
//! another needs. Each change is a short synchronous *step* on cached blocks, which happens
//! entirely or not at all. A step that lacks a block is abandoned, the caller reads the block
//! through its own disk handle, and the step is tried again. Long work is a series of steps.
//!
//! # File data
//!
//! The volume never touches it. The caller asks [`Volume::map`] where data is. To fill a hole it
//! calls [`Volume::allocate`], writes the data, and only then calls [`Volume::attach`]. A commit
//! therefore never waits for data, and no crash shows a block's former contents.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod block_map;
pub mod build;
mod features;
mod file;
mod folder;
mod format;
mod inode;
mod journal;
mod layout;
mod namespace;
mod orphan;
mod rename;
mod space;
mod store;
mod truncate;
mod volume;
mod xattr;

use alloc::string::String;

pub use file::Run;
pub use folder::DirEntry;
pub use inode::{Attributes, Inode, InodeNo, Timestamp};
pub use journal::TransactionId;
pub use namespace::NewNode;
pub use rename::RenameMode;
pub use space::{Allocation, Promise};
pub use volume::{Usage, Volume};

/// Bytes in the page that a [`Promise`] makes room for. No block is larger.
pub const PAGE_SIZE: usize = 4096;
/// The most bytes in one read or write of a [`Disk`].
const MAX_TRANSFER: usize = 256 << 10;

/// One caller's handle on the disk, and on the system around the volume.
#[expect(async_fn_in_trait, reason = "callers need no Send bound")]
pub trait Disk {
    /// The length of the disk in bytes.
    fn size(&self) -> u64;

    /// Reads whole sectors, at most 256 KiB.
    async fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), Error>;

    /// Writes each piece at its offset, in any order, and returns when all are done. They are
    /// whole sectors, at most 256 KiB in all.
    async fn write(&self, pieces: &[(u64, &[u8])]) -> Result<(), Error>;

    /// Makes the writes that have finished durable.
    async fn flush(&self) -> Result<(), Error>;

    /// Lets other tasks run.
    async fn pause(&self);

    /// Has [`Volume::commit`] called, and returns after it. The volume asks for this when it needs
    /// room in the journal, or blocks whose freeing is not yet durable.
    async fn request_commit(&self) -> Result<(), Error>;

    /// The time of day.
    fn now(&self) -> Timestamp;
}

/// Why a call on a volume failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The disk failed, or the volume takes no more changes.
    #[error("the disk could not be read or written")]
    Io,
    /// The image contradicts itself in this way.
    #[error("the file system is corrupt: {0}")]
    Corrupt(&'static str),
    /// The image needs these features, named as e2fsprogs names them.
    #[error("the file system needs features that Redline lacks: {0}")]
    Unsupported(String),
    /// `ENOENT`.
    #[error("there is no such file or folder")]
    NotFound,
    /// `EEXIST`.
    #[error("the name is taken")]
    Exists,
    /// `ENOTDIR`.
    #[error("it is not a folder")]
    NotFolder,
    /// `EISDIR`.
    #[error("it is a folder")]
    IsFolder,
    /// `ENOTEMPTY`.
    #[error("the folder is not empty")]
    NotEmpty,
    /// `ENOSPC`: no block or no inode is left.
    #[error("the file system is full")]
    NoSpace,
    /// `EMLINK`.
    #[error("there are too many links")]
    TooManyLinks,
    /// `ENAMETOOLONG`, of a name or of a symbolic link's target.
    #[error("the name is too long")]
    NameTooLong,
    /// `EFBIG`.
    #[error("the file is too large")]
    TooLarge,
    /// `EINVAL`.
    #[error("the request is not valid")]
    Invalid,
}
