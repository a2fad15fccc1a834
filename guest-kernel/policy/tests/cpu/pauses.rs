//! A pause of the whole machine.

use redline_abi::time::Nanos;
use redline_policy::cpu::Stop;

use crate::simulator::{CPU, Machine, SPIN, at, ms, periodic, spec};

#[test]
fn no_task_is_charged_revoked_or_late_for_a_pause() {
    let mut machine = Machine::new(true);
    let spinner = machine.start(spec(20, 50, "R"), [SPIN]);
    let sleeper = machine.start(spec(5, 30, "R"), periodic(at(1020), ms(9000), ms(1), 2));
    machine.run_until(at(1010));
    let before = machine.usage(spinner);
    machine.scheduler.pick(CPU, machine.now);
    machine.now = at(6000);
    machine.scheduler.resume(machine.now);
    machine
        .scheduler
        .stop(CPU, Stop::Preempted, Nanos::ZERO, machine.now);
    let after = machine.usage(spinner);
    assert_eq!((after.time, after.misses), (before.time, before.misses));

    machine.run_until(at(9000));
    assert_eq!(machine.usage(spinner).deadline_misses, 0);
    assert_eq!(machine.usage(sleeper).misses, Default::default());
    assert_eq!(
        [spinner, sleeper].map(|task| machine.reasons(task).len()),
        [1, 1]
    );
}
