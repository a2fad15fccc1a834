//! Loans to helpers. Tasks are numbered in the order in which they start.

use redline_abi::spec::Spec;
use redline_abi::time::{Instant, Nanos};
use redline_policy::cpu::{CpuId, Decision, ProcessId, Scheduler, Stop, ThreadId, Wait};

use crate::simulator::Step::{self, *};
use crate::simulator::{CPU, Machine, SPIN, at, ms, periodic, spec};

const FRAMES: u64 = 50;

/// Does `frame` every 40 ms from 1 s on. That is given the time at which the next is due.
fn client(frame: impl Fn(Instant) -> Vec<Step>) -> Vec<Step> {
    let steps = |due| [vec![SleepUntil(due)], frame(due + ms(40)), vec![Mark(due)]].concat();
    (0..FRAMES)
        .flat_map(|number| steps(at(1000 + 40 * number)))
        .chain([Idle])
        .collect()
}

fn server(request: &[Step]) -> Vec<Step> {
    (0..FRAMES)
        .flat_map(|_| [&[Idle], request].concat())
        .chain([Idle])
        .collect()
}

/// The longest that a frame of task 0 took beside 50 spinners.
fn slowest_frame(machine: &mut Machine) -> Nanos {
    machine.spinners(50, None);
    machine.run_until(at(30_000));
    assert_eq!(machine.tasks[0].marks.len() as u64, FRAMES);
    *machine.tasks[0].marks.iter().max().unwrap()
}

#[test]
fn a_helper_works_on_its_clients_reservation_whether_that_blocks_or_polls() {
    let waits: [fn(Instant) -> Vec<Step>; 3] = [
        |_| vec![Call(1)],
        |next| vec![Ask(1, next)],
        |_| vec![Wake(1), Idle],
    ];
    let slowest = waits.map(|wait| {
        let mut machine = Machine::new(true);
        machine.start(spec(5, 30, "-"), client(wait));
        machine.start(None, server(&[Work(ms(3)), Answer(0)]));
        slowest_frame(&mut machine)
    });
    assert_eq!(slowest[..2], [ms(3); 2]);
    assert!(
        slowest[2] > ms(40),
        "one that does not say whom it waits for is late"
    );
}

#[test]
fn a_loan_goes_along_a_chain() {
    let mut machine = Machine::new(true);
    machine.start(spec(5, 30, "-"), client(|next| vec![Ask(1, next)]));
    machine.start(None, server(&[Work(ms(1)), Call(2), Answer(0)]));
    machine.start(None, server(&[Work(ms(1)), Ask(3, at(99_000)), Answer(1)]));
    machine.start(None, server(&[Work(ms(2)), Answer(2)]));
    assert_eq!(slowest_frame(&mut machine), ms(4));
}

#[test]
fn a_loan_is_never_more_than_c_in_t_and_the_misses_name_the_helper() {
    let mut machine = Machine::new(true);
    let player = machine.start(spec(5, 30, "-"), periodic(at(0), ms(30), ms(4), 100));
    machine.start(spec(10, 100, "-"), [Call(2)]);
    let helper = machine.start(None, [SPIN]);
    machine
        .scheduler
        .set_number(machine.tasks[helper].process, 77);
    machine.spinners(50, None);
    machine.run_until(at(3000));
    assert_eq!(machine.usage(helper).reserved_time, ms(300));
    assert_eq!(machine.usage(player).deadline_misses, 0);
    let (late, miss, _) = machine.scheduler.next_miss().unwrap();
    assert_eq!(
        (late, miss.waiting_for),
        (machine.tasks[1].process, Some(77))
    );
}

#[test]
fn a_helper_that_never_answers_costs_an_event_loop_no_frame_and_gets_one_loan() {
    let mut machine = Machine::new(true);
    // A frame ends when the poll does, which is when the next is due, unless that had no budget.
    machine.start(
        spec(5, 30, "-"),
        client(|next| vec![Work(ms(4)), Ask(1, next)]),
    );
    machine.start(None, [SPIN]);
    assert_eq!(slowest_frame(&mut machine), ms(40));
    assert_eq!(machine.usage(1).reserved_time, ms(1));
}

#[test]
fn a_helper_is_urgent_only_at_first_and_is_never_protected() {
    let mut machine = Machine::new(true);
    machine.start(spec(10, 100, "-"), [SleepUntil(at(500)), Call(1)]);
    machine.start(None, [SPIN]);
    let helper = machine.tasks[1].process;
    for (time, is_urgent) in [(499, false), (501, true), (3499, true), (3501, false)] {
        machine.run_until(at(time));
        assert_eq!(
            machine.scheduler.is_urgent_helper(helper, || at(time)),
            is_urgent,
            "at {time}"
        );
        assert_eq!(machine.scheduler.interactive_spec(helper), None);
    }
}

#[test]
fn processes_that_wait_for_each_other_or_for_one_that_has_gone_leave_the_cpu_to_others() {
    let mut machine = Machine::new(true);
    machine.start(spec(10, 100, "-"), [SleepUntil(at(10)), Call(1), Call(2)]);
    machine.start(None, [Idle, Call(0)]);
    machine.start(None, [Idle, Work(ms(1))]);
    machine.run_until(at(100));
    // This one gets the id of the one that has gone.
    let newcomer = machine.start(None, [SPIN]);
    assert_eq!(machine.percent_until(newcomer, at(1000)), 100.0);
    assert_eq!(machine.usage(newcomer).reserved_time, Nanos::ZERO);
}

/// Two CPUs. A client that has a reservation on the first is blocked on a helper with this line.
fn blocked_client(line: Option<Spec>) -> (Scheduler, ProcessId, ThreadId) {
    let mut scheduler = Scheduler::new(2, true, at(0));
    let [(_, client), (helper, thread)] = [spec(60, 100, "-"), line].map(|line| {
        let (process, thread) = scheduler.spawn(at(0));
        scheduler.exec(process, line, at(0));
        scheduler.wake(thread, at(0), at(0));
        (process, thread)
    });
    assert_eq!(scheduler.pick(CPU, at(0)).thread, Some(client));
    scheduler.will_wait(client, Wait::For(scheduler.as_helper(helper)), at(0));
    scheduler.stop(CPU, Stop::Slept, Nanos::ZERO, at(0));
    (scheduler, helper, thread)
}

#[test]
fn a_helper_borrows_as_soon_as_it_loses_its_own_reservation_on_another_cpu() {
    let (mut scheduler, helper, thread) = blocked_client(spec(10, 100, "R"));
    assert_eq!(scheduler.pick(CPU, at(0)).thread, None);
    scheduler.demote(helper, at(0));
    assert_eq!(scheduler.pick(CPU, at(0)).thread, Some(thread));
    assert!(scheduler.paying_period(CPU).is_some());
}

#[test]
fn an_idle_cpu_wakes_for_the_next_period_of_a_helper_that_runs_elsewhere() {
    let (mut scheduler, _, thread) = blocked_client(None);
    assert_eq!(scheduler.pick(CPU, at(0)).thread, Some(thread));
    scheduler.stop(CPU, Stop::Preempted, Nanos::ZERO, at(60));
    assert_eq!(scheduler.pick(CpuId(1), at(60)).thread, Some(thread));
    assert_eq!(
        scheduler.pick(CPU, at(60)),
        Decision {
            thread: None,
            until: Some(at(100))
        }
    );
}
