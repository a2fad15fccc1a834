//! Who may take free frames.
//!
//! Some frames are always held back, so that the heap, page tables and drivers can take a few
//! without waiting or failing. In return, whoever is about to take more than a few, and every
//! system call and fault, first awaits [`make_room`].

use redline_abi::miss::Cause;
use redline_abi::spec::Class;
use redline_machine::{free_frames, heap_frames, heap_spare_frames, table_frames, total_frames};
use redline_policy::constants::SPEED_BUMP_LIFE;
use redline_policy::memory::{Levels, Mechanisms, protection_period};

use super::{reclaim, swap};
use crate::fs::disk::cache;
use crate::fs::pipe;
use crate::prelude::*;
use crate::process::{Pid, table};
use crate::sched::{self, Claim, Lock, WaitQueue};

/// How far a system call that asks for no frames may dip below its class's level.
const OVERDRAFT: usize = 96;

pub(super) struct Supply {
    pub mechanisms: Mechanisms,
    pub levels: Levels,
    /// How many frames reclaim has ever freed.
    reclaimed: Cell<u64>,
    /// How many interactive tasks are waiting for frames. Best-effort ones get none meanwhile.
    pub urgent_waiters: Cell<usize>,
    pub urgent_done: WaitQueue,
    /// Held while a process is chosen and demoted or killed, so that one shortage has one victim.
    pub verdict: Lock,
    /// When an interactive task last found free memory short.
    pub last_urgent: Cell<Option<Instant>>,
    /// The frames that have been taken from the reserve since it was last seen to be full.
    pub owed: Cell<usize>,
}

pub(super) static SUPPLY: Late<Supply> = Late::unset();

pub(super) fn init(mechanisms: Mechanisms) {
    SUPPLY.init(Supply {
        mechanisms,
        levels: Levels::new(total_frames(), mechanisms),
        reclaimed: Cell::new(0),
        urgent_waiters: Cell::new(0),
        urgent_done: WaitQueue::new(),
        verdict: Lock::default(),
        last_urgent: Cell::new(None),
        owed: Cell::new(0),
    });
}

impl Supply {
    /// The class that reclaim treats `claim` as having.
    pub fn class(&self, claim: Claim) -> Class {
        if self.mechanisms.protection {
            claim.class()
        } else {
            Class::BestEffort
        }
    }

    /// Whether an interactive task has been short of memory lately.
    pub fn is_urgent(&self) -> bool {
        self.mechanisms.protection
            && self
                .last_urgent
                .get()
                .is_some_and(|time| now() < time + SPEED_BUMP_LIFE)
    }

    /// Whether the current task may take so many frames now. If they are the reserve's, it pays.
    pub fn grant(&self, frames: usize) -> bool {
        let (free, levels) = (free_frames(), &self.levels);
        if free >= levels.interactive {
            self.owed.set(0);
        }
        if free >= levels.low + frames && self.urgent_waiters.get() == 0 {
            return true;
        }
        reclaim::wake_background();
        let claim = Claim::current();
        if claim.class() == Class::BestEffort {
            return match frames {
                0 => free + OVERDRAFT >= levels.reserve,
                _ => free >= levels.reserve + frames && self.urgent_waiters.get() == 0,
            };
        }
        if frames == 0 {
            return free + OVERDRAFT >= levels.kernel;
        }
        self.last_urgent.set(Some(now()));
        if free >= levels.floor(Class::Interactive) + frames {
            return true;
        }
        let lent = self.mechanisms.reserve
            && free >= levels.kernel + frames
            && sched::payer().take_from_reserve(frames, levels.pool(free, self.reclaimed.get()));
        if lent {
            (self.owed).update(|owed| (owed + frames).min(levels.interactive));
        }
        lent
    }
}

/// How long the pages that `claim` uses stay protected, if at all.
pub fn protection(claim: Claim) -> Option<Nanos> {
    claim
        .spec
        .filter(|_| SUPPLY.mechanisms.protection)
        .as_ref()
        .map(protection_period)
}

/// Notes that reclaim has freed a frame.
pub fn count_reclaimed() {
    SUPPLY.reclaimed.update(|count| count + 1);
}

pub(super) fn reclaimed() -> u64 {
    SUPPLY.reclaimed.get()
}

/// How many frames could be had without swapping, at a guess.
pub fn available() -> usize {
    (free_frames() + cache::total_pages() / 2).saturating_sub(SUPPLY.levels.reserve)
}

/// The test of §6.1: whether what a process has mapped but not in memory would fit in free memory.
pub fn fits_in_memory(pid: Pid) -> bool {
    let space = table::process(pid).ok().and_then(|process| process.space());
    let absent = space.map_or(0, |space| space.size().saturating_sub(space.resident()));
    !SUPPLY.mechanisms.protection || absent < available()
}

/// Whether another task that takes `cost` frames may be made. Page tables, task records and pipe
/// buffers cannot be reclaimed, so they get a fixed share of memory, of which the last part is
/// only for a `privileged` maker.
pub fn has_room_for_task(cost: usize, privileged: bool) -> bool {
    /// What a new task needs in order to get anywhere.
    const MARGIN: usize = 256;
    let fixed = table_frames() + heap_frames() - heap_spare_frames() + pipe::total_pages();
    let (eighths, margin) = if privileged {
        (5, MARGIN)
    } else {
        (4, MARGIN + total_frames() / 32)
    };
    fixed + cost < total_frames() * eighths / 8 && available() + swap::free_slots() > cost + margin
}

/// Whether a process that has `held` records of some kind may have more. The heap that they take
/// never shrinks, so hoarders get a quarter of memory between them, and the others a little more
/// than [`has_room_for_task`] gives.
pub fn has_room_for_record(held: usize) -> bool {
    const MODEST: usize = 256;
    let sixteenths = match Claim::current().class() {
        _ if held > MODEST => 4,
        Class::BestEffort => 9,
        Class::Interactive => 11,
    };
    heap_frames() - heap_spare_frames() < total_frames() * sixteenths / 16
}

/// Makes sure that so many frames are free, as they stay until the next `await`. It fails only if
/// the caller is killed meanwhile.
pub async fn make_room(frames: usize) -> Result {
    match SUPPLY.grant(frames) {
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

/// Like [`make_room`], for what is not worth waiting for.
pub fn take_spare_room(frames: usize) -> bool {
    SUPPLY.grant(frames)
}

/// Waits until so many frames can be taken from those that are held back. It is for the disk's
/// own needs, which freeing memory may depend on.
pub async fn make_room_for_disk(frames: usize) {
    while free_frames() < SUPPLY.levels.kernel / 8 + frames {
        reclaim::wake_background();
        sched::sleep(Nanos::from_micros(500)).await;
    }
}

/// A frame of zeros.
pub async fn frame() -> Result<Frame> {
    make_room(1).await?;
    Frame::zeroed().ok_or(ENOMEM)
}

/// A frame of zeros, from those that are held back if need be.
pub fn reserved_frame() -> Frame {
    Frame::zeroed().expect("the kernel ran out of memory")
}
