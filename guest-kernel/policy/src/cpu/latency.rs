//! Percentiles of delays, in little memory.

use alloc::vec::Vec;

use redline_abi::report::Latency;
use redline_abi::time::Nanos;

/// Delays are rounded up to this many significant bits, an error of at most 1/32.
const PRECISION_BITS: u32 = 6;

/// A histogram that stores only the buckets in use, of which there are under 2,000.
#[derive(Default)]
pub struct Histogram {
    /// The upper bound and the count of each bucket, in order.
    buckets: Vec<(Nanos, u64)>,
    count: u64,
    max: Nanos,
}

impl Histogram {
    pub fn record(&mut self, delay: Nanos) {
        let dropped_bits = (u64::BITS - delay.0.leading_zeros()).saturating_sub(PRECISION_BITS);
        let bound = Nanos(delay.0 | ((1 << dropped_bits) - 1));
        match self
            .buckets
            .binary_search_by_key(&bound, |&(bound, _)| bound)
        {
            Ok(index) => self.buckets[index].1 += 1,
            Err(index) => self.buckets.insert(index, (bound, 1)),
        }
        self.count += 1;
        self.max = self.max.max(delay);
    }

    pub fn summary(&self) -> Latency {
        Latency {
            count: self.count,
            p50: self.percentile(50),
            p90: self.percentile(90),
            p99: self.percentile(99),
            max: self.max,
        }
    }

    fn percentile(&self, percent: u64) -> Nanos {
        let rank = (self.count * percent).div_ceil(100);
        let mut seen = 0;
        let bucket = self.buckets.iter().find(|&&(_, count)| {
            seen += count;
            seen >= rank
        });
        bucket.map_or(Nanos::ZERO, |&(bound, _)| bound.min(self.max))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_err_upwards_by_at_most_a_32nd() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.summary(), Latency::default());
        (1..=1000)
            .rev()
            .for_each(|micros| histogram.record(Nanos::from_micros(micros)));
        let Latency {
            count,
            p50,
            p90,
            p99,
            max,
        } = histogram.summary();
        assert_eq!((count, max), (1000, Nanos::from_millis(1)));
        for (measured, exact) in [(p50, 500_000), (p90, 900_000), (p99, 990_000)] {
            assert!(
                (exact..=exact + exact / 32).contains(&measured.0),
                "{measured:?}"
            );
        }
    }
}
