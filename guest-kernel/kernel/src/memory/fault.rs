//! Demand paging, copy on write, and paging in from swap.
//!
//! A fault costs as much as dozens of first touches of mapped pages, so each maps more than it
//! must: the neighbours that a file already has in memory, or the pages that a run of faults is
//! heading for.

use redline_abi::miss::Cause;
use redline_abi::trace::Activity;
use redline_machine::{Entry, Mapping, Page, Permissions};
use redline_policy::constants::SPEED_BUMP;

use super::swap::{self, Parked, Swapped};
use super::{AddressSpace, Area, MEMORY, Mapper, PageSource, make_room, protection};
use crate::prelude::*;
use crate::records::trace;
use crate::sched::{self, Claim};

/// The most pages that one fault maps.
const MOST_PAGES: u64 = 64;
/// How many fresh pages the first fault of a run maps.
const FIRST_ZEROS: u64 = 4;
/// How many it reads from swap.
const FIRST_FROM_SWAP: u64 = 16;

/// What a task tried to do with a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Touch {
    Read,
    Write,
    Execute,
}

impl Touch {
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
pub(super) struct Stride {
    start: Page,
    end: Page,
}

impl Stride {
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
enum Remedy {
    Zeros,
    Copy,
    FromSwap(Parked),
    FromSource(Rc<dyn PageSource>, u64),
    /// Let it write to a shared page.
    AllowWrite(Rc<dyn PageSource>, u64),
}

impl AddressSpace {
    /// The frame at `page`, made ready for `touch`. It stays there until the next `await`.
    pub async fn frame_for(self: &Rc<Self>, page: Page, touch: Touch) -> Result<Frame, Fault> {
        match self.ready_frame(page, touch) {
            Some(frame) => Ok(frame),
            None => sched::blaming(Cause::PageIn, Box::pin(self.fault(page, touch))).await,
        }
    }

    fn ready_frame(&self, page: Page, touch: Touch) -> Option<Frame> {
        let mut table = self.table.borrow_mut();
        let mapping = table
            .get(page)
            .filter(|mapping| touch.is_allowed(mapping.permissions))?;
        table.swap_accessed(page, true);
        Some(mapping.frame)
    }

