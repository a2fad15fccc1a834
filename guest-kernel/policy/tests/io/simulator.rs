//! A disk of 30 MB/s on which every seek takes the same time.

use std::ops::Range;

use redline_abi::block::Tag;
use redline_abi::spec::Class;
use redline_abi::time::{Instant, Nanos};
use redline_policy::io::{Direction, Discipline, Request, SECTOR_SIZE, Scheduler, Transfer};

pub const RATE: u64 = 30_000_000;
pub const SEEK: Nanos = Nanos::from_millis(17);
pub const SLICE: Nanos = Nanos::from_millis(10);

pub struct Disk {
    /// A token is an index into `requests`.
    pub scheduler: Scheduler<usize>,
    pub now: Instant,
    pub requests: Vec<Progress>,
    head: u64,
}

pub struct Progress {
    /// With the sectors that are left.
    pub request: Request,
    pub arrived: Instant,
}

pub fn best_effort(owner: u32, sectors: Range<u64>) -> Request {
    Request {
        class: Class::BestEffort,
        ..interactive(owner, 0, sectors)
    }
}

pub fn interactive(owner: u32, priority: u8, sectors: Range<u64>) -> Request {
    Request {
        class: Class::Interactive,
        tag: Tag {
            owner,
            priority,
            background: false,
        },
        direction: Direction::Read,
        sectors,
    }
}

pub fn time_for(sectors: &Range<u64>) -> Nanos {
    Nanos((sectors.end - sectors.start) * SECTOR_SIZE * 1_000_000_000 / RATE)
}

impl Disk {
    pub fn new(discipline: Discipline) -> Self {
        Self {
            scheduler: Scheduler::new(discipline, Some(RATE)),
            now: Instant::default(),
            requests: Vec::new(),
            head: 0,
        }
    }

    pub fn seeking(discipline: Discipline) -> Self {
        let disk = Self::new(discipline);
        Self {
            scheduler: disk.scheduler.seeking(),
            ..disk
        }
    }

    pub fn submit(&mut self, request: Request) -> usize {
        let (token, arrived) = (self.requests.len(), self.now);
        self.scheduler.submit(arrived, request.clone(), token);
        self.requests.push(Progress { request, arrived });
        token
    }

    pub fn is_done(&self, token: usize) -> bool {
        self.requests[token].request.sectors.is_empty()
    }

    /// Carries out one transfer, and checks that it goes on with each request where that left off.
    pub fn step(&mut self) -> Option<Transfer<usize>> {
        let transfer = self.scheduler.next(self.now, true)?;
        if transfer.sectors.start != self.head {
            self.now = self.now + SEEK;
        }
        self.now = self.now + time_for(&transfer.sectors);
        self.head = transfer.sectors.start;
        for piece in &transfer.pieces {
            let request = &mut self.requests[piece.token].request;
            assert_eq!(request.direction, transfer.direction);
            assert_eq!([request.sectors.start, self.head], [piece.sectors.start; 2]);
            assert!(!piece.sectors.is_empty() && piece.sectors.end <= request.sectors.end);
            (request.sectors.start, self.head) = (piece.sectors.end, piece.sectors.end);
        }
        assert_eq!(self.head, transfer.sectors.end);
        Some(transfer)
    }

    /// Serves everything, and gives the tokens of each transfer.
    pub fn drain(&mut self) -> Vec<Vec<usize>> {
        let tokens = |transfer: Transfer<usize>| transfer.pieces.iter().map(|p| p.token).collect();
        std::iter::from_fn(|| self.step()).map(tokens).collect()
    }
}

/// A task that reads on and on, in chunks of several requests of 512 KiB.
pub struct Stream {
    next: Request,
    depth: usize,
    pending: Vec<usize>,
    pub finished: usize,
}

impl Stream {
    /// It has a part of the disk to itself. Without a priority it is best-effort.
    pub fn new(owner: u32, priority: Option<u8>, depth: usize) -> Self {
        let start = u64::from(owner) << 24;
        let first = match priority {
            Some(priority) => interactive(owner, priority, start..start + 1024),
            None => best_effort(owner, start..start + 1024),
        };
        Self {
            next: first,
            depth,
            pending: Vec::new(),
            finished: 0,
        }
    }

    /// Begins the next chunk if the last is done.
    pub fn feed(&mut self, disk: &mut Disk) {
        self.finished += (self.pending.extract_if(.., |token| disk.is_done(*token))).count();
        if self.pending.is_empty() {
            for _ in 0..self.depth {
                self.pending.push(disk.submit(self.next.clone()));
                self.next.sectors = self.next.sectors.end..self.next.sectors.end + 1024;
            }
        }
    }
}

pub fn run(disk: &mut Disk, streams: &mut [Stream], span: Nanos) {
    let end = disk.now + span;
    while disk.now < end {
        streams.iter_mut().for_each(|stream| stream.feed(disk));
        disk.step();
    }
}
