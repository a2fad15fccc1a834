//! Pages on their way to swap and back.
//!
//! A slot's page may also be in memory, in the swap cache: while it is written, after it is read,
//! and for as long as another process has the frame mapped. The cache's reference makes any write
//! to the frame fault and get a copy, so the two never differ.

use alloc::collections::BTreeSet;

use redline_machine::virtio::Buffer;
use redline_machine::{Page, PageTable};

use super::slots::{Slot, Slots};
use super::{MEMORY, count_reclaimed};
use crate::drivers::PendingIo;
use crate::drivers::block::{self, Direction, Disk, IoPriority, Piece};
use crate::prelude::*;

/// The most pages that are written together.
pub const BATCH: usize = block::MOST_BUFFERS;

enum State {
    /// The slot holds the same.
    Clean,
    /// It does not yet, or could not be made to.
    Dirty,
    Reading(Rc<dyn PendingIo>),
}

struct Cached {
    frame: Frame,
    state: State,
}

/// The bytes of a disk that pages may be written to.
pub struct SwapArea {
    pub disk: &'static Disk,
    pub bytes: Range<u64>,
}

pub(super) struct Swap {
    area: Option<SwapArea>,
    slots: Slots,
    cache: BTreeMap<Slot, Cached>,
    /// The slots of `cache`, by the address of their frames.
    by_frame: BTreeMap<u64, Slot>,
    /// Pages for the next write. These, and those of `writes`, each hold a reference to their slot.
    gathered: Vec<Slot>,
    writes: VecDeque<(Rc<dyn PendingIo>, Vec<Slot>)>,
    /// Where trimming the cache goes on from.
    hand: Slot,
    /// A write has failed, so no more are tried.
    broken: bool,
}

impl Swap {
    pub fn new(area: Option<SwapArea>) -> Self {
        let (cache, by_frame, gathered, writes) = Default::default();
        let bytes = area
            .as_ref()
            .map_or(0, |area| area.bytes.end - area.bytes.start);
        Self {
            area,
            slots: Slots::new(bytes / PAGE),
            cache,
            by_frame,
            gathered,
            writes,
            hand: Slot(0),
            broken: false,
        }
    }

    pub fn total_slots(&self) -> usize {
        self.slots.total()
    }

    pub fn free_slots(&self) -> usize {
        if self.broken { 0 } else { self.slots.free() }
    }

    /// Begins to read or write the pages of `slots`, which are in the cache.
    fn start(
        &self,
        direction: Direction,
        slots: &[Slot],
        urgency: IoPriority,
    ) -> Rc<dyn PendingIo> {
        let area = self
            .area
            .as_ref()
            .expect("there are slots only if there is swap");
        let piece = |slot: &Slot| Piece {
            disk_offset: area.bytes.start + u64::from(slot.0) * PAGE,
            buffer: Buffer {
                frame: self.cache[slot].frame.clone(),
                range: 0..PAGE_SIZE,
            },
        };
        area.disk.start(
            direction,
            &slots.iter().map(piece).collect::<Vec<_>>(),
            urgency,
        )
    }

    fn remember(&mut self, slot: Slot, frame: Frame, state: State) {
        self.by_frame.insert(frame.address(), slot);
        self.cache.insert(slot, Cached { frame, state });
    }

    fn forget(&mut self, slot: Slot) {
        if let Some(cached) = self.cache.remove(&slot) {
            self.by_frame.remove(&cached.frame.address());
        }
    }

    fn release(&mut self, slot: Slot) {
        if self.slots.drop_reference(slot) {
            self.forget(slot);
        }
    }

    /// Frees the slot's frame if only the cache has it, and the disk has a copy.
    fn trim(&mut self, slot: Slot) {
        let is_spare = |cached: &Cached| {
            cached.frame.references() == 1 && !matches!(cached.state, State::Dirty)
        };
        if self.cache.get(&slot).is_some_and(is_spare) {
            self.forget(slot);
            count_reclaimed();
        }
    }
}

/// One reference to a slot.
pub struct SlotRef(Slot);

impl SlotRef {
    /// Gives a frame a slot, unless swap is full. No one may write to the frame any more. It is
    /// freed when the next [`send`] has finished and its last user has gone.
    pub fn store(frame: &Frame) -> Option<Self> {
        let swap = &mut *MEMORY.swap.borrow_mut();
        let slot = match swap.by_frame.get(&frame.address()) {
            Some(&slot) => slot,
            None if swap.broken => return None,
            None => {
                let slot = swap.slots.take()?;
                swap.remember(slot, frame.clone(), State::Dirty);
                swap.gathered.push(slot);
                slot
            }
        };
        swap.slots.add_reference(slot);
        Some(Self(slot))
    }

    /// Gives up the handle but keeps its reference, for a page table to hold.
    pub fn into_slot(self) -> Slot {
        core::mem::ManuallyDrop::new(self).0
    }

    /// A new reference to a slot that is in use.
    pub fn share(slot: Slot) -> Self {
        MEMORY.swap.borrow_mut().slots.add_reference(slot);
        Self(slot)
    }

    pub fn slot(&self) -> Slot {
        self.0
    }
}

