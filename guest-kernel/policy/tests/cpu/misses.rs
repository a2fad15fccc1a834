//! Each cause of a missed deadline is named, and has its time.

use redline_abi::miss::{Cause, Kind, Miss};
use redline_abi::time::{Instant, Nanos};
use redline_policy::cpu::{Scheduler, Stop, ThreadId};

use crate::simulator::{CPU, Machine, SPIN, Step, at, ms, periodic, spec};

fn misses(scheduler: &mut Scheduler) -> Vec<Miss> {
    let misses: Vec<_> = std::iter::from_fn(|| scheduler.next_miss())
        .map(|(_, miss, _)| miss)
        .collect();
    for miss in &misses {
        let lost: u64 = Cause::ALL.iter().map(|&cause| miss.lost[cause].0).sum();
        assert_eq!(miss.ran + Nanos(lost), miss.until - miss.from, "{miss:?}");
    }
    misses
}

/// The kind and cause of the only miss, and the time that this cause took.
#[track_caller]
fn verdict(scheduler: &mut Scheduler) -> (Kind, Cause, Nanos) {
    match misses(scheduler)[..] {
        [miss] => (miss.kind, miss.cause(), miss.lost[miss.cause()]),
        ref all => panic!("{all:#?}"),
    }
}

/// One process at 5:30, which is picked at time 0.
fn running() -> (Scheduler, ThreadId) {
    let mut scheduler = Scheduler::new(1, true, at(0));
    let (process, thread) = scheduler.spawn(at(0));
    scheduler.exec(process, spec(5, 30, "-"), at(0));
    scheduler.wake(thread, at(0), at(0));
    scheduler.pick(CPU, at(0));
    (scheduler, thread)
}

#[test]
fn a_task_that_keeps_to_its_spec_misses_nothing() {
    let mut machine = Machine::new(true);
    machine.spinners(50, None);
    machine.start(spec(5, 30, "-"), periodic(at(1), ms(40), ms(4), 100));
    machine.run_until(at(5000));
    assert_eq!(misses(&mut machine.scheduler), []);
}

#[test]
fn work_beyond_the_budget_is_a_miss_only_if_spare_time_does_not_finish_it() {
    let run = |spinners| {
        let mut machine = Machine::new(true);
        machine.spinners(spinners, None);
        let script = [Step::Work(ms(14)), Step::SleepUntil(at(900))];
        let task = machine.start(spec(5, 30, "-"), script);
        machine.run_until(at(200));
        assert_eq!(machine.usage(task).deadline_misses, 0);
        misses(&mut machine.scheduler)
    };
    assert_eq!(run(0), []);
    let first = run(100)[0];
    assert_eq!((first.kind, first.deadline), (Kind::Overrun, at(30)));
    assert_eq!(
        (first.cause(), first.lost[Cause::Budget]),
        (Cause::Budget, ms(25))
    );
}

#[test]
fn other_reservations_are_blamed_when_too_many_have_work() {
    let mut machine = Machine::new(true);
    // Each is admitted once the load that was projected for the last has decayed.
    let tasks = [0, 10_000, 20_000].map(|start| {
        machine.run_until(at(start));
        machine.start(spec(60, 100, "-"), [Step::SleepUntil(at(30_000)), SPIN])
    });
    machine.run_until(at(32_000));
    let mut late = misses(&mut machine.scheduler);
    late.retain(|miss| miss.kind == Kind::Unserved);
    let counted = tasks.map(|task| machine.usage(task).misses.count[Cause::Interactive]);
    assert!(!late.is_empty() && counted.iter().sum::<u64>() >= late.len() as u64);
    assert!(
        late.iter().all(|miss| miss.cause() == Cause::Interactive),
        "{late:#?}"
    );
}

#[test]
fn a_task_that_got_its_whole_budget_does_not_blame_the_others() {
    let mut machine = Machine::new(true);
    machine.start(spec(70, 90, "-"), [SPIN]);
    let task = machine.start(spec(10, 100, "-"), [SPIN]);
    machine.run_until(at(2000));
    let totals = machine.usage(task).misses;
    assert!(totals.lost[Cause::Interactive] > Nanos::ZERO && totals.count[Cause::Budget] > 15);
    assert_eq!(totals.count[Cause::Interactive], 0);
}

#[test]
fn a_stall_is_blamed_on_what_was_waited_for() {
    for obstacle in [None, Some(Cause::PageIn), Some(Cause::Lock)] {
        let (mut scheduler, thread) = running();
        if let Some(cause) = obstacle {
            scheduler.hold_up(CPU, cause);
        }
        scheduler.stop(CPU, Stop::Stalled, Nanos::ZERO, at(0));
        scheduler.wake(thread, at(80), at(80));
        let cause = obstacle.unwrap_or(Cause::Disk);
        assert_eq!(verdict(&mut scheduler), (Kind::Unserved, cause, ms(80)));
    }
}

#[test]
fn a_budget_that_is_lent_to_the_holder_of_a_lock_is_the_locks() {
    let (mut scheduler, _) = running();
    scheduler.hold_up(CPU, Cause::Lock);
    scheduler.stop(CPU, Stop::Preempted, Nanos::ZERO, at(5));
    scheduler.pick(CPU, at(30));
    scheduler.stop(CPU, Stop::Slept, Nanos::ZERO, at(31));
    assert_eq!(
        verdict(&mut scheduler),
        (Kind::Overrun, Cause::Lock, ms(30))
    );
}

#[test]
fn stolen_time_is_the_hosts() {
    let (mut scheduler, _) = running();
    scheduler.stop(CPU, Stop::Slept, ms(48), at(50));
    assert_eq!(
        verdict(&mut scheduler),
        (Kind::Unserved, Cause::Host, ms(48))
    );
}

#[test]
fn a_wake_up_that_is_a_period_late_is_a_miss() {
    let wake_at = |now: Instant, stolen| {
        let (mut scheduler, thread) = running();
        scheduler.stop(CPU, Stop::Slept, Nanos::ZERO, at(1));
        scheduler.note_stolen(CPU, stolen);
        scheduler.wake(thread, at(40), now);
        scheduler
    };
    assert_eq!(misses(&mut wake_at(at(69), ms(29))), []);
    for (stolen, cause) in [(ms(100), Cause::Host), (Nanos::ZERO, Cause::Other)] {
        let expected = (Kind::LateWakeUp, cause, ms(100));
        assert_eq!(verdict(&mut wake_at(at(140), stolen)), expected);
    }
}

#[test]
fn a_miss_that_is_going_on_at_the_end_is_counted_once() {
    let mut machine = Machine::new(true);
    let task = machine.start(spec(5, 30, "-"), [SPIN]);
    let (process, scheduler) = (machine.tasks[task].process, &mut machine.scheduler);
    scheduler.pick(CPU, at(0));
    scheduler.stop(CPU, Stop::Stalled, Nanos::ZERO, at(1));
    scheduler.review(process, at(50));
    scheduler.review(process, at(60));
    assert_eq!(verdict(scheduler), (Kind::Unserved, Cause::Disk, ms(49)));
    let usage = scheduler.usage(process, at(60));
    assert_eq!(
        (usage.deadline_misses, usage.misses.count[Cause::Disk]),
        (1, 1)
    );
}
