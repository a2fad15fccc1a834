//! What is in memory of one file, for as long as it is used or has pages cached.

use redline_ext3::{self as ext3, Attributes, InodeNo, Timestamp, TransactionId};

use super::batch::Batch;
use super::cache::Page;
use super::write_back::Unsent;
use super::{Device, DiskFile, VOLUME, commit};
use crate::fs::{self, Metadata, Volume};
use crate::prelude::*;
use crate::sched::{Lock, Task};

pub(super) struct Inode {
    pub number: InodeNo,
    /// As the journal has it. Its size lags behind while data is unwritten.
    stored: RefCell<ext3::Inode>,
    pub size: Cell<u64>,
    /// When it was last written to, if that has not been stored yet.
    written_at: Cell<Option<Timestamp>>,
    /// The transaction with the last change that its data cannot be read back without.
    pub needs: Cell<TransactionId>,
    pub file: RefCell<Weak<DiskFile>>,
    pub usage: fs::Use,

    pub pages: RefCell<BTreeMap<u64, Page>>,
    pub reading_ahead: Cell<bool>,
    /// By class.
    pub unsent: [Unsent; 2],
    /// Those on their way to the disk, oldest first.
    pub batches: RefCell<VecDeque<Rc<Batch>>>,
    /// How many pages have been made dirty since it was last synced.
    pub burst: Cell<u64>,
    /// Some of its data was lost, and no one has been told yet.
    pub failed: Cell<bool>,
    /// Counts the changes to which blocks it has.
    pub layout: Cell<u64>,
    /// Held through a write or a change of size.
    pub writing: Lock,
    /// Held, inside `writing` if both are, to change which blocks it has.
    pub mapping: Lock,
}

static INODES: Global<RefCell<BTreeMap<InodeNo, Weak<Inode>>>> =
    Global::new(RefCell::new(BTreeMap::new()));
/// A file with no name and no user, and the task that let go of it last.
type Orphan = (Task, Rc<Inode>);

static ORPHANS: Global<RefCell<Vec<Orphan>>> = Global::new(RefCell::new(Vec::new()));

impl Inode {
    fn in_memory(number: InodeNo) -> Option<Rc<Self>> {
        INODES.borrow().get(&number)?.upgrade()
    }

    /// The inode, unless that takes reading the disk.
    pub fn cached(number: InodeNo) -> Option<Rc<Self>> {
        Self::in_memory(number).or_else(|| Some(Self::adopt(number, VOLUME.cached_inode(number)?)))
    }

    /// An inode that the call which has just returned changed.
    pub fn just_changed(number: InodeNo) -> Rc<Self> {
        let inode = Self::cached(number).expect("a changed inode is in the journal's memory");
        inode.refresh();
        inode
    }

    pub fn adopt(number: InodeNo, stored: ext3::Inode) -> Rc<Self> {
        let inode = Rc::new(Self {
            number,
            size: Cell::new(stored.size),
            stored: RefCell::new(stored),
            written_at: Cell::new(None),
            needs: Cell::new(VOLUME.running()),
            file: RefCell::default(),
            usage: fs::Use::default(),
            pages: RefCell::default(),
            reading_ahead: Cell::new(false),
            unsent: Default::default(),
            batches: RefCell::default(),
            burst: Cell::new(0),
            failed: Cell::new(false),
            layout: Cell::new(0),
            writing: Lock::default(),
            mapping: Lock::default(),
        });
        INODES.borrow_mut().insert(number, Rc::downgrade(&inode));
        inode
    }

    /// Takes in what a call on the volume has just changed.
    pub fn refresh(&self) {
        if let Some(stored) = VOLUME.cached_inode(self.number) {
            self.size.update(|size| {
                if u32::from(stored.mode) & linux::S_IFMT == linux::S_IFREG {
                    size
                } else {
                    stored.size
                }
            });
            self.stored.replace(stored);
        }
        commit::schedule();
    }

    pub fn stored_size(&self) -> u64 {
        self.stored.borrow().size
    }

