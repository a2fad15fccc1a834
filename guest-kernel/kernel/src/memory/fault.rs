//! Demand paging, copy on write, and paging in from swap.
//!
//! A fault costs as much as dozens of first touches of mapped pages, so each maps more than it
//! must: the neighbours that a file already has in memory, or the pages that a run of faults is
//! heading for.

use redline_abi::miss::Cause;
use redline_abi::spec::Class;
use redline_abi::trace::Activity;
use redline_machine::{Entry, Mapping, Page, Permissions};
use redline_policy::constants::{LONGEST_HOLD, SPEED_BUMP};

use super::swap::{self, SlotRef, SwapEntry};
use super::{
    AddressSpace, Area, MEMORY, PageSource, ReverseMapping, is_abundant, make_room, protection,
};
use crate::prelude::*;
use crate::records::trace;
use crate::sched::{self, Principal};

/// The most pages that one fault maps.
const MOST_PAGES: u64 = 64;
/// How many fresh pages the first fault of a run maps.
const FIRST_ZEROS: u64 = 4;
/// How many it maps or copies while memory is abundant.
const FIRST_IF_ABUNDANT: u64 = 16;
/// The most pages of code that one fault maps, if they are in memory already.
const MOST_CODE_PAGES: u64 = 512;
/// How many it reads from swap.
const FIRST_FROM_SWAP: u64 = 16;

/// What a task tried to do with a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AccessKind {
    Read,
    Write,
    Execute,
}

impl AccessKind {
    fn is_allowed(
        self,
        Permissions {
            read,
            write,
            execute,
        }: Permissions,
    ) -> bool {
        match self {
            Self::Read => read || write || execute,
            Self::Write => write,
            Self::Execute => read && execute,
        }
    }
}

/// Why a page cannot be had.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Unmapped,
    Forbidden,
    /// It lies past the end of its file, the disk failed, or memory ran out.
    Unavailable,
}

impl From<Fault> for Error {
    fn from(_: Fault) -> Self {
        EFAULT
    }
}

/// The pages that the last fault of its kind covered.
#[derive(Clone, Copy, Default)]
pub(super) struct FaultAround {
    start: Page,
    end: Page,
}

impl FaultAround {
    /// What to map for a fault at `page`: twice as much as last time if it continues a run, in
    /// either direction.
    fn next(self, page: Page, first_pages: u64) -> Self {
        let doubled = (2 * (self.end - self.start)).min(MOST_PAGES);
        if page == self.end {
            Self {
                start: page,
                end: page + doubled,
            }
        } else if page + 1 == self.start {
            Self {
                start: Page(self.start.0.saturating_sub(doubled)),
                end: self.start,
            }
        } else {
            let start = Page(page.0 - page.0 % first_pages);
            Self {
                start,
                end: start + first_pages,
            }
        }
    }
}

/// The next step towards making a page ready.
enum FaultKind {
    Zeros,
    Copy,
    FromSwap(SwapEntry),
    FromSource(Rc<dyn PageSource>, u64),
    /// Let it write to a shared page.
    AllowWrite(Rc<dyn PageSource>, u64),
}

impl AddressSpace {
    /// The frame at `page`, made ready for `touch`. It stays there until the next `await`.
    pub async fn frame_for(self: &Rc<Self>, page: Page, touch: AccessKind) -> Result<Frame, Fault> {
        match self.ready_frame(page, touch) {
            Some(frame) => Ok(frame),
            None => sched::blaming(Cause::PageIn, Box::pin(self.fault(page, touch))).await,
        }
    }

    fn ready_frame(&self, page: Page, touch: AccessKind) -> Option<Frame> {
        let mut table = self.table.borrow_mut();
        let mapping = table
            .get(page)
            .filter(|mapping| touch.is_allowed(mapping.permissions))?;
        table.swap_accessed(page, true);
        Some(mapping.frame)
    }

    /// Does the first fault of a program's segment that has just been mapped at `page`, as far as that
    /// takes no waiting. Programs touch each of their segments at once.
    pub fn map_ahead(&self, page: Page) {
        let may = is_abundant()
            && !self.changing.is_held()
            && super::can_take_at_once(MOST_PAGES as usize);
        let Some(area) = self
            .area_for(page)
            .filter(|area| may && area.permissions.read && !area.is_shared())
        else {
            return;
        };
        let first = page..area.pages.end.min(page + FIRST_IF_ABUNDANT);
        // What is not mapped here is mapped when it is touched.
        _ = match area.backing {
            None => self.map_zeros(&area, first),
            Some(_) if area.permissions.write => self
                .map_resident(&area, page)
                .and(self.copy_on_write(&area, first)),
            Some(_) => self.map_resident(&area, page),
        };
    }

