//! Lays out a new file system that holds a given tree.
//!
//! Blocks are 4 KiB, and each file's data is in one piece but for the group headers in its way.
//! Only what is not zero is written, so the image can be sparse.

mod geometry;
mod plan;
mod writer;

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

pub use plan::Plan;

/// A file of any type. `S` says where the contents of a regular file come from.
#[derive(Clone, Debug)]
pub struct Node<S> {
    /// The low twelve bits of its mode.
    pub permissions: u16,
    /// Whose it is.
    pub owner: Owner,
    /// When it last changed, in seconds since 1970.
    pub mtime: i64,
    /// What it holds.
    pub content: Content<S>,
}

/// The user and the group that a [`Node`] belongs to. The default is root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    /// The user.
    pub uid: u32,
    /// The group.
    pub gid: u32,
}

/// What a [`Node`] holds.
#[derive(Clone, Debug)]
pub enum Content<S> {
    /// A regular file.
    File {
        /// Its length in bytes.
        size: u64,
        /// Handed to [`Sink::copy`].
        source: S,
    },
    /// A folder, without `.` and `..`.
    Folder(BTreeMap<Vec<u8>, Node<S>>),
    /// A symbolic link to this path.
    Symlink(Vec<u8>),
}

/// Takes the image. It starts as [`Plan::size`] bytes of zeros.
pub trait Sink<S> {
    /// Why a write failed.
    type Error;

    /// Writes `bytes` at `offset` in the image.
    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Self::Error>;

    /// Writes the `len` bytes that are at `from` in `source` at `offset` in the image.
    fn copy(&mut self, offset: u64, source: &S, from: u64, len: u64) -> Result<(), Self::Error>;
}

/// Why ext3 cannot hold a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    /// The root is not a folder.
    #[error("the root is not a folder")]
    Root,
    /// A name is not one that a folder can hold.
    #[error("a name is empty, reserved or over 255 bytes, or holds a slash or a zero byte")]
    Name,
    /// A symbolic link's target is empty or too long.
    #[error("the target of a symbolic link is empty or over 4095 bytes")]
    Symlink,
    /// A folder's link count would overflow.
    #[error("a folder holds more than 64,998 folders")]
    Subfolders,
    /// There is too much data.
    #[error("the files come to more than 1 TiB")]
    Size,
    /// The size that was asked for is too small.
    #[error(
        "the disk is too small: {files} files and the journal take {mebibytes} MiB, \
         and the file system's own tables about 2% more"
    )]
    ImageTooSmall {
        /// How many inodes the tree needs.
        files: u32,
        /// The room that the tree and the journal need.
        mebibytes: u64,
    },
    /// The size that was asked for is too large.
    #[error("a new disk can be at most 1 TiB")]
    ImageTooLarge,
}
