//! The root file system: ext3 on the block device, behind a page cache (§5).
//!
//! A page gets its blocks only when it is written back, and they join the file only once the data
//! is on the disk. So a commit waits for no one's data, and no crash exposes a stale block.

mod batch;
pub mod cache;
mod commit;
mod device;
mod file;
mod inode;
mod read;
mod write;
pub mod write_back;

pub use file::DiskFile;
pub use inode::release_orphans;
use redline_abi::boot::Disabled;
use redline_ext3 as ext3;
pub use write::Durability;

use self::device::Device;
use self::inode::Inode;
use super::{Node, VolumeUsage};
use crate::prelude::*;

static VOLUME: Late<ext3::Volume> = Late::unset();

/// Returns the root folder.
pub async fn mount(disabled: Disabled) -> Result<Rc<dyn Node>, ext3::Error> {
    let cache_bytes = (redline_machine::total_frames() * PAGE_SIZE / 32).min(64 << 20);
    VOLUME.init(ext3::Volume::mount(&Device, cache_bytes).await?);
    commit::start();
    write_back::start(!disabled.dirty);
    let root = ext3::InodeNo::ROOT;
    Ok(DiskFile::of(Inode::adopt(
        root,
        VOLUME.inode(&Device, root).await?,
    )))
}

/// Makes everything that has been written durable.
pub async fn sync() -> Result {
    let written = write_back::write_everything().await;
    commit::wait().await.and(written)
}

/// Syncs, and leaves the disk clean. Nothing can be changed afterwards.
pub async fn unmount() -> Result {
    inode::release_all_orphans().await;
    let written = write_back::write_everything().await;
    commit::last().await.and(written)?;
    ensure(
        !batch::has_lost_data(),
        EIO.because("the disk failed to take some data"),
    )
}

pub fn usage() -> VolumeUsage {
    let ext3::Usage {
        block_size,
        blocks,
        free_blocks,
        inodes,
        free_inodes,
        ..
    } = VOLUME.usage();
    VolumeUsage {
        magic: linux::EXT3_SUPER_MAGIC,
        block_size: block_size.into(),
        blocks,
        free_blocks,
        inodes,
        free_inodes,
    }
}

fn block_size() -> u64 {
    VOLUME.usage().block_size.into()
}
