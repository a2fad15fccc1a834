//! What goes into the scheduler, and what comes out.

use alloc::vec::Vec;
use core::ops::Range;

use redline_abi::block::Tag;
use redline_abi::spec::Class;
use redline_abi::time::{Instant, Nanos};

use crate::constants::{BE_STARVATION, IACT_STARVATION};

/// Bytes in a sector.
pub const SECTOR_SIZE: u64 = 512;

/// Which way the data goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the disk.
    Read,
    /// To the disk.
    Write,
}

/// A read or write of one or more sectors.
#[derive(Clone, Debug)]
pub struct Request {
    /// The class of the task that caused it.
    pub class: Class,
    /// That task, and how urgent this is to it.
    pub tag: Tag,
    /// Which way the data goes.
    pub direction: Direction,
    /// Where on the disk.
    pub sectors: Range<u64>,
}

/// What the disk does next: one run of sectors, for one request or for several neighbours.
#[derive(Debug)]
pub struct Transfer<T> {
    /// Which way the data goes.
    pub direction: Direction,
    /// The whole run.
    pub sectors: Range<u64>,
    /// Its parts, in order.
    pub pieces: Vec<Piece<T>>,
}

/// All or part of a request. The pieces of one request come in order.
#[derive(Debug)]
pub struct Piece<T> {
    /// What was submitted with the request.
    pub token: T,
    /// Where on the disk.
    pub sectors: Range<u64>,
}

/// How urgent a request is. The lowest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Level(u8);

impl Level {
    pub const BEST_EFFORT: Self = Self(8);
    pub const COUNT: usize = Self::BEST_EFFORT.index() + 1;

    pub fn of(class: Class, tag: Tag) -> Self {
        match class {
            Class::Interactive => Self(tag.priority.min(Self::BEST_EFFORT.0 - 1)),
            Class::BestEffort => Self::BEST_EFFORT,
        }
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }

    pub fn starvation_limit(self, tag: Tag) -> Nanos {
        let limits = match self {
            Self::BEST_EFFORT => BE_STARVATION,
            _ => IACT_STARVATION,
        };
        limits[usize::from(tag.background)]
    }
}

/// What is left of a request.
pub(super) struct Waiting<T> {
    pub token: T,
    pub direction: Direction,
    pub sectors: Range<u64>,
    pub flow: Flow,
    /// Its flow's position in the round robin. The lowest is next.
    pub ticket: u64,
    /// From when it is starved.
    pub deadline: Instant,
    /// An interactive task waits for it.
    pub is_awaited: bool,
}

/// The unit of fair queuing: each task at each interactive level, and best-effort as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Flow {
    pub level: Level,
    owner: u32,
}

impl Flow {
    pub fn of(class: Class, tag: Tag) -> Self {
        Self {
            level: Level::of(class, tag),
            owner: match class {
                Class::Interactive => tag.owner,
                Class::BestEffort => 0,
            },
        }
    }
}
