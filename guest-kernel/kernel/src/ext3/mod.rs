//! ext3 on the block device, behind the page cache (§5).
//!
//! A page gets its blocks only when it is written back, and they join the file only once the data
//! is on the disk. So a commit waits for no one's data, and no crash exposes a stale block.

mod commit;
mod device;
mod inode;
mod store;

use redline_ext3::{InodeNo, Volume};

use self::device::Device;
use self::inode::Ext3Inode;
use crate::drivers::block::Disk;
use crate::memory::cache;
use crate::prelude::*;
use crate::vfs::{FileSystem, Inode, Usage};

pub struct Ext3 {
    volume: Volume,
    device: Device,
    /// Those in memory.
    inodes: RefCell<BTreeMap<InodeNo, Weak<Ext3Inode>>>,
    /// Files with no name and no user, which have yet to be freed.
    orphans: RefCell<BTreeMap<InodeNo, Rc<Ext3Inode>>>,
    root: OnceCell<Rc<Ext3Inode>>,
}

impl Ext3 {
    /// Mounts the first `size` bytes of a disk.
    pub async fn mount(disk: &'static Disk, size: u64) -> Result<Rc<Self>, redline_ext3::Error> {
        let device = Device {
            disk,
            size,
            commits: Rc::default(),
        };
        let cache_bytes = (redline_machine::total_frames() * PAGE_SIZE / 32).min(64 << 20);
        let volume = Volume::mount(&device, cache_bytes).await?;
        let stored = volume.inode(&device, InodeNo::ROOT).await?;
        let (inodes, orphans, root) = Default::default();
        let fs = Rc::new(Self {
            volume,
            device,
            inodes,
            orphans,
            root,
        });
        fs.root
            .get_or_init(|| Ext3Inode::new(&fs, InodeNo::ROOT, stored));
        commit::start(fs.clone());
        Ok(fs)
    }

    /// Frees the files whose last users have not got round to it.
    async fn free_orphans(&self) {
        while let Some(orphan) = { self.orphans.borrow().values().next().cloned() } {
            orphan.free().await;
        }
    }

    /// Syncs, and leaves the disk clean. Nothing can be changed afterwards.
    pub async fn unmount(&self) -> Result {
        let all: Vec<_> = self
            .inodes
            .borrow()
            .values()
            .filter_map(Weak::upgrade)
            .collect();
        for inode in all.iter().filter(|inode| inode.metadata().links == 0) {
            inode.free().await;
        }
        let written = cache::write_everything().await;
        commit::last(self).await.and(written)?;
        ensure(
            !cache::has_lost_data(),
            EIO.because("the disk failed to take some data"),
        )
    }
}

impl FileSystem for Ext3 {
    fn identity(&self) -> (&'static str, u32) {
        ("ext3", linux::EXT3_SUPER_MAGIC)
    }

    fn root(self: Rc<Self>) -> Rc<dyn Inode> {
        self.root.get().expect("it is mounted").clone()
    }

    fn usage(&self) -> Boxed<'_, Usage> {
        let usage = self.volume.usage();
        ready(Ok(Usage {
            block_size: usage.block_size.into(),
            blocks: usage.blocks,
            free_blocks: usage.free_blocks,
            reserved_blocks: 0,
            inodes: usage.inodes,
            free_inodes: usage.free_inodes,
        }))
    }

    fn has_slow_lookups(&self) -> bool {
        true
    }

    fn sync(&self) -> Boxed<'_> {
        Box::pin(async {
            self.free_orphans().await;
            let written = cache::write_everything().await;
            self.device.commits.wait().await.and(written)
        })
    }
}

impl From<redline_ext3::Error> for Error {
    fn from(error: redline_ext3::Error) -> Self {
        use redline_ext3::Error::*;
        match error {
            Io | Unsupported(_) => EIO,
            Corrupt(reason) => EIO.because(reason),
            NotFound => ENOENT,
            Exists => EEXIST,
            NotFolder => ENOTDIR,
            IsFolder => EISDIR,
            NotEmpty => ENOTEMPTY,
            NoSpace => ENOSPC,
            TooManyLinks => EMLINK,
            NameTooLong => ENAMETOOLONG,
            TooLarge => EFBIG,
            Invalid => EINVAL,
        }
    }
}
