//! What each process has asked of the disk.

use std::collections::HashMap;
use std::ops::AddAssign;
use std::sync::{Arc, Mutex, MutexGuard};

use redline_abi::time::{Instant, Nanos};
use redline_policy::io::{Direction, SECTOR_SIZE, Transfer};

use super::job::Job;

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
        let mut entries = self.entries();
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
            *entries.entry(job.tag.owner).or_default() += usage;
        }
    }

    fn entries(&self) -> MutexGuard<'_, HashMap<u32, Usage>> {
        self.0.lock().expect("no holder of the lock panics")
    }
}
