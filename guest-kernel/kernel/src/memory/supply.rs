//! Keeping frames free.
//!
//! Some frames are always held back, so that the heap, page tables and drivers can take a few
//! without waiting or failing. In return, whoever is about to take more than a few, and every
//! system call and fault, first awaits [`make_room`].

use redline_machine::free_frames;

use crate::fs::disk::{cache as page_cache, write_back};
use crate::prelude::*;
use crate::{process, sched};

/// Frames that only the kernel's own small needs may use.
const HELD_BACK: usize = 384;

/// How many frames could be had without killing a process, at a guess.
pub fn available() -> usize {
    (free_frames() + page_cache::total_pages() / 2).saturating_sub(HELD_BACK)
}

/// Makes sure that so many frames are free, as they stay until the next `await`. It evicts cached
/// file pages, and kills processes when there are none. It fails once the caller is the victim.
pub async fn make_room(frames: usize) -> Result {
    match free_frames() >= HELD_BACK + frames {
        true => Ok(()),
        false => Box::pin(reclaim(HELD_BACK + frames)).await,
    }
}

async fn reclaim(target: usize) -> Result {
    /// Freeing some more than is needed spares the next callers a search.
    const EXTRA: usize = 32;
    while free_frames() < target {
        // The first time round may only take away second chances.
        let mut tries = 2 * page_cache::total_pages();
        while tries > 0 && free_frames() < target + EXTRA {
            tries -= 1;
            page_cache::evict_one();
            sched::checkpoint().await;
        }
        if free_frames() < target && !write_back::clean_some().await {
            process::kill_for_memory().await?;
        }
    }
    Ok(())
}

/// Waits until so many frames can be taken from those that are held back. It is for the disk's
/// own needs, which freeing memory may depend on.
pub async fn make_room_for_disk(frames: usize) {
    while free_frames() < HELD_BACK / 4 + frames {
        page_cache::evict_one();
        sched::sleep(Nanos::from_micros(200)).await;
    }
}

/// A frame of zeros.
pub async fn frame() -> Result<Frame> {
    make_room(1).await?;
    Frame::zeroed().ok_or(ENOMEM)
}

/// A frame with stale contents, from those that are held back if need be.
pub fn reserved_frame() -> Frame {
    Frame::stale().expect("the kernel ran out of memory")
}
