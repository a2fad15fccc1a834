//! The order in which a disk serves its requests (§5).
//!
//! Each request waits at a level: one of the eight interactive priorities, or best-effort below
//! them. The most urgent level has the disk. Within an interactive level the tasks take turns, and
//! within best-effort an elevator decides. Transfers are short, so that the choice is soon made
//! again, and a starved level gets one of them now and then.

mod elevator;
mod request;
mod scheduler;

use redline_abi::spec::Spec;

pub use self::request::{Direction, Piece, Request, SECTOR_SIZE, Transfer};
pub use self::scheduler::{Discipline, Scheduler};
use crate::constants::{IO_PRIORITY_FLOOR, IO_PRIORITY_STEP, IO_PRIORITY_WRITE_BACK};

/// The priority of an interactive task's requests, from 0 (first) to 7: the spec's `io`, or else
/// one that follows from its period. `background` is for write-back, which no task waits for.
pub fn priority(spec: &Spec, background: bool) -> u8 {
    spec.io_priority.unwrap_or_else(|| {
        let by_period = (spec.period.0 / IO_PRIORITY_STEP.0).min(IO_PRIORITY_FLOOR.into());
        by_period as u8 + u8::from(background) * IO_PRIORITY_WRITE_BACK
    })
}
