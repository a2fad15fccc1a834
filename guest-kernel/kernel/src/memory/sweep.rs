//! Taking pages from one address space, in order of address and by their accessed bits.

use redline_machine::{Mapping, Page, PageTable, total_frames};
use redline_policy::constants::FILE_PROTECTION_SHARE;
use redline_policy::memory::{Clock, Fate, Sweep};

use super::space::EVERYTHING;
use super::swap::{self, SlotRef, SwapEntry};
use super::{AddressSpace, Area, Counts};
use crate::prelude::*;

/// How many pages are looked at between two checkpoints.
const STEP: usize = 32;

/// What reclaim remembers of an address space.
pub(super) struct WorkingSet {
    pub clock: Clock,
    hand: Page,
    /// Pages of files, other than code, that it has mapped while interactive, oldest first.
    mapped_files: VecDeque<Range<Page>>,
    mapped_file_pages: u64,
}

impl WorkingSet {
    pub fn new() -> Self {
        Self {
            clock: Clock::new(now()),
            hand: Page(0),
            mapped_files: VecDeque::new(),
            mapped_file_pages: 0,
        }
    }

    pub fn note_mapped_file(&mut self, pages: Range<Page>) {
        self.mapped_file_pages += pages.end - pages.start;
        self.mapped_files.push_back(pages);
        // Most of so many must have been unmapped since.
        self.take_oldest_beyond(2 * total_frames());
    }

    fn take_oldest_beyond(&mut self, most: usize) -> Option<Range<Page>> {
        let oldest = self
            .mapped_files
            .pop_front_if(|_| self.mapped_file_pages > most as u64)?;
        self.mapped_file_pages -= oldest.end - oldest.start;
        Some(oldest)
    }
}

impl AddressSpace {
    /// Carries `sweep` a little further. Returns whether it has reached the end.
    pub(super) fn sweep_some(&self, sweep: Sweep) -> bool {
        let (mut working_set, mut table) = (self.working_set.borrow_mut(), self.table.borrow_mut());
        let mut page = if sweep.restart {
            Page(0)
        } else {
            working_set.hand
        };
        let mut area = None::<Area>;
        for _ in 0..STEP {
            page = match table.next_used(page..EVERYTHING.end) {
                Ok(found) => found,
                Err(searched) => {
                    page = searched;
                    break;
                }
            };
            if let Some(mapping) = table.get(page) {
                let fate = sweep.judge(table.swap_accessed(page, false));
                if fate != Fate::Stay {
                    area = area
                        .filter(|area| area.pages.contains(&page))
                        .or_else(|| self.first_area_in(page..EVERYTHING.end));
                    if let Some(area) = area.as_ref().filter(|area| area.pages.contains(&page)) {
                        self.evict(&mut table, area, page, mapping, fate == Fate::EvictAndBump);
                    }
                }
            }
            page = page + 1;
        }
        let finished = page >= EVERYTHING.end;
        working_set.hand = page;
        working_set.clock.advance(finished, now());
        finished
    }

    fn evict(&self, table: &mut PageTable, area: &Area, page: Page, mapping: Mapping, bump: bool) {
        let Mapping { frame, permissions } = mapping;
        if area.is_locked() {
            return;
        }
        match area
            .source(page)
            .filter(|(source, index)| source.holds(*index, &frame))
        {
            Some((source, index)) => {
                table.unmap(page);
                drop(frame);
                source.evict(index);
            }
            // A writable page has no other mapping, so a further reference is a transfer's.
            None if permissions.write && frame.references() > 2 => return,
            None => {
                let Some(slot) = SlotRef::store(&frame) else {
                    return;
                };
                drop(frame);
                swap::set_entry(
                    table,
                    page,
                    SwapEntry {
                        slot: slot.slot(),
                        bump,
                    },
                )
                .expect("the page has its tables");
                swap::trim(slot.slot());
            }
        }
        self.count(|counts: &mut Counts| counts.reclaimed += 1);
    }

    /// Unmaps the file pages that it mapped longest ago, if it has more than it may protect. So a
    /// task that streams through a mapping does not pin all of memory. Returns whether it had.
    pub(super) fn shed_streamed(&self) -> bool {
        let oldest = self
            .working_set
            .borrow_mut()
            .take_oldest_beyond(total_frames() / FILE_PROTECTION_SHARE);
        let Some(pages) = oldest else { return false };
        let mut table = self.table.borrow_mut();
        if let Some(area) = self
            .first_area_in(pages)
            .filter(|area| !area.permissions.execute)
        {
            for page in super::fault::each(area.pages.clone()) {
                let is_the_files = |mapping: &Mapping| {
                    area.source(page).is_some_and(|(source, index)| {
                        source.tracks_writes() && source.holds(index, &mapping.frame)
                    })
                };
                if let Some(mapping) = table.get(page).filter(is_the_files) {
                    self.evict(&mut table, &area, page, mapping, false);
                }
            }
        }
        true
    }
}
