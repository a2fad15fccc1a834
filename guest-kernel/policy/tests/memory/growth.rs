//! Batches for a process that outgrows the writing of swap.

use redline_abi::time::{Instant, Nanos};
use redline_policy::constants::GROWTH_GAP;
use redline_policy::memory::Growth;

const GIB: usize = 1 << 18;

#[test]
fn half_a_gibibyte_takes_few_waits_and_none_is_for_more_than_a_32nd_of_memory() {
    for (total, most_waits) in [(GIB, 30), (GIB / 4, 80)] {
        let (mut growth, mut now) = (Growth::default(), Instant(0));
        let (mut size, mut waits) = (0, 0);
        while size < GIB / 2 {
            let batch = growth.batch(size, total, now);
            assert!(batch <= total / 32 && batch <= size / 2);
            (size, waits, now) = (size + 128 + batch, waits + 1, now + Nanos::from_secs(1));
        }
        assert!(waits <= most_waits, "{waits}");
    }
}

#[test]
fn a_process_that_hardly_grows_or_has_paused_waits_for_no_batch() {
    let mut growth = Growth::default();
    for wait in 0..500 {
        assert_eq!(growth.batch(GIB / 2 + wait, GIB, Instant(wait as u64)), 0);
    }
    assert!(growth.batch(GIB / 2 + 1000, GIB, Instant(500)) > 0);
    assert_eq!(growth.batch(GIB, GIB, Instant(500) + GROWTH_GAP), 0);
}