    pub fn page_count(&self) -> u64 {
        self.size.get().div_ceil(PAGE)
    }

    pub fn mark_written(&self) {
        self.written_at.set(Some(fs::timestamp(now())));
    }

    pub fn metadata(&self) -> Metadata {
        let (stored, written_at) = (self.stored.borrow(), self.written_at.get());
        let unallocated: usize = self.unsent.iter().map(Unsent::len).sum();
        let most_sectors = stored.sectors.max(self.page_count() * PAGE / 512);
        Metadata {
            volume: Volume::Root,
            inode: self.number.0.into(),
            mode: stored.mode.into(),
            links: stored.links.into(),
            uid: stored.uid,
            gid: stored.gid,
            size: self.size.get(),
            // Archivers take a file with no sectors to be all holes.
            sectors: (stored.sectors
                + (unallocated + self.batches.borrow().len()) as u64 * PAGE / 512)
                .min(most_sectors),
            device: stored.device(),
            accessed: stored.atime,
            modified: written_at.unwrap_or(stored.mtime),
            changed: written_at.map_or(stored.ctime, |time| time.max(stored.ctime)),
        }
    }

    /// Stores these attributes, and the time of the last write with them.
    pub async fn store(&self, mut attributes: Attributes) -> Result {
        let _mapping = self.mapping.acquire().await;
        let written_at = self.written_at.get();
        attributes.mtime = attributes.mtime.or(written_at);
        attributes.ctime = attributes
            .ctime
            .or(written_at.map(|_| self.metadata().changed));
        if attributes.ctime.is_some() {
            VOLUME
                .set_attributes(&Device, self.number, attributes)
                .await?;
            self.written_at
                .update(|latest| latest.filter(|_| latest != written_at));
            self.refresh();
        }
        Ok(())
    }

    /// Call this when its last user has gone.
    pub fn abandon(self: &Rc<Self>) {
        if self.stored.borrow().links == 0 {
            crate::ipc::inotify::gone(&self.metadata());
            ORPHANS.borrow_mut().push((Task::current(), self.clone()));
        }
    }

    fn is_listed(&self) -> bool {
        INODES
            .borrow()
            .get(&self.number)
            .is_some_and(|listed| core::ptr::eq(listed.as_ptr(), self))
    }

    /// Frees it on the disk. If that fails, the next mount finds it on the orphan list.
    async fn release(self: &Rc<Self>) {
        let _writing = self.writing.acquire().await;
        let mapping = self.mapping.acquire().await;
        if self.is_listed() {
            self.drop_pages_after(0, &mapping).await;
            self.written_at.take();
            // The number is free for a new file as soon as the volume has done its part.
            INODES.borrow_mut().remove(&self.number);
            _ = VOLUME.release(&Device, self.number).await;
            commit::schedule();
        }
        drop(mapping);
        super::write_back::forget(self).await;
    }
}

impl Drop for Inode {
    fn drop(&mut self) {
        let mut inodes = INODES.borrow_mut();
        if inodes
            .get(&self.number)
            .is_some_and(|listed| listed.strong_count() == 0)
        {
            inodes.remove(&self.number);
        }
    }
}

/// Frees the deleted files that the current task was the last to use. That can take long, and so
/// is not done where the last reference is dropped.
pub async fn release_orphans() {
    release_orphans_where(|task| task == Task::current()).await;
}

/// The same, for whichever tasks `wanted` chooses.
pub(super) async fn release_orphans_where(wanted: fn(Task) -> bool) {
    while let Some((_, inode)) = {
        ORPHANS
            .borrow_mut()
            .extract_if(.., |(task, _)| wanted(*task))
            .next()
    } {
        Box::pin(inode.release()).await;
    }
}

/// Frees every deleted file, used or not.
pub(super) async fn release_all_orphans() {
    let all: Vec<_> = INODES.borrow().values().filter_map(Weak::upgrade).collect();
    for inode in all.iter().filter(|inode| inode.metadata().links == 0) {
        inode.release().await;
    }
}
