//! A one-way elevator with deadlines, in the manner of Linux's `mq-deadline`.

use core::ops::Range;

use redline_abi::time::Instant;

use super::request::Waiting;
use crate::constants::{ELEVATOR_BATCH, SEEK_CHARGE};

#[derive(Default)]
pub struct Elevator {
    /// The sector after the last one that it served.
    position: u64,
    /// What is left of the batch that a starved request began. When every request is starved,
    /// batches keep the order from decaying into first come, first served.
    batch: u64,
}

impl Elevator {
    /// Chooses among requests, each of which comes with its index.
    pub fn choose<'a, T: 'a>(
        &mut self,
        now: Instant,
        requests: impl Iterator<Item = (usize, &'a Waiting<T>)> + Clone,
    ) -> Option<usize> {
        let (oldest, request) = requests.clone().min_by_key(|(_, r)| r.deadline)?;
        if self.batch == 0 && request.deadline <= now {
            self.batch = ELEVATOR_BATCH;
            return Some(oldest);
        }
        let ahead = |request: &Waiting<T>| request.sectors.start.wrapping_sub(self.position);
        let nearest = requests.min_by_key(|(_, request)| ahead(request));
        nearest.map(|(index, _)| index)
    }

    pub fn served(&mut self, sectors: &Range<u64>) {
        let mut charge = sectors.end - sectors.start;
        if sectors.start != self.position {
            charge = charge.max(SEEK_CHARGE);
        }
        self.batch = self.batch.saturating_sub(charge);
        self.position = sectors.end;
    }
}
