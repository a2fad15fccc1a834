//! The layout of an address space: which ranges exist, and what fills them.

use redline_machine::{Page, Permissions};

use super::{AddressSpace, has_room_for_record};
use crate::prelude::*;

/// Linux's default `vm.max_map_count`.
pub const MOST_AREAS: usize = 65_530;

/// Something whose pages can be mapped: a file, shared memory or the framebuffer.
pub trait PageSource {
    /// The page, if it can be had at once.
    fn resident(&self, index: u64) -> Option<Frame>;

    /// Tries to make the page resident, and returns whether that took the disk. It is an error if
    /// the source ends before it.
    fn fetch(self: Rc<Self>, index: u64) -> Boxed<'static, bool>;

    /// Whether `frame` is the page itself, and not a private copy of it.
    fn holds(&self, index: u64, frame: &Frame) -> bool {
        self.resident(index)
            .is_some_and(|resident| resident == *frame)
    }

    /// Frees the page's frame, or begins to, if nothing else needs it.
    fn evict(&self, index: u64);

    /// Whether it must hear of a write to a shared page before that is allowed.
    fn tracks_writes(&self) -> bool {
        false
    }

    /// Notes that `writer` is about to get write access to a page. It can refuse if it
    /// [tracks writes](Self::tracks_writes), until [`prepare_write`](Self::prepare_write).
    fn allow_write(&self, _index: u64, _writer: ReverseMapping) -> bool {
        true
    }

    fn prepare_write(self: Rc<Self>, _index: u64) -> Boxed<'static> {
        ready(Ok(()))
    }

    /// Makes what was written to it durable.
    fn sync(self: Rc<Self>) -> Boxed<'static> {
        ready(Ok(()))
    }
}

impl dyn PageSource {
    /// A page. It stays in memory while the frame is held.
    pub async fn page(self: &Rc<Self>, index: u64) -> Result<Frame> {
        loop {
            match self.resident(index) {
                Some(frame) => return Ok(frame),
                None => self.clone().fetch(index).await?,
            };
        }
    }
}

/// A page of an address space, as a source remembers it.
pub struct ReverseMapping(pub(super) Weak<AddressSpace>, pub(super) Page);

impl ReverseMapping {
    /// Makes the next write there fault, if the page still maps `frame`.
    pub fn revoke_write(self, frame: &Frame) {
        let Some(space) = self.0.upgrade() else {
            return;
        };
        let mut table = space.table.borrow_mut();
        if let Some(mapping) = table.get(self.1).filter(|mapping| mapping.frame == *frame) {
            table.protect(
                self.1,
                Permissions {
                    write: false,
                    ..mapping.permissions
                },
            );
        }
    }
}

/// Where the pages of an area come from, unless they start as zeros.
#[derive(Clone)]
pub struct Backing {
    pub source: Rc<dyn PageSource>,
    /// The index in the source of the area's first page.
    pub first: u64,
    /// Writes go to the source, and not to a copy.
    pub shared: bool,
    /// The area may be made writable.
    pub may_write: bool,
    /// It is a segment of a program or a library, whose file is not expected to change.
    pub is_code: bool,
    /// What was mapped, such as an open file. The area keeps it, and knows nothing else of it.
    pub object: Option<Rc<dyn Any>>,
    /// By this the source counts the mappings that may come to write to it.
    pub _writer: Option<Rc<()>>,
}

impl Backing {
    /// All of `source`, to read and write.
    pub fn new(source: Rc<dyn PageSource>, shared: bool) -> Self {
        Self {
            source,
            first: 0,
            shared,
            may_write: true,
            is_code: false,
            object: None,
            _writer: None,
        }
    }

    /// What must be the same for two areas to be one.
    fn identity(&self) -> (*const (), Option<*const ()>, bool, bool) {
        let object = self.object.as_ref().map(|object| Rc::as_ptr(object).cast());
        (
            Rc::as_ptr(&self.source).cast(),
            object,
            self.shared,
            self.may_write,
        )
    }
}

/// A range of pages that are all alike.
#[derive(Clone)]
pub struct Area {
    pub pages: Range<Page>,
    pub permissions: Permissions,
    pub backing: Option<Backing>,
    pub flags: AreaFlags,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct AreaFlags: u8 {
        /// Reclaim leaves its pages alone.
        const LOCKED = 1;
        /// Touching a page below it makes it longer.
        const GROWS_DOWN = 1 << 1;
        /// A child does not have it.
        const DONT_FORK = 1 << 2;
        /// A child has zeros there.
        const WIPE_ON_FORK = 1 << 3;
    }
}

impl Area {
    pub const READ_WRITE: Permissions = Permissions {
        read: true,
        write: true,
        execute: false,
    };

    pub fn is_locked(&self) -> bool {
        self.flags.contains(AreaFlags::LOCKED)
    }

    pub fn is_shared(&self) -> bool {
        self.backing.as_ref().is_some_and(|backing| backing.shared)
    }

    /// The source of `page`, and its index there.
    pub fn source(&self, page: Page) -> Option<(&Rc<dyn PageSource>, u64)> {
        let backing = self.backing.as_ref()?;
        Some((&backing.source, backing.first + (page - self.pages.start)))
    }

