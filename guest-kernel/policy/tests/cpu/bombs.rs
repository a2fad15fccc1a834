//! Figure 5: a player beside fork bombs, with the costs of a slow host.

use redline_abi::report::Reason;
use redline_abi::spec::{Class, Spec};
use redline_abi::time::{Instant, Nanos};

use crate::simulator::{Machine, Step, at, ms, periodic, spec, us};

const FRAME: Nanos = ms(40);
const BOMB_START: Instant = at(2_000);
const RELEASE: Instant = at(40_000);
const BOMB_END: Instant = at(60_000);
const END: Instant = at(70_000);

fn machine(reservations: bool) -> Machine {
    let mut machine = Machine::new(reservations);
    machine.switch_cost = us(120);
    machine
}

/// Starts a player now. Loading it exhausts its budget several times.
fn start_player(machine: &mut Machine) -> usize {
    let first = machine.now + ms(400);
    let mut script = vec![Step::Work(ms(25))];
    script.extend(periodic(first, FRAME, ms(2), (END - first).0 / FRAME.0 - 1));
    machine.start(spec(5, 30, "IR"), script)
}

/// The children all exit together, and those behind a barrier all wake together.
fn start_bomb(machine: &mut Machine, spec: Option<Spec>, children: usize, barrier: bool) {
    let mut child = vec![Step::Work(us(150))];
    child.extend(barrier.then_some(Step::SleepUntil(RELEASE)));
    child.extend([Step::SpinUntil(BOMB_END), Step::Work(us(400))]);
    let mut script = vec![Step::SleepUntil(BOMB_START), Step::Exec(spec)];
    for _ in 0..children {
        script.extend([Step::Work(us(500)), Step::Fork(child.clone())]);
    }
    script.push(Step::SleepUntil(END));
    machine.start(None, script);
}

fn assert_flawless(machine: &Machine, player: usize, case: &str) {
    assert!(
        machine.tasks[player].last_usage.is_some(),
        "{case}: the player fell behind"
    );
    let worst = machine.tasks[player].marks.iter().max().unwrap();
    assert!(*worst < ms(30), "{case}: a frame took {worst:?}");
    assert_eq!(machine.reasons(player), [Reason::Admitted], "{case}");
}

#[test]
fn a_running_player_loses_no_frame() {
    for children in [50, 2000] {
        for bomb in [
            None,
            spec(10, 100, "IR"),
            spec(10, 100, "I"),
            spec(1, 3, "IR"),
        ] {
            for barrier in [true, false] {
                let mut machine = machine(true);
                let player = start_player(&mut machine);
                start_bomb(&mut machine, bomb, children, barrier);
                machine.run_until(END);
                let case = format!("{children} of {bomb:?}, barrier {barrier}");
                assert_flawless(&machine, player, &case);
                if barrier || bomb.is_some() {
                    assert_eq!(machine.tasks.len(), children + 2, "{case}");
                }
            }
        }
    }
}

#[test]
fn a_player_that_starts_during_a_bomb_loses_no_frame() {
    for barrier in [true, false] {
        for start in [
            2_050, 3_300, 6_100, 9_000, 39_990, 40_010, 41_500, 43_900, 45_000, 59_900,
        ] {
            let mut machine = machine(true);
            start_bomb(&mut machine, spec(10, 100, "IR"), 2000, barrier);
            machine.run_until(at(start));
            let player = start_player(&mut machine);
            machine.run_until(END);
            assert_flawless(
                &machine,
                player,
                &format!("at {start} ms, barrier {barrier}"),
            );
        }
    }
}

#[test]
fn one_round_of_revocation_ends_a_gross_overload() {
    let mut machine = machine(true);
    start_player(&mut machine);
    start_bomb(&mut machine, spec(10, 100, "IR"), 2000, true);
    let interactive = |machine: &Machine| {
        let classes = (0..machine.tasks.len()).map(|task| machine.usage(task).class);
        classes.filter(|&class| class == Class::Interactive).count()
    };
    machine.run_until(RELEASE);
    assert!(interactive(&machine) > 15, "{}", interactive(&machine));
    machine.run_until(RELEASE + ms(5_000));
    assert!(
        (8..=11).contains(&interactive(&machine)),
        "{}",
        interactive(&machine)
    );
}

#[test]
fn without_reservations_the_player_starves() {
    let mut machine = machine(false);
    let player = start_player(&mut machine);
    start_bomb(&mut machine, spec(10, 100, "IR"), 50, true);
    machine.run_until(END);
    assert!(
        machine.tasks[player]
            .marks
            .iter()
            .any(|&delay| delay > ms(1000))
    );
    assert!(machine.tasks.iter().all(|task| task.changes.is_empty()));
}

#[test]
fn a_periodic_task_waits_for_no_spinner() {
    let mut machine = machine(true);
    machine.spinners(2000, None);
    let task = machine.start(spec(1, 10, "-"), periodic(at(7), ms(10), us(100), 1000));
    machine.run_until(at(11_000));
    let latency = machine.usage(task).wakeup_latency;
    assert_eq!(latency.count, 1000);
    assert!(latency.max <= machine.switch_cost, "{latency:?}");
}
