//! Demand paging and copy on write.
//!
//! A fault costs as much as dozens of first touches of mapped pages, so each maps more than it
//! must: the neighbours that a file already has in memory, or the pages that a run of faults is
//! heading for.

use redline_machine::{Mapping, Page, Permissions};

use super::{AddressSpace, Area, Mapper, make_room};
use crate::prelude::*;

/// The most pages that one fault maps.
const MOST_PAGES: u64 = 64;
/// How many pages the first fault of a run maps.
const FIRST_PAGES: u64 = 4;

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

impl AddressSpace {
    /// The frame at `page`, made ready for `touch`. It stays there until the next `await`.
    pub async fn frame_for(self: &Rc<Self>, page: Page, touch: Touch) -> Result<Frame, Fault> {
        loop {
            let mapping = self.table.borrow().get(page);
            match mapping.filter(|mapping| touch.is_allowed(mapping.permissions)) {
                Some(mapping) => return Ok(mapping.frame),
                None => Box::pin(self.fault(page, touch)).await?,
            }
        }
    }

    /// Takes one step towards making `page` ready. All may have changed after a wait, so a step
    /// that waits does nothing else.
    async fn fault(self: &Rc<Self>, page: Page, touch: Touch) -> Result<(), Fault> {
        self.changing.wait_until_free().await;
        make_room(MOST_PAGES as usize)
            .await
            .map_err(|_| Fault::Unavailable)?;
        if self.changing.is_held() {
            return Ok(());
        }
        let area = self
            .areas
            .borrow()
            .containing(page)
            .cloned()
            .ok_or(Fault::Unmapped)?;
        let readable = Permissions {
            read: Touch::Read.is_allowed(area.permissions),
            ..area.permissions
        };
        if !touch.is_allowed(readable) {
            return Err(Fault::Forbidden);
        }
        let mapped = self.table.borrow().is_mapped(page);
        let result = match area.source(page) {
            _ if mapped && touch != Touch::Write => Ok(()),
            Some((source, index)) if mapped && area.is_shared() => {
                if !source.allow_write(index, Mapper(Rc::downgrade(self), page)) {
                    return source
                        .prepare_write(index)
                        .await
                        .map_err(|_| Fault::Unavailable);
                }
                self.table.borrow_mut().protect(page, area.permissions);
                Ok(())
            }
            _ if mapped => self.copy_on_write(&area, page),
            None => self.map_zeros(&area, page),
            Some((source, index)) if source.resident(index).is_none() => {
                source.fetch(index).await.map(drop)
            }
            Some(_) => self.map_resident(&area, page),
        };
        result.map_err(|_| Fault::Unavailable)
    }

    /// The pages to deal with along with `page`.
    fn run_at(&self, area: &Area, page: Page, first_pages: u64) -> impl Iterator<Item = Page> {
        self.stride.update(|stride| stride.next(page, first_pages));
        let Stride { start, end } = self.stride.get();
        (start.max(area.pages.start).0..end.min(area.pages.end).0).map(Page)
    }

    fn map_zeros(&self, area: &Area, page: Page) -> Result {
        let mut table = self.table.borrow_mut();
        for page in self.run_at(area, page, FIRST_PAGES) {
            if !table.is_mapped(page) {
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
        let pages = start.max(area.pages.start).0..(start + MOST_PAGES).min(area.pages.end).0;
        let permissions = area.mapping_permissions(false);
        let mut table = self.table.borrow_mut();
        for page in pages.map(Page) {
            if !table.is_mapped(page)
                && let Some(frame) = area
                    .source(page)
                    .and_then(|(source, index)| source.resident(index))
            {
                table.map(page, Mapping { frame, permissions })?;
            }
        }
        Ok(())
    }

    fn copy_on_write(&self, area: &Area, page: Page) -> Result {
        let mut table = self.table.borrow_mut();
        for page in self.run_at(area, page, 1) {
            let Some(Mapping { frame, permissions }) = table.get(page) else {
                continue;
            };
            // One reference is the table's, and one is ours.
            if permissions.write || frame.references() == 2 {
                table.protect(page, area.permissions);
            } else {
                let copy = Frame::stale().ok_or(ENOMEM)?;
                copy.copy_from(0, &frame, 0..PAGE_SIZE);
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
}
