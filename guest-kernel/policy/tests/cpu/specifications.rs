//! `exec`, inheritance and the fork window (§3).

use redline_abi::report::Reason::*;
use redline_abi::spec::Class;
use redline_abi::time::Nanos;
use redline_policy::cpu::Stop;

use crate::simulator::{CPU, Machine, SPIN, Step, at, ms, spec, us};

const REST: Step = Step::SleepUntil(at(1_000_000));

/// Runs a parent that forks once, among spinners. The child is the last task.
fn family(flags: &str, child: Vec<Step>) -> (Machine, usize) {
    let mut machine = Machine::new(true);
    machine.spinners(200, None);
    let parent = machine.start(spec(10, 100, flags), [Step::Fork(child), REST]);
    machine.run_until(at(50));
    (machine, parent + 1)
}

#[test]
fn a_child_inherits_only_with_flag_i() {
    let (machine, child) = family("I", vec![SPIN]);
    assert_eq!(machine.reasons(child), [Inherited]);
    assert_eq!(machine.usage(child).time, ms(11));

    let (machine, child) = family("-", vec![SPIN]);
    assert_eq!(machine.reasons(child), []);
    assert_eq!(
        (machine.usage(child).spec, machine.usage(child).time),
        (None, ms(1))
    );
}

#[test]
fn the_window_is_enough_to_reach_exec() {
    let (machine, child) = family(
        "-",
        vec![Step::Work(us(900)), Step::Exec(spec(5, 30, "-")), SPIN],
    );
    assert_eq!(machine.reasons(child), [Admitted]);
    assert_eq!(machine.tasks[child].changes[0].at, at(0) + us(900));
}

#[test]
fn the_window_stays_open_for_a_slow_exec_but_only_once() {
    let slow = || [Step::BeginExec, Step::Work(ms(6))];
    let start = [Step::Exec(spec(5, 30, "-")), SPIN];
    let (machine, child) = family("I", [&slow()[..], &start].concat());
    assert_eq!(machine.reasons(child), [Admitted]);
    let (machine, child) = family("I", [slow(), slow(), start].concat());
    assert_eq!(machine.reasons(child), [Inherited, Admitted]);
}

#[test]
fn windows_come_out_of_the_parents_reservation() {
    let mut machine = Machine::new(true);
    let mut script = vec![Step::Fork(vec![SPIN]); 1000];
    script.push(REST);
    machine.start(spec(10, 100, "-"), script);
    machine.run_until(at(1000));
    let reserved = (0..machine.tasks.len()).map(|task| machine.usage(task).reserved_time.0);
    assert_eq!(reserved.sum::<u64>(), ms(100).0);
}

#[test]
fn a_window_outlives_no_parent() {
    let mut machine = Machine::new(true);
    machine.start(spec(10, 100, "I"), [Step::Fork(vec![SPIN])]);
    machine.run_until(at(5));
    assert_eq!(machine.reasons(1), [Inherited]);
}

#[test]
fn exec_of_an_unlisted_program_keeps_only_an_inheritable_spec() {
    for (flags, reasons) in [("I", vec![Admitted]), ("-", vec![Admitted, NoSpec])] {
        let mut machine = Machine::new(true);
        machine.start(spec(10, 100, flags), [Step::Exec(None), SPIN]);
        machine.run_until(at(5));
        assert_eq!(machine.reasons(0), reasons);
    }
}

#[test]
fn a_best_effort_line_overrides_inheritance() {
    let line = spec(0, 0, "-").map(|mut spec| {
        spec.class = Class::BestEffort;
        spec
    });
    let (machine, child) = family("I", vec![Step::Work(ms(2)), Step::Exec(line), SPIN]);
    assert_eq!(machine.reasons(child), [Inherited, NoSpec]);
}

#[test]
fn a_loop_of_exec_earns_no_budget() {
    let mut machine = Machine::new(true);
    let line = spec(10, 100, "-");
    let script: Vec<_> = (0..2000)
        .flat_map(|_| [Step::Work(ms(1)), Step::Exec(line)])
        .collect();
    machine.start(line, script);
    machine.run_until(at(1000));
    assert_eq!(machine.usage(0).reserved_time, ms(100));
}

#[test]
fn threads_take_turns_on_one_reservation_and_pay_nothing_for_steal() {
    let mut machine = Machine::new(true);
    machine.start(spec(4, 100, "-"), [SPIN]);
    let (process, first) = (machine.tasks[0].process, machine.tasks[0].thread);
    let scheduler = &mut machine.scheduler;
    let second = scheduler.add_thread(first, at(0));
    scheduler.wake(second, at(0), at(0));
    let mut now = at(0);
    let turns = [(); 4].map(|()| {
        let decision = scheduler.pick(CPU, now);
        now = decision.until.unwrap() + ms(7);
        scheduler.stop(CPU, Stop::Preempted, ms(7), now);
        decision.thread.unwrap()
    });
    assert_eq!(turns, [first, second, first, second]);
    scheduler.pick(CPU, now);
    scheduler.stop(CPU, Stop::Preempted, Nanos::ZERO, now + ms(1));
    let usage = scheduler.usage(process, now + ms(1));
    assert_eq!((usage.reserved_time, usage.time), (ms(4), ms(5)));
}
