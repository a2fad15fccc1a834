//! An address space, and the changes to its layout.

use redline_machine::{Entry, Mapping, Page, PageTable, Permissions, USER_END, kernel_pages};

use super::area::{Area, AreaFlags, Areas, Backing, PageSource};
use super::fault::FaultAround;
use super::make_room;
use super::swap::{self, SwapEntry};
use super::sweep::WorkingSet;
use crate::prelude::*;
use crate::sched::{Mutex, checkpoint};

/// Nothing is mapped below this page, as with Linux's default `vm.mmap_min_addr`.
pub const LOWEST_PAGE: Page = Page(16);
const LOW_END: Page = Page::containing(1 << 31);
pub const EVERYTHING: Range<Page> = Page(0)..Page::containing(USER_END);

/// Where a new area goes.
#[derive(Clone, Copy)]
pub enum Placement {
    /// Wherever there is room, but at this page if that is free.
    Near(Page),
    /// The same, in the first 2 GiB.
    Low(Page),
    /// At this page, in place of whatever is there.
    Over(Page),
    /// At this page, which must be free.
    Exactly(Page),
}

impl Placement {
    pub const ANYWHERE: Self = Self::Near(Page(0));
}

/// What has happened to the pages of an address space.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub minor_faults: u64,
    pub major_faults: u64,
    pub reclaimed: u64,
    pub speed_bumps: u64,
    pub peak_resident: usize,
}

impl core::ops::Add for Counts {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            minor_faults: self.minor_faults + other.minor_faults,
            major_faults: self.major_faults + other.major_faults,
            reclaimed: self.reclaimed + other.reclaimed,
            speed_bumps: self.speed_bumps + other.speed_bumps,
            peak_resident: self.peak_resident.max(other.peak_resident),
        }
    }
}

/// The memory of a process.
pub struct AddressSpace {
    pub(super) areas: RefCell<Areas>,
    pub(super) table: RefCell<PageTable>,
    /// Held while the page table may disagree with the areas. Faults wait for it.
    pub(super) changing: Mutex,
    pub(super) fault_around: Cell<FaultAround>,
    /// Areas are placed below this page.
    ceiling: Page,
    /// The search for room starts below this page.
    search_from: Cell<Page>,
    /// The addresses from the start of the heap to the program break.
    pub heap: Cell<(u64, u64)>,
    /// Where the program's arguments start, where its environment does, and where that ends.
    pub strings: Cell<[u64; 3]>,
    /// New areas are to be locked.
    pub lock_future: Cell<bool>,
    pub(super) working_set: RefCell<WorkingSet>,
    counts: Cell<Counts>,
}

impl AddressSpace {
    /// An empty space that places areas below `ceiling`.
    pub fn new(ceiling: Page) -> Result<Rc<Self>> {
        Ok(Rc::new(Self {
            areas: RefCell::default(),
            table: RefCell::new(PageTable::new(|number| {
                swap::release(SwapEntry::from(number).slot)
            })?),
            changing: Mutex::default(),
            fault_around: Cell::default(),
            ceiling,
            search_from: Cell::new(ceiling),
            heap: Cell::default(),
            strings: Cell::default(),
            lock_future: Cell::new(false),
            working_set: RefCell::new(WorkingSet::new()),
            counts: Cell::default(),
        }))
    }

    pub fn table(&self) -> &RefCell<PageTable> {
        &self.table
    }

    /// How many pages are in memory.
    pub fn resident(&self) -> usize {
        self.table.borrow().mapped()
    }

    /// How many pages are in swap.
    pub fn swapped(&self) -> usize {
        self.table.borrow().swapped()
    }

    /// How many pages it could touch.
    pub fn size(&self) -> usize {
        self.areas.borrow().accessible() as usize
    }

    /// All the pages that it takes up, in memory and in swap.
    pub fn footprint(&self) -> usize {
        let table = self.table.borrow();
        table.mapped() + table.swapped() + table.tables() - 1
    }

    pub fn counts(&self) -> Counts {
        self.counts.get()
    }

