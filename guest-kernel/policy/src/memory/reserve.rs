//! The rate-controlled reserve (§4).

use redline_abi::time::{Instant, Nanos};

use crate::constants::{RESERVE_BUDGET, RESERVE_PAGE_COST};

/// One interactive process's right to pages from the reserve.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    /// Pages that it has taken of its present budget.
    spent: usize,
    /// t_f: when it took the first of them.
    first_taken: Instant,
    /// How many pages reclaim had freed in all when it took the last.
    reclaimed_before: u64,
}

impl Budget {
    /// Takes `pages` if the process may. `reclaimed` counts all pages that reclaim has ever freed.
    ///
    /// A spent budget is renewed if spending it took longer than b·c, or else once b pages have
    /// been reclaimed since.
    pub fn take(&mut self, pages: usize, reclaimed: u64, now: Instant) -> bool {
        if self.spent + pages > RESERVE_BUDGET {
            let slow_enough =
                self.first_taken + Nanos(RESERVE_BUDGET as u64 * RESERVE_PAGE_COST.0) < now;
            let repaid = reclaimed - self.reclaimed_before >= RESERVE_BUDGET as u64;
            if pages > RESERVE_BUDGET || !(slow_enough || repaid) {
                return false;
            }
            self.spent = 0;
        }
        if self.spent == 0 {
            self.first_taken = now;
        }
        self.spent += pages;
        self.reclaimed_before = reclaimed;
        true
    }
}