    /// All may have changed after a wait, so each step is worked out afresh, and one that has
    /// waited does nothing else.
    async fn fault(self: &Rc<Self>, page: Page, touch: Touch) -> Result<Frame, Fault> {
        let (mut room, mut major) = (None, false);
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
                    (Claim::current().owner(), Activity::Fault { address, major })
                });
                return Ok(frame);
            }
            let area = self
                .areas
                .borrow()
                .containing(page)
                .cloned()
                .ok_or(Fault::Unmapped)?;
            let remedy = self.diagnose(&area, page, touch)?;
            let (first_pages, takes_frames) = match remedy {
                Remedy::Zeros => (FIRST_ZEROS, true),
                Remedy::Copy => (1, true),
                Remedy::FromSwap(parked) => {
                    (FIRST_FROM_SWAP, swap::resident(parked.slot).is_none())
                }
                Remedy::FromSource(..) | Remedy::AllowWrite(..) => (1, false),
            };
            let stride = self.stride.get().next(page, first_pages);
            let run = stride.start.max(area.pages.start)..stride.end.min(area.pages.end);
            let frames = if takes_frames {
                (run.end - run.start) as usize
            } else {
                0
            };
            if let Remedy::FromSwap(parked @ Parked { bump: true, .. }) = remedy {
                self.pass_speed_bump(page, parked).await;
            } else if room.take().is_some_and(|room| room >= frames) {
                major |= self
                    .apply(remedy, &area, page, run)
                    .await
                    .map_err(|_| Fault::Unavailable)?;
                if takes_frames {
                    self.stride.set(stride);
                }
            } else {
                make_room(frames).await.map_err(|_| Fault::Unavailable)?;
                room = Some(frames);
                continue;
            }
            room = None;
        }
    }

    fn diagnose(&self, area: &Area, page: Page, touch: Touch) -> Result<Remedy, Fault> {
        let readable = Permissions {
            read: Touch::Read.is_allowed(area.permissions),
            ..area.permissions
        };
        if !touch.is_allowed(readable) {
            return Err(Fault::Forbidden);
        }
        Ok(match (self.table.borrow().entry(page), area.source(page)) {
            (Some(Entry::Parked(number)), _) => Remedy::FromSwap(number.into()),
            (Some(_), Some((source, index))) if area.is_shared() => {
                Remedy::AllowWrite(source.clone(), index)
            }
            (Some(_), _) => Remedy::Copy,
            (None, Some((source, index))) => Remedy::FromSource(source.clone(), index),
            (None, None) => Remedy::Zeros,
        })
    }

    /// Deals with `page`, and where it pays with the rest of `run`. Returns whether that waited
    /// for the disk.
    async fn apply(
        self: &Rc<Self>,
        remedy: Remedy,
        area: &Area,
        page: Page,
        run: Range<Page>,
    ) -> Result<bool> {
        match remedy {
            Remedy::Zeros => self.map_zeros(area, run)?,
            Remedy::Copy => self.copy_on_write(area, run)?,
            Remedy::FromSwap(parked) if swap::resident(parked.slot).is_some() => {
                self.map_from_swap(area, run)?
            }
            Remedy::FromSwap(parked) => {
                let slots = self.slots_around(page, parked, run.clone());
                swap::read(&slots).await?;
                // These references must not outlast the page table's, or no page would be its own.
                drop(slots);
                let area = self.first_area_in(run).filter(|_| !self.changing.is_held());
                area.map_or(Ok(()), |area| self.map_from_swap(&area, area.pages.clone()))?;
                return Ok(true);
            }
            Remedy::FromSource(source, index) if source.resident(index).is_none() => {
                return source.fetch(index).await;
            }
            Remedy::FromSource(..) => self.map_resident(area, page)?,
            Remedy::AllowWrite(source, index) => {
                match source.allow_write(index, Mapper(Rc::downgrade(self), page)) {
                    true => self.table.borrow_mut().protect(page, area.permissions),
                    false => source.prepare_write(index).await?,
                }
            }
        }
        Ok(false)
    }

    /// Holds up a best-effort task that comes back for a page that an interactive one has had to
    /// take from it (§4).
    async fn pass_speed_bump(&self, page: Page, parked: Parked) {
        let flat = Parked {
            bump: false,
            ..parked
        };
        swap::park(&mut self.table.borrow_mut(), page, flat).expect("the page has its tables");
        if MEMORY.mechanisms.speed_bumps
            && MEMORY.allocator.borrow().is_urgent(now())
            && Claim::current().spec.is_none()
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
        let start = Page(page.0 - page.0 % MOST_PAGES);
        let pages = start.max(area.pages.start)..(start + MOST_PAGES).min(area.pages.end);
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
        if is_bulk && !permissions.execute && protection(Claim::current()).is_some() {
            self.ageing.borrow_mut().note_mapped_file(pages);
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

    fn parked_at(&self, page: Page) -> Option<Parked> {
        match self.table.borrow().entry(page)? {
            Entry::Parked(number) => Some(number.into()),
            Entry::Mapped(_) => None,
        }
    }

    /// The slot of `page`, then those of `run` that lie near it and so cost no seek of their own.
    fn slots_around(&self, page: Page, parked: Parked, run: Range<Page>) -> Vec<Swapped> {
        let others = each(run)
            .filter(|&other| other != page)
            .filter_map(|other| self.parked_at(other));
        let near =
            others.filter(|other| other.slot.0.abs_diff(parked.slot.0) < 2 * MOST_PAGES as u32);
        [parked]
            .into_iter()
            .chain(near)
            .map(|parked| Swapped::share(parked.slot))
            .collect()
    }

    fn map_from_swap(&self, area: &Area, run: Range<Page>) -> Result {
        for page in each(run) {
            let Some(frame) = self
                .parked_at(page)
                .and_then(|parked| swap::resident(parked.slot))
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

pub(super) fn each(pages: Range<Page>) -> impl Iterator<Item = Page> {
    (pages.start.0..pages.end.0).map(Page)
}
