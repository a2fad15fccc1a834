//! Putting the host's folders in the tree.

use redline_abi::boot;

use crate::drivers::fuse::FuseDevice;
use crate::memory::cache;
use crate::overlay::Overlay;
use crate::prelude::*;
use crate::process::Thread;
use crate::vfs::{self, Caller, FileSystem, MountFlags};
use crate::virtiofs::{self, Share};

pub(super) struct Shares(Vec<(boot::Share, Rc<Share>)>);

impl Shares {
    pub async fn open(device: Option<&'static FuseDevice>, all: Vec<boot::Share>) -> Result<Self> {
        let mut shares = Vec::new();
        if let Some(device) = device {
            virtiofs::greet(device).await?;
            for (number, place) in all.into_iter().enumerate() {
                let writable = matches!(place, boot::Share::Mount { writable: true, .. });
                shares.push((place, Share::mount(device, number, writable).await?));
            }
        }
        Ok(Self(shares))
    }

    /// The root file system: `disk`, over a share if one is the root.
    pub fn root(&self, disk: Rc<dyn FileSystem>) -> Rc<dyn FileSystem> {
        match self.0.first() {
            Some((boot::Share::Root, lower)) => Overlay::new(disk, lower.clone()),
            _ => disk,
        }
    }

    pub async fn mount(&self, thread: &Thread) -> Result {
        for (place, share) in &self.0 {
            if let boot::Share::Mount { point, writable } = place {
                let vfs = thread.system.vfs;
                let point = vfs::resolve(thread, thread.fs().root(), point, true).await?;
                let (mount, mut flags) = (
                    vfs.new_mount(share.clone(), b"host"),
                    MountFlags::NO_SET_ID | MountFlags::NO_DEVICES,
                );
                flags.set(MountFlags::READ_ONLY, !writable);
                mount.flags.set(flags);
                vfs.attach(mount, Some(point));
            }
        }
        Ok(())
    }

    /// Sends the host what programs that are still there have written through mappings.
    pub async fn flush(&self) -> Result {
        if self.0.iter().any(|(_, share)| share.has_writers()) {
            _ = cache::write_everything().await;
        }
        let is_whole = self.0.iter().all(|(_, share)| !share.has_lost_data());
        ensure(
            is_whole,
            EIO.because("the host failed to take what was written to a mapped file"),
        )
    }
}