    pub(super) fn count(&self, change: impl FnOnce(&mut Counts)) {
        let mut counts = self.counts.get();
        change(&mut counts);
        self.counts.set(counts);
    }

    /// The first area that overlaps `pages`, cut to them.
    pub fn first_area_in(&self, pages: Range<Page>) -> Option<Area> {
        self.areas.borrow().first_in(pages)
    }

    /// The area that starts at the first of `pages`, cut to them. There must be one.
    pub fn area_at(&self, pages: Range<Page>) -> Result<Area> {
        self.first_area_in(pages.clone())
            .filter(|area| area.pages.start == pages.start)
            .ok_or(ENOMEM)
    }

    /// Adds an area of `count` pages, and returns its first.
    pub async fn map(
        &self,
        placement: Placement,
        count: u64,
        permissions: Permissions,
        backing: Option<Backing>,
    ) -> Result<Page> {
        let _changing = self.changing.acquire().await;
        let pages = self.clear_place(placement, count).await?;
        self.areas.borrow_mut().insert(Area {
            pages: pages.clone(),
            permissions,
            backing,
            flags: if self.lock_future.get() {
                AreaFlags::LOCKED
            } else {
                AreaFlags::empty()
            },
        });
        Ok(pages.start)
    }

    pub async fn unmap(&self, pages: Range<Page>) -> Result {
        let _changing = self.changing.acquire().await;
        if self.areas.borrow().would_split(&pages) {
            self.areas.borrow().check_room()?;
        }
        self.remove(pages).await;
        Ok(())
    }

    /// Changes the permissions of `pages`, up to the first that is not mapped.
    pub async fn protect(&self, mut pages: Range<Page>, permissions: Permissions) -> Result {
        let _changing = self.changing.acquire().await;
        while !pages.is_empty() {
            self.areas.borrow().check_room()?;
            let area = Area {
                permissions,
                ..self.area_at(pages.clone())?
            };
            let read_only = area.backing.as_ref().is_some_and(|it| !it.may_write);
            ensure(!(permissions.write && read_only), EACCES)?;
            self.areas.borrow_mut().remove(area.pages.clone());
            self.areas.borrow_mut().insert(area.clone());
            self.for_each_used(area.pages.clone(), |table, page, entry| {
                if let Entry::Mapped(Mapping { frame, .. }) = entry {
                    // One reference is the table's, and one is ours.
                    table.protect(page, area.mapping_permissions(frame.references() == 2));
                }
                Ok(())
            })
            .await?;
            pages.start = area.pages.end;
        }
        Ok(())
    }

    /// Sets or clears a flag of the areas among `pages`.
    pub async fn set_flag(&self, mut pages: Range<Page>, flag: AreaFlags, on: bool) -> Result {
        let _changing = self.changing.acquire().await;
        while let Some(area) = self.first_area_in(pages.clone()) {
            self.areas.borrow().check_room()?;
            pages.start = area.pages.end;
            self.areas.borrow_mut().remove(area.pages.clone());
            let flags = if on {
                area.flags | flag
            } else {
                area.flags - flag
            };
            self.areas.borrow_mut().insert(Area { flags, ..area });
            checkpoint().await;
        }
        Ok(())
    }

    /// The area that holds `page`, which may have to grow for that, but no longer than the stack.
    pub(super) fn area_for(&self, page: Page) -> Option<Area> {
        let found = self.areas.borrow().containing(page).cloned();
        found.or_else(|| {
            // The kernel must not come to lie inside it.
            let above = self.first_area_in(page..EVERYTHING.end)?;
            kernel_among(&(page..above.pages.start))
                .is_none()
                .then_some(())?;
            self.areas
                .borrow_mut()
                .grow_to(page, EVERYTHING.end - self.ceiling)
        })
    }

    /// How many pages are locked.
    pub fn locked(&self) -> u64 {
        self.areas.borrow().locked()
    }

