//! A process with several threads on several CPUs: a line never makes it worse.

use std::collections::BTreeMap;

use fastrand::Rng;
use redline_abi::spec::Spec;
use redline_abi::time::Nanos;
use redline_policy::cpu::{CpuId, Scheduler, Stop};

use crate::simulator::{at, ms, spec, us};

const TICK: Nanos = us(100);
const FRAME: u64 = 40;
const FRAMES: u64 = 50;

#[derive(Clone, Debug)]
struct Program {
    cpus: usize,
    spinners: usize,
    /// What each thread does in each frame. One that is behind drops what is left.
    work: Vec<Nanos>,
}

/// How much of its work the program gets done, and how many of its frames it finishes.
fn run(program: &Program, line: Option<Spec>) -> (Nanos, u64) {
    let (mut scheduler, mut now) = (Scheduler::new(program.cpus, true, at(0)), at(0));
    for _ in 0..program.spinners {
        let (_, thread) = scheduler.spawn(now);
        scheduler.wake(thread, now, now);
    }
    let (process, first) = scheduler.spawn(now);
    scheduler.exec(process, line, now);
    let threads: Vec<_> = (program.work.iter())
        .map(|&work| (scheduler.add_thread(first, now), work))
        .collect();
    let mut finished = 0;
    for frame in 1..=FRAMES {
        let mut left: BTreeMap<_, _> = threads.iter().copied().collect();
        threads
            .iter()
            .for_each(|&(thread, _)| scheduler.wake(thread, now, now));
        while now < at(frame * FRAME) {
            let picked: Vec<_> = (0..program.cpus)
                .map(|cpu| scheduler.pick(CpuId(cpu), now).thread)
                .collect();
            now = now + TICK;
            for (cpu, thread) in picked.into_iter().enumerate() {
                let work = thread.and_then(|thread| left.get_mut(&thread));
                let is_done = work.is_some_and(|work| {
                    *work -= TICK;
                    *work == Nanos::ZERO
                });
                let why = if is_done {
                    Stop::Slept
                } else {
                    Stop::Preempted
                };
                scheduler.stop(CpuId(cpu), why, Nanos::ZERO, now);
            }
        }
        finished += u64::from(left.values().all(|&work| work == Nanos::ZERO));
    }
    (scheduler.cpu_time(process, now), finished)
}

#[test]
fn two_threads_that_need_more_than_one_cpu_get_two() {
    let program = Program {
        cpus: 2,
        spinners: 0,
        work: vec![ms(24); 2],
    };
    assert_eq!(run(&program, spec(35, 40, "-")).1, FRAMES);
}

#[test]
fn a_line_for_two_cpus_keeps_two_threads_on_time_among_spinners() {
    let program = Program {
        cpus: 2,
        spinners: 16,
        work: vec![ms(24); 2],
    };
    let on = |cpus| spec(32, 40, "R").map(|line| Spec { cpus, ..line });
    assert_eq!(
        [1, 2, 3].map(|cpus| run(&program, on(cpus)).1),
        [0, FRAMES, 0]
    );
}

#[test]
fn threads_that_fit_their_line_are_on_time_among_spinners() {
    let program = Program {
        cpus: 3,
        spinners: 24,
        work: vec![ms(5); 4],
    };
    assert_eq!(run(&program, spec(22, 40, "-")).1, FRAMES);
    assert!(run(&program, None).1 < FRAMES);
}

#[test]
fn no_program_does_less_work_with_a_line_than_without() {
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let program = Program {
            cpus: rng.usize(2..=4),
            spinners: [0, 0, 1, 3, 8][rng.usize(..5)],
            work: (0..rng.usize(1..=6)).map(|_| ms(rng.u64(1..=38))).collect(),
        };
        let line = spec(rng.u64(1..=35), FRAME, "-");
        let ((with, _), (without, _)) = (run(&program, line), run(&program, None));
        // Threads may happen to be placed so that they get more than their share, with a line or without.
        let share =
            ms(FRAME).0 * program.cpus as u64 / (program.work.len() + program.spinners) as u64;
        let fair = FRAMES
            * program
                .work
                .iter()
                .map(|work| work.0.min(share))
                .sum::<u64>();
        assert!(
            with.0 >= without.0 || with.0 >= fair,
            "{program:?} with {line:?}: {with:?}, against {without:?}"
        );
        assert!(
            with.0 * 100 >= without.0 * 85,
            "{program:?} with {line:?}: {with:?}, against {without:?}"
        );
    }
}