    /// How to map a frame here. A private frame is writable only while it is `exclusive`, so a
    /// write to any other faults and gets a copy.
    pub fn mapping_permissions(&self, exclusive: bool) -> Permissions {
        let may_write = match &self.backing {
            Some(backing) if backing.shared => !backing.source.tracks_writes(),
            _ => exclusive,
        };
        Permissions {
            write: self.permissions.write && may_write,
            ..self.permissions
        }
    }

    /// The part of the area that `pages` covers. They may run on past its end.
    pub fn part(&self, pages: Range<Page>) -> Self {
        let mut backing = self.backing.clone();
        if let Some(Backing { first, .. }) = &mut backing {
            *first += pages.start - self.pages.start;
        }
        Self {
            pages,
            permissions: self.permissions,
            backing,
            flags: self.flags,
        }
    }

    fn accessible_pages(&self) -> u64 {
        if self.permissions == Permissions::default() {
            0
        } else {
            self.pages.end - self.pages.start
        }
    }

    /// Whether `next` is just more of this area.
    fn continues_in(&self, next: &Self) -> bool {
        let origin = |area: &Self| {
            let index = area.source(next.pages.start)?.1;
            Some((area.backing.as_ref()?.identity(), index))
        };
        self.pages.end == next.pages.start
            && (self.permissions, self.flags) == (next.permissions, next.flags)
            && origin(self) == origin(next)
    }
}

/// Areas that do not overlap, by their first page.
#[derive(Default)]
pub struct Areas {
    by_start: BTreeMap<Page, Area>,
    /// How many of their pages can be touched.
    accessible: u64,
    locked: u64,
}

impl Areas {
    pub fn accessible(&self) -> u64 {
        self.accessible
    }

    pub fn locked(&self) -> u64 {
        self.locked
    }

    pub fn count(&self) -> usize {
        self.by_start.len()
    }

    /// Fails if there is no room for the few areas that one change can add.
    pub fn check_room(&self) -> Result {
        ensure(
            self.count() + 2 <= MOST_AREAS && has_room_for_record(self.count()),
            ENOMEM.because("too many mappings"),
        )
    }

    /// Whether taking out `pages` would leave one more area than there is.
    pub fn would_split(&self, pages: &Range<Page>) -> bool {
        self.containing(pages.start)
            .is_some_and(|area| area.pages.start < pages.start && pages.end < area.pages.end)
    }

    pub fn containing(&self, page: Page) -> Option<&Area> {
        self.by_start
            .range(..=page)
            .next_back()
            .map(|(_, area)| area)
            .filter(|area| page < area.pages.end)
    }

    /// The first area that overlaps `pages`, cut to them.
    pub fn first_in(&self, pages: Range<Page>) -> Option<Area> {
        if pages.is_empty() {
            return None;
        }
        let later = || {
            self.by_start
                .range(pages.clone())
                .next()
                .map(|(_, area)| area)
        };
        let area = self.containing(pages.start).or_else(later)?;
        Some(area.part(area.pages.start.max(pages.start)..area.pages.end.min(pages.end)))
    }

    /// The last area that starts before `page`.
    pub fn last_before(&self, page: Page) -> Option<&Area> {
        self.by_start
            .range(..page)
            .next_back()
            .map(|(_, area)| area)
    }

    /// Adds an area where there is none, and joins it to neighbours that it continues.
    pub fn insert(&mut self, mut area: Area) {
        self.accessible += area.accessible_pages();
        self.locked += u64::from(area.is_locked()) * area.accessible_pages();
        if let Some(before) = self
            .last_before(area.pages.start)
            .filter(|before| before.continues_in(&area))
        {
            area = before.part(before.pages.start..area.pages.end);
        }
        let end = area.pages.end;
        if let Some(after) = self
            .by_start
            .get(&end)
            .filter(|after| area.continues_in(after))
        {
            area.pages.end = after.pages.end;
            self.by_start.remove(&end);
        }
        self.by_start.insert(area.pages.start, area);
    }

    /// Extends the area above `page` down to that, if it grows, stays within `most` pages, and
    /// leaves a gap to what lies below.
    pub fn grow_to(&mut self, page: Page, most: u64) -> Option<Area> {
        /// Linux's default `stack_guard_gap`.
        const GAP: u64 = 256;
        let above = self.by_start.range(page..).next()?.1;
        let is_near = |below: &Area| below.accessible_pages() > 0 && below.pages.end + GAP > page;
        let grows = above.flags == AreaFlags::GROWS_DOWN
            && above.backing.is_none()
            && above.pages.end - page <= most;
        if !grows || page < super::LOWEST_PAGE || self.last_before(page).is_some_and(is_near) {
            return None;
        }
        self.insert(above.part(page..above.pages.start));
        self.containing(page).cloned()
    }

    /// Takes out `pages`, which lie within one area.
    pub fn remove(&mut self, pages: Range<Page>) {
        let Some(area) = self.containing(pages.start).cloned() else {
            return;
        };
        let removed = area.part(pages.clone()).accessible_pages();
        self.accessible -= removed;
        self.locked -= u64::from(area.is_locked()) * removed;
        self.by_start.remove(&area.pages.start);
        for rest in [area.pages.start..pages.start, pages.end..area.pages.end] {
            if !rest.is_empty() {
                self.by_start.insert(rest.start, area.part(rest));
            }
        }
    }
}