    /// Forgets the contents of `pages`, which come from their backing again when next touched.
    pub async fn discard(&self, pages: Range<Page>) {
        let _changing = self.changing.acquire().await;
        self.unmap_frames(pages).await;
    }

    /// Unmaps these pages of `source`, because it has lost them.
    pub(super) async fn discard_from(&self, source: &dyn PageSource, indices: Range<u64>) {
        let mut rest = EVERYTHING;
        while let Some(area) = self.first_area_in(rest.clone()) {
            rest.start = area.pages.end;
            if let Some((found, index)) = area.source(area.pages.start)
                && core::ptr::addr_eq(Rc::as_ptr(found), source)
            {
                let count = area.pages.end - area.pages.start;
                let page = |at: u64| area.pages.start + at.saturating_sub(index).min(count);
                self.discard(page(indices.start)..page(indices.end)).await;
            }
            checkpoint().await;
        }
    }

    /// Makes `old`, which lies in one area, `count` pages long: where it is if there is room, else
    /// at `elsewhere`. `Placement::Over` always moves it. Returns its first page.
    pub async fn remap(
        &self,
        old: Range<Page>,
        count: u64,
        elsewhere: Option<Placement>,
    ) -> Result<Page> {
        let _changing = self.changing.acquire().await;
        self.areas.borrow().check_room()?;
        let kept = old.start..old.end.min(old.start + count);
        let area = self.areas.borrow().containing(old.start).cloned();
        let area = area
            .filter(|area| kept.end <= area.pages.end)
            .ok_or(EFAULT)?;
        let resized = area.part(old.start..old.start + count);

        if !matches!(elsewhere, Some(Placement::Over(_))) {
            let added = old.end..resized.pages.end;
            if added.is_empty() {
                self.remove(kept.end..old.end).await;
                return Ok(old.start);
            }
            if self.is_free(added.clone()) {
                self.areas.borrow_mut().insert(resized.part(added));
                return Ok(old.start);
            }
        }
        let new = self.clear_place(elsewhere.ok_or(ENOMEM)?, count).await?;
        self.areas.borrow_mut().insert(Area {
            pages: new.clone(),
            ..resized
        });
        self.for_each_used(kept, |table, page, entry| {
            let exclusive = matches!(&entry, Entry::Mapped(mapping) if mapping.permissions.write);
            put(
                table,
                new.start + (page - old.start),
                entry,
                area.mapping_permissions(exclusive),
            )?;
            table.unmap(page);
            Ok(())
        })
        .await?;
        self.remove(old).await;
        Ok(new.start)
    }

    /// A copy for a child. The two share each private page until one of them writes to it.
    pub async fn fork(&self) -> Result<Rc<Self>> {
        let _changing = self.changing.acquire().await;
        let child = Self::new(self.ceiling)?;
        child.heap.set(self.heap.get());
        child.strings.set(self.strings.get());
        child.search_from.set(self.search_from.get());
        let mut rest = EVERYTHING;
        while let Some(area) = self.first_area_in(rest.clone()) {
            rest.start = area.pages.end;
            if area.flags.contains(AreaFlags::DONT_FORK) {
                continue;
            }
            let permissions = area.mapping_permissions(false);
            let copied = if area.flags.contains(AreaFlags::WIPE_ON_FORK) {
                Page(0)..Page(0)
            } else {
                area.pages.clone()
            };
            self.for_each_used(copied, |table, page, entry| {
                table.protect(page, permissions);
                put(&mut child.table.borrow_mut(), page, entry, permissions)
            })
            .await?;
            child.areas.borrow_mut().insert(Area {
                flags: area.flags - AreaFlags::LOCKED,
                ..area
            });
        }
        Ok(child)
    }

    /// About how many frames [`fork`](Self::fork) takes.
    pub fn cost_of_fork(&self) -> usize {
        16 + self.table.borrow().tables() + self.areas.borrow().count() / 16
    }

    fn is_free(&self, pages: Range<Page>) -> bool {
        LOWEST_PAGE <= pages.start
            && pages.end <= EVERYTHING.end
            && kernel_among(&pages).is_none()
            && self.first_area_in(pages).is_none()
    }

