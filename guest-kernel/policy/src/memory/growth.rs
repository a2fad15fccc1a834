//! Making room for an interactive process that grows faster than swap is written.
//!
//! A large program that starts in a full guest reads a little and then waits for a little memory, over and
//! over, and the disk spends its time seeking between the files and swap. So it waits instead for a batch,
//! which grows as it does. A process that hardly grows never waits for more than it needs.

use redline_abi::time::Instant;

use crate::constants::{GROWTH_BATCH, GROWTH_GAP};

/// One process's series of waits for swap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Growth {
    /// Its pages in memory at the first of them.
    first_size: usize,
    /// When the series is over.
    until: Instant,
}

impl Growth {
    /// The process has had to wait for swap, with `size` pages of the guest's `total`. Returns how many
    /// more it is to wait for: half of what it has gained in this series.
    pub fn batch(&mut self, size: usize, total: usize, now: Instant) -> usize {
        if now >= self.until {
            self.first_size = size;
        }
        self.until = now + GROWTH_GAP;
        let ([fewest, most], half) = (GROWTH_BATCH, size.saturating_sub(self.first_size) / 2);
        if half < fewest {
            0
        } else {
            half.min(most).min(total / 32)
        }
    }
}
