//! Two CPUs (§6.3), with processes that never sleep.

use redline_abi::spec::{Class, Spec};
use redline_abi::time::{Instant, Nanos};
use redline_policy::cpu::{CpuId, ProcessId, Scheduler, Stop, ThreadId};

use crate::simulator::{at, ms, spec};

type Spinner = (ProcessId, ThreadId);

struct Pair {
    scheduler: Scheduler,
    now: Instant,
}

impl Pair {
    fn new() -> Self {
        Self {
            scheduler: Scheduler::new(2, true, at(0)),
            now: at(0),
        }
    }

    fn start(&mut self, spec: Option<Spec>) -> Spinner {
        let (process, thread) = self.scheduler.spawn(self.now);
        self.scheduler.exec(process, spec, self.now);
        self.scheduler.wake(thread, self.now, self.now);
        (process, thread)
    }

    /// Both CPUs pick once a millisecond.
    fn run(&mut self, millis: u64) {
        for _ in 0..millis {
            let picked = [0, 1].map(|cpu| self.scheduler.pick(CpuId(cpu), self.now).thread);
            assert!(picked[0].is_none() || picked[0] != picked[1]);
            self.now = self.now + ms(1);
            for cpu in (0..2).filter(|&cpu| picked[cpu].is_some()) {
                self.scheduler
                    .stop(CpuId(cpu), Stop::Preempted, Nanos::ZERO, self.now);
            }
        }
    }

    fn end(&mut self, (process, thread): Spinner) {
        self.scheduler.remove_thread(thread, self.now);
        self.scheduler.remove_process(process, self.now);
    }

    fn cpu(&self, (_, thread): Spinner) -> usize {
        self.scheduler.cpu(thread).0
    }

    /// The CPU of its reservation.
    fn home(&mut self, (_, thread): Spinner) -> usize {
        for _ in 0..200 {
            let picked = [0, 1].map(|cpu| self.scheduler.pick(CpuId(cpu), self.now).thread);
            let is_served = |&cpu: &usize| {
                picked[cpu] == Some(thread) && self.scheduler.paying_period(CpuId(cpu)).is_some()
            };
            let home = (0..2).find(is_served);
            self.now = self.now + ms(1);
            (0..2).for_each(|cpu| {
                self.scheduler
                    .stop(CpuId(cpu), Stop::Preempted, Nanos::ZERO, self.now)
            });
            if let Some(home) = home {
                return home;
            }
        }
        panic!("no reservation serves it");
    }

    fn class(&self, (process, _): Spinner) -> Class {
        self.scheduler.class(process)
    }

    fn time(&self, (process, _): Spinner) -> Nanos {
        self.scheduler.cpu_time(process, self.now)
    }
}

#[test]
fn best_effort_work_is_shared_out() {
    let mut pair = Pair::new();
    let spinners = [(); 6].map(|()| pair.start(None));
    pair.run(3000);
    for spinner in spinners {
        assert!((ms(980)..ms(1020)).contains(&pair.time(spinner)));
    }
}

#[test]
fn a_cpu_that_runs_dry_takes_work_at_once() {
    let mut pair = Pair::new();
    let spinners = [(); 4].map(|()| pair.start(None));
    pair.run(100);
    let (gone, left): (Vec<_>, Vec<_>) = spinners.into_iter().partition(|&one| pair.cpu(one) == 1);
    gone.into_iter().for_each(|spinner| pair.end(spinner));
    pair.run(1);
    assert_ne!(pair.cpu(left[0]), pair.cpu(left[1]));
}

#[test]
fn reservations_go_to_the_least_loaded_cpu_and_stay() {
    let mut pair = Pair::new();
    let [large, small, third] = [60, 20, 50].map(|budget| pair.start(spec(budget, 100, "-")));
    let homes = [large, small, third].map(|one| pair.home(one));
    assert_eq!(homes, [0, 1, 1]);
    pair.end(large);
    pair.run(5000);
    for one in [small, third] {
        assert_eq!((pair.class(one), pair.home(one)), (Class::Interactive, 1));
    }
}

#[test]
fn a_refused_process_is_reactivated_where_room_appears() {
    for leaver in 0..2 {
        let mut pair = Pair::new();
        let admitted = [(); 2].map(|()| pair.start(spec(70, 100, "-")));
        let refused = pair.start(spec(50, 100, "R"));
        pair.run(5000);
        assert_eq!(pair.class(refused), Class::BestEffort);
        pair.end(admitted[leaver]);
        pair.run(20_000);
        assert_eq!(
            (pair.class(refused), pair.home(refused)),
            (Class::Interactive, leaver)
        );
    }
}

#[test]
fn affinity_outranks_balance_and_moves_a_reservation() {
    let mut pair = Pair::new();
    let spinners = [None, None, spec(10, 100, "-")].map(|spec| pair.start(spec));
    for (_, thread) in spinners {
        assert!(pair.scheduler.set_affinity(thread, 0b10, pair.now));
    }
    pair.run(1000);
    assert_eq!(spinners.map(|one| pair.cpu(one)), [1; 3]);
    assert_eq!(pair.class(spinners[2]), Class::Interactive);
}

#[test]
fn a_sleeper_is_not_reactivated_outside_its_affinity() {
    let mut pair = Pair::new();
    let admitted = [(); 2].map(|()| pair.start(spec(70, 100, "-")));
    let sleeper = pair.scheduler.spawn(pair.now);
    pair.scheduler.exec(sleeper.0, spec(50, 100, "R"), pair.now);
    assert!(pair.scheduler.set_affinity(sleeper.1, 0b10, pair.now));
    admitted.into_iter().for_each(|one| pair.end(one));
    pair.run(20_000);
    pair.scheduler.wake(sleeper.1, pair.now, pair.now);
    assert_eq!(
        (pair.class(sleeper), pair.cpu(sleeper)),
        (Class::Interactive, 1)
    );
}

#[test]
fn reservations_on_two_cpus_come_and_go_together() {
    let mut pair = Pair::new();
    let on_both = |c| spec(c, 100, "R").map(|line| Spec { cpus: 2, ..line });
    let single = pair.start(spec(60, 100, "-"));
    let double = pair.start(on_both(50));
    let sibling = pair.scheduler.add_thread(double.1, pair.now);
    pair.scheduler.wake(sibling, pair.now, pair.now);
    assert_eq!(pair.class(double), Class::BestEffort);
    pair.end(single);
    pair.run(20_000);
    assert_eq!(pair.class(double), Class::Interactive);
    let late = pair.start(spec(45, 100, "-"));
    assert_eq!(pair.class(late), Class::BestEffort);

    pair.scheduler.demote(double.0, pair.now);
    let newcomers = [(); 2].map(|()| pair.start(spec(80, 100, "-")));
    assert_eq!(
        newcomers.map(|one| pair.class(one)),
        [Class::Interactive; 2]
    );
}
