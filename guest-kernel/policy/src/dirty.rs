//! Dirty limits (§5): how much unwritten data each class may have, and who waits for room.
//!
//! The best-effort limit is so small that two bulk writers who shared it would make the disk seek
//! after every few hundred kilobytes. So while a class is short of room, its bulk writers take
//! turns at all of it.

use alloc::collections::{BTreeSet, VecDeque};

use redline_abi::spec::Class;
use redline_abi::time::{Instant, Nanos};

use crate::constants::{
    BE_DIRTY_PAGES, BULK_PAGES, IACT_DIRTY_PERCENT, SHARED_DIRTY_PERCENT, SHORTEST_WRITER_TURN,
    WRITER_ROUND,
};

/// A file that is being written.
#[derive(Clone, Copy)]
pub struct Writer {
    /// Tells it from other files.
    pub id: u64,
    /// How many pages it has made dirty since it was last synced.
    pub pages: u64,
}

/// Whether a writer may make a page dirty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It may.
    Go,
    /// It must ask again when a page has been cleaned, or at this time.
    Wait(Option<Instant>),
}

#[derive(Default)]
struct Pool {
    limit: usize,
    /// Dirty pages, those on their way to the disk included.
    pages: usize,
    /// The bulk writer whose turn it is, and until when.
    turn: Option<(u64, Instant)>,
    line: VecDeque<u64>,
    in_line: BTreeSet<u64>,
}

/// The dirty pages of each class.
pub struct DirtyPages {
    per_class: bool,
    pools: [Pool; 2],
}

impl DirtyPages {
    /// For a guest with so many pages. Without `per_class`, all share one conventional limit.
    pub fn new(memory_pages: usize, per_class: bool) -> Self {
        let pool = |limit| Pool {
            limit,
            ..Pool::default()
        };
        let percent = |percent| memory_pages * percent / 100;
        let best_effort = match per_class {
            true => BE_DIRTY_PAGES.min(percent(IACT_DIRTY_PERCENT)),
            false => percent(SHARED_DIRTY_PERCENT),
        };
        Self {
            per_class,
            pools: [pool(percent(IACT_DIRTY_PERCENT)), pool(best_effort)],
        }
    }

    /// The class whose limit a task of `class` is under. The other methods take that one.
    pub fn charged_class(&self, class: Class) -> Class {
        if self.per_class {
            class
        } else {
            Class::BestEffort
        }
    }

    /// How many pages `class` has dirty.
    pub fn pages(&self, class: Class) -> usize {
        self.pools[class as usize].pages
    }

    /// Counts a page that has become dirty.
    pub fn add(&mut self, class: Class) {
        self.pools[class as usize].pages += 1;
    }

    /// Counts a page that has been written or dropped.
    pub fn remove(&mut self, class: Class) {
        self.pools[class as usize].pages -= 1;
    }

    /// Whether to start writing now, when `unsent` of the dirty pages are not yet on their way.
    /// It waits for a `batch` of them unless writers are being held up.
    pub fn should_write(&self, class: Class, unsent: usize, batch: usize) -> bool {
        let Pool { limit, pages, .. } = self.pools[class as usize];
        unsent > 0 && (pages >= limit || pages >= limit / 2 && unsent >= batch.min(limit / 4))
    }

    /// Throttling. Only the pages of `class` count.
    pub fn admit(&mut self, class: Class, writer: Writer, now: Instant) -> Verdict {
        let pool = &mut self.pools[class as usize];
        if pool.pages < pool.limit / 2 {
            // Whoever has the turn is not keeping the disk busy, so it binds no one.
            return Verdict::Go;
        }
        if self.per_class
            && writer.pages >= BULK_PAGES
            && let Some(until) = pool.wait_for_turn(writer.id, now)
        {
            return Verdict::Wait(Some(until));
        }
        if pool.pages < pool.limit {
            Verdict::Go
        } else {
            Verdict::Wait(None)
        }
    }
}

impl Pool {
    /// When the present turn ends, unless it is this writer's.
    fn wait_for_turn(&mut self, writer: u64, now: Instant) -> Option<Instant> {
        let others = self.line.len().max(1) as u64;
        let current = self.turn.filter(|&(_, until)| now < until);
        if current.is_none_or(|(holder, _)| holder != writer) && self.in_line.insert(writer) {
            self.line.push_back(writer);
        }
        let (holder, until) = current.or_else(|| {
            let next = self.line.pop_front()?;
            self.in_line.remove(&next);
            let length = Nanos(WRITER_ROUND.0 / others);
            Some((next, now + length.max(SHORTEST_WRITER_TURN)))
        })?;
        self.turn = Some((holder, until));
        (holder != writer).then_some(until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: usize = 1 << 18;
    const LIGHT: Writer = Writer { id: 0, pages: 0 };

    fn bulk(id: u64) -> Writer {
        Writer {
            id,
            pages: BULK_PAGES,
        }
    }

    /// Dirties pages until it must wait, and counts them.
    fn fill(dirty: &mut DirtyPages, class: Class, writer: Writer, now: Instant) -> usize {
        let class = dirty.charged_class(class);
        core::iter::from_fn(|| {
            (dirty.admit(class, writer, now) == Verdict::Go).then(|| dirty.add(class))
        })
        .count()
    }

    #[test]
    fn a_class_that_is_over_throttles_only_itself() {
        let mut dirty = DirtyPages::new(GIB, true);
        assert_eq!(
            fill(&mut dirty, Class::BestEffort, bulk(1), Instant(0)),
            512
        );
        assert_eq!(
            fill(&mut dirty, Class::Interactive, LIGHT, Instant(0)),
            GIB / 20
        );
    }

    #[test]
    fn the_control_has_one_limit() {
        let mut dirty = DirtyPages::new(GIB, false);
        assert_eq!(
            fill(&mut dirty, Class::BestEffort, bulk(1), Instant(0)),
            GIB / 10
        );
        assert_eq!(fill(&mut dirty, Class::Interactive, LIGHT, Instant(0)), 0);
    }

    #[test]
    fn bulk_writers_get_long_equal_turns_and_light_ones_need_none() {
        let class = Class::BestEffort;
        let mut dirty = DirtyPages::new(GIB, true);
        let (mut written, mut order) = ([0_usize; 3], Vec::new());
        for millis in 0..30_000 {
            let now = Instant(0) + Nanos::from_millis(millis);
            for (id, total) in written.iter_mut().enumerate() {
                let pages = fill(&mut dirty, class, bulk(id as u64), now);
                *total += pages;
                order.extend((pages > 0).then_some(id));
            }
            (0..8).for_each(|_| dirty.remove(class));
            assert_eq!(dirty.admit(class, LIGHT, now), Verdict::Go);
        }
        order.dedup();
        assert!(order.len() < 100, "{} changes of writer", order.len());
        assert!(
            written.iter().all(|pages| pages.abs_diff(80_000) < 8_000),
            "{written:?}"
        );
    }
}
