//! The root file system: ext3 on the block device.

mod inode;

use redline_ext3 as ext3;

use super::page_cache::{Extent, PageCache};
use super::{Node, VolumeUsage};
use crate::drivers::block;
use crate::prelude::*;

/// How many pages around a missing one of metadata are read with it.
const CLUSTER: u64 = 8;

static VOLUME: Late<ext3::Volume> = Late::unset();
/// The disk's own pages, which hold the file system's metadata.
static METADATA: Late<Rc<PageCache>> = Late::unset();

/// The disk, read through [`METADATA`].
struct CachedDisk;

impl CachedDisk {
    async fn page(&self, index: u64) -> Result<Frame> {
        let pages = block::size().div_ceil(PAGE);
        ensure(index < pages, EIO)?;
        loop {
            if let Some(frame) = METADATA.wait_for(index).await? {
                return Ok(frame);
            }
            let whole = Extent {
                in_file: 0..block::size(),
                disk_offset: 0,
            };
            METADATA
                .load(index..pages.min(index + CLUSTER), &[whole], block::size())
                .await?;
        }
    }
}

impl ext3::Disk for CachedDisk {
    async fn with_page<R>(
        &self,
        page: u64,
        read: impl FnOnce(&[u8; PAGE_SIZE]) -> R,
    ) -> Result<R, ext3::Error> {
        let frame = Box::pin(self.page(page))
            .await
            .map_err(|_| ext3::Error::Io)?;
        let mut bytes = [0; PAGE_SIZE];
        frame.read(0, &mut bytes);
        Ok(read(&bytes))
    }
}

/// Returns the root folder.
pub async fn mount() -> Result<Rc<dyn Node>, ext3::Error> {
    METADATA.init(Rc::default());
    VOLUME.init(ext3::Volume::mount(&CachedDisk).await?);
    Ok(inode::Inode::get(ext3::InodeNo::ROOT).await?)
}

pub fn usage() -> VolumeUsage {
    let ext3::Usage {
        block_size,
        blocks,
        free_blocks,
        inodes,
        free_inodes,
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
