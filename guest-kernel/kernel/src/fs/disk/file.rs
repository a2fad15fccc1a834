//! A file of the root file system, as its users hold it.

use redline_ext3::{self as ext3, Attributes, NewNode, RenameMode};

use super::{Device, Durability, Inode, VOLUME};
use crate::fs::pipe::Pipe;
use crate::fs::{self, Entry, Kind, Link, Metadata, Node, Transfer};
use crate::memory::{Mapper, PageSource};
use crate::prelude::*;
use crate::process::{Process, Thread};
use crate::sched::checkpoint;

/// A file has one of these while a place, an open file or a mapping refers to it. A deleted file
/// is freed when that goes.
pub struct DiskFile {
    inode: Rc<Inode>,
    /// The path by which it was last mapped.
    pub mapped_as: RefCell<Vec<u8>>,
    /// If it is a FIFO that is open: the pipe.
    pipe: RefCell<Weak<Pipe>>,
}

impl Drop for DiskFile {
    fn drop(&mut self) {
        self.inode.abandon();
    }
}

impl DiskFile {
    pub(super) fn of(inode: Rc<Inode>) -> Rc<Self> {
        let existing = inode.file.borrow().upgrade();
        existing.unwrap_or_else(|| {
            let file = Rc::new(Self {
                inode,
                mapped_as: RefCell::default(),
                pipe: RefCell::default(),
            });
            file.inode.file.replace(Rc::downgrade(&file));
            file
        })
    }

    /// Notes that a call has just changed the links to a file. If it has no more, and no user, the
    /// `DiskFile` that is made and dropped here sees to it.
    fn links_changed(number: ext3::InodeNo) {
        drop(Self::of(Inode::just_changed(number)));
    }

    pub async fn create(&self, name: &[u8], new: NewNode<'_>) -> Result<Rc<Self>> {
        let number = VOLUME.create(&Device, self.inode.number, name, new).await?;
        self.inode.refresh();
        Ok(Self::of(Inode::just_changed(number)))
    }

    pub async fn link(&self, name: &[u8], target: &Self) -> Result {
        VOLUME
            .link(&Device, self.inode.number, name, target.inode.number)
            .await?;
        self.inode.refresh();
        target.inode.refresh();
        Ok(())
    }

    /// Removes the name of a folder if `kind` says so, and otherwise that of anything else.
    pub async fn remove(&self, name: &[u8], kind: Kind) -> Result {
        let removed = match kind {
            Kind::Folder => {
                VOLUME
                    .remove_folder(&Device, self.inode.number, name)
                    .await?
            }
            _ => VOLUME.unlink(&Device, self.inode.number, name).await?,
        };
        self.inode.refresh();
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
            .rename(
                &Device,
                self.inode.number,
                name,
                to.inode.number,
                to_name,
                mode,
            )
            .await?;
        if other == Some(moved) {
            return Ok(false);
        }
        self.inode.refresh();
        to.inode.refresh();
        [moved]
            .into_iter()
            .chain(other)
            .for_each(Self::links_changed);
        Ok(true)
    }

    pub fn usage(&self) -> &fs::Use {
        &self.inode.usage
    }

    pub async fn set_attributes(&self, attributes: Attributes) -> Result {
        self.inode
            .store(Attributes {
                ctime: Some(fs::timestamp(now())),
                ..attributes
            })
            .await
    }

    pub async fn truncate(&self, size: u64) -> Result {
        self.inode.truncate(size).await
    }

    pub async fn write_out(&self) {
        self.inode.write_out().await;
    }

    pub async fn make_durable(&self, durability: Durability) -> Result {
        self.inode.sync(durability).await
    }

    /// Drops those of these pages from the cache that are clean and not mapped.
    pub async fn evict(&self, indices: Range<u64>) {
        self.inode.evict(indices).await;
    }
}

impl PageSource for DiskFile {
    fn resident(&self, index: u64) -> Option<Frame> {
        self.inode.resident(index)
    }

    fn fetch(&self, index: u64) -> Boxed<'_, bool> {
        Box::pin(async move { self.inode.page(index).await?.map(|_| true).ok_or(ENXIO) })
    }

    fn evict(&self, index: u64) {
        self.inode.evict_unprotected(index);
    }

    fn describe(&self) -> (u64, Vec<u8>) {
        (self.inode.number.0.into(), self.mapped_as.borrow().clone())
    }

    fn tracks_writes(&self) -> bool {
        true
    }

    fn allow_write(&self, index: u64, writer: Mapper) -> bool {
        self.inode.add_writer(index, writer)
    }

    fn prepare_write(&self, index: u64) -> Boxed<'_, ()> {
        Box::pin(self.inode.dirty_for_mapping(index))
    }

    fn sync(&self) -> Boxed<'_, ()> {
        Box::pin(self.inode.sync(Durability::Data))
    }
}

impl Node for DiskFile {
    fn metadata(&self) -> Metadata {
        self.inode.metadata()
    }

    fn open<'a>(&'a self, opener: &'a Thread, flags: u32) -> Boxed<'a, Option<Rc<dyn Node>>> {
        match self.metadata().kind() {
            Kind::File | Kind::Folder => ready(Ok(None)),
            Kind::CharacterDevice => {
                ready(fs::devices::by_number(self.metadata().device).map(Some))
            }
            Kind::Pipe => {
                let pipe = self.pipe.borrow().upgrade().unwrap_or_else(Pipe::new);
                self.pipe.replace(Rc::downgrade(&pipe));
                Box::pin(
                    async move { Ok(Some(pipe.open_named(opener, flags).await? as Rc<dyn Node>)) },
                )
            }
            _ => ready(Err(ENXIO)),
        }
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        match self.metadata().kind() {
            Kind::Folder => ready(Err(EISDIR)),
            _ if transfer.has(linux::O_DIRECT) => Box::pin(self.inode.read_direct(transfer)),
            _ => Box::pin(self.inode.read(transfer)),
        }
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.inode.write(transfer))
    }

    fn read_at<'a>(&'a self, position: u64, bytes: &'a mut [u8]) -> Boxed<'a, usize> {
        Box::pin(self.inode.read_at(position, bytes))
    }

    fn pages(self: Rc<Self>) -> Result<Rc<dyn PageSource>> {
        ensure(self.metadata().kind() == Kind::File, ENODEV)?;
        Ok(self)
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Node>> {
        Box::pin(async move {
            loop {
                let number = VOLUME.lookup(&Device, self.inode.number, name).await?;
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
                    && VOLUME.lookup(&Device, self.inode.number, name).await? == number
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
            while position < self.inode.size.get() {
                let (entries, next) = VOLUME
                    .read_dir(&Device, self.inode.number, position)
                    .await?;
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
        Box::pin(async {
            Ok(Link::Path(
                VOLUME.read_link(&Device, self.inode.number).await?,
            ))
        })
    }
}
