//! The levels of free memory, the order of reclaim, and who suffers at its end.

use std::iter::successors;

use fastrand::Rng;
use redline_abi::spec::Class::{self, BestEffort, Interactive};
use redline_policy::constants::{RESERVE_PAGES, SMALLEST_OFFENDER};
use redline_policy::memory::ReclaimLevel::*;
use redline_policy::memory::{Candidate, Mechanisms, Victims, Watermarks};

/// Each is a class, flag R and a size. Its id is its index.
fn victims(holders: &[(Class, bool, usize)]) -> Victims<usize> {
    let mut victims = Victims::default();
    for (id, &(class, revocable, pages)) in holders.iter().enumerate() {
        victims.consider(Candidate {
            id,
            class,
            revocable,
            pages,
            swapped: 0,
            bias: 0,
        });
    }
    victims
}

#[test]
fn only_an_interactive_task_climbs_past_best_effort_pages() {
    let order = |class| -> Vec<_> {
        successors(Some(Old), |&level| {
            (level != Kill).then(|| level.next(class))
        })
        .collect()
    };
    assert_eq!(order(Interactive), [Old, Recent, Demote, Protected, Kill]);
    assert_eq!(order(BestEffort), [Old, Recent, Kill]);
}

#[test]
fn the_levels_are_in_order_and_leave_most_of_any_memory() {
    for total in (12..26).map(|bits| 1 << bits) {
        for (protection, reserve) in [(true, true), (true, false), (false, true), (false, false)] {
            let watermarks = Watermarks::new(
                total,
                Mechanisms {
                    protection,
                    reserve,
                    speed_bumps: true,
                },
            );
            let floors = [BestEffort, Interactive].map(|class| watermarks.floor(class));
            let all = [
                watermarks.kernel,
                floors[0],
                floors[1],
                watermarks.low,
                watermarks.high,
                total / 4,
            ];
            assert!(all.is_sorted(), "{all:?}");
            let size = if reserve {
                RESERVE_PAGES.min(total / 16)
            } else {
                0
            };
            assert_eq!(watermarks.reserve - watermarks.kernel, size);
        }
    }
}

#[test]
fn the_largest_of_the_right_kind_is_chosen() {
    for seed in 0..1000 {
        let mut random = Rng::with_seed(seed);
        let holders: Vec<_> = (0..random.usize(..6))
            .map(|_| {
                let class = random.choice([Interactive, BestEffort]).unwrap();
                (
                    class,
                    random.bool(),
                    random.usize(100..100 * SMALLEST_OFFENDER),
                )
            })
            .collect();
        let largest = |wanted: fn(Class, bool) -> bool| {
            let ids = (0..holders.len()).filter(|&id| wanted(holders[id].0, holders[id].1));
            ids.rev().max_by_key(|&id| holders[id].2)
        };
        let interactive = largest(|class, _| class == Interactive);
        let found = victims(&holders);
        assert_eq!(
            found.to_demote(),
            largest(|class, revocable| class == Interactive && revocable)
        );
        assert_eq!(found.largest_interactive(), interactive);
        assert_eq!(
            found.to_kill(),
            largest(|class, _| class == BestEffort).or(interactive)
        );
    }
}

#[test]
fn a_bystander_is_not_demoted_for_an_irrevocable_hog() {
    let beside = |hog| victims(&[(Interactive, true, 100), (Interactive, false, hog)]).to_demote();
    assert_eq!(beside(100 * SMALLEST_OFFENDER), Some(0));
    assert_eq!(beside(100 * SMALLEST_OFFENDER + 1), None);
}

#[test]
fn a_process_with_no_memory_is_not_killed_again() {
    assert_eq!(
        victims(&[(BestEffort, false, 0), (Interactive, false, 1)]).to_kill(),
        Some(1)
    );
}

#[test]
fn borrowers_repay_unless_a_best_effort_process_holds_the_memory() {
    let watermarks = Watermarks::new(1 << 16, crate::ALL_ON);
    let must_repay = |pages, swapped, owed| {
        let mut victims = victims(&[(Interactive, true, 60_000)]);
        victims.consider(Candidate {
            id: 1,
            class: BestEffort,
            revocable: false,
            pages,
            swapped,
            bias: 0,
        });
        victims.must_repay(owed, &watermarks)
    };
    assert!(must_repay(50_000, 49_900, 200));
    assert!(!must_repay(50_000, 49_900, 0));
    assert!(!must_repay(5_000, 0, 200));
}
