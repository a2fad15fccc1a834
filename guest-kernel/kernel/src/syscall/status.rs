//! Asking about files and file systems.

use redline_ext3::Timestamp;

use super::names::find;
use super::time::Timespec;
use crate::fs::{Fd, Metadata, Place, VolumeUsage};
use crate::memory::UserPtr;
use crate::prelude::*;
use crate::process::Thread;

const LOOKUP_FLAGS: u32 =
    linux::AT_SYMLINK_NOFOLLOW | linux::AT_EMPTY_PATH | linux::AT_NO_AUTOMOUNT;

/// `struct stat`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Stat {
    volume: u64,
    inode: u64,
    links: u64,
    mode: u32,
    uid: u32,
    gid: u32,
    padding: u32,
    device: u64,
    size: u64,
    block_size: u64,
    sectors: u64,
    /// Of the last access, modification and change.
    times: [Timespec; 3],
    unused: [u64; 3],
}

/// `struct statx`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Statx {
    mask: u32,
    block_size: u32,
    attributes: u64,
    links: u32,
    uid: u32,
    gid: u32,
    mode: u32,
    inode: u64,
    size: u64,
    sectors: u64,
    known_attributes: u64,
    /// Of the last access, the birth, the last change and the last modification.
    times: [Timespec; 4],
    device: [u32; 2],
    volume: [u32; 2],
    unused: [u64; 14],
}

/// `struct statfs`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Statfs {
    magic: u64,
    block_size: u64,
    blocks: u64,
    free_blocks: u64,
    available_blocks: u64,
    inodes: u64,
    free_inodes: u64,
    id: u64,
    longest_name: u64,
    fragment_size: u64,
    flags: u64,
    unused: [u64; 4],
}

impl From<Metadata> for Stat {
    fn from(file: Metadata) -> Self {
        let (major, minor) = (u64::from(file.device.0), u64::from(file.device.1));
        Self {
            volume: file.volume as u64,
            inode: file.inode,
            links: file.links.into(),
            mode: file.mode,
            uid: file.uid,
            gid: file.gid,
            padding: 0,
            device: minor & 0xff | major << 8 | (minor & !0xff) << 12,
            size: file.size,
            block_size: PAGE,
            sectors: file.sectors,
            times: [file.accessed, file.modified, file.changed].map(Timespec::from),
            unused: [0; 3],
        }
    }
}

impl From<Metadata> for Statx {
    fn from(file: Metadata) -> Self {
        Self {
            mask: linux::STATX_BASIC_STATS,
            block_size: PAGE as u32,
            links: file.links,
            uid: file.uid,
            gid: file.gid,
            mode: file.mode,
            inode: file.inode,
            size: file.size,
            sectors: file.sectors,
            times: [
                file.accessed,
                Timestamp {
                    seconds: 0,
                    nanos: 0,
                },
                file.changed,
                file.modified,
            ]
            .map(Timespec::from),
            device: file.device.into(),
            volume: [0, file.volume as u32],
            ..Self::new_zeroed()
        }
    }
}

impl From<&Place> for Statfs {
    fn from(place: &Place) -> Self {
        const ST_VALID: u64 = 0x20;
        const ST_NOATIME: u64 = 0x400;
        let volume = place.node.metadata().volume;
        let VolumeUsage {
            magic,
            block_size,
            blocks,
            free_blocks,
            inodes,
            free_inodes,
        } = volume.usage();
        Self {
            magic: magic.into(),
            block_size,
            blocks,
            free_blocks,
            available_blocks: free_blocks,
            inodes,
            free_inodes,
            id: volume as u64,
            longest_name: linux::NAME_MAX.into(),
            fragment_size: block_size,
            flags: ST_VALID | ST_NOATIME,
            unused: [0; 4],
        }
    }
}

pub async fn stat(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    out: UserPtr<Stat>,
    flags: u32,
) -> Result {
    ensure(flags & !LOOKUP_FLAGS == 0, EINVAL)?;
    out.write(
        thread,
        find(thread, folder, path, flags)
            .await?
            .node
            .metadata()
            .into(),
    )
    .await
}

pub async fn fstat(thread: &Thread, fd: Fd, out: UserPtr<Stat>) -> Result {
    out.write(
        thread,
        thread
            .process
            .files
            .get_any(fd)?
            .place
            .node
            .metadata()
            .into(),
    )
    .await
}

pub async fn statx(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    flags: u32,
    mask: u32,
    out: UserPtr<Statx>,
) -> Result {
    ensure(
        flags & !(LOOKUP_FLAGS | linux::AT_STATX_SYNC_TYPE) == 0
            && mask & linux::STATX__RESERVED == 0,
        EINVAL,
    )?;
    out.write(
        thread,
        find(thread, folder, path, flags)
            .await?
            .node
            .metadata()
            .into(),
    )
    .await
}

pub async fn statfs(thread: &Thread, path: UserPtr<u8>, out: UserPtr<Statfs>) -> Result {
    out.write(
        thread,
        find(thread, Fd::WORKDIR, path, 0).await?.as_ref().into(),
    )
    .await
}

pub async fn fstatfs(thread: &Thread, fd: Fd, out: UserPtr<Statfs>) -> Result {
    out.write(
        thread,
        thread.process.files.get_any(fd)?.place.as_ref().into(),
    )
    .await
}

pub async fn access(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    mode: u32,
    flags: u32,
) -> Result {
    ensure(
        mode & !0o7 == 0 && flags & !(LOOKUP_FLAGS | linux::AT_EACCESS) == 0,
        EINVAL,
    )?;
    let file = find(thread, folder, path, flags).await?.node.metadata();
    thread.process.check_access(&file, mode)
}
