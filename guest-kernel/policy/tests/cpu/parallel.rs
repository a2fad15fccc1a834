//! Random events on three CPUs, each of which picks again only when it has been told to.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use redline_abi::spec::Spec;
use redline_abi::time::{Instant, Nanos};
use redline_policy::cpu::{CpuId, Decision, ProcessId, Scheduler, Stop, ThreadId, Wait};

use crate::simulator::{at, spec, us};

const CPUS: usize = 3;
const MAX_THREADS: usize = 10;

struct Machine {
    scheduler: Scheduler,
    rng: Rng,
    now: Instant,
    decisions: [Decision; CPUS],
    threads: BTreeMap<ThreadId, ProcessId>,
    runnable: BTreeSet<ThreadId>,
}

impl Machine {
    fn new(seed: u64) -> Self {
        Self {
            scheduler: Scheduler::new(CPUS, true, at(0)),
            rng: Rng::with_seed(seed),
            now: at(0),
            decisions: [Decision {
                thread: None,
                until: None,
            }; CPUS],
            threads: BTreeMap::new(),
            runnable: BTreeSet::new(),
        }
    }

    fn add(&mut self, (process, thread): (ProcessId, ThreadId)) {
        self.threads.insert(thread, process);
        self.wake(thread);
    }

    fn wake(&mut self, thread: ThreadId) {
        self.scheduler.wake(thread, self.now, self.now);
        self.runnable.insert(thread);
    }

    /// Ends the run of `cpu`, and picks again. Its thread does something first, if it `acts`.
    fn step(&mut self, cpu: usize, acts: bool) {
        let now = self.now;
        if let Some(thread) = self.decisions[cpu].thread.take() {
            let (process, has_room) = (self.threads[&thread], self.threads.len() < MAX_THREADS);
            let action = acts.then(|| self.rng.u8(..10));
            match action {
                Some(0) if has_room => {
                    let child = self.scheduler.fork(thread, now);
                    self.add(child);
                }
                Some(1) if has_room => {
                    let sibling = self.scheduler.add_thread(thread, now);
                    self.add((process, sibling));
                }
                Some(2) => {
                    let flags = ["-", "I", "R", "IR"][self.rng.usize(..4)];
                    let line = spec(self.rng.u64(1..16), 20, flags).filter(|_| self.rng.bool());
                    let cpus = [1, 1, 2, 3, 4][self.rng.usize(..5)];
                    self.scheduler
                        .exec(process, line.map(|line| Spec { cpus, ..line }), now);
                }
                Some(3) => {
                    let target = *self.rng.choice(self.threads.keys()).unwrap();
                    self.scheduler
                        .set_affinity(target, self.rng.u64(1..1 << CPUS), now);
                }
                _ => {}
            }
            if let Some(5 | 6) = action {
                let helper = *self.rng.choice(self.threads.values()).unwrap();
                let helper = self.scheduler.as_helper(helper);
                self.scheduler.note_request(process, helper, now);
                let wait = if action == Some(5) {
                    Wait::For(helper)
                } else {
                    Wait::Poll
                };
                self.scheduler.will_wait(thread, wait, now);
            }
            let why = match action {
                Some(4..=6) => Stop::Slept,
                Some(7) => Stop::Stalled,
                Some(8) => Stop::Yielded,
                _ => Stop::Preempted,
            };
            self.scheduler.stop(CpuId(cpu), why, Nanos::ZERO, now);
            if matches!(why, Stop::Slept | Stop::Stalled) {
                self.runnable.remove(&thread);
            }
            if action == Some(4) {
                self.remove(thread);
            }
        }
        let decision = self.scheduler.pick(CpuId(cpu), now);
        if let Some(thread) = decision.thread {
            assert!(self.runnable.contains(&thread));
            assert!(!self.is_running(thread), "a thread runs on two CPUs");
            let is_reserved = self
                .scheduler
                .interactive_spec(self.threads[&thread])
                .is_some();
            let is_allowed = self.scheduler.affinity(thread) >> cpu & 1 != 0;
            assert!(
                is_allowed || is_reserved,
                "a thread runs outside its affinity"
            );
        }
        self.decisions[cpu] = decision;
    }

    fn remove(&mut self, thread: ThreadId) {
        let process = self.threads.remove(&thread).unwrap();
        self.scheduler.remove_thread(thread, self.now);
        if !self.threads.values().any(|&other| other == process) {
            self.scheduler.remove_process(process, self.now);
        }
    }

    fn is_running(&self, thread: ThreadId) -> bool {
        self.decisions
            .iter()
            .any(|decision| decision.thread == Some(thread))
    }

    fn event(&mut self) {
        let longest = if self.rng.u8(..50) == 0 {
            2_000_000
        } else {
            2000
        };
        self.now = self.now + us(self.rng.u64(..longest));
        match self.rng.choice(self.threads.keys().copied()) {
            Some(thread) => self.wake(thread),
            None => {
                let first = self.scheduler.spawn(self.now);
                self.add(first);
            }
        }
        let (acting, mut kicks) = (self.rng.usize(..CPUS), 0);
        for cpu in 0..CPUS {
            kicks |= self.scheduler.take_kicks();
            if cpu == acting
                || self.decisions[cpu]
                    .until
                    .is_some_and(|until| until <= self.now)
            {
                self.step(cpu, cpu == acting);
            }
        }
        // Kicks are answered late, so that a CPU often acts on old news.
        if self.rng.bool() || kicks != 0 {
            self.answer(kicks);
        }
    }

    fn answer(&mut self, mut kicks: u64) {
        for _ in 0..100 {
            kicks |= self.scheduler.take_kicks();
            if kicks == 0 {
                for &thread in &self.runnable {
                    let decision = self.decisions[self.scheduler.cpu(thread).0];
                    assert!(decision.thread.is_some(), "a CPU idles beside its work");
                }
                return;
            }
            let cpu = kicks.trailing_zeros() as usize;
            kicks &= !(1 << cpu);
            self.step(cpu, false);
        }
        panic!("the CPUs kick each other for ever");
    }
}

#[test]
fn no_thread_is_lost_doubled_or_misplaced() {
    for seed in 0..200 {
        println!("seed {seed}");
        let mut machine = Machine::new(seed);
        (0..2000).for_each(|_| machine.event());
    }
}
