//! Which pages of files are in memory, and which leave it first.
//!
//! Pages leave in order of last use, and an interactive task's use counts as lying π in the future
//! (§4). A process protects only so many pages in this way, so that streaming through a large file
//! does not pin all of memory.

use redline_policy::constants::FILE_PROTECTION_SHARE;

use super::CachedFile;
use crate::drivers::PendingIo;
use crate::memory::{self, MEMORY, ReverseMapping};
use crate::prelude::*;
use crate::sched::{Principal, checkpoint};

/// A read that is filling a page.
#[derive(Clone)]
pub(super) struct Loading {
    pub read: Rc<dyn PendingIo>,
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
    pub writers: Vec<ReverseMapping>,
    /// Its key in the queue.
    key: LruKey,
    protector: Option<Pid>,
    /// Its protector has come back to it.
    reused: bool,
    /// Some task has.
    is_active: bool,
}

/// When a page may be evicted, and a serial number.
type LruKey = (Instant, u64);
/// A page, by its file and its index there.
type Name<T> = (T, u64);

/// Uses of a page that are closer together than this count as one.
const GRAIN: Nanos = Nanos::from_millis(250);
/// When eviction comes back to a page that it found held.
const RETRY: Nanos = Nanos::from_secs(1);

#[derive(Default)]
pub struct Lru {
    queue: RefCell<BTreeMap<LruKey, Name<Rc<CachedFile>>>>,
    serial: Serial,
    /// The pages that each process has protected, oldest first. Some may have gone since.
    protected: RefCell<BTreeMap<Pid, VecDeque<Name<Weak<CachedFile>>>>>,
}

impl Lru {
    /// How many pages are cached.
    pub fn len(&self) -> usize {
        self.queue.borrow().len()
    }
}

fn enqueue(file: &Rc<CachedFile>, index: u64, time: Instant) -> LruKey {
    let key = (time, MEMORY.lru.serial.next());
    MEMORY
        .lru
        .queue
        .borrow_mut()
        .insert(key, (file.clone(), index));
    key
}

impl Page {
    fn requeue(&mut self, file: &Rc<CachedFile>, index: u64, time: Instant) {
        let old = core::mem::replace(&mut self.key, enqueue(file, index, time));
        MEMORY.lru.queue.borrow_mut().remove(&old);
    }

    fn is_held(&self) -> bool {
        self.frame.references() > 1
    }

    fn is_protected(&self) -> bool {
        self.protector.is_some() && self.key.0 > now()
    }
}

impl CachedFile {
    pub fn is_cached(&self, index: u64) -> bool {
        self.pages.borrow().contains_key(&index)
    }

    /// Adds a page that is not cached.
    pub(super) fn insert_page(self: &Rc<Self>, index: u64, frame: Frame, loading: Option<Loading>) {
        let key = enqueue(self, index, now());
        let page = Page {
            frame,
            loading,
            being_written: false,
            writers: Vec::new(),
            key,
            protector: None,
            reused: false,
            is_active: false,
        };
        self.pages.borrow_mut().insert(index, page);
        self.touch(index);
    }

    /// Keeps a cached page from use until `read` has filled it anew.
    pub(super) fn mark_being_read(&self, index: u64, read: Rc<dyn PendingIo>) {
        let len = (self.size() - index * PAGE).min(PAGE) as usize;
        let mut pages = self.pages.borrow_mut();
        pages
            .entry(index)
            .and_modify(|page| page.loading = Some(Loading { read, len }));
    }

    /// Notes that the current task uses a page.
    pub(super) fn touch(self: &Rc<Self>, index: u64) {
        let principal = Principal::current();
        let protection = principal.pid.zip(memory::protection(principal));
        let time = now() + protection.map_or(Nanos::ZERO, |(_, period)| period);
        let mut pages = self.pages.borrow_mut();
        let Some(page) = pages
            .get_mut(&index)
            .filter(|page| page.key.0 + GRAIN < time)
        else {
            return;
        };
        page.requeue(self, index, time);
        page.is_active = true;
        let Some((pid, _)) = protection else { return };
        page.reused = page.protector.replace(pid) == Some(pid);
        if !page.reused {
            drop(pages);
            MEMORY
                .lru
                .protected
                .borrow_mut()
                .entry(pid)
                .or_default()
                .push_back((Rc::downgrade(self), index));
            keep_within_share(pid);
        }
    }

    /// Frees a page that has just been unmapped for not being used, if nothing else wants it.
    pub(super) fn evict_unprotected(&self, index: u64) {
        if self
            .pages
            .borrow()
            .get(&index)
            .is_some_and(|page| !page.is_held() && !page.is_protected())
        {
            self.remove_page(index);
            memory::count_reclaimed();
        }
    }

    pub(super) fn remove_page(&self, index: u64) -> Option<Frame> {
        let page = self.pages.borrow_mut().remove(&index)?;
        MEMORY.lru.queue.borrow_mut().remove(&page.key);
        Some(page.frame)
    }

