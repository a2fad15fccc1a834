//! Taking free frames. `redline_policy` decides who may.
//!
//! Some frames are always held back, so that the heap, page tables and drivers can take a few
//! without waiting or failing. In return, whoever is about to take more than a few, and every
//! system call and fault, first awaits [`make_room`].

use redline_abi::miss::Cause;
use redline_abi::spec::Class;
use redline_machine::{free_frames, heap_frames, heap_spare_frames, table_frames, total_frames};
use redline_policy::memory::{Usage, protection_period};

use super::{MEMORY, reclaim};
use crate::prelude::*;
use crate::sched::{self, Principal};

/// How many free frames the host is asked to keep backed, and how many of those a best-effort task
/// leaves alone.
const BACKED_AHEAD: usize = 1024;
const BACKED_FOR_INTERACTIVE: usize = 256;

/// Whether the current task may take so many frames now. If they are the reserve's, it pays.
pub fn try_make_room(frames: usize) -> bool {
    let (mut allocator, free) = (MEMORY.allocator.borrow_mut(), free_frames());
    allocator.is_plentiful(frames, free) || {
        reclaim::wake_background();
        let pay = |pool| sched::payer().take_from_reserve(frames, pool);
        allocator.grant(Principal::current().urgency(), frames, free, now(), pay)
    }
}

/// Whether so much is free that frames may be spent on pages that a task has not touched yet.
pub(super) fn is_abundant() -> bool {
    free_frames() > total_frames() / 2
}

/// Gives back, in steps, the frames of the heap's free parts, if those have become large.
pub async fn shrink_heap() {
    const KEPT_FRAMES: usize = 256;
    while heap_spare_frames() > KEPT_FRAMES.max(heap_frames() / 4) && redline_machine::shrink_heap()
    {
        sched::checkpoint().await;
    }
}

/// How long the pages that `principal` uses stay protected, if at all.
pub fn protection(principal: Principal) -> Option<Nanos> {
    let spec = principal.spec.filter(|_| MEMORY.mechanisms.protection);
    spec.as_ref().map(protection_period)
}

/// Notes that reclaim has freed a frame.
pub(super) fn count_reclaimed() {
    MEMORY.allocator.borrow_mut().reclaimed += 1;
}

/// The count of frames that hold the data of pipes, which those keep up to date.
pub fn buffer_pages() -> &'static Cell<usize> {
    &MEMORY.buffer_pages
}

pub fn usage() -> Usage {
    Usage {
        total: total_frames(),
        free: free_frames(),
        cached: MEMORY.lru.len(),
        records: heap_frames() - heap_spare_frames(),
        pinned: table_frames() + MEMORY.buffer_pages.get(),
        swap: MEMORY.swap.borrow().total_slots(),
        free_swap: MEMORY.swap.borrow().free_slots(),
    }
}

/// How many frames could be had without swapping, at a guess.
pub fn available() -> usize {
    usage().available(&MEMORY.watermarks)
}

/// The test of §6.1: whether what a process has mapped but not in memory would fit in free memory.
pub fn fits_in_memory(pid: Pid) -> bool {
    let space = MEMORY.owners.get(pid).and_then(|owner| owner.space());
    let absent = space.map_or(0, |space| space.size().saturating_sub(space.resident()));
    !MEMORY.mechanisms.protection || absent < available()
}

/// Whether another task that takes `cost` frames may be made.
pub fn has_room_for_task(cost: usize, privileged: bool) -> bool {
    usage().has_room_for_task(&MEMORY.watermarks, cost, privileged)
}

/// Whether a process that has `held` records of some kind may have more.
pub fn has_room_for_record(held: usize) -> bool {
    usage().has_room_for_record(Principal::current().class(), held)
}

/// Keeps the host backing fresh memory ahead of its use. A best-effort task that catches up waits,
/// since its touch would stop the CPU for interactive tasks too.
fn must_wait_for_host(frames: usize) -> bool {
    if !MEMORY.backs_ahead.get() {
        let is_protected =
            |principal: Principal| principal.owner() != 0 && protection(principal).is_some();
        if frames == 0 || !is_protected(Principal::current()) {
            return false;
        }
        MEMORY.backs_ahead.set(true);
    }
    let backed = redline_machine::backed_frames();
    if backed < frames + BACKED_AHEAD {
        redline_machine::back_frames(frames + BACKED_AHEAD);
    }
    backed < frames + BACKED_FOR_INTERACTIVE && Principal::current().urgency() == Class::BestEffort
}

/// Whether [`make_room`] would not wait.
pub(super) fn can_take_at_once(frames: usize) -> bool {
    !must_wait_for_host(frames) && try_make_room(frames)
}

/// Makes sure that so many frames are free, as they stay until the next `await`. It fails only if
/// the caller is killed meanwhile.
pub async fn make_room(frames: usize) -> Result {
    while must_wait_for_host(frames) {
        Box::pin(sched::sleep(Nanos::from_micros(500))).await;
    }
    match try_make_room(frames) {
        true => Ok(()),
        false => sched::blaming(Cause::PageIn, Box::pin(reclaim::for_task(frames))).await,
    }
}

/// Like [`make_room`], for so many bytes of the heap that a call keeps while it waits. Every task
/// could be in such a call, so it is refused once records have taken their share.
pub async fn make_room_for_buffer(bytes: usize) -> Result {
    const SMALL: usize = 1024;
    ensure(bytes <= SMALL || has_room_for_record(0), ENOMEM)?;
    make_room(bytes / PAGE_SIZE).await
}

/// Waits until so many frames can be taken from those that are held back. It is for the disk's
/// own needs, which freeing memory may depend on.
pub async fn make_room_for_disk(frames: usize) {
    while free_frames() < MEMORY.watermarks.kernel / 8 + frames {
        reclaim::wake_background();
        sched::sleep(Nanos::from_micros(500)).await;
    }
}

/// Whether a device may take so many frames now for a task of `class`, between steps.
pub fn has_room_for_device(class: Class, frames: usize) -> bool {
    try_make_room(frames)
        || class == Class::Interactive && free_frames() >= MEMORY.watermarks.kernel / 2 + frames
}

/// A frame of zeros.
pub async fn frame() -> Result<Frame> {
    make_room(1).await?;
    Frame::zeroed().ok_or(ENOMEM)
}
