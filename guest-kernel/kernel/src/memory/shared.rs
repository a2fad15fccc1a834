//! Memory that several processes can map, with no file behind it.

use super::swap::{self, Swapped};
use super::{PageSource, make_room, reserved_frame};
use crate::prelude::*;

/// How many pages come back from swap together.
const CLUSTER: usize = 16;

/// Pages that start as zeros, and exist once they are touched.
pub struct SharedMemory {
    frames: RefCell<BTreeMap<u64, Frame>>,
    swapped: RefCell<BTreeMap<u64, Swapped>>,
    pages: Cell<u64>,
    serial: u64,
}

/// All that may go to swap, by serial number.
static ALL: Global<RefCell<BTreeMap<u64, Weak<SharedMemory>>>> =
    Global::new(RefCell::new(BTreeMap::new()));
/// The serial number and the page that reclaim looks at next.
static HAND: Global<Cell<(u64, u64)>> = Global::new(Cell::new((0, 0)));

impl SharedMemory {
    pub fn new(pages: u64) -> Rc<Self> {
        let mut all = ALL.borrow_mut();
        let serial = all.last_key_value().map_or(1, |(last, _)| last + 1);
        let memory = Rc::new(Self {
            frames: RefCell::default(),
            swapped: RefCell::default(),
            pages: Cell::new(pages),
            serial,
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
        })
    }

    /// How many of its pages exist.
    pub fn used_pages(&self) -> u64 {
        (self.frames.borrow().len() + self.swapped.borrow().len()) as u64
    }

    /// A page. It stays in memory while the frame is held.
    pub async fn page(&self, index: u64) -> Result<Frame> {
        loop {
            match self.resident(index) {
                Some(frame) => return Ok(frame),
                None => self.fetch(index).await?,
            };
        }
    }

    pub async fn resize(self: &Rc<Self>, pages: u64) {
        if self.pages.replace(pages) > pages {
            let cut = (
                self.frames.borrow_mut().split_off(&pages),
                self.swapped.borrow_mut().split_off(&pages),
            );
            if Rc::strong_count(self) > 1 {
                super::discard_everywhere(Rc::as_ptr(self).cast(), pages).await;
            }
            for _ in cut
                .0
                .into_values()
                .map(drop)
                .chain(cut.1.into_values().map(drop))
            {
                crate::sched::checkpoint().await;
            }
        }
    }

    async fn bring_in(&self, index: u64) -> Result {
        make_room(CLUSTER).await?;
        let share = |(_, slot): (_, &Swapped)| Swapped::share(slot.slot());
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
                let frame = reserved_frame();
                frame.copy_from(0, &cached, 0..PAGE_SIZE);
                self.frames.borrow_mut().insert(index, frame);
                swapped.remove(&index);
            }
        }
        Ok(())
    }
}

impl Drop for SharedMemory {
    fn drop(&mut self) {
        ALL.borrow_mut().remove(&self.serial);
        super::dispose(self.frames.take().into_values());
        super::dispose(self.swapped.take().into_values());
    }
}

impl PageSource for SharedMemory {
    fn resident(&self, index: u64) -> Option<Frame> {
        self.frames.borrow().get(&index).cloned()
    }

    fn fetch(&self, index: u64) -> Boxed<'_, bool> {
        Box::pin(async move {
            ensure(index < self.pages.get(), ENXIO)?;
            if self.swapped.borrow().contains_key(&index) {
                return self.bring_in(index).await.and(Ok(true));
            }
            let frame = super::frame().await?;
            if !self.swapped.borrow().contains_key(&index) {
                self.frames.borrow_mut().entry(index).or_insert(frame);
            }
            Ok(false)
        })
    }

    fn evict(&self, index: u64) {
        let mut frames = self.frames.borrow_mut();
        let unused = frames
            .get(&index)
            .filter(|frame| self.serial != 0 && frame.references() == 1);
        if let Some(slot) = unused.and_then(Swapped::store) {
            frames.remove(&index);
            self.swapped.borrow_mut().insert(index, slot);
        }
    }
}

/// Goes some way through all shared memory, evicting the pages that no one has mapped. Returns
/// whether it reached the end.
pub(super) fn evict_some() -> bool {
    let (serial, index) = HAND.take();
    let next = ALL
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
    HAND.set(
        indices
            .get(swap::BATCH - 1)
            .map_or((memory.serial + 1, 0), |last| (memory.serial, last + 1)),
    );
    false
}
