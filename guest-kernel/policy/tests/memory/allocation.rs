//! Who may take free pages.

use redline_abi::spec::Class::{BestEffort, Interactive};
use redline_abi::time::Instant;
use redline_policy::constants::SPEED_BUMP_LIFE;
use redline_policy::memory::{Allocator, Mechanisms, Usage, Watermarks};

use crate::ALL_ON;

const TOTAL: usize = 65_536;
const START: Instant = Instant(0);

fn allocator(mechanisms: Mechanisms) -> (Allocator, Watermarks) {
    let watermarks = Watermarks::new(TOTAL, mechanisms);
    (Allocator::new(watermarks, mechanisms), watermarks)
}

#[test]
fn only_an_interactive_task_that_pays_gets_the_reserve() {
    let (mut allocator, watermarks) = allocator(ALL_ON);
    let free = watermarks.reserve;
    assert!(!allocator.is_plentiful(8, free));
    assert!(!allocator.grant(BestEffort, 8, free, START, |_| true));
    assert!(!allocator.grant(Interactive, 8, free, START, |_| false));
    assert!(allocator.grant(Interactive, 8, free, START, |_| true));
    assert!(!allocator.grant(Interactive, 8, watermarks.kernel + 7, START, |_| true));
    assert_eq!(allocator.owed(), 8);
    assert!(allocator.is_plentiful(8, watermarks.high));
    assert_eq!(allocator.owed(), 0);
}

#[test]
fn nothing_is_lent_without_the_reserve() {
    let (mut allocator, watermarks) = allocator(Mechanisms {
        reserve: false,
        ..ALL_ON
    });
    assert!(!allocator.grant(Interactive, 8, watermarks.interactive, START, |_| true));
}

#[test]
fn best_effort_tasks_wait_behind_an_interactive_one() {
    let (mut allocator, watermarks) = allocator(ALL_ON);
    assert!(allocator.grant(BestEffort, 1, watermarks.high, START, |_| false));
    allocator.urgent_waiters = 1;
    assert!(!allocator.is_plentiful(1, watermarks.high));
    assert!(!allocator.grant(BestEffort, 1, watermarks.high, START, |_| false));
    assert!(allocator.grant(BestEffort, 0, watermarks.high, START, |_| false));
}

#[test]
fn an_interactive_shortage_is_urgent_for_a_while() {
    let (mut allocator, watermarks) = allocator(ALL_ON);
    allocator.grant(BestEffort, 1, watermarks.low, START, |_| false);
    assert!(!allocator.is_urgent(START));
    allocator.grant(Interactive, 1, watermarks.low, START, |_| false);
    assert!(allocator.is_urgent(START));
    assert!(!allocator.is_urgent(START + SPEED_BUMP_LIFE));
}

#[test]
fn hoarders_are_refused_first_and_interactive_tasks_last() {
    let watermarks = Watermarks::new(TOTAL, ALL_ON);
    let answers = |sixteenths: usize| {
        let records = TOTAL * sixteenths / 16;
        let usage = Usage {
            total: TOTAL,
            free: TOTAL - records,
            records,
            ..Usage::default()
        };
        [
            usage.has_room_for_record(Interactive, 1000),
            usage.has_room_for_task(&watermarks, 16, false),
            usage.has_room_for_record(BestEffort, 0),
            usage.has_room_for_task(&watermarks, 16, true),
            usage.has_room_for_record(Interactive, 0),
        ]
    };
    for (refused, sixteenths) in [3, 4, 8, 9, 10, 11].into_iter().enumerate() {
        assert_eq!(
            answers(sixteenths),
            std::array::from_fn(|index| index >= refused)
        );
    }
}
