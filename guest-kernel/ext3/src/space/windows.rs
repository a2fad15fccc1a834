//! Room to grow, so that files written side by side do not end up interleaved.
//!
//! The blocks after a growing file's last allocation are its window. Others keep out of it while
//! they can find room elsewhere. Each window is larger than the last, and so are the file's runs.

use alloc::collections::VecDeque;
use core::ops::Range;

use crate::InodeNo;
use crate::format::DIRECT_POINTERS;

const MAX_WINDOWS: usize = 32;
const MAX_WINDOW_BLOCKS: u32 = 8192;

struct Window {
    owner: InodeNo,
    /// The block of the file that belongs at the start of the window.
    index: u32,
    blocks: Range<u32>,
}

/// The windows of the files that grew last, oldest first.
#[derive(Default)]
pub struct Windows(VecDeque<Window>);

impl Windows {
    /// Where block `index` of a file should go, if it continues the file's last allocation.
    pub fn goal(&self, owner: InodeNo, index: u32) -> Option<u32> {
        let window = self.0.iter().find(|w| (w.owner, w.index) == (owner, index));
        window.map(|window| window.blocks.start)
    }

    /// The first window of any file but `owner` that ends after `block`.
    pub fn foreign_from(&self, owner: Option<InodeNo>, block: u32) -> Option<Range<u32>> {
        (self.0.iter())
            .filter(|window| Some(window.owner) != owner && window.blocks.end > block)
            .map(|window| window.blocks.clone())
            .min_by_key(|blocks| blocks.start)
    }

    /// Notes that a file would like its block `index` to be at `start`.
    pub fn open(&mut self, owner: InodeNo, index: u32, start: u32) {
        // A window is used up before another opens. One that slid along would run into whatever
        // others had just put at its end.
        let own = self.0.iter().find(|window| window.owner == owner);
        let current = own.filter(|window| window.blocks.contains(&start));
        let new_end = start.saturating_add((2 * index).min(MAX_WINDOW_BLOCKS));
        let end = current.map_or(new_end, |window| window.blocks.end);
        self.close(owner);
        if index <= DIRECT_POINTERS as u32 {
            return;
        }
        if self.0.len() == MAX_WINDOWS {
            self.0.pop_front();
        }
        let neighbour = self.foreign_from(None, start);
        let blocks = start..neighbour.map_or(end, |other| other.start.clamp(start, end));
        if !blocks.is_empty() {
            self.0.push_back(Window {
                owner,
                index,
                blocks,
            });
        }
    }

    pub fn close(&mut self, owner: InodeNo) {
        self.0.retain(|window| window.owner != owner);
    }
}
