//! A file of the volume, for as long as it is in use or has pages cached.

use redline_ext3::{self as ext3, InodeNo, NewNode, TransactionId};

use super::Ext3;
use super::device::to_disk;
use crate::clock::Timestamp;
use crate::memory::cache::{BackingStore, CachedFile, Durability};
use crate::prelude::*;
use crate::sched::{self, Mutex, checkpoint};
use crate::vfs::{
    Attributes, CachedOps, Caller, DeviceNumber, Entry, FileOps, FileType, Inode, Link, Metadata,
    NewInode, RenameMode,
};

pub(super) struct Ext3Inode {
    pub fs: Rc<Ext3>,
    pub number: InodeNo,
    /// As the journal has it. Its size lags behind while data is unwritten.
    pub stored: RefCell<ext3::Inode>,
    /// The transaction with the last change that its data cannot be read back without.
    pub needs: Cell<TransactionId>,
    cache: RefCell<Weak<CachedFile>>,
    freeing: Mutex,
}

impl Ext3 {
    /// The inode, unless that takes reading the disk.
    fn cached(self: &Rc<Self>, number: InodeNo) -> Option<Rc<Ext3Inode>> {
        let in_memory = self.inodes.borrow().get(&number).and_then(Weak::upgrade);
        in_memory.or_else(|| {
            Some(Ext3Inode::new(
                self,
                number,
                self.volume.cached_inode(number)?,
            ))
        })
    }

    /// Takes in what the call on the volume that has just returned did to these inodes.
    pub(super) fn changed(&self, numbers: &[InodeNo]) {
        for &number in numbers {
            let inode = self.inodes.borrow().get(&number).and_then(Weak::upgrade);
            if let Some((inode, stored)) = inode.zip(self.volume.cached_inode(number)) {
                inode.stored.replace(stored);
            }
        }
        self.device.commits.schedule();
    }
}

fn number_of(inode: &dyn Inode) -> InodeNo {
    InodeNo(inode.metadata().inode as u32)
}

impl Ext3Inode {
    pub fn new(fs: &Rc<Ext3>, number: InodeNo, stored: ext3::Inode) -> Rc<Self> {
        let (stored, needs) = (RefCell::new(stored), Cell::new(fs.volume.running()));
        let (cache, freeing) = Default::default();
        let inode = Rc::new(Self {
            fs: fs.clone(),
            number,
            stored,
            needs,
            cache,
            freeing,
        });
        fs.inodes.borrow_mut().insert(number, Rc::downgrade(&inode));
        inode
    }

    /// The cached data of a regular file.
    fn data(self: &Rc<Self>) -> Rc<CachedFile> {
        let cached = self.cache.borrow().upgrade();
        let data = cached.unwrap_or_else(|| {
            CachedFile::new(
                self.clone(),
                self.number.0.into(),
                self.stored.borrow().size,
            )
        });
        self.cache.replace(Rc::downgrade(&data));
        data
    }

    /// Stores attributes, and `changed` as the time of the last change.
    pub async fn store(&self, new: Attributes, changed: Timestamp) -> Result {
        let attributes = ext3::Attributes {
            permissions: new.permissions.map(|bits| bits as u16),
            uid: new.uid.map(|uid| uid.0),
            gid: new.gid.map(|gid| gid.0),
            atime: new.accessed.map(to_disk),
            mtime: new.modified.map(to_disk),
            ctime: Some(to_disk(changed)),
        };
        self.fs
            .volume
            .set_attributes(&self.fs.device, self.number, attributes)
            .await?;
        self.fs.changed(&[self.number]);
        Ok(())
    }

    /// Frees it on the disk. If that fails, the next mount finds it on the orphan list.
    pub async fn free(&self) {
        let (_freeing, fs) = (self.freeing.acquire().await, &self.fs);
        if self.is_listed() {
            if let Some(data) = { self.cache.borrow().upgrade() } {
                data.discard().await;
            }
            // The number is free for a new file as soon as the volume has done its part.
            fs.inodes.borrow_mut().remove(&self.number);
            _ = fs.volume.release(&fs.device, self.number).await;
            fs.changed(&[]);
        }
        let is_self = |_: &_, orphan: &mut Rc<Self>| core::ptr::eq(&**orphan, self);
        fs.orphans
            .borrow_mut()
            .extract_if(self.number..=self.number, is_self)
            .for_each(drop);
    }

