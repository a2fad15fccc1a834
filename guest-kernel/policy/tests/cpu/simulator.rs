//! A machine with one CPU, whose processes follow scripts.

use std::collections::{BTreeSet, VecDeque};

use redline_abi::report::{ClassChange, CpuUse, Reason};
use redline_abi::spec::{Class, Spec};
use redline_abi::time::{Instant, Nanos};
use redline_policy::cpu::{CpuId, Helper, ProcessId, Scheduler, Stop, ThreadId, Wait};

pub const CPU: CpuId = CpuId(0);
pub const SPIN: Step = Step::Work(Nanos(u64::MAX));

pub const fn us(micros: u64) -> Nanos {
    Nanos::from_micros(micros)
}

pub const fn ms(millis: u64) -> Nanos {
    Nanos::from_millis(millis)
}

pub const fn at(millis: u64) -> Instant {
    Instant(ms(millis).0)
}

pub fn spec(c: u64, t: u64, flags: &str) -> Option<Spec> {
    Some(Spec {
        class: Class::Interactive,
        budget: ms(c),
        period: ms(t),
        inherit: flags.contains('I'),
        revocable: flags.contains('R'),
        protection: None,
        io_priority: None,
        cpus: 1,
    })
}

/// A process exits after its last step.
#[derive(Clone)]
pub enum Step {
    Work(Nanos),
    /// Work until this time has come.
    SpinUntil(Instant),
    SleepUntil(Instant),
    BeginExec,
    Exec(Option<Spec>),
    Fork(Vec<Step>),
    /// Note how long ago this time was.
    Mark(Instant),
    /// Sleep until another task wakes it.
    Idle,
    /// Wake this task.
    Wake(usize),
    /// Wake this task, and block until it answers.
    Call(usize),
    /// Send this task a request and wake it, and poll until this time or the answer.
    Ask(usize, Instant),
    /// Answer this task, which wakes it.
    Answer(usize),
}

/// `count` jobs of `work`, released every `interval` from `first`. Each marks its response time.
pub fn periodic(first: Instant, interval: Nanos, work: Nanos, count: u64) -> Vec<Step> {
    let releases = (0..count).map(|job| first + Nanos(job * interval.0));
    releases
        .flat_map(|due| [Step::SleepUntil(due), Step::Work(work), Step::Mark(due)])
        .collect()
}

pub struct Task {
    pub process: ProcessId,
    pub thread: ThreadId,
    script: VecDeque<Step>,
    pub marks: Vec<Nanos>,
    pub changes: Vec<ClassChange>,
    pub last_usage: Option<CpuUse>,
}

pub struct Machine {
    pub scheduler: Scheduler,
    pub now: Instant,
    /// What a change of thread costs. The incoming thread is charged for it.
    pub switch_cost: Nanos,
    pub switches: u64,
    pub tasks: Vec<Task>,
    /// Tasks by the index of their process and thread, which are equal here.
    by_index: Vec<usize>,
    timers: BTreeSet<(Instant, usize)>,
    last: Option<usize>,
}

impl Machine {
    pub fn new(reservations: bool) -> Self {
        Self {
            scheduler: Scheduler::new(1, reservations, at(0)),
            now: at(0),
            switch_cost: Nanos::ZERO,
            switches: 0,
            tasks: Vec::new(),
            by_index: Vec::new(),
            timers: BTreeSet::new(),
            last: None,
        }
    }

    /// Starts a program whose line in the table is `spec`.
    pub fn start(&mut self, spec: Option<Spec>, script: impl Into<VecDeque<Step>>) -> usize {
        let ids = self.scheduler.spawn(self.now);
        self.scheduler.exec(ids.0, spec, self.now);
        self.add(ids, script.into())
    }

    pub fn spinners(&mut self, count: usize, spec: Option<Spec>) -> Vec<usize> {
        (0..count).map(|_| self.start(spec, [SPIN])).collect()
    }

    fn add(&mut self, (process, thread): (ProcessId, ThreadId), script: VecDeque<Step>) -> usize {
        let task = self.tasks.len();
        self.tasks.push(Task {
            process,
            thread,
            script,
            marks: vec![],
            changes: vec![],
            last_usage: None,
        });
        self.by_index
            .resize(self.by_index.len().max(thread.index() + 1), 0);
        self.by_index[thread.index()] = task;
        self.scheduler.wake(thread, self.now, self.now);
        self.collect_changes();
        task
    }

    pub fn usage(&self, task: usize) -> CpuUse {
        let task = &self.tasks[task];
        task.last_usage
            .clone()
            .unwrap_or_else(|| self.scheduler.usage(task.process, self.now))
    }

    pub fn reasons(&self, task: usize) -> Vec<Reason> {
        self.tasks[task]
            .changes
            .iter()
            .map(|change| change.reason)
            .collect()
    }