impl Drop for SlotRef {
    fn drop(&mut self) {
        release(self.0);
    }
}

/// Drops a reference that [`SlotRef::into_slot`] kept.
pub fn release(slot: Slot) {
    MEMORY.swap.borrow_mut().release(slot);
}

/// The slot's page, if it is in memory.
pub fn resident(slot: Slot) -> Option<Frame> {
    let swap = MEMORY.swap.borrow();
    let cached = swap.cache.get(&slot)?;
    if let State::Reading(read) = &cached.state {
        read.result()?.ok()?;
    }
    Some(cached.frame.clone())
}

/// Brings the first of `slots` into memory, and begins to bring the others. The caller has made
/// room for them all.
pub async fn read(slots: &[SlotRef]) -> Result {
    let (read, _held) = {
        let swap = &mut *MEMORY.swap.borrow_mut();
        let missing: BTreeSet<_> = slots
            .iter()
            .map(SlotRef::slot)
            .filter(|slot| !swap.cache.contains_key(slot))
            .collect();
        missing
            .iter()
            .for_each(|&slot| swap.remember(slot, reserved_frame(), State::Dirty));
        let read = swap.start(
            Direction::Read,
            &Vec::from_iter(missing.clone()),
            IoPriority::current(),
        );
        for slot in missing {
            swap.cache
                .entry(slot)
                .and_modify(|cached| cached.state = State::Reading(read.clone()));
        }
        let State::Reading(read) = &swap.cache[&slots[0].0].state else {
            return Ok(());
        };
        // These keep the pages in the cache until the caller has run again.
        (
            read.clone(),
            slots
                .iter()
                .map(|slot| swap.cache[&slot.0].frame.clone())
                .collect::<Vec<_>>(),
        )
    };
    read.wait().await.inspect_err(|_| {
        if resident(slots[0].0).is_none() {
            MEMORY.swap.borrow_mut().forget(slots[0].0);
        }
    })
}

/// How many pages wait for [`send`].
pub fn gathered() -> usize {
    MEMORY.swap.borrow().gathered.len()
}

/// How many pages will be freed by writes, begun or not.
pub fn outgoing() -> usize {
    let swap = MEMORY.swap.borrow();
    swap.gathered.len()
        + swap
            .writes
            .iter()
            .map(|(_, slots)| slots.len())
            .sum::<usize>()
}

/// Begins to write the pages that have been stored.
pub fn send(urgency: IoPriority) {
    let swap = &mut *MEMORY.swap.borrow_mut();
    let slots = core::mem::take(&mut swap.gathered);
    if !slots.is_empty() {
        let write = swap.start(Direction::Write, &slots, urgency);
        swap.writes.push_back((write, slots));
    }
}

/// Frees the frames of one write that has finished, if any has.
pub fn collect() -> bool {
    let swap = &mut *MEMORY.swap.borrow_mut();
    let finished = swap
        .writes
        .iter()
        .position(|(write, _)| write.result().is_some());
    let Some((write, slots)) = finished.and_then(|index| swap.writes.remove(index)) else {
        return false;
    };
    let written = write.result() == Some(Ok(()));
    swap.broken |= !written;
    for slot in slots {
        if written {
            swap.cache
                .entry(slot)
                .and_modify(|cached| cached.state = State::Clean);
            swap.trim(slot);
        }
        swap.release(slot);
    }
    true
}

/// The write that was begun first.
pub fn oldest_write() -> Option<Rc<dyn PendingIo>> {
    MEMORY
        .swap
        .borrow()
        .writes
        .front()
        .map(|(write, _)| write.clone())
}

/// Frees the slot's frame if nothing needs it any more.
pub fn trim(slot: Slot) {
    MEMORY.swap.borrow_mut().trim(slot);
}

/// Goes some way through the cache, freeing what nothing needs. Returns whether it reached the end.
pub fn trim_some() -> bool {
    let swap = &mut *MEMORY.swap.borrow_mut();
    let slots: Vec<_> = swap
        .cache
        .range(swap.hand..)
        .map(|(&slot, _)| slot)
        .take(BATCH)
        .collect();
    swap.hand = slots
        .get(BATCH - 1)
        .map_or(Slot(0), |last| Slot(last.0 + 1));
    slots.iter().for_each(|&slot| swap.trim(slot));
    slots.len() < BATCH
}

/// What a page table holds for a page in swap.
#[derive(Clone, Copy)]
pub struct SwapEntry {
    pub slot: Slot,
    /// It is a speed bump.
    pub bump: bool,
}

impl From<u64> for SwapEntry {
    fn from(number: u64) -> Self {
        Self {
            slot: Slot(number as u32),
            bump: number >> 32 != 0,
        }
    }
}

impl From<SwapEntry> for u64 {
    fn from(entry: SwapEntry) -> Self {
        Self::from(entry.bump) << 32 | Self::from(entry.slot.0)
    }
}

/// Gives `page` a swap entry, with a reference of its own to the slot.
pub fn set_entry(table: &mut PageTable, page: Page, entry: SwapEntry) -> Result {
    let reference = SlotRef::share(entry.slot);
    table.set_swap_entry(page, entry.into())?;
    reference.into_slot();
    Ok(())
}
