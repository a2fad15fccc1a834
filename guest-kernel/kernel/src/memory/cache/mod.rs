//! The page cache (§4, §5). A file system keeps the data of a file in a [`CachedFile`], and gets
//! read-ahead, protected working sets, dirty limits and I/O classes by implementing
//! [`BackingStore`].

mod batch;
mod lru;
mod read;
mod shared_store;
mod write;
mod write_back;

pub(super) use lru::{Lru, evict_next, is_next_colder_than, unprotect_next};
pub use lru::{evict_all_unheld, protected_pages, unprotect_all};
use redline_machine::virtio::Buffer;
pub(super) use write_back::{WriteBack, clean_some};
pub use write_back::{has_lost_data, write_everything};

use super::{PageSource, ReverseMapping};
use crate::clock::Timestamp;
use crate::drivers::PendingIo;
use crate::drivers::block::IoPriority;
use crate::prelude::*;
use crate::sched::Mutex;

/// What a sync must make durable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// The data, and what it takes to read it back.
    Data,
    Everything,
}

/// Room in a store for one dirty page. Dropping it gives that back.
pub type Reservation = Box<dyn Any>;

/// Where the data of one file is kept.
pub trait BackingStore {
    /// The greatest size that the file can have.
    fn max_size(&self) -> u64;

    /// Finds out where `bytes` are, which may take I/O of its own.
    fn locate(&self, bytes: Range<u64>) -> Boxed<'_, Box<dyn Extents>>;

    fn reserve(&self) -> Result<Reservation>;

    /// Does what it can to make [`reserve`](Self::reserve) succeed. No page is dirty just now.
    fn free_room(&self) -> Boxed<'_>;

    /// Begins to write pages, given by index and in order, of a file that is at least `end` long.
    fn write<'a>(
        self: Rc<Self>,
        pages: &'a [(u64, Frame)],
        end: u64,
        urgency: &'a dyn Fn() -> IoPriority,
    ) -> Boxed<'a, Write>;

    fn set_size(&self, size: u64) -> Boxed<'_>;

    /// Frees what holds these bytes, which are whole pages.
    fn punch(&self, bytes: Range<u64>) -> Boxed<'_>;

    fn set_modified(&self, time: Timestamp) -> Boxed<'_>;

    /// Makes the writes that have finished durable.
    fn sync(&self, durability: Durability) -> Boxed<'_>;
}

/// Where some bytes of a file are. This holds until the file's layout changes.
pub trait Extents {
    /// How many requests it takes to read them all.
    fn count(&self) -> usize;

    /// How many of the bytes lie in no hole.
    fn allocated(&self) -> u64;

    /// Begins to fill each buffer from its position in the file on, at the current task's urgency.
    fn read(&self, buffers: &[(u64, Buffer)]) -> Rc<dyn PendingIo>;
}

/// Pages on their way to a store.
pub struct Write {
    pub io: Rc<dyn PendingIo>,
    /// Makes them part of the file once they have arrived, and says whether its layout changed.
    /// Any task may run it.
    pub finish: Boxed<'static, bool>,
}

/// What is in memory of one file's data, for as long as the file is open or has pages cached.
pub struct CachedFile {
    store: Rc<dyn BackingStore>,
    /// Files are written back in the order of this number.
    id: u64,
    /// The store's size lags behind this while data is unwritten.
    size: Cell<u64>,
    /// When it was last written to, if the store has not been told yet.
    written_at: Cell<Option<Timestamp>>,
    pages: RefCell<BTreeMap<u64, lru::Page>>,
    reading_ahead: Cell<bool>,
    /// By class.
    unsent: [write_back::Unsent; 2],
    /// Those on their way to the store, oldest first.
    batches: RefCell<VecDeque<Rc<batch::Batch>>>,
    /// How many pages have been made dirty since it was last synced.
    burst: Cell<u64>,
    /// Some of its data was lost, and no one has been told yet.
    failed: Cell<bool>,
    /// Counts the changes to where its data is.
    layout: Cell<u64>,
    /// Held through a write or a change of size.
    pub writing: Mutex,
    /// Held, inside `writing` if both are, to change the layout.
    mapping: Mutex,
}

impl CachedFile {
    /// A file must have at most one of these at a time.
    pub fn new(store: Rc<dyn BackingStore>, id: u64, size: u64) -> Rc<Self> {
        let (
            written_at,
            pages,
            reading_ahead,
            unsent,
            batches,
            burst,
            failed,
            layout,
            writing,
            mapping,
        ) = Default::default();
        let size = Cell::new(size);
        Rc::new(Self {
            store,
            id,
            size,
            written_at,
            pages,
            reading_ahead,
            unsent,
            batches,
            burst,
            failed,
            layout,
            writing,
            mapping,
        })
    }

    pub fn size(&self) -> u64 {
        self.size.get()
    }

    pub fn max_size(&self) -> u64 {
        self.store.max_size()
    }

    fn page_count(&self) -> u64 {
        self.size().div_ceil(PAGE)
    }

    /// When it was last written to, if the store has not been told yet.
    pub fn written_at(&self) -> Option<Timestamp> {
        self.written_at.get()
    }

    /// About how many pages the store does not have yet.
    pub fn unwritten_pages(&self) -> usize {
        self.unsent[0].len() + self.unsent[1].len() + self.batches.borrow().len()
    }
}

impl PageSource for CachedFile {
    fn resident(&self, index: u64) -> Option<Frame> {
        self.loaded(index)
    }

    fn fetch(self: Rc<Self>, index: u64) -> Boxed<'static, bool> {
        Box::pin(async move { self.page(index).await?.map(|_| true).ok_or(ENXIO) })
    }

    fn evict(&self, index: u64) {
        self.evict_unprotected(index);
    }

    fn tracks_writes(&self) -> bool {
        true
    }

    /// A mapping may write to a page that is dirty already.
    fn allow_write(&self, index: u64, writer: ReverseMapping) -> bool {
        let is_dirty = self.unsent.iter().any(|unsent| unsent.contains(index));
        let mut pages = self.pages.borrow_mut();
        let page = pages.get_mut(&index).filter(|_| is_dirty);
        page.map(|page| page.writers.push(writer)).is_some()
    }

    fn prepare_write(self: Rc<Self>, index: u64) -> Boxed<'static> {
        Box::pin(async move { self.dirty_page(index).await })
    }

    fn sync(self: Rc<Self>) -> Boxed<'static> {
        Box::pin(async move { self.make_durable(Durability::Data).await })
    }
}