    /// How many class changes had this reason.
    pub fn count(&self, reason: Reason) -> usize {
        let changes = self.tasks.iter().flat_map(|task| &task.changes);
        changes.filter(|change| change.reason == reason).count()
    }

    /// Runs until `end`, and returns the percentage of that time that `task` had.
    pub fn percent_until(&mut self, task: usize, end: Instant) -> f64 {
        let (start, before) = (self.now, self.usage(task).time);
        self.run_until(end);
        100.0 * (self.usage(task).time - before).0 as f64 / (self.now - start).0 as f64
    }

    pub fn run_until(&mut self, end: Instant) {
        while self.now < end {
            while let Some(&(due, task)) = self.timers.first()
                && due <= self.now
            {
                self.timers.pop_first();
                self.scheduler.wake(self.tasks[task].thread, due, self.now);
            }
            let decision = self.scheduler.pick(CPU, self.now);
            assert!(decision.until.is_none_or(|until| until > self.now));
            let timer = self.timers.first().map(|&(due, _)| due);
            let limit = decision
                .until
                .into_iter()
                .chain(timer)
                .fold(end, Instant::min);
            match decision.thread {
                Some(thread) => self.run_task(self.by_index[thread.index()], limit),
                None => self.now = limit,
            }
            self.collect_changes();
        }
    }

    fn run_task(&mut self, task: usize, limit: Instant) {
        if self.last.replace(task) != Some(task) {
            self.now = self.now + self.switch_cost;
            self.switches += 1;
        }
        let why = self.follow_script(task, limit);
        self.scheduler
            .stop(CPU, why.unwrap_or(Stop::Preempted), Nanos::ZERO, self.now);
        if why.is_none() {
            let Task {
                process, thread, ..
            } = self.tasks[task];
            self.scheduler.remove_thread(thread, self.now);
            self.collect_changes();
            self.tasks[task].last_usage = Some(self.usage(task));
            self.scheduler.remove_process(process, self.now);
        }
    }

    /// Returns `None` if the task exits.
    fn follow_script(&mut self, task: usize, limit: Instant) -> Option<Stop> {
        loop {
            let Task {
                process,
                thread,
                script,
                marks,
                ..
            } = &mut self.tasks[task];
            let allowed = limit - self.now;
            match script.pop_front()? {
                Step::Work(work) if work <= allowed => self.now = self.now + work,
                Step::Work(work) => {
                    script.push_front(Step::Work(work - allowed));
                    self.now = self.now + allowed;
                    return Some(Stop::Preempted);
                }
                Step::SpinUntil(end) if end <= limit => self.now = self.now.max(end),
                step @ Step::SpinUntil(_) => {
                    script.push_front(step);
                    self.now = self.now + allowed;
                    return Some(Stop::Preempted);
                }
                Step::SleepUntil(due) if due < self.now => {}
                Step::SleepUntil(due) => {
                    self.timers.insert((due, task));
                    return Some(Stop::Slept);
                }
                Step::Mark(due) => marks.push(self.now - due),
                Step::Idle => return Some(Stop::Slept),
                Step::Wake(other) => _ = self.wake(other),
                Step::Call(other) => {
                    let (thread, helper) = (*thread, self.wake(other));
                    self.scheduler
                        .will_wait(thread, Wait::For(helper), self.now);
                    return Some(Stop::Slept);
                }
                Step::Ask(other, until) => {
                    let (process, thread, helper) = (*process, *thread, self.wake(other));
                    self.scheduler.note_request(process, helper, self.now);
                    self.scheduler.will_wait(thread, Wait::Poll, self.now);
                    self.timers.insert((until, task));
                    return Some(Stop::Slept);
                }
                Step::Answer(other) => {
                    let this = self.scheduler.as_helper(*process);
                    self.scheduler.note_reply(self.tasks[other].process, this);
                    self.timers.retain(|&(_, task)| task != other);
                    self.wake(other);
                }
                Step::BeginExec => {
                    self.scheduler.begin_exec(*process);
                    return Some(Stop::Preempted);
                }
                Step::Exec(spec) => {
                    self.scheduler.exec(*process, spec, self.now);
                    return Some(Stop::Preempted);
                }
                Step::Fork(script) => {
                    let ids = self.scheduler.fork(*thread, self.now);
                    self.add(ids, script.into());
                    return Some(Stop::Preempted);
                }
            }
        }
    }

    fn wake(&mut self, task: usize) -> Helper {
        let Task {
            process, thread, ..
        } = self.tasks[task];
        self.scheduler.wake(thread, self.now, self.now);
        self.scheduler.as_helper(process)
    }

    fn collect_changes(&mut self) {
        while let Some((process, change)) = self.scheduler.next_class_change() {
            self.tasks[self.by_index[process.index()]]
                .changes
                .push(change);
        }
    }
}