    /// All may have changed after a wait, so each step is worked out afresh, and one that has
    /// waited does nothing else.
    async fn fault(self: &Rc<Self>, page: Page, touch: AccessKind) -> Result<Frame, Fault> {
        let (mut room, mut major, mut held) = (None, false, Nanos::ZERO);
        let start = trace::clock();
        loop {
            if self.changing.is_held() {
                self.changing.wait_until_free().await;
                room = None;
            }
            if let Some(frame) = self.ready_frame(page, touch) {
                self.count(|counts| {
                    counts.major_faults += u64::from(major);
                    counts.minor_faults += u64::from(!major);
                    counts.peak_resident = counts.peak_resident.max(self.resident());
                });
                trace::record(start, || {
                    let address = page.0 * PAGE;
                    (
                        Principal::current().owner(),
                        Activity::Fault { address, major },
                    )
                });
                return Ok(frame);
            }
            let area = self.area_for(page).ok_or(Fault::Unmapped)?;
            let kind = self.diagnose(&area, page, touch)?;
            let (first_pages, takes_frames) = match kind {
                FaultKind::Zeros if is_abundant() => (FIRST_IF_ABUNDANT, true),
                // A page that has been copied no longer follows its file.
                FaultKind::Copy
                    if is_abundant() && area.backing.as_ref().is_none_or(|it| it.is_code) =>
                {
                    (FIRST_IF_ABUNDANT / 2, true)
                }
                FaultKind::Zeros => (FIRST_ZEROS, true),
                FaultKind::Copy => (1, true),
                FaultKind::FromSwap(entry) => {
                    (FIRST_FROM_SWAP, swap::resident(entry.slot).is_none())
                }
                FaultKind::FromSource(..) | FaultKind::AllowWrite(..) => (1, false),
            };
            let fault_around = self.fault_around.get().next(page, first_pages);
            let run =
                fault_around.start.max(area.pages.start)..fault_around.end.min(area.pages.end);
            let frames = if takes_frames {
                (run.end - run.start) as usize
            } else {
                0
            };
            if let FaultKind::FromSwap(entry @ SwapEntry { bump: true, .. }) = kind {
                self.pass_speed_bump(page, entry).await;
            } else if takes_frames
                && matches!(kind, FaultKind::FromSwap(_))
                && held < LONGEST_HOLD
                && must_make_way()
            {
                held += SPEED_BUMP;
                self.count(|counts| counts.speed_bumps += 1);
                sched::sleep(SPEED_BUMP).await;
            } else if room.take().is_some_and(|room| room >= frames) {
                major |= self
                    .apply(kind, &area, page, run)
                    .await
                    .map_err(|_| Fault::Unavailable)?;
                if takes_frames {
                    self.fault_around.set(fault_around);
                }
            } else {
                make_room(frames).await.map_err(|_| Fault::Unavailable)?;
                room = Some(frames);
                continue;
            }
            room = None;
        }
    }

    fn diagnose(&self, area: &Area, page: Page, touch: AccessKind) -> Result<FaultKind, Fault> {
        let readable = Permissions {
            read: AccessKind::Read.is_allowed(area.permissions),
            ..area.permissions
        };
        if !touch.is_allowed(readable) {
            return Err(Fault::Forbidden);
        }
        Ok(match (self.table.borrow().entry(page), area.source(page)) {
            (Some(Entry::Swap(number)), _) => FaultKind::FromSwap(number.into()),
            (Some(_), Some((source, index))) if area.is_shared() => {
                FaultKind::AllowWrite(source.clone(), index)
            }
            (Some(_), _) => FaultKind::Copy,
            (None, Some((source, index))) => FaultKind::FromSource(source.clone(), index),
            (None, None) => FaultKind::Zeros,
        })
    }

    /// Deals with `page`, and where it pays with the rest of `run`. Returns whether that waited
    /// for the disk.
    async fn apply(
        self: &Rc<Self>,
        kind: FaultKind,
        area: &Area,
        page: Page,
        run: Range<Page>,
    ) -> Result<bool> {
        match kind {
            FaultKind::Zeros => self.map_zeros(area, run)?,
            FaultKind::Copy => self.copy_on_write(area, run)?,
            FaultKind::FromSwap(entry) if swap::resident(entry.slot).is_some() => {
                self.map_from_swap(area, run)?
            }
            FaultKind::FromSwap(entry) => {
                let slots = self.slots_around(page, entry, run.clone());
                swap::read(&slots).await?;
                // These references must not outlast the page table's, or no page would be its own.
                drop(slots);
                let area = self.first_area_in(run).filter(|_| !self.changing.is_held());
                area.map_or(Ok(()), |area| self.map_from_swap(&area, area.pages.clone()))?;
                return Ok(true);
            }
            FaultKind::FromSource(source, index) if source.resident(index).is_none() => {
                return source.fetch(index).await;
            }
            FaultKind::FromSource(..) => self.map_resident(area, page)?,
            FaultKind::AllowWrite(source, index) => {
                match source.allow_write(index, ReverseMapping(Rc::downgrade(self), page)) {
                    true => self.table.borrow_mut().protect(page, area.permissions),
                    false => source.prepare_write(index).await?,
                }
            }
        }
        Ok(false)
    }