    fn is_listed(&self) -> bool {
        let listed = self.fs.inodes.borrow().get(&self.number).map(Weak::as_ptr);
        listed == Some(self)
    }
}

impl Drop for Ext3Inode {
    fn drop(&mut self) {
        if self.is_listed() {
            self.fs.inodes.borrow_mut().remove(&self.number);
        }
    }
}

impl Inode for Ext3Inode {
    fn metadata(&self) -> Metadata {
        let stored = self.stored.borrow();
        let time = |ext3::Timestamp { seconds, nanos }| Timestamp { seconds, nanos };
        let (major, minor) = stored.device();
        let metadata = Metadata {
            inode: self.number.0.into(),
            file_type: FileType::from_mode(stored.mode.into()),
            permissions: u32::from(stored.mode) & 0o7777,
            links: stored.links.into(),
            uid: Uid(stored.uid),
            gid: Gid(stored.gid),
            size: stored.size,
            sectors: stored.sectors,
            device: DeviceNumber(major, minor),
            accessed: time(stored.atime),
            modified: time(stored.mtime),
            changed: time(stored.ctime),
        };
        let data = self.cache.borrow().upgrade();
        data.map_or(metadata, |data| metadata.with_cache(&data))
    }

    fn open<'a>(self: Rc<Self>, _: Option<&'a dyn Caller>, _: u32) -> Boxed<'a, Rc<dyn FileOps>> {
        ready(Ok(Rc::new(CachedOps(self.data())) as _))
    }

    fn set_attributes(&self, new: Attributes) -> Boxed<'_> {
        let store = async move |written_at| {
            let modified = new.modified.or(written_at);
            self.store(Attributes { modified, ..new }, Timestamp::now())
                .await
        };
        match self.cache.borrow().upgrade() {
            Some(data) => Box::pin(async move { data.change_attributes(store).await }),
            None => Box::pin(async move { store(None).await }),
        }
    }

    fn truncate(self: Rc<Self>, size: u64) -> Boxed<'static> {
        Box::pin(async move { self.data().truncate(size).await })
    }

    fn sync(self: Rc<Self>, durability: Durability) -> Boxed<'static> {
        Box::pin(async move {
            let cached = self.cache.borrow().upgrade();
            match cached {
                Some(data) => data.make_durable(durability).await,
                None => BackingStore::sync(&*self, Durability::Everything).await,
            }
        })
    }

    /// Freeing can take long, so it is not done where the last reference is dropped.
    fn release(self: Rc<Self>) {
        self.fs
            .orphans
            .borrow_mut()
            .insert(self.number, self.clone());
        sched::defer(Box::pin(async move {
            self.free().await;
            Ok(())
        }));
    }

    fn xattr<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Vec<u8>> {
        Box::pin(async {
            self.fs
                .volume
                .attribute(&self.fs.device, self.number, name)
                .await?
                .ok_or(ENODATA)
        })
    }

    fn xattr_names(&self) -> Boxed<'_, Vec<Vec<u8>>> {
        Box::pin(async {
            Ok(self
                .fs
                .volume
                .attribute_names(&self.fs.device, self.number)
                .await?)
        })
    }

    fn set_xattr<'a>(
        &'a self,
        name: &'a [u8],
        value: Option<&'a [u8]>,
        exists: Option<bool>,
    ) -> Boxed<'a> {
        Box::pin(async move {
            let result = self
                .fs
                .volume
                .set_attribute(&self.fs.device, self.number, name, value, exists)
                .await;
            ensure(result != Err(ext3::Error::NotFound), ENODATA)
                .and(result.map_err(Error::from))?;
            self.fs.changed(&[self.number]);
            Ok(())
        })
    }

    fn read_link<'a>(&'a self, _: Option<&'a dyn Caller>) -> Boxed<'a, Link> {
        Box::pin(async {
            Ok(Link::Text(
                self.fs
                    .volume
                    .read_link(&self.fs.device, self.number)
                    .await?,
            ))
        })
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Inode>> {
        let Ext3 { volume, device, .. } = &*self.fs;
        Box::pin(async move {
            loop {
                let number = volume.lookup(device, self.number, name).await?;
                if let Some(inode) = self.fs.cached(number) {
                    // Freeing such a file would take blocks from under a name.
                    if inode.stored.borrow().links == 0 {
                        volume.mark_damaged(device).await;
                        return Err(EIO.because("a name leads to a deleted file"));
                    }
                    return Ok(inode as Rc<dyn Inode>);
                }
                // The name may go while the inode is read, so it is looked up again.
                if let Err(error) = volume.inode(device, number).await
                    && volume.lookup(device, self.number, name).await? == number
                {
                    if let redline_ext3::Error::Corrupt(_) = error {
                        volume.mark_damaged(device).await;
                    }
                    return Err(error.into());
                }
            }
        })
    }

    fn entries(&self, mut position: u64) -> Boxed<'_, Vec<Entry>> {
        let convert = |it: ext3::DirEntry| Entry {
            name: it.name,
            inode: it.inode.0.into(),
            file_type: it.file_type,
            next: it.next,
        };
        Box::pin(async move {
            while position < self.stored.borrow().size {
                let (entries, next) = self
                    .fs
                    .volume
                    .read_dir(&self.fs.device, self.number, position)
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

    fn create<'a>(&'a self, name: Option<&'a [u8]>, new: NewInode<'a>) -> Boxed<'a, Rc<dyn Inode>> {
        let new = NewNode {
            mode: new.file_type.mode(new.permissions) as u16,
            uid: new.uid.0,
            gid: new.gid.0,
            device: (new.device.0, new.device.1),
            target: new.target,
        };
        Box::pin(async move {
            let Ext3 { volume, device, .. } = &*self.fs;
            let number = match name {
                Some(name) => volume.create(device, self.number, name, new).await?,
                None => volume.create_unnamed(device, self.number, new).await?,
            };
            self.fs.changed(&[self.number]);
            Ok(self
                .fs
                .cached(number)
                .expect("a new inode is in the journal's memory") as Rc<dyn Inode>)
        })
    }

    fn link<'a>(&'a self, name: &'a [u8], target: Rc<dyn Inode>) -> Boxed<'a> {
        let (fs, target) = (&self.fs, number_of(&*target));
        Box::pin(async move {
            fs.volume
                .link(&fs.device, self.number, name, target)
                .await?;
            fs.changed(&[self.number, target]);
            Ok(())
        })
    }

    fn unlink<'a>(&'a self, name: &'a [u8], victim: &'a dyn Inode) -> Boxed<'a> {
        let Ext3 { volume, device, .. } = &*self.fs;
        Box::pin(async move {
            let removed = match victim.metadata().file_type {
                FileType::Directory => volume.remove_folder(device, self.number, name).await?,
                _ => volume.unlink(device, self.number, name).await?,
            };
            self.fs.changed(&[self.number, removed]);
            Ok(())
        })
    }

    fn rename<'a>(
        &'a self,
        name: &'a [u8],
        (to, to_name): (&'a dyn Inode, &'a [u8]),
        mode: RenameMode,
    ) -> Boxed<'a> {
        let (fs, from, to) = (&self.fs, self.number, number_of(to));
        let mode = match mode {
            RenameMode::Replace => ext3::RenameMode::Replace,
            RenameMode::NoReplace => ext3::RenameMode::NoReplace,
            RenameMode::Exchange => ext3::RenameMode::Exchange,
        };
        Box::pin(async move {
            let (moved, other) = fs
                .volume
                .rename(&fs.device, from, name, to, to_name, mode)
                .await?;
            fs.changed(&[from, to, moved, other.unwrap_or(moved)]);
            Ok(())
        })
    }
}
