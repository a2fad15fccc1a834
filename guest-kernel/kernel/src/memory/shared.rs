//! Memory that several processes can map, with no file behind it.

use super::swap::{self, SlotRef};
use super::{Charge, MEMORY, PageSource, Quota, make_room};
use crate::prelude::*;

/// How many pages come back from swap together.
const CLUSTER: usize = 16;

/// Pages that start as zeros, and exist once they are touched.
pub struct SharedMemory {
    frames: RefCell<BTreeMap<u64, Frame>>,
    swapped: RefCell<BTreeMap<u64, SlotRef>>,
    pages: Cell<u64>,
    serial: u64,
    /// Covers the pages that exist, if they have a quota.
    charge: RefCell<Option<Charge>>,
}

#[derive(Default)]
pub(super) struct Registry {
    /// All that may go to swap, by serial number.
    all: RefCell<BTreeMap<u64, Weak<SharedMemory>>>,
    /// The serial number and the page that reclaim looks at next.
    hand: Cell<(u64, u64)>,
}

impl SharedMemory {
    pub fn new(pages: u64, quota: Option<Rc<Quota>>) -> Rc<Self> {
        let mut all = MEMORY.shared.all.borrow_mut();
        let serial = all.last_key_value().map_or(1, |(last, _)| last + 1);
        let memory = Rc::new(Self {
            frames: RefCell::default(),
            swapped: RefCell::default(),
            pages: Cell::new(pages),
            serial,
            charge: RefCell::new(quota.and_then(|quota| quota.charge(0).ok())),
        });
        all.insert(serial, Rc::downgrade(&memory));
        memory
    }

    /// Memory that stays in these frames.
    pub fn pinned(frames: Vec<Frame>) -> Rc<Self> {
        let pages = frames.len() as u64;
        Rc::new(Self {
            frames: RefCell::new((0..).zip(frames).collect()),
            swapped: RefCell::default(),
            pages: Cell::new(pages),
            serial: 0,
            charge: RefCell::new(None),
        })
    }

    /// How many of its pages exist.
    pub fn used_pages(&self) -> u64 {
        (self.frames.borrow().len() + self.swapped.borrow().len()) as u64
    }

    /// How many of those are in memory, and how many in swap.
    pub fn resident_and_swapped(&self) -> [u64; 2] {
        [self.frames.borrow().len(), self.swapped.borrow().len()].map(|len| len as u64)
    }

    /// Brings its charge up to date, with so many pages `more`.
    fn recharge(&self, more: usize) -> Result {
        let mut charge = self.charge.borrow_mut();
        charge
            .as_mut()
            .map_or(Ok(()), |it| it.set(self.used_pages() as usize + more))
    }

    /// Whether a page exists. One that does not reads as zeros.
    pub fn has_page(&self, index: u64) -> bool {
        self.frames.borrow().contains_key(&index) || self.swapped.borrow().contains_key(&index)
    }

    pub async fn resize(&self, pages: u64) {
        let old = self.pages.replace(pages);
        self.discard(pages..old).await;
    }

    /// Frees these pages, and takes them from all mappings.
    pub async fn discard(&self, mut indices: Range<u64>) {
        let (all, mut mapped) = (indices.clone(), false);
        while let Some(index) = self.first_page_in(indices.clone()) {
            indices.start = index + 1;
            self.swapped.borrow_mut().remove(&index);
            let frame = self.frames.borrow_mut().remove(&index);
            mapped |= frame.is_some_and(|frame| frame.references() > 1);
            crate::sched::checkpoint().await;
        }
        _ = self.recharge(0);
        if mapped {
            super::discard_everywhere(self, all).await;
        }
    }

    /// The first page among `indices` that exists.
    fn first_page_in(&self, indices: Range<u64>) -> Option<u64> {
        let resident = self
            .frames
            .borrow()
            .range(indices.start..)
            .next()
            .map(|page| *page.0);
        let swapped = self
            .swapped
            .borrow()
            .range(indices.start..)
            .next()
            .map(|page| *page.0);
        resident
            .into_iter()
            .chain(swapped)
            .min()
            .filter(|&index| index < indices.end)
    }

    async fn bring_in(&self, index: u64) -> Result {
        make_room(CLUSTER).await?;
        let share = |(_, slot): (_, &SlotRef)| SlotRef::share(slot.slot());
        let slots: Vec<_> = self
            .swapped
            .borrow()
            .range(index..index + CLUSTER as u64)
            .map(share)
            .collect();
        if !self.swapped.borrow().contains_key(&index) {
            return Ok(());
        }
        swap::read(&slots).await?;
        // Making room would otherwise begin by dropping what has just been read.
        let _held: Vec<_> = slots
            .iter()
            .map(|slot| swap::resident(slot.slot()))
            .collect();
        make_room(CLUSTER).await?;
        let mut swapped = self.swapped.borrow_mut();
        for index in index..index + CLUSTER as u64 {
            if let Some(cached) = swapped
                .get(&index)
                .and_then(|slot| swap::resident(slot.slot()))
            {
                // It is about to be written to without a fault, which the swap cache's may not be.
                let frame = cached.duplicate().ok_or(ENOMEM)?;
                self.frames.borrow_mut().insert(index, frame);
                swapped.remove(&index);
            }
        }
        Ok(())
    }
}

impl Drop for SharedMemory {
    fn drop(&mut self) {
        MEMORY.shared.all.borrow_mut().remove(&self.serial);
        super::dispose(self.frames.take().into_values());
        super::dispose(self.swapped.take().into_values());
    }
}

impl PageSource for SharedMemory {
    fn resident(&self, index: u64) -> Option<Frame> {
        self.frames.borrow().get(&index).cloned()
    }

    fn fetch(self: Rc<Self>, index: u64) -> Boxed<'static, bool> {
        Box::pin(async move {
            ensure(index < self.pages.get(), ENXIO)?;
            if self.swapped.borrow().contains_key(&index) {
                return self.bring_in(index).await.and(Ok(true));
            }
            let frame = super::frame().await?;
            if !self.has_page(index) && index < self.pages.get() {
                self.recharge(1)?;
                self.frames.borrow_mut().insert(index, frame);
            }
            Ok(false)
        })
    }

    fn evict(&self, index: u64) {
        let mut frames = self.frames.borrow_mut();
        let unused = frames
            .get(&index)
            .filter(|frame| self.serial != 0 && frame.references() == 1);
        if let Some(slot) = unused.and_then(SlotRef::store) {
            frames.remove(&index);
            self.swapped.borrow_mut().insert(index, slot);
        }
    }
}

/// Goes some way through all shared memory, evicting the pages that no one has mapped. Returns
/// whether it reached the end.
pub(super) fn evict_some() -> bool {
    let (serial, index) = MEMORY.shared.hand.take();
    let next = MEMORY
        .shared
        .all
        .borrow()
        .range(serial..)
        .next()
        .and_then(|(_, memory)| memory.upgrade());
    let Some(memory) = next else { return true };
    let from = if memory.serial == serial { index } else { 0 };
    let indices: Vec<_> = memory
        .frames
        .borrow()
        .range(from..)
        .map(|(&index, _)| index)
        .take(swap::BATCH)
        .collect();
    indices.iter().for_each(|&index| memory.evict(index));
    MEMORY.shared.hand.set(
        indices
            .get(swap::BATCH - 1)
            .map_or((memory.serial + 1, 0), |last| (memory.serial, last + 1)),
    );
    false
}
