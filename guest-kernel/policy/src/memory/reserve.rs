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
    /// Its present budget was renewed before the last was paid for in time.
    is_early: bool,
}

/// How the reserve stands.
#[derive(Clone, Copy, Debug)]
pub struct Pool {
    /// All pages that reclaim has ever freed.
    pub reclaimed: u64,
    /// Less than half of it is left.
    pub is_low: bool,
}

impl Budget {
    /// Takes `pages` if the process may.
    ///
    /// A spent budget is renewed if spending it took longer than b·c, or else once b pages have
    /// been reclaimed since. The same pages renew the budgets of all greedy processes, which
    /// together would keep the reserve empty. So an early budget is good only for its upper half.
    pub fn take(&mut self, pages: usize, pool: Pool, now: Instant) -> bool {
        let is_paid = self.first_taken + Nanos(RESERVE_BUDGET as u64 * RESERVE_PAGE_COST.0) < now;
        let is_spent = self.spent + pages > RESERVE_BUDGET;
        let is_repaid = pool.reclaimed - self.reclaimed_before >= RESERVE_BUDGET as u64;
        let is_early = !is_paid && (is_spent || self.is_early);
        if pages > RESERVE_BUDGET || is_early && (pool.is_low || is_spent && !is_repaid) {
            return false;
        }
        if is_spent || self.spent == 0 {
            (self.spent, self.first_taken) = (0, now);
        }
        self.spent += pages;
        (self.reclaimed_before, self.is_early) = (pool.reclaimed, is_early);
        true
    }
}