    /// Finds or makes room for `count` pages.
    async fn clear_place(&self, placement: Placement, count: u64) -> Result<Range<Page>> {
        self.areas.borrow().check_room()?;
        let pages = match placement {
            Placement::Low(start)
                if start + count > LOW_END || !self.is_free(start..start + count) =>
            {
                return self.find_room(LOW_END, count).await;
            }
            Placement::Low(start)
            | Placement::Near(start)
            | Placement::Over(start)
            | Placement::Exactly(start) => start..start + count,
        };
        match placement {
            _ if self.is_free(pages.clone()) => {}
            Placement::Near(_) | Placement::Low(_) => {
                let found = match self.find_room(self.search_from.get(), count).await {
                    Ok(found) => found,
                    Err(_) => self.find_room(self.ceiling, count).await?,
                };
                self.search_from.set(found.start);
                return Ok(found);
            }
            _ if pages.end > EVERYTHING.end || kernel_among(&pages).is_some() => {
                return Err(ENOMEM);
            }
            _ if pages.start < LOWEST_PAGE => return Err(EPERM),
            Placement::Exactly(_) => return Err(EEXIST),
            Placement::Over(_) => self.remove(pages.clone()).await,
        }
        Ok(pages)
    }

    /// The highest `count` free pages below `end`.
    async fn find_room(&self, mut end: Page, count: u64) -> Result<Range<Page>> {
        while end >= LOWEST_PAGE + count {
            let start = Page(end.0 - count);
            let obstacle = self
                .areas
                .borrow()
                .last_before(end)
                .map(|area| area.pages.clone());
            match obstacle
                .filter(|pages| pages.end > start)
                .or(kernel_among(&(start..end)))
            {
                Some(pages) => end = pages.start,
                None => return Ok(start..end),
            }
            checkpoint().await;
        }
        Err(ENOMEM)
    }

    async fn remove(&self, pages: Range<Page>) {
        while let Some(area) = self.first_area_in(pages.clone()) {
            self.areas.borrow_mut().remove(area.pages.clone());
            self.search_from
                .update(|page| page.max(area.pages.end.min(self.ceiling)));
            self.unmap_frames(area.pages).await;
        }
    }

    async fn unmap_frames(&self, mut pages: Range<Page>) {
        while let Some(page) = self.next_used(&mut pages).await {
            self.table.borrow_mut().unmap(page);
        }
    }

    /// Calls `visit`, which may take a few frames, for each page that is mapped or in swap.
    async fn for_each_used(
        &self,
        mut pages: Range<Page>,
        mut visit: impl FnMut(&mut PageTable, Page, Entry) -> Result,
    ) -> Result {
        while let Some(page) = self.next_used(&mut pages).await {
            make_room(0).await?;
            let mut table = self.table.borrow_mut();
            if let Some(entry) = table.entry(page) {
                visit(&mut table, page, entry)?;
            }
        }
        Ok(())
    }

    /// Takes the first page that is not vacant off the front of `pages`.
    async fn next_used(&self, pages: &mut Range<Page>) -> Option<Page> {
        while !pages.is_empty() {
            checkpoint().await;
            match self.table.borrow().next_used(pages.clone()) {
                Ok(page) => {
                    pages.start = page + 1;
                    return Some(page);
                }
                Err(searched) => pages.start = searched,
            }
        }
        None
    }
}

/// The kernel's own pages, if any of them are among these.
fn kernel_among(pages: &Range<Page>) -> Option<Range<Page>> {
    kernel_pages().filter(|own| own.start < pages.end && pages.start < own.end)
}

/// Puts a copy of `entry` at `page`.
fn put(table: &mut PageTable, page: Page, entry: Entry, permissions: Permissions) -> Result {
    match entry {
        Entry::Mapped(Mapping { frame, .. }) => {
            Ok(table.map(page, Mapping { frame, permissions })?)
        }
        Entry::Swap(number) => swap::set_entry(table, page, number.into()),
    }
}
