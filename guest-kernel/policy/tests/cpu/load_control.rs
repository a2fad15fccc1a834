//! Admission, revocation and reactivation (§6.1).

use redline_abi::report::Reason::*;
use redline_abi::spec::{Class, Spec};

use crate::simulator::{Machine, SPIN, Step, at, ms, periodic, spec};

/// Admits a sleeper every 20 s, for each spec. At 200 s they all start their scripts.
fn over_admit(tasks: Vec<(Option<Spec>, Vec<Step>)>) -> Machine {
    let mut machine = Machine::new(true);
    for (spec, script) in tasks {
        machine.start(spec, [vec![Step::SleepUntil(at(200_000))], script].concat());
        machine.run_until(machine.now + ms(20_000));
    }
    machine
}

fn steady(work: u64) -> Vec<Step> {
    periodic(at(200_000), ms(100), ms(work), 200)
}

#[test]
fn admission_stops_below_r_hi() {
    let mut machine = Machine::new(true);
    machine.spinners(10, spec(10, 100, "R"));
    assert_eq!((machine.count(Admitted), machine.count(Refused)), (8, 2));
    assert_eq!(machine.tasks[8].changes[0].load_ppm, 800_000);
}

#[test]
fn an_exit_frees_its_projected_load() {
    let mut machine = Machine::new(true);
    machine.start(spec(80, 100, "-"), [Step::Work(ms(1))]);
    machine.run_until(at(10));
    machine.start(spec(80, 100, "-"), [SPIN]);
    assert_eq!(machine.count(Admitted), 2);
}

#[test]
fn measured_load_refuses_what_a_sleeper_would_not() {
    for (first, verdict) in [(SPIN, Refused), (Step::SleepUntil(at(99_000)), Admitted)] {
        let mut machine = Machine::new(true);
        machine.start(spec(60, 100, "-"), [first]);
        machine.run_until(at(10_000));
        let second = machine.start(spec(60, 100, "-"), [SPIN]);
        assert_eq!(machine.reasons(second), [verdict]);
    }
}

#[test]
fn an_exhauster_is_revoked_before_a_larger_task_and_comes_back() {
    let mut machine = over_admit(vec![
        (spec(70, 100, "R"), steady(68)),
        (spec(30, 100, "R"), vec![SPIN]),
    ]);
    machine.run_until(at(210_000));
    assert_eq!(machine.reasons(0), [Admitted]);
    assert_eq!(machine.reasons(1), [Admitted, RevokedExhausted]);
    assert_eq!(machine.tasks[1].changes[1].at, at(204_000));
    machine.run_until(at(230_000));
    assert_eq!(
        machine.reasons(1),
        [Admitted, RevokedExhausted, Reactivated]
    );
    assert_eq!(machine.usage(1).class, Class::Interactive);
}

#[test]
fn with_no_exhauster_the_largest_is_revoked() {
    let mut machine = over_admit(vec![
        (spec(40, 100, "R"), steady(39)),
        (spec(60, 100, "R"), steady(59)),
    ]);
    machine.run_until(at(210_000));
    assert_eq!(machine.reasons(0), [Admitted]);
    assert_eq!(machine.reasons(1), [Admitted, RevokedLargest]);
}

#[test]
fn only_flag_r_allows_revocation_and_only_when_it_helps() {
    let hog = (spec(60, 100, "-"), vec![SPIN]);
    let mut machine = over_admit(vec![(spec(5, 100, "R"), steady(2)), hog.clone(), hog]);
    machine.run_until(at(215_000));
    assert!((0..3).all(|task| machine.reasons(task) == [Admitted]));
}

#[test]
fn one_task_is_reactivated_in_each_window() {
    let mut machine = Machine::new(true);
    machine.start(spec(85, 100, "-"), [Step::Work(ms(1))]);
    let refused = machine.spinners(3, spec(10, 100, "R"));
    machine.run_until(at(20_000));
    for (task, second) in refused.into_iter().zip([1, 5, 9]) {
        assert_eq!(machine.reasons(task), [Refused, Reactivated]);
        assert_eq!(machine.tasks[task].changes[1].at, at(second * 1000));
    }
}
