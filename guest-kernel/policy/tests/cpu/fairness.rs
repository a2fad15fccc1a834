//! The fair class, and what interactive tasks get from it.

use redline_abi::time::Nanos;
use redline_policy::cpu::{Decision, Scheduler, Stop};

use crate::simulator::{CPU, Machine, SPIN, Step, at, ms, periodic, spec, us};

#[track_caller]
fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!(
        (measured - expected).abs() <= tolerance,
        "{measured} is not {expected}"
    );
}

#[test]
fn a_reserved_spinner_gets_its_reservation_and_a_fair_share() {
    let mut machine = Machine::new(true);
    machine.spinners(50, None);
    let task = machine.start(spec(10, 100, "R"), [SPIN]);
    assert_near(
        machine.percent_until(task, at(20_000)),
        10.0 + 90.0 / 51.0,
        0.1,
    );
}

#[test]
fn a_long_sleep_earns_no_more() {
    let mut machine = Machine::new(true);
    machine.spinners(50, None);
    let task = machine.start(spec(10, 100, "R"), [Step::SleepUntil(at(60_000)), SPIN]);
    machine.run_until(at(60_000));
    assert_near(
        machine.percent_until(task, at(62_000)),
        10.0 + 90.0 / 51.0,
        0.7,
    );
}

#[test]
fn nice_gives_the_shares_of_linux() {
    for (nice, linux_weight) in [
        (-20, 88761.0),
        (-5, 3121.0),
        (0, 1024.0),
        (1, 820.0),
        (19, 15.0),
    ] {
        let mut machine = Machine::new(false);
        let task = machine.spinners(2, None)[0];
        machine.scheduler.set_nice(machine.tasks[task].thread, nice);
        let expected = 100.0 * linux_weight / (linux_weight + 1024.0);
        assert_near(machine.percent_until(task, at(60_000)), expected, 0.2);
    }
}

#[test]
fn a_light_sleeper_preempts_spinners() {
    let mut machine = Machine::new(false);
    machine.spinners(4, None);
    let task = machine.start(None, periodic(at(1000), ms(40), ms(2), 100));
    machine.run_until(at(6000));
    assert_eq!(machine.tasks[task].marks, [ms(2); 100]);
}

#[test]
fn a_chain_of_forks_gains_nothing() {
    let chain = (0..500).fold(vec![], |child, _| {
        vec![Step::Work(ms(3)), Step::Fork(child)]
    });
    let mut machine = Machine::new(false);
    let spinner = machine.start(None, [SPIN]);
    machine.start(None, chain);
    assert!(machine.percent_until(spinner, at(2000)) >= 50.0);
}

#[test]
fn thousands_of_spinners_lose_little_to_switching() {
    let mut machine = Machine::new(true);
    machine.switch_cost = us(150);
    let spinners = machine.spinners(2000, None);
    machine.run_until(at(24_000));
    assert!(machine.switches * machine.switch_cost.0 < ms(24_000).0 * 3 / 100);
    assert!(
        spinners
            .iter()
            .all(|&task| machine.usage(task).time == ms(12))
    );
}

#[test]
fn a_lone_thread_needs_no_timer_and_owes_nothing_later() {
    let mut scheduler = Scheduler::new(1, true, at(0));
    assert_eq!(
        scheduler.pick(CPU, at(0)),
        Decision {
            thread: None,
            until: None
        }
    );
    let [(_, first), (_, second)] = [(); 2].map(|()| scheduler.spawn(at(0)));
    scheduler.wake(first, at(0), at(0));
    assert_eq!(
        scheduler.pick(CPU, at(0)),
        Decision {
            thread: Some(first),
            until: None
        }
    );

    let mut now = at(60_000);
    scheduler.wake(second, now, now);
    let turns = [(); 3].map(|()| {
        scheduler.stop(CPU, Stop::Preempted, Nanos::ZERO, now);
        let decision = scheduler.pick(CPU, now);
        now = decision.until.unwrap();
        decision.thread.unwrap()
    });
    assert!(turns[0] == second && turns.contains(&first));
}

#[test]
fn traps_do_not_move_the_timer() {
    for spec in [None, spec(5, 30, "-")] {
        let mut machine = Machine::new(true);
        machine.spinners(2, spec);
        let first = machine.scheduler.pick(CPU, at(0));
        for trap in 1..40 {
            let now = at(0) + us(100 * trap);
            machine.scheduler.stop(CPU, Stop::Preempted, us(3), now);
            assert_eq!(machine.scheduler.pick(CPU, now + us(5)), first);
        }
    }
}

#[test]
fn yielding_lets_another_run() {
    let mut machine = Machine::new(true);
    machine.spinners(2, None);
    let first = machine.scheduler.pick(CPU, at(0)).thread;
    machine
        .scheduler
        .stop(CPU, Stop::Yielded, Nanos::ZERO, at(0));
    assert_ne!(machine.scheduler.pick(CPU, at(0)).thread, first);
}

#[test]
fn a_woken_thread_lets_a_turn_that_has_just_begun_last_a_millisecond() {
    let mut scheduler = Scheduler::new(1, true, at(0));
    let [reader, writer] = [(); 2].map(|()| scheduler.spawn(at(0)).1);
    let run = |scheduler: &mut Scheduler, start, why, end| {
        let decision = scheduler.pick(CPU, at(start));
        scheduler.stop(CPU, why, Nanos::ZERO, at(end));
        decision
    };
    scheduler.wake(writer, at(0), at(0));
    run(&mut scheduler, 0, Stop::Slept, 100);
    scheduler.wake(writer, at(100), at(100));
    run(&mut scheduler, 100, Stop::Preempted, 100);
    scheduler.wake(reader, at(100), at(100));
    let Decision { thread, until } = run(&mut scheduler, 100, Stop::Preempted, 101);
    assert_eq!((thread, until), (Some(writer), Some(at(101))));
    assert_eq!(scheduler.pick(CPU, at(101)).thread, Some(reader));
}
