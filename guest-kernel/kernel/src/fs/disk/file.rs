//! A file of the root file system, as its users hold it.

use redline_ext3::{self as ext3, Attributes, NewNode, RenameMode};

use super::{Device, Durability, Inode, VOLUME};
use crate::fs::{self, Access, Entry, Kind, Link, Metadata, Node, Transfer};
use crate::memory::{Mapper, PageSource};
use crate::prelude::*;
use crate::process::Process;
use crate::sched::checkpoint;

/// A file has one of these while a place, an open file or a mapping refers to it. A deleted file
/// is freed when that goes.
pub struct DiskFile(Rc<Inode>);

impl Drop for DiskFile {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

impl DiskFile {
    pub(super) fn of(inode: Rc<Inode>) -> Rc<Self> {
        let existing = inode.file.borrow().upgrade();
        existing.unwrap_or_else(|| {
            let file = Rc::new(Self(inode));
            file.0.file.replace(Rc::downgrade(&file));
            file
        })
    }

    /// Notes that a call has just changed the links to a file. If it has no more, and no user, the
    /// `DiskFile` that is made and dropped here sees to it.
    fn links_changed(number: ext3::InodeNo) {
        drop(Self::of(Inode::just_changed(number)));
    }

    pub async fn create(&self, name: &[u8], new: NewNode<'_>) -> Result<Rc<Self>> {
        let number = VOLUME.create(&Device, self.0.number, name, new).await?;
        self.0.refresh();
        Ok(Self::of(Inode::just_changed(number)))
    }

    pub async fn link(&self, name: &[u8], target: &Self) -> Result {
        VOLUME
            .link(&Device, self.0.number, name, target.0.number)
            .await?;
        self.0.refresh();
        target.0.refresh();
        Ok(())
    }

    /// Removes the name of a folder if `kind` says so, and otherwise that of anything else.
    pub async fn remove(&self, name: &[u8], kind: Kind) -> Result {
        let removed = match kind {
            Kind::Folder => VOLUME.remove_folder(&Device, self.0.number, name).await?,
            _ => VOLUME.unlink(&Device, self.0.number, name).await?,
        };
        self.0.refresh();
        Self::links_changed(removed);
        Ok(())
    }

    /// Returns whether anything moved. Nothing does if both names are one file's.
    pub async fn rename(
        &self,
        name: &[u8],
        to: &Self,
        to_name: &[u8],
        mode: RenameMode,
    ) -> Result<bool> {
        let (moved, other) = VOLUME
            .rename(&Device, self.0.number, name, to.0.number, to_name, mode)
            .await?;
        if other == Some(moved) {
            return Ok(false);
        }
        self.0.refresh();
        to.0.refresh();
        [moved]
            .into_iter()
            .chain(other)
            .for_each(Self::links_changed);
        Ok(true)
    }

    pub fn usage(&self) -> &fs::Use {
        &self.0.usage
    }

    pub async fn set_attributes(&self, attributes: Attributes) -> Result {
        self.0
            .store(Attributes {
                ctime: Some(fs::timestamp(now())),
                ..attributes
            })
            .await
    }

    pub async fn truncate(&self, size: u64) -> Result {
        self.0.truncate(size).await
    }

    pub async fn make_durable(&self, durability: Durability) -> Result {
        self.0.sync(durability).await
    }

    /// Drops those of these pages from the cache that are clean and not mapped.
    pub async fn evict(&self, indices: Range<u64>) {
        self.0.evict(indices).await;
    }
}

impl PageSource for DiskFile {
    fn resident(&self, index: u64) -> Option<Frame> {
        self.0.resident(index)
    }

    fn fetch(&self, index: u64) -> Boxed<'_, bool> {
        Box::pin(async move { self.0.page(index).await?.map(|_| true).ok_or(ENXIO) })
    }

    fn evict(&self, index: u64) {
        self.0.evict_unprotected(index);
    }

    fn tracks_writes(&self) -> bool {
        true
    }

    fn allow_write(&self, index: u64, writer: Mapper) -> bool {
        self.0.add_writer(index, writer)
    }

    fn prepare_write(&self, index: u64) -> Boxed<'_, ()> {
        Box::pin(self.0.dirty_for_mapping(index))
    }

    fn sync(&self) -> Boxed<'_, ()> {
        Box::pin(self.0.sync(Durability::Data))
    }
}

impl Node for DiskFile {
    fn metadata(&self) -> Metadata {
        self.0.metadata()
    }

    fn open(&self, _: Access) -> Boxed<'_, Option<Rc<dyn Node>>> {
        ready(
            ensure(
                matches!(self.metadata().kind(), Kind::File | Kind::Folder),
                ENXIO,
            )
            .map(|()| None),
        )
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        match self.metadata().kind() {
            Kind::Folder => ready(Err(EISDIR)),
            _ if transfer.has(linux::O_DIRECT) => Box::pin(self.0.read_direct(transfer)),
            _ => Box::pin(self.0.read(transfer)),
        }
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.0.write(transfer))
    }

    fn read_at<'a>(&'a self, position: u64, bytes: &'a mut [u8]) -> Boxed<'a, usize> {
        Box::pin(self.0.read_at(position, bytes))
    }

    fn pages(self: Rc<Self>) -> Result<Rc<dyn PageSource>> {
        ensure(self.metadata().kind() == Kind::File, ENODEV)?;
        Ok(self)
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Node>> {
        Box::pin(async move {
            loop {
                let number = VOLUME.lookup(&Device, self.0.number, name).await?;
                if let Some(inode) = Inode::cached(number) {
                    // Freeing such a file would take blocks from under a name.
                    ensure(
                        inode.metadata().links > 0,
                        EIO.because("a name leads to a deleted file"),
                    )?;
                    return Ok(Self::of(inode) as Rc<dyn Node>);
                }
                // The name may go while the inode is read, so it is looked up again.
                if let Err(error) = VOLUME.inode(&Device, number).await
                    && VOLUME.lookup(&Device, self.0.number, name).await? == number
                {
                    return Err(error.into());
                }
            }
        })
    }

    fn entries(&self, mut position: u64) -> Boxed<'_, Vec<Entry>> {
        let convert = |ext3::DirEntry {
                           inode,
                           file_type,
                           name,
                           next,
                       }| Entry {
            name,
            inode: inode.0.into(),
            kind: file_type,
            next,
        };
        Box::pin(async move {
            ensure(self.metadata().links > 0, ENOENT)?;
            while position < self.0.size.get() {
                let (entries, next) = VOLUME.read_dir(&Device, self.0.number, position).await?;
                if !entries.is_empty() {
                    return Ok(entries.into_iter().map(convert).collect());
                }
                position = next;
                checkpoint().await;
            }
            Ok(Vec::new())
        })
    }

    fn read_link<'a>(&'a self, _: &'a Process) -> Boxed<'a, Link> {
        Box::pin(async { Ok(Link::Path(VOLUME.read_link(&Device, self.0.number).await?)) })
    }
}
