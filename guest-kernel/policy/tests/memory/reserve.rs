//! The rate-controlled reserve.

use fastrand::Rng;
use redline_abi::time::{Instant, Nanos};
use redline_policy::constants::{RESERVE_BUDGET, RESERVE_PAGE_COST};
use redline_policy::memory::{Budget, Pool, Watermarks};

const B: u64 = RESERVE_BUDGET as u64;
/// When a budget that was begun at time 0 has been paid for.
const PAID: Instant = Instant(B * RESERVE_PAGE_COST.0);

fn full(reclaimed: u64) -> Pool {
    Pool {
        reclaimed,
        is_low: false,
    }
}

/// A span can begin with one budget unspent and end with another just renewed.
#[test]
fn in_no_span_does_a_task_outrun_its_rate_and_reclaim() {
    for seed in 0..100 {
        let mut random = Rng::with_seed(seed);
        let longest_pause = random.choice([100, 10_000, 200_000]).unwrap();
        let most_reclaimed = random.choice([0, 2, 40]).unwrap();
        let (mut budget, mut now, mut reclaimed) = (Budget::default(), Instant(0), 0);
        let (mut grants, mut refusals) = (Vec::new(), 0);
        for _ in 0..1000 {
            now = now + Nanos::from_micros(random.u64(..longest_pause));
            reclaimed += random.u64(..=most_reclaimed);
            let pages = random.choice([1, 4, 64, 200, 300]).unwrap();
            match budget.take(pages, full(reclaimed), now) {
                true => grants.push((now, reclaimed, pages as u64)),
                false => refusals += 1,
            }
        }
        assert!(!grants.is_empty() && refusals > 0, "seed {seed}");
        for (first, &(start, reclaimed_before, _)) in grants.iter().enumerate() {
            let mut taken = 0;
            for &(end, reclaimed, pages) in &grants[first..] {
                taken += pages;
                let earned = (end - start).0 / RESERVE_PAGE_COST.0 + reclaimed - reclaimed_before;
                assert!(taken <= 2 * B + earned, "seed {seed}: {taken} for {earned}");
            }
        }
    }
}

#[test]
fn a_task_that_keeps_to_the_rate_is_never_refused() {
    let mut budget = Budget::default();
    for page in 0..10 * B {
        assert!(
            budget.take(1, full(0), Instant(page * (RESERVE_PAGE_COST.0 + 1))),
            "page {page}"
        );
    }
}

#[test]
fn a_spent_budget_is_renewed_by_time_or_by_reclaim() {
    let mut spent = Budget::default();
    assert!(spent.take(RESERVE_BUDGET, full(1000), Instant(0)));
    for (reclaimed, now, renewed) in [
        (1000 + B - 1, PAID, false),
        (1000, PAID + Nanos(1), true),
        (1000 + B, Instant(0), true),
    ] {
        assert_eq!(
            { spent }.take(1, full(reclaimed), now),
            renewed,
            "{reclaimed} {now:?}"
        );
    }
}

/// Reclaim frees 128 pages every 17 ms, as on the `hdd` model, and the greedy ask first.
#[test]
fn greedy_tasks_together_leave_pages_for_one_that_keeps_to_the_rate() {
    let watermarks = Watermarks::new(1 << 18, crate::ALL_ON);
    for count in [1, 3, 8] {
        let (mut greedy, mut modest) = (vec![Budget::default(); count], Budget::default());
        let mut free = watermarks.interactive;
        for step in 1..2000 {
            free += 128;
            let mut take = |budget: &mut Budget, pages| {
                let (pool, now) = (
                    watermarks.pool(free, 128 * step),
                    Instant(17_000_000 * step),
                );
                let is_granted = free >= watermarks.kernel + pages && budget.take(pages, pool, now);
                free -= if is_granted { pages } else { 0 };
                is_granted
            };
            for budget in &mut greedy {
                while take(budget, 16) {}
            }
            // By then each has had its first budget.
            if step > 100 && step % 50 == 0 {
                assert!(take(&mut modest, 64), "{count} greedy tasks, step {step}");
            }
        }
    }
}
