//! The page cache: which pages of files are in memory, and which leave it first.

use super::Inode;
use crate::drivers::block::Completion;
use crate::memory::Mapper;
use crate::prelude::*;
use crate::sched::checkpoint;

/// A read that is filling a page.
#[derive(Clone)]
pub(super) struct Loading {
    pub read: Rc<Completion>,
    /// How many bytes of the page lie within the file.
    pub len: usize,
}

/// A cached page. Whatever must keep it in the cache holds a reference to its frame: a mapping, a
/// request, or the record that it is dirty.
pub(super) struct Page {
    pub frame: Frame,
    loading: Option<Loading>,
    /// It is in a batch that has not been finished.
    pub being_written: bool,
    /// Mappings that can write to it without a fault.
    pub writers: Vec<Mapper>,
    /// It has been used since eviction last passed it.
    used: bool,
    /// Its key in [`QUEUE`].
    place: u64,
}

/// Every cached page, in the order in which eviction looks at them.
#[derive(Default)]
struct Queue {
    pages: BTreeMap<u64, (Rc<Inode>, u64)>,
    last: u64,
}

static QUEUE: Global<RefCell<Queue>> = Global::new(RefCell::new(Queue {
    pages: BTreeMap::new(),
    last: 0,
}));

fn enqueue(inode: Rc<Inode>, index: u64) -> u64 {
    let queue = &mut *QUEUE.borrow_mut();
    queue.last += 1;
    queue.pages.insert(queue.last, (inode, index));
    queue.last
}

impl Inode {
    pub fn is_cached(&self, index: u64) -> bool {
        self.pages.borrow().contains_key(&index)
    }

    /// Adds a page that is not cached.
    pub fn insert_page(self: &Rc<Self>, index: u64, frame: Frame, loading: Option<Loading>) {
        let place = enqueue(self.clone(), index);
        let page = Page {
            frame,
            loading,
            being_written: false,
            writers: Vec::new(),
            used: true,
            place,
        };
        self.pages.borrow_mut().insert(index, page);
    }

    pub fn remove_page(&self, index: u64) -> Option<Frame> {
        let page = self.pages.borrow_mut().remove(&index)?;
        QUEUE.borrow_mut().pages.remove(&page.place);
        Some(page.frame)
    }

    /// The page, if it has been read.
    pub fn resident(&self, index: u64) -> Option<Frame> {
        let mut pages = self.pages.borrow_mut();
        let page = pages
            .get_mut(&index)
            .filter(|_| index < self.page_count())?;
        if let Some(Loading { read, len }) = &page.loading {
            read.result()?.ok()?;
            page.frame.zero(*len..PAGE_SIZE);
            page.loading = None;
        }
        page.used = true;
        Some(page.frame.clone())
    }

    /// Waits for the read of a page, if one has begun. A page that could not be read is dropped.
    pub async fn wait_for_read(&self, index: u64) -> Result {
        let loading = self
            .pages
            .borrow()
            .get(&index)
            .and_then(|page| Some((page.loading.clone()?, page.frame.clone())));
        let Some((Loading { read, .. }, frame)) = loading else {
            return Ok(());
        };
        read.wait().await.inspect_err(|_| {
            if self
                .pages
                .borrow()
                .get(&index)
                .is_some_and(|page| page.frame == frame)
            {
                self.remove_page(index);
            }
        })
    }

    /// The first cached page among `indices`.
    pub fn first_cached(&self, indices: Range<u64>) -> Option<u64> {
        self.pages
            .borrow()
            .range(indices.start..)
            .next()
            .map(|(&index, _)| index)
            .filter(|&index| index < indices.end)
    }

    /// Drops those of these pages that nothing holds.
    pub async fn evict(&self, mut indices: Range<u64>) {
        while let Some(index) = self.first_cached(indices.clone()) {
            indices.start = index + 1;
            if self.pages.borrow()[&index].frame.references() == 1 {
                self.remove_page(index);
            }
            checkpoint().await;
        }
    }
}

/// How many pages are cached.
pub fn total_pages() -> usize {
    QUEUE.borrow().pages.len()
}

/// Looks at the next page, and evicts it unless it is held or recently used.
pub fn evict_one() {
    let Some((_, (inode, index))) = QUEUE.borrow_mut().pages.pop_first() else {
        return;
    };
    let mut pages = inode.pages.borrow_mut();
    let page = pages.get_mut(&index).expect("a queued page is cached");
    if core::mem::take(&mut page.used) || page.frame.references() > 1 {
        page.place = enqueue(inode.clone(), index);
    } else {
        pages.remove(&index);
    }
}