    /// The page, if it has been read.
    pub(super) fn loaded(&self, index: u64) -> Option<Frame> {
        let mut pages = self.pages.borrow_mut();
        let page = pages
            .get_mut(&index)
            .filter(|_| index < self.page_count())?;
        if let Some(Loading { read, len }) = &page.loading {
            read.result()?.ok()?;
            page.frame.zero(*len..PAGE_SIZE);
            page.loading = None;
        }
        Some(page.frame.clone())
    }

    /// Waits for the read of a page, if one has begun. A page that could not be read is dropped.
    pub(super) async fn wait_for_read(&self, index: u64) -> Result {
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
    pub(super) fn first_cached(&self, indices: Range<u64>) -> Option<u64> {
        self.pages
            .borrow()
            .range(indices.start..)
            .next()
            .map(|(&index, _)| index)
            .filter(|&index| index < indices.end)
    }

    /// Drops those of these pages that nothing holds.
    pub async fn evict_range(&self, mut indices: Range<u64>) {
        while let Some(index) = self.first_cached(indices.clone()) {
            indices.start = index + 1;
            if !self.pages.borrow()[&index].is_held() {
                self.remove_page(index);
            }
            checkpoint().await;
        }
    }
}

/// How many pages a process protects.
pub fn protected_pages(pid: Pid) -> usize {
    MEMORY
        .lru
        .protected
        .borrow()
        .get(&pid)
        .map_or(0, VecDeque::len)
}

/// Takes the oldest page off a process's list. It goes to the back instead if `spare_reused` and
/// the process has come back to it. Returns whether there was one.
fn review_oldest(pid: Pid, spare_reused: bool) -> bool {
    let mut lists = MEMORY.lru.protected.borrow_mut();
    let Some(list) = lists.get_mut(&pid) else {
        return false;
    };
    let Some((weak, index)) = list.pop_front() else {
        lists.remove(&pid);
        return false;
    };
    if let Some(file) = weak.upgrade()
        && let Some(page) = file
            .pages
            .borrow_mut()
            .get_mut(&index)
            .filter(|page| page.protector == Some(pid))
    {
        if core::mem::take(&mut page.reused) && spare_reused {
            list.push_back((weak, index));
        } else {
            page.protector = None;
            page.requeue(&file, index, now().min(page.key.0));
        }
    }
    true
}

fn keep_within_share(pid: Pid) {
    /// So many pages at most get a second chance in one go.
    const CHANCES: usize = 8;
    let mut reviewed = 0;
    while protected_pages(pid) > redline_machine::total_frames() / FILE_PROTECTION_SHARE {
        review_oldest(pid, reviewed < CHANCES);
        reviewed += 1;
    }
}

/// Ends the protection of one page by a process that is no longer interactive. Returns whether
/// there was one.
pub fn unprotect_next(pid: Pid) -> bool {
    review_oldest(pid, false)
}

pub async fn unprotect_all(pid: Pid) {
    while unprotect_next(pid) {
        checkpoint().await;
    }
}

/// Whether the page that is first to go is colder than anonymous memory that was last used at `time`. So
/// is any page that was used only once, while the cache has more than an eighth of memory.
pub fn is_next_colder_than(time: Instant) -> bool {
    let queue = MEMORY.lru.queue.borrow();
    queue
        .first_key_value()
        .is_some_and(|((used, _), (file, index))| {
            let is_large = queue.len() > redline_machine::total_frames() / 8;
            *used < time || is_large && !file.pages.borrow()[index].is_active
        })
}

/// Looks at the page that is first to go, and evicts it unless it is held. Returns whether there
/// was one that is due, or with `even_protected` one at all that is not held.
pub fn evict_next(even_protected: bool) -> bool {
    let first = MEMORY
        .lru
        .queue
        .borrow()
        .first_key_value()
        .map(|(key, name)| (key.0, name.clone()));
    let Some((time, (file, index))) = first else {
        return false;
    };
    if time > now() {
        let last = MEMORY
            .lru
            .queue
            .borrow()
            .last_key_value()
            .map(|(_, name)| name.clone());
        return even_protected && last.is_some_and(|(file, index)| evict_or_postpone(&file, index));
    }
    evict_or_postpone(&file, index);
    true
}

/// Returns whether the page has gone, or lost its protection.
fn evict_or_postpone(file: &Rc<CachedFile>, index: u64) -> bool {
    let mut pages = file.pages.borrow_mut();
    let page = pages.get_mut(&index).expect("a queued page is cached");
    if page.is_held() {
        page.requeue(file, index, now() + RETRY);
        return page.protector.take().is_some();
    }
    drop(pages);
    file.remove_page(index);
    memory::count_reclaimed();
    true
}

/// Evicts every page that is neither held nor protected, and counts them.
pub async fn evict_all_unheld() -> usize {
    let (mut from, end, before) = ((Instant(0), 0), (now() + RETRY, u64::MAX), MEMORY.lru.len());
    while let Some((key, (file, index))) = {
        MEMORY
            .lru
            .queue
            .borrow()
            .range(from..end)
            .next()
            .map(|(key, name)| (*key, name.clone()))
    } {
        from = (key.0, key.1 + 1);
        file.evict_unprotected(index);
        checkpoint().await;
    }
    before.saturating_sub(MEMORY.lru.len())
}
