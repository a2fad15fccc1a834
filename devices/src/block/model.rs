//! How long a transfer takes. A host's page cache would otherwise hide all contention.

use std::ops::Range;

use redline_abi::time::{Instant, Nanos};
use redline_policy::io::SECTOR_SIZE;

const SSD_RATE: u64 = 500_000_000;
const SSD_OVERHEAD: Nanos = Nanos::from_micros(100);
const HDD_RATE: u64 = 30_000_000;
/// Half a turn at 5400 rpm.
const ROTATIONAL_DELAY: Nanos = Nanos(60_000_000_000 / 5400 / 2);
const SHORTEST_SEEK: Nanos = Nanos::from_millis(2);
/// A seek grows with the square root of its share of the disk. Between random places that root
/// averages 8/15, which makes the mean seek 12 ms.
const SEEK_SPREAD: Nanos = Nanos::from_micros(10_000 * 15 / 8);

/// The kind of disk that the guest seems to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    /// As fast as the host.
    None,
    /// 0.1 ms a transfer, plus 500 MB/s.
    Ssd,
    /// 5400 rpm, a mean seek of 12 ms, and 30 MB/s.
    Hdd,
}

impl Model {
    /// Bytes a second.
    pub(super) fn rate(self) -> Option<u64> {
        match self {
            Self::None => None,
            Self::Ssd => Some(SSD_RATE),
            Self::Hdd => Some(HDD_RATE),
        }
    }

    fn time_to_pass(self, sectors: u64) -> Nanos {
        let bytes = (sectors * SECTOR_SIZE) as f64;
        Nanos(self.rate().map_or(0.0, |rate| bytes * 1e9 / rate as f64) as u64)
    }
}

/// A modelled disk, which does one transfer at a time.
pub struct SimulatedDisk {
    pub model: Model,
    capacity: u64,
    /// The sector after the last one that it transferred.
    head: u64,
    free_at: Instant,
}

impl SimulatedDisk {
    pub fn new(model: Model, capacity: u64) -> Self {
        Self {
            model,
            capacity,
            head: 0,
            free_at: Instant::default(),
        }
    }

    pub fn free_at(&self) -> Instant {
        self.free_at
    }

    /// It was left idle on purpose, so no transfer may be dated back into that time.
    pub fn idle_until(&mut self, time: Instant) {
        self.free_at = self.free_at.max(time);
    }

    /// A transfer starts when both it and the disk are ready, however late the host wakes the
    /// thread that says so. Oversleeping therefore never adds up.
    pub fn perform(&mut self, arrived: Instant, sectors: &Range<u64>) {
        let data = self.model.time_to_pass(sectors.end - sectors.start);
        self.free_at = self.free_at.max(arrived) + self.time_to_reach(sectors.start) + data;
        self.head = sectors.end;
    }

    fn time_to_reach(&self, sector: u64) -> Nanos {
        match self.model {
            Model::None => Nanos::ZERO,
            Model::Ssd => SSD_OVERHEAD,
            Model::Hdd => {
                let share = sector.abs_diff(self.head) as f64 / self.capacity as f64;
                let travel = Nanos((SEEK_SPREAD.0 as f64 * share.sqrt()) as u64);
                let by_seeking = SHORTEST_SEEK + travel + ROTATIONAL_DELAY;
                // What lies just ahead comes under the head by itself.
                let ahead = sector.checked_sub(self.head);
                ahead.map_or(by_seeking, |gap| {
                    self.model.time_to_pass(gap).min(by_seeking)
                })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CAPACITY: u64 = 1 << 25;

    /// For transfers of 1,000 sectors that are all there from the start.
    fn mean_millis(model: Model, mut place: impl FnMut(u64) -> u64) -> f64 {
        let mut disk = SimulatedDisk::new(model, CAPACITY);
        for start in (0..10_000).map(&mut place) {
            disk.perform(Instant(0), &(start..start + 1000));
        }
        disk.free_at().0 as f64 / 1e10
    }

    #[test]
    fn the_models_have_their_stated_figures() {
        let mut random = fastrand::Rng::with_seed(1);
        let data = 512.0 / 30.0;
        for (measured, stated, tolerance) in [
            (mean_millis(Model::Hdd, |n| n * 1000), data, 0.001),
            (mean_millis(Model::Hdd, |n| n * 1008), data * 1.008, 0.001),
            (
                mean_millis(Model::Hdd, |_| random.u64(..CAPACITY)),
                data + 12.0 + 5.556,
                0.1,
            ),
            (mean_millis(Model::Ssd, |_| 0), 0.1 + 512.0 / 500.0, 0.001),
        ] {
            assert!(
                (measured - stated).abs() < tolerance,
                "{measured} for {stated}"
            );
        }
    }

    #[test]
    fn idle_time_is_not_saved_up() {
        let mut disk = SimulatedDisk::new(Model::Ssd, CAPACITY);
        disk.perform(Instant(5_000_000), &(0..1000));
        assert_eq!(disk.free_at(), Instant(6_124_000));
    }
}
