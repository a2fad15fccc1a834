//! A round-robin run queue.

use alloc::collections::BTreeSet;
use core::ops::Bound;

/// A set whose members take turns in key order. Every operation is O(log n).
pub struct RunQueue<T> {
    members: BTreeSet<T>,
    current: Option<T>,
}

impl<T: Copy + Ord> RunQueue<T> {
    pub fn new() -> Self {
        Self {
            members: BTreeSet::new(),
            current: None,
        }
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub fn contains(&self, member: T) -> bool {
        self.members.contains(&member)
    }

    /// Its members in the order of their turns.
    pub fn in_turn(&self) -> impl Iterator<Item = T> {
        let from = |current| {
            self.members
                .range(current..)
                .chain(self.members.range(..current))
        };
        self.current.into_iter().flat_map(from).copied()
    }

    /// Makes it the turn of `member`.
    pub fn skip_to(&mut self, member: T) {
        self.current = Some(member);
    }

    /// Whose turn it is.
    pub fn current(&self) -> Option<T> {
        self.current
    }

    pub fn insert(&mut self, member: T) {
        self.members.insert(member);
        self.current.get_or_insert(member);
    }

    pub fn remove(&mut self, member: T) {
        self.members.remove(&member);
        self.end_turn(member);
    }

    /// Moves on, if it is the turn of `member`.
    pub fn end_turn(&mut self, member: T) {
        if self.current == Some(member) {
            let mut later = self
                .members
                .range((Bound::Excluded(member), Bound::Unbounded));
            self.current = later.next().or(self.members.first()).copied();
        }
    }
}
