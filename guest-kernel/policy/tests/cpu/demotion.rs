//! What memory asks of the CPU scheduler: demotion (§4), the second test of reactivation (§6.1),
//! and a reservation for the kernel's own tasks.

use std::iter::from_fn;

use redline_abi::report::Reason::*;
use redline_abi::spec::Class;
use redline_abi::time::Nanos;
use redline_policy::cpu::Scheduler;

use crate::simulator::{CPU, Machine, SPIN, Step, at, ms, spec};

fn demote(machine: &mut Machine, task: usize) {
    machine
        .scheduler
        .demote(machine.tasks[task].process, machine.now);
    assert_eq!(
        machine
            .scheduler
            .interactive_spec(machine.tasks[task].process),
        None
    );
}

#[test]
fn a_demoted_task_loses_its_reservation_until_it_fits_in_memory() {
    let mut machine = Machine::new(true);
    machine.scheduler.set_memory_test(|_| false);
    let task = machine.start(spec(50, 100, "R"), [SPIN]);
    machine.spinners(9, None);
    assert!(machine.percent_until(task, at(2000)) >= 50.0);
    demote(&mut machine, task);
    assert!(machine.percent_until(task, at(30_000)) < 11.0);
    assert_eq!(machine.reasons(task), [Admitted, Demoted]);

    machine.scheduler.set_memory_test(|_| true);
    assert!(machine.percent_until(task, at(50_000)) >= 50.0);
    assert_eq!(machine.reasons(task), [Admitted, Demoted, Reactivated]);
}

#[test]
fn a_task_that_does_not_fit_does_not_hold_up_the_line() {
    let mut machine = Machine::new(true);
    machine
        .scheduler
        .set_memory_test(|process| process.index() != 0);
    for task in machine.spinners(2, spec(10, 100, "R")) {
        demote(&mut machine, task);
    }
    machine.run_until(at(10_000));
    assert_eq!(machine.reasons(0), [Admitted, Demoted]);
    assert_eq!(machine.reasons(1), [Admitted, Demoted, Reactivated]);
}

#[test]
fn demotion_works_in_the_fork_window_and_without_reservations() {
    for reservations in [true, false] {
        let mut scheduler = Scheduler::new(1, reservations, at(0));
        let (parent, thread) = scheduler.spawn(at(0));
        scheduler.exec(parent, spec(10, 100, "IR"), at(0));
        let (child, _) = scheduler.fork(thread, at(0));
        assert!(scheduler.interactive_spec(child).is_some());
        scheduler.demote(child, at(0));
        let (changed, change) = from_fn(|| scheduler.next_class_change()).last().unwrap();
        assert_eq!((changed, change.reason), (child, Demoted));
        assert_eq!(scheduler.interactive_spec(child), None);
        assert!(scheduler.interactive_spec(parent).is_some());
    }
}

#[test]
fn a_service_needs_no_admission_and_runs_ahead_of_best_effort() {
    let mut machine = Machine::new(true);
    machine.start(spec(89, 100, "-"), [Step::SleepUntil(at(99_000))]);
    machine.spinners(50, None);
    machine.run_until(at(100));
    let Machine { scheduler, now, .. } = &mut machine;
    let (service, thread) = scheduler.spawn_service(*now);
    assert_eq!(scheduler.class(service), Class::Interactive);
    assert!(!scheduler.interactive_spec(service).unwrap().revocable);
    scheduler.wake(thread, *now, *now);
    assert_eq!(scheduler.pick(CPU, *now).thread, Some(thread));
    assert!(scheduler.usage(service, *now + ms(1)).reserved_time > Nanos::ZERO);
}

#[test]
fn an_idle_service_keeps_no_program_out() {
    let mut machine = Machine::new(true);
    machine.scheduler.spawn_service(at(0));
    let task = machine.start(spec(89, 100, "-"), [SPIN]);
    assert_eq!(machine.reasons(task), [Admitted]);
}
