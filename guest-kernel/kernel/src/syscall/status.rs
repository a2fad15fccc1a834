//! Asking about files and file systems.

use super::names::find;
use super::prelude::*;
use super::time::Timespec;
use crate::clock::Timestamp;
use crate::vfs::{DeviceNumber, Usage};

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

impl From<&Path> for Stat {
    fn from(path: &Path) -> Self {
        let file = path.metadata();
        Self {
            volume: DeviceNumber(0, path.mount.superblock().device).encode(),
            inode: file.inode,
            links: file.links.into(),
            mode: file.mode(),
            uid: file.uid.0,
            gid: file.gid.0,
            padding: 0,
            device: file.device.encode(),
            size: file.size,
            block_size: PAGE,
            sectors: file.sectors,
            times: [file.accessed, file.modified, file.changed].map(Timespec::from),
            unused: [0; 3],
        }
    }
}

impl From<&Path> for Statx {
    fn from(path: &Path) -> Self {
        let file = path.metadata();
        Self {
            mask: linux::STATX_BASIC_STATS,
            block_size: PAGE as u32,
            links: file.links,
            uid: file.uid.0,
            gid: file.gid.0,
            mode: file.mode(),
            inode: file.inode,
            size: file.size,
            sectors: file.sectors,
            times: [
                file.accessed,
                Timestamp::default(),
                file.changed,
                file.modified,
            ]
            .map(Timespec::from),
            device: [file.device.0, file.device.1],
            volume: [0, path.mount.superblock().device],
            ..Self::new_zeroed()
        }
    }
}

impl Statfs {
    async fn of(path: &Path) -> Result<Self> {
        const ST_VALID: u64 = 0x20;
        const ST_NOATIME: u64 = 0x400;
        let superblock = path.mount.superblock();
        let Usage {
            block_size,
            blocks,
            free_blocks,
            reserved_blocks,
            inodes,
            free_inodes,
        } = superblock.fs.usage().await?;
        let (magic, block_size) = (
            superblock.fs.identity().1,
            if block_size == 0 { PAGE } else { block_size },
        );
        Ok(Self {
            magic: magic.into(),
            block_size,
            blocks,
            free_blocks,
            available_blocks: free_blocks - reserved_blocks,
            inodes,
            free_inodes,
            id: superblock.device.into(),
            longest_name: linux::NAME_MAX.into(),
            fragment_size: block_size,
            flags: ST_VALID | ST_NOATIME | u64::from(path.mount.flags.get().bits()),
            unused: [0; 4],
        })
    }
}

/// A file that has been deleted may have nothing newer to tell.
async fn describe<T: for<'a> From<&'a Path>>(path: &Path) -> Result<T> {
    let refreshed = path.inode().refresh().await;
    refreshed.or_else(|error| ensure(path.dentry.is_deleted(), error))?;
    Ok(T::from(path))
}

pub async fn stat(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    out: UserPtr<Stat>,
    flags: u32,
) -> Result {
    ensure(flags & !LOOKUP_FLAGS == 0, EINVAL)?;
    let path = find(thread, folder, path, flags).await?;
    out.write(thread, describe(&path).await?).await
}

pub async fn fstat(thread: &Thread, fd: Fd, out: UserPtr<Stat>) -> Result {
    let file = thread.process.files.get_any(fd)?;
    out.write(thread, describe(&file.path).await?).await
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
    let path = find(thread, folder, path, flags).await?;
    out.write(thread, describe(&path).await?).await
}

pub async fn statfs(thread: &Thread, path: UserPtr<u8>, out: UserPtr<Statfs>) -> Result {
    let path = find(thread, Fd::WORKDIR, path, 0).await?;
    out.write(thread, Statfs::of(&path).await?).await
}

pub async fn fstatfs(thread: &Thread, fd: Fd, out: UserPtr<Statfs>) -> Result {
    let file = thread.process.files.get_any(fd)?;
    out.write(thread, Statfs::of(&file.path).await?).await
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
    let check = async {
        find(thread, folder, path, flags)
            .await?
            .check_access(&thread.credentials(), mode)
    };
    match flags & linux::AT_EACCESS {
        0 => {
            thread
                .acting_as(thread.credentials().as_real_user(), check)
                .await
        }
        _ => check.await,
    }
}
