//! The host files behind the disk.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use redline_policy::io::{Direction, Piece, SECTOR_SIZE};

use super::deferred::Deferred;
use super::job::Job;
use crate::host::{self, WriteOut};

/// A file that holds a part of the disk.
pub struct Backing {
    /// Its whole sectors count.
    pub file: File,
    /// It outlives the run, so a flush must reach the host's disk.
    pub durable: bool,
    /// What it lacks so far. It must lack nothing if it is durable.
    pub deferred: Deferred,
}

/// The host failed to read or write a backing file, and the guest got an I/O error.
#[derive(Debug)]
pub struct HostFailure {
    /// The file's place in [`Disk::backings`](super::Disk::backings).
    pub backing: usize,
    /// It was a write or a flush, so data is lost, and every flush fails from now on.
    pub lost_data: bool,
    /// What the host said.
    pub error: io::Error,
}

pub struct Storage {
    /// Each with its sectors.
    parts: Vec<(Backing, Range<u64>)>,
    /// For each part.
    deferred: Vec<Mutex<Deferred>>,
    /// Linux reports a failed write-out once, to whichever call asks first. This is held from
    /// asking until the answer is noted, so that no flush misses one.
    asking: Mutex<()>,
    on_failure: Box<dyn Fn(HostFailure) + Send + Sync>,
    read_failed: AtomicBool,
    lost_data: AtomicBool,
    /// No more writes are allowed. It is locked during each.
    sealed: Mutex<bool>,
}

impl Storage {
    pub fn new(
        backings: Vec<Backing>,
        on_failure: Box<dyn Fn(HostFailure) + Send + Sync>,
    ) -> io::Result<Self> {
        let (mut parts, mut deferred, mut end) = (Vec::new(), Vec::new(), 0);
        for mut backing in backings {
            deferred.push(Mutex::new(std::mem::take(&mut backing.deferred)));
            let start = end;
            end += backing.file.metadata()?.len() / SECTOR_SIZE;
            parts.push((backing, start..end));
        }
        Ok(Self {
            parts,
            deferred,
            asking: Mutex::default(),
            on_failure,
            read_failed: false.into(),
            lost_data: false.into(),
            sealed: false.into(),
        })
    }

    pub fn sectors(&self) -> u64 {
        self.parts.last().map_or(0, |(_, sectors)| sectors.end)
    }

    pub fn seal(&self) {
        *lock(&self.sealed) = true;
    }

    /// Moves the data of a piece, or fails its job.
    pub fn transfer(&self, direction: Direction, piece: &Piece<Arc<Job>>) {
        let sealed = (direction == Direction::Write).then(|| lock(&self.sealed));
        if sealed.as_deref() == Some(&true) {
            return piece.token.fail();
        }
        for (index, sectors, offset) in self.locate(&piece.sectors) {
            piece.token.transfer(direction, &sectors, |buffers| {
                let file = &self.parts[index].0.file;
                let bytes = offset..offset + (sectors.end - sectors.start) * SECTOR_SIZE;
                let settled = lock(&self.deferred[index]).settle(file, bytes);
                let transfer = || host::transfer(file, direction, offset, buffers);
                self.check(index, Direction::Write, settled)
                    && self.check(index, direction, transfer())
            });
        }
    }

    /// Has the host write these sectors to its disk ahead of any flush.
    pub fn write_out(&self, sectors: &Range<u64>, how: WriteOut) {
        for (index, sectors, offset) in self.locate(sectors) {
            let (backing, _) = &self.parts[index];
            if backing.durable {
                let _asking = matches!(how, WriteOut::Wait).then(|| lock(&self.asking));
                let len = (sectors.end - sectors.start) * SECTOR_SIZE;
                let result = host::write_out(&backing.file, offset, len, how);
                self.check(index, Direction::Write, result);
            }
        }
    }

    /// Whether every write so far is as safe as its file can make it.
    pub fn flush(&self) -> bool {
        let _asking = lock(&self.asking);
        for (index, (backing, _)) in self.parts.iter().enumerate() {
            if backing.durable {
                self.check(index, Direction::Write, backing.file.sync_data());
            }
        }
        !self.lost_data.load(Ordering::SeqCst)
    }

    /// For each file that holds some of `sectors`: its index, those sectors, and their offset in it.
    fn locate(&self, sectors: &Range<u64>) -> impl Iterator<Item = (usize, Range<u64>, u64)> {
        (self.parts.iter().enumerate()).filter_map(|(index, (_, part))| {
            let (start, end) = (sectors.start.max(part.start), sectors.end.min(part.end));
            (start < end).then(|| (index, start..end, (start - part.start) * SECTOR_SIZE))
        })
    }

    /// Notes a failure, and returns whether there was none.
    fn check(&self, backing: usize, direction: Direction, result: io::Result<()>) -> bool {
        let Err(error) = result else { return true };
        let seen = match direction {
            Direction::Read => &self.read_failed,
            Direction::Write => &self.lost_data,
        };
        if !seen.swap(true, Ordering::SeqCst) {
            (self.on_failure)(HostFailure {
                backing,
                lost_data: direction == Direction::Write,
                error,
            });
        }
        false
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder of the lock panics")
}
