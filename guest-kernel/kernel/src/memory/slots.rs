//! Which pages of swap are in use.

use alloc::collections::BTreeSet;

use crate::prelude::*;

/// Slots are handed out a cluster at a time, so that pages evicted together lie together.
const CLUSTER: u32 = 128;

/// A page of swap.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub u32);

struct Cluster {
    references: [u32; CLUSTER as usize],
    used: u32,
}

pub struct Slots {
    cluster_count: u32,
    /// Those that have a slot in use.
    clusters: BTreeMap<u32, Box<Cluster>>,
    /// Those of `clusters` that also have a free one.
    partial: BTreeSet<u32>,
    /// Empty clusters below `fresh`. They are used first, which keeps the host's file small.
    emptied: BTreeSet<u32>,
    fresh: u32,
    /// The slot after the last that was taken.
    next: u32,
    used: usize,
}

impl Slots {
    pub fn new(pages: u64) -> Self {
        let cluster_count = u32::try_from(pages).unwrap_or(u32::MAX) / CLUSTER;
        let (clusters, partial, emptied) = Default::default();
        Self {
            cluster_count,
            clusters,
            partial,
            emptied,
            fresh: 0,
            next: 0,
            used: 0,
        }
    }

    pub fn total(&self) -> usize {
        (self.cluster_count * CLUSTER) as usize
    }

    pub fn free(&self) -> usize {
        self.total() - self.used
    }

    /// Takes a free slot, with one reference.
    pub fn take(&mut self) -> Option<Slot> {
        if self.next.is_multiple_of(CLUSTER) || self.references(Slot(self.next)) > 0 {
            self.next = self.choose()?;
        }
        let slot = Slot(self.next);
        self.next += 1;
        self.add_reference(slot);
        Some(slot)
    }

    /// The start of an empty cluster, the very next one if possible, or else any free slot.
    fn choose(&self) -> Option<u32> {
        let following = self.next.div_ceil(CLUSTER);
        let empty = self
            .emptied
            .get(&following)
            .or(self.emptied.first())
            .copied();
        if let Some(cluster) = empty.or((self.fresh < self.cluster_count).then_some(self.fresh)) {
            return Some(cluster * CLUSTER);
        }
        let cluster = *self.partial.first()?;
        (cluster * CLUSTER..).find(|&slot| self.references(Slot(slot)) == 0)
    }

    pub fn references(&self, Slot(slot): Slot) -> u32 {
        self.clusters
            .get(&(slot / CLUSTER))
            .map_or(0, |cluster| cluster.references[(slot % CLUSTER) as usize])
    }

    pub fn add_reference(&mut self, Slot(slot): Slot) {
        let number = slot / CLUSTER;
        let cluster = self.clusters.entry(number).or_insert_with(|| {
            self.emptied.remove(&number);
            self.partial.insert(number);
            self.fresh = self.fresh.max(number + 1);
            Box::new(Cluster {
                references: [0; CLUSTER as usize],
                used: 0,
            })
        });
        let references = &mut cluster.references[(slot % CLUSTER) as usize];
        *references += 1;
        if *references == 1 {
            self.used += 1;
            cluster.used += 1;
            if cluster.used == CLUSTER {
                self.partial.remove(&number);
            }
        }
    }

    /// Returns whether the slot is free now.
    pub fn drop_reference(&mut self, Slot(slot): Slot) -> bool {
        let number = slot / CLUSTER;
        let cluster = self
            .clusters
            .get_mut(&number)
            .expect("a slot in use has a cluster");
        let references = &mut cluster.references[(slot % CLUSTER) as usize];
        *references -= 1;
        if *references > 0 {
            return false;
        }
        self.used -= 1;
        cluster.used -= 1;
        if cluster.used == 0 {
            self.clusters.remove(&number);
            self.partial.remove(&number);
            self.emptied.insert(number);
        } else if cluster.used == CLUSTER - 1 {
            self.partial.insert(number);
        }
        true
    }
}