    /// Holds up a best-effort task that comes back for a page that an interactive one has had to
    /// take from it (§4).
    async fn pass_speed_bump(&self, page: Page, entry: SwapEntry) {
        let flat = SwapEntry {
            bump: false,
            ..entry
        };
        swap::set_entry(&mut self.table.borrow_mut(), page, flat).expect("the page has its tables");
        if MEMORY.mechanisms.speed_bumps
            && MEMORY.allocator.borrow().is_urgent(now())
            && Principal::current().spec.is_none()
        {
            self.count(|counts| counts.speed_bumps += 1);
            sched::sleep(SPEED_BUMP).await;
        }
    }

    fn map_zeros(&self, area: &Area, run: Range<Page>) -> Result {
        let mut table = self.table.borrow_mut();
        for page in each(run) {
            if table.is_vacant(page) {
                let frame = Frame::zeroed().ok_or(ENOMEM)?;
                table.map(
                    page,
                    Mapping {
                        frame,
                        permissions: area.permissions,
                    },
                )?;
            }
        }
        Ok(())
    }

    fn map_resident(&self, area: &Area, page: Page) -> Result {
        let most = if area.permissions.execute && is_abundant() {
            MOST_CODE_PAGES
        } else {
            MOST_PAGES
        };
        let start = area.pages.start + (page - area.pages.start) / most * most;
        let pages = start..(start + most).min(area.pages.end);
        let permissions = area.mapping_permissions(false);
        let mut table = self.table.borrow_mut();
        let before = table.mapped();
        for page in each(pages.clone()) {
            if table.is_vacant(page)
                && let Some(frame) = area
                    .source(page)
                    .and_then(|(source, index)| source.resident(index))
            {
                table.map(page, Mapping { frame, permissions })?;
            }
        }
        let is_bulk = (table.mapped() - before) as u64 > MOST_PAGES / 2;
        if is_bulk && !permissions.execute && protection(Principal::current()).is_some() {
            self.working_set.borrow_mut().note_mapped_file(pages);
        }
        Ok(())
    }

    fn copy_on_write(&self, area: &Area, run: Range<Page>) -> Result {
        let mut table = self.table.borrow_mut();
        for page in each(run) {
            let Some(Mapping { frame, permissions }) = table.get(page) else {
                continue;
            };
            // One reference is the table's, and one is ours.
            if permissions.write || frame.references() == 2 {
                table.protect(page, area.permissions);
            } else {
                let copy = frame.duplicate().ok_or(ENOMEM)?;
                table.map(
                    page,
                    Mapping {
                        frame: copy,
                        permissions: area.permissions,
                    },
                )?;
            }
        }
        Ok(())
    }

    fn swap_entry_at(&self, page: Page) -> Option<SwapEntry> {
        match self.table.borrow().entry(page)? {
            Entry::Swap(number) => Some(number.into()),
            Entry::Mapped(_) => None,
        }
    }

    /// The slot of `page`, then those of `run` that lie near it and so cost no seek of their own.
    fn slots_around(&self, page: Page, entry: SwapEntry, run: Range<Page>) -> Vec<SlotRef> {
        let others = each(run)
            .filter(|&other| other != page)
            .filter_map(|other| self.swap_entry_at(other));
        let near =
            others.filter(|other| other.slot.0.abs_diff(entry.slot.0) < 2 * MOST_PAGES as u32);
        [entry]
            .into_iter()
            .chain(near)
            .map(|entry| SlotRef::share(entry.slot))
            .collect()
    }

    fn map_from_swap(&self, area: &Area, run: Range<Page>) -> Result {
        for page in each(run) {
            let Some(frame) = self
                .swap_entry_at(page)
                .and_then(|entry| swap::resident(entry.slot))
            else {
                continue;
            };
            let mut table = self.table.borrow_mut();
            table.map(
                page,
                Mapping {
                    frame: frame.clone(),
                    permissions: area.mapping_permissions(false),
                },
            )?;
            // If that was the slot's last user, the swap cache has let go of the frame.
            table.protect(page, area.mapping_permissions(frame.references() == 2));
        }
        Ok(())
    }
}

/// Whether what the current task would read from swap would only have to be written again, to make room for
/// an interactive process that is growing.
fn must_make_way() -> bool {
    MEMORY.mechanisms.speed_bumps
        && super::reclaim::is_anyone_growing()
        && Principal::current().urgency() == Class::BestEffort
}

pub(super) fn each(pages: Range<Page>) -> impl Iterator<Item = Page> {
    (pages.start.0..pages.end.0).map(Page)
}
