//! Pages of files and of the disk, kept in memory.

use redline_machine::virtio::Buffer;

use crate::drivers::block::{self, Completion, Piece, SECTOR};
use crate::memory;
use crate::prelude::*;

struct Page {
    frame: Frame,
    /// The read that fills it, and how many of its bytes count, until it is seen to have finished.
    loading: Option<(Rc<Completion>, usize)>,
    /// It has been used since eviction last passed it.
    used: bool,
}

/// The cached pages of one file, by index.
#[derive(Default)]
pub struct PageCache(RefCell<BTreeMap<u64, Page>>);

/// A page, by its cache and its index there.
type PageName = (Weak<PageCache>, u64);

/// Every cached page, in the order in which eviction looks at them.
static QUEUE: Global<RefCell<VecDeque<PageName>>> = Global::new(RefCell::new(VecDeque::new()));

/// Bytes of a file that lie together on the disk.
pub struct Extent {
    pub in_file: Range<u64>,
    pub disk_offset: u64,
}

impl PageCache {
    pub fn contains(&self, index: u64) -> bool {
        self.0.borrow().contains_key(&index)
    }

    /// The page, if it has been read.
    pub fn resident(&self, index: u64) -> Option<Frame> {
        let mut pages = self.0.borrow_mut();
        let page = pages.get_mut(&index)?;
        if let Some((read, len)) = &page.loading {
            read.result()?.ok()?;
            page.frame.zero(*len..PAGE_SIZE);
            page.loading = None;
        }
        page.used = true;
        Some(page.frame.clone())
    }

    /// The page once it has been read, or `None` if no read of it has begun.
    pub async fn wait_for(&self, index: u64) -> Result<Option<Frame>> {
        let loading = self
            .0
            .borrow()
            .get(&index)
            .and_then(|page| Some((page.loading.clone()?.0, page.frame.clone())));
        // The reference to the frame keeps it from being evicted before we run again.
        if let Some((read, _frame)) = loading {
            read.wait()
                .await
                .inspect_err(|_| self.forget_failed(index))?;
        }
        Ok(self.resident(index))
    }

    fn forget_failed(&self, index: u64) {
        if self.resident(index).is_none() {
            self.0.borrow_mut().remove(&index);
        }
    }

    /// Begins to read those of the pages `indices` that are missing, of a file of `size` bytes.
    /// What `extents` leave out is zeros.
    pub async fn load(
        self: &Rc<Self>,
        indices: Range<u64>,
        extents: &[Extent],
        size: u64,
    ) -> Result {
        memory::make_room((indices.end - indices.start) as usize).await?;
        let (mut pieces, mut frames) = (Vec::new(), Vec::new());
        for index in indices.filter(|&index| !self.contains(index)) {
            let frame = memory::reserved_frame();
            let (start, mut filled) = (index * PAGE, 0);
            let end = (start + PAGE).min(size.next_multiple_of(SECTOR));
            for Extent {
                in_file,
                disk_offset,
            } in extents
            {
                let part = in_file.start.max(start)..in_file.end.min(end);
                if !part.is_empty() {
                    let range = (part.start - start) as usize..(part.end - start) as usize;
                    frame.zero(filled..range.start);
                    filled = range.end;
                    let buffer = Buffer {
                        frame: frame.clone(),
                        range,
                    };
                    pieces.push(Piece {
                        disk_offset: disk_offset + (part.start - in_file.start),
                        buffer,
                    });
                }
            }
            frame.zero(filled..PAGE_SIZE);
            frames.push((index, frame));
        }
        let read = block::read(&pieces);
        for (index, frame) in frames {
            let len = (size - index * PAGE).min(PAGE) as usize;
            self.0.borrow_mut().insert(
                index,
                Page {
                    frame,
                    loading: Some((read.clone(), len)),
                    used: true,
                },
            );
            QUEUE.borrow_mut().push_back((Rc::downgrade(self), index));
        }
        Ok(())
    }
}

/// How many pages are cached.
pub fn total_pages() -> usize {
    QUEUE.borrow().len()
}

/// Looks at the next page, and evicts it unless it is mapped, busy or recently used.
pub fn evict_one() {
    let mut queue = QUEUE.borrow_mut();
    let Some((owner, index)) = queue.pop_front() else {
        return;
    };
    let Some(cache) = owner.upgrade() else { return };
    let mut pages = cache.0.borrow_mut();
    let Some(page) = pages.get_mut(&index) else {
        return;
    };
    if core::mem::take(&mut page.used) || page.frame.references() > 1 {
        queue.push_back((owner, index));
    } else {
        pages.remove(&index);
    }
}
