//! What each process has asked of the disk.

use std::collections::HashMap;
use std::ops::AddAssign;
use std::sync::{Arc, Mutex, MutexGuard};

use redline_abi::time::{Instant, Nanos};
use redline_policy::io::{Direction, SECTOR_SIZE, Transfer};

use super::job::Job;

/// The ledger holds no more owners than this. What others use is counted as the kernel's.
const MOST_OWNERS: usize = 1 << 16;

/// The reads and writes that the disk has begun for one process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Bytes from the disk.
    pub read: u64,
    /// Bytes to the disk.
    pub written: u64,
    /// Requests.
    pub requests: u64,
    /// The time from the arrival of each request until the disk began it, added up.
    pub queued: Nanos,
    /// The longest of those times.
    pub longest_queued: Nanos,
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.read += other.read;
        self.written += other.written;
        self.requests += other.requests;
        self.queued += other.queued;
        self.longest_queued = self.longest_queued.max(other.longest_queued);
    }
}

/// The usage of each owner. Its clones share their entries.
#[derive(Clone, Default)]
pub struct Ledger(Arc<Mutex<HashMap<u32, Usage>>>);

impl Ledger {
    /// What `owner` has used since the last call.
    pub fn take(&self, owner: u32) -> Usage {
        self.entries().remove(&owner).unwrap_or_default()
    }

    pub(super) fn enter(&self, now: Instant, transfer: &Transfer<Arc<Job>>) {
        for piece in &transfer.pieces {
            let (job, mut usage) = (&piece.token, Usage::default());
            let bytes = (piece.sectors.end - piece.sectors.start) * SECTOR_SIZE;
            match transfer.direction {
                Direction::Read => usage.read = bytes,
                Direction::Write => usage.written = bytes,
            }
            if piece.sectors.start == job.first_sector {
                let queued = now - job.arrived;
                (usage.requests, usage.queued, usage.longest_queued) = (1, queued, queued);
            }
            self.add(job.tag.owner, usage);
        }
    }

    fn add(&self, owner: u32, usage: Usage) {
        let mut entries = self.entries();
        let fits = entries.len() < MOST_OWNERS || entries.contains_key(&owner);
        *entries.entry(if fits { owner } else { 0 }).or_default() += usage;
    }

    fn entries(&self) -> MutexGuard<'_, HashMap<u32, Usage>> {
        self.0.lock().expect("no holder of the lock panics")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_owners_is_counted_in_bounded_memory() {
        let ledger = Ledger::default();
        let one = Usage {
            requests: 1,
            ..Usage::default()
        };
        (1..=MOST_OWNERS as u32 + 9)
            .chain([1])
            .for_each(|owner| ledger.add(owner, one));
        assert_eq!(ledger.entries().len(), MOST_OWNERS + 1);
        assert_eq!([0, 1].map(|owner| ledger.take(owner).requests), [9, 2]);
    }
}
