//! What holds for any workload, tried on seeded random ones.

use fastrand::Rng;
use redline_abi::report::Reason;
use redline_abi::spec::Spec;
use redline_abi::time::{Instant, Nanos};
use redline_policy::cpu::{ProcessId, Scheduler, Stop, ThreadId};

use crate::simulator::{CPU, Machine, Step, at, ms, spec, us};

/// Specs that add up to just under R_hi.
fn admissible_set(rng: &mut Rng) -> Vec<Spec> {
    let weights: Vec<u64> = (0..rng.usize(2..12)).map(|_| rng.u64(1..20)).collect();
    let total: u64 = weights.iter().sum();
    let with_weight = |weight: &u64| {
        let spec = spec(0, rng.u64(2..200), "R").unwrap();
        Spec {
            budget: Nanos(spec.period.0 * weight * 899 / (total * 1000)),
            ..spec
        }
    };
    weights.iter().map(with_weight).collect()
}

/// Jobs of at most C, at least T apart.
fn conforming(rng: &mut Rng, spec: &Spec, end: Instant) -> Vec<Step> {
    let mut script = Vec::new();
    let mut due = at(0) + Nanos(rng.u64(..spec.period.0));
    while due + spec.period < end {
        let work = if rng.bool() {
            spec.budget
        } else {
            Nanos(rng.u64(1..=spec.budget.0))
        };
        script.extend([Step::SleepUntil(due), Step::Work(work), Step::Mark(due)]);
        due = due
            + spec.period
            + Nanos(if rng.bool() {
                0
            } else {
                rng.u64(..spec.period.0)
            });
    }
    script
}

/// Bursts and naps of any length.
fn unruly(rng: &mut Rng, spec: &Spec, end: Instant) -> Vec<Step> {
    let mut script = Vec::new();
    let mut due = at(0);
    while due < end {
        due = due + Nanos(rng.u64(..2 * spec.period.0));
        script.extend([
            Step::Work(Nanos(rng.u64(..3 * spec.budget.0))),
            Step::SleepUntil(due),
        ]);
    }
    script
}

#[test]
fn an_admitted_task_that_keeps_to_its_spec_misses_no_deadline() {
    let end = at(6000);
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let mut machine = Machine::new(true);
        let mut tasks = Vec::new();
        for spec in admissible_set(&mut rng) {
            // In every other run, some neighbours do not keep to theirs.
            let behaviour = if seed % 2 == 1 && rng.bool() {
                unruly
            } else {
                conforming
            };
            tasks.push((
                machine.start(Some(spec), behaviour(&mut rng, &spec, end)),
                spec,
            ));
        }
        machine.spinners(rng.usize(..20), None);
        machine.run_until(end);
        for (task, spec) in tasks {
            let usage = machine.usage(task);
            assert_eq!(machine.reasons(task), [Reason::Admitted], "seed {seed}");
            assert_eq!(usage.deadline_misses, 0, "seed {seed}");
            let responses = &machine.tasks[task].marks;
            assert!(
                responses.iter().all(|&response| response <= spec.period),
                "seed {seed}"
            );
            let entitled = spec.budget.0 * end.0 / spec.period.0 + spec.budget.0;
            assert!(usage.reserved_time.0 <= entitled, "seed {seed}");
        }
    }
}

/// Makes any call that a kernel may, and tracks what must be true.
struct Monkey {
    rng: Rng,
    scheduler: Scheduler,
    now: Instant,
    /// Each thread, with whether it is runnable.
    threads: Vec<(ProcessId, ThreadId, bool)>,
    running: Option<ThreadId>,
    time_of_removed: Nanos,
}

impl Monkey {
    fn meddle(&mut self) {
        let Self {
            rng,
            scheduler,
            threads,
            now,
            ..
        } = self;
        let now = *now;
        if threads.is_empty() {
            let (process, thread) = scheduler.spawn(now);
            threads.push((process, thread, false));
        }
        let index = rng.usize(..threads.len());
        let (process, thread, _) = threads[index];
        match rng.u8(..16) {
            0 | 1 => {
                let (process, thread) = scheduler.fork(thread, now);
                threads.push((process, thread, false));
            }
            2 => threads.push((process, scheduler.add_thread(thread, now), false)),
            3 => {
                let flags = ["-", "I", "R", "IR", "IR"][rng.usize(..5)];
                let line = spec([1, 20, 45, 95][rng.usize(..4)], 100, flags);
                scheduler.exec(process, line.filter(|_| rng.u8(..4) > 0), now);
            }
            4 => scheduler.set_nice(thread, rng.i8(..)),
            5..8 if self.running != Some(thread) => {
                scheduler.remove_thread(thread, now);
                threads.swap_remove(index);
                if threads.iter().all(|other| other.0 != process) {
                    self.time_of_removed += scheduler.cpu_time(process, now);
                    scheduler.remove_process(process, now);
                }
            }
            _ => {
                scheduler.wake(thread, now, now);
                threads[index].2 = true;
            }
        }
    }

    /// Returns how long a thread ran.
    fn run_once(&mut self) -> Nanos {
        let decision = self.scheduler.pick(CPU, self.now);
        assert!(decision.until.is_none_or(|until| until > self.now));
        let Some(thread) = decision.thread else {
            assert!(
                self.threads.iter().all(|thread| !thread.2),
                "idle with work to do"
            );
            self.now = self.now + ms(self.rng.u64(..3000));
            return Nanos::ZERO;
        };
        let ran = us(self.rng.u64(..20_000));
        self.now = self.now + ran;
        self.running = Some(thread);
        if self.rng.u8(..8) == 0 {
            self.meddle();
        }
        self.running = None;
        let blocks = [Stop::Yielded, Stop::Slept, Stop::Stalled];
        let why = blocks
            .get(self.rng.usize(..30))
            .copied()
            .unwrap_or(Stop::Preempted);
        self.scheduler.stop(CPU, why, Nanos::ZERO, self.now);
        let entry = self
            .threads
            .iter_mut()
            .find(|entry| entry.1 == thread)
            .unwrap();
        assert!(entry.2, "a blocked thread ran");
        entry.2 = matches!(why, Stop::Preempted | Stop::Yielded);
        ran
    }
}

#[test]
fn any_order_of_calls_runs_only_runnable_threads_and_accounts_for_all_time() {
    for seed in 0..100 {
        let mut monkey = Monkey {
            rng: Rng::with_seed(seed),
            scheduler: Scheduler::new(1, true, at(0)),
            now: at(0),
            threads: Vec::new(),
            running: None,
            time_of_removed: Nanos::ZERO,
        };
        let mut busy = Nanos::ZERO;
        for _ in 0..5000 {
            if monkey.rng.u8(..4) == 0 {
                monkey.meddle();
            }
            busy += monkey.run_once();
        }
        let mut processes: Vec<_> = monkey.threads.iter().map(|thread| thread.0).collect();
        processes.sort();
        processes.dedup();
        let times = processes
            .iter()
            .map(|&id| monkey.scheduler.usage(id, monkey.now).time);
        assert_eq!(
            times.fold(monkey.time_of_removed, |sum, time| sum + time),
            busy,
            "seed {seed}"
        );
    }
}
