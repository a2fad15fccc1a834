//! The ext3 file system.
//!
//! A [`Volume`] reads one through any [`Disk`], and trusts nothing that it finds there: a corrupt
//! image gives an [`Error`], after a bounded amount of work. The [`build`] module lays out a new
//! one.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod block_map;
pub mod build;
mod directory;
mod format;
mod inode;
mod volume;

use alloc::string::String;

pub use block_map::Run;
pub use directory::DirEntry;
pub use inode::{Inode, InodeNo};
pub use volume::{Usage, Volume};

/// Bytes in a page of a [`Disk`]. No block is larger, so none straddles two pages.
pub const PAGE_SIZE: usize = 4096;

/// A disk, cut into pages. A [`Volume`] keeps no cache of its own, so this should.
#[expect(async_fn_in_trait, reason = "callers need no Send bound")]
pub trait Disk {
    /// Lends the page with this index to `read`.
    async fn with_page<R>(
        &self,
        page: u64,
        read: impl FnOnce(&[u8; PAGE_SIZE]) -> R,
    ) -> Result<R, Error>;
}

/// Why a volume could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The disk failed, or is shorter than the file system.
    #[error("the disk could not be read")]
    Io,
    /// The image contradicts itself in this way.
    #[error("the file system is corrupt: {0}")]
    Corrupt(&'static str),
    /// The image needs these features, named as e2fsprogs names them.
    #[error("the file system needs features that Redline lacks: {0}")]
    Unsupported(String),
}
