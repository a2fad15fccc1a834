//! A process as the CPU scheduler knows it.

use core::cell::RefMut;

use redline_abi::control::Record;
use redline_abi::miss::Cause;
use redline_abi::report::CpuUse;
use redline_abi::spec::{Class, Spec};
use redline_abi::trace::Activity;
use redline_policy::cpu::{Helper, ProcessId, Scheduler};
use redline_policy::memory::{Budget, Growth, Pool};

use super::{SCHED, Task};
use crate::prelude::*;
use crate::records::{self, trace};

/// How many misses of each cause the report lists for one process.
const LISTED_MISSES: u64 = 20;
/// How often in a run the user is told that a line was not kept.
const MOST_NOTICES: usize = 8;
/// After how many misses by the host's fault the user is told. Any host has the odd hiccup.
const LATE_ENOUGH: u64 = 10;

/// The latest reading of a CPU clock. What the host has stolen from a step is taken off only when that
/// becomes known, and the clock must not go back then.
#[derive(Default)]
pub struct HighWater(Cell<Nanos>);

impl HighWater {
    pub fn raise(&self, reading: Nanos) -> Nanos {
        self.0.update(|highest| highest.max(reading));
        self.0.get()
    }
}

/// The scheduler, for a change that may alter its decision.
pub(super) fn scheduler() -> RefMut<'static, Scheduler> {
    super::end_step_soon();
    scheduler_quietly()
}

/// The same, for a question, or for a note that cannot alter its decision.
pub(super) fn scheduler_quietly() -> RefMut<'static, Scheduler> {
    super::pauses::notice();
    SCHED.scheduler.borrow_mut()
}

/// Passes the scheduler's class changes and misses on to the report.
pub(super) fn report_events() {
    while let Some((process, change)) = { scheduler().next_class_change() } {
        if let Some(pid) = SCHED.pids.borrow().get(&process) {
            records::report(|| Record::ClassChange { pid: pid.0, change });
        }
        if let Some(path) = SCHED.listed.borrow().get(&process)
            && change.class == Class::BestEffort
        {
            let (mut told, news) = (SCHED.told.borrow_mut(), (path.clone(), change.reason));
            if told.len() < MOST_NOTICES && !told.contains(&news) {
                told.push(news);
                let path = path.clone();
                records::send(&Record::LineNotKept { path, change });
            }
        }
    }
    while let Some((process, miss, earlier)) = { scheduler().next_miss() } {
        let Some(&Pid(pid)) = SCHED.pids.borrow().get(&process) else {
            continue;
        };
        trace::record(trace::clock(), || (pid, Activity::Miss(miss.into())));
        if miss.cause() == Cause::Host
            && pid != 0
            && SCHED.made_late.replace(SCHED.made_late.get() + 1) + 1 == LATE_ENOUGH
        {
            records::send(&Record::HostMadeLate);
        }
        if earlier < LISTED_MISSES {
            records::report(|| Record::Miss {
                pid,
                miss: miss.into(),
            });
        }
    }
}

/// The CPU time that processes have had while in `class`.
pub fn class_time(class: Class) -> Nanos {
    scheduler().class_time(class)
}

/// The CPU time that no process had, because the host kept it.
pub fn stolen_time() -> Nanos {
    scheduler().stolen_time()
}

/// On whose behalf work is done, and what that entitles it to in memory and on the disk.
#[derive(Clone, Copy, Default)]
pub struct Principal {
    /// `None` for the kernel.
    pub pid: Option<Pid>,
    /// `None` for best-effort work.
    pub spec: Option<Spec>,
    /// Its disk priority is no better than this, from 0 (first) to 7, whatever its spec says.
    pub io_level: u8,
    /// An interactive process has just begun to wait for it.
    pub is_awaited: bool,
}

impl Principal {
    /// That of the task whose step this is. It may be helping another to get out of its way.
    pub fn current() -> Self {
        let of_task = |data: &mut super::task::TaskData| Self {
            io_level: data.io_level,
            ..data.account.principal()
        };
        super::executor::paying_task()
            .and_then(|task| task.with_data(of_task))
            .unwrap_or_default()
    }

    /// The number of its process, or 0.
    pub fn owner(self) -> u32 {
        self.pid.map_or(0, |pid| pid.0)
    }

    /// Its class when it waits for the disk, a free frame or a lock. A helper has that of the process
    /// that it helps, but nothing that it holds is protected.
    pub fn urgency(self) -> Class {
        if self.is_awaited {
            Class::Interactive
        } else {
            self.class()
        }
    }

    pub fn class(self) -> Class {
        if self.spec.is_some() {
            Class::Interactive
        } else {
            Class::BestEffort
        }
    }
}

/// Holds a process's reservation, and is charged for its tasks' time.
pub struct Account {
    pub(super) id: ProcessId,
    pid: Option<Pid>,
    reserve_budget: Cell<Budget>,
    pub growth: Cell<Growth>,
    from_reserve: Cell<u64>,
    closed: Cell<bool>,
    clock: HighWater,
    /// Each of its urgent timers holds a reference.
    pub(super) timers: Rc<()>,
}

impl Account {
    /// A best-effort account with no parent, and its first task. The kernel's own have no `pid`.
    pub fn open(pid: Option<Pid>) -> (Rc<Self>, Task) {
        let (process, thread) = scheduler().spawn(now());
        (Self::named(process, pid), Task(thread))
    }

    /// The interactive account of the kernel's own tasks, and the first of them.
    pub(super) fn open_for_services() -> (Rc<Self>, Task) {
        let (process, thread) = scheduler().spawn_service(now());
        (Self::named(process, None), Task(thread))
    }

    /// The account and the first task of a child of `parent`.
    pub fn fork(parent: Task, pid: Pid) -> (Rc<Self>, Task) {
        let (process, thread) = scheduler().fork(parent.0, now());
        (Self::named(process, Some(pid)), Task(thread))
    }

    fn named(process: ProcessId, pid: Option<Pid>) -> Rc<Self> {
        SCHED
            .pids
            .borrow_mut()
            .extend(pid.map(|pid| (process, pid)));
        scheduler().set_number(process, pid.map_or(0, |pid| pid.0));
        Rc::new(Self {
            id: process,
            pid,
            reserve_budget: Cell::default(),
            growth: Cell::default(),
            from_reserve: Cell::new(0),
            closed: Cell::new(false),
            clock: HighWater::default(),
            timers: Rc::default(),
        })
    }

    /// The process has executed a program, for which the table has this `spec`. With a `name`, the
    /// user hears if that is not kept.
    pub fn exec(&self, name: Option<&[u8]>, spec: Option<Spec>) {
        const LONGEST_NAME: usize = 256;
        report_events();
        SCHED.listed.borrow_mut().remove(&self.id);
        if let Some(name) = name.filter(|_| spec.is_some_and(|it| it.class == Class::Interactive)) {
            let name = &name[name.len().saturating_sub(LONGEST_NAME)..];
            SCHED.listed.borrow_mut().insert(self.id, name.into());
        }
        scheduler().exec(self.id, spec, now());
    }

    /// Its process has called `exec`, and is about to look for the program.
    pub fn begin_exec(&self) {
        scheduler().begin_exec(self.id);
    }

    /// What goes on after its process has ended is no one's.
    pub fn principal(&self) -> Principal {
        if self.closed.get() {
            return Principal::default();
        }
        let scheduler = scheduler_quietly();
        Principal {
            pid: self.pid,
            spec: scheduler
                .interactive_spec(self.id)
                .filter(|_| !SCHED.ignores_specs),
            io_level: 0,
            is_awaited: scheduler.is_urgent_helper(self.id, now),
        }
    }

    /// The class that its process is told it has, even where specs make no difference.
    pub fn nominal_class(&self) -> Class {
        let spec = scheduler_quietly().interactive_spec(self.id);
        spec.map_or(Class::BestEffort, |spec| spec.class)
    }

    pub fn as_helper(&self) -> Helper {
        scheduler_quietly().as_helper(self.id)
    }

    /// Whether it runs on a reservation.
    pub fn is_reserved(&self) -> bool {
        scheduler_quietly().class(self.id) == Class::Interactive
    }

    /// Makes it best-effort for want of memory.
    pub fn demote(&self) {
        scheduler().demote(self.id, now());
    }

    /// Pays for pages from the reserve, if its budget allows.
    pub fn take_from_reserve(&self, pages: usize, pool: Pool) -> bool {
        let mut budget = self.reserve_budget.get();
        let allowed = budget.take(pages, pool, now());
        self.reserve_budget.set(budget);
        self.from_reserve
            .update(|total| total + if allowed { pages as u64 } else { 0 });
        allowed
    }

    /// How many pages it has taken from the reserve.
    pub fn reserve_use(&self) -> u64 {
        self.from_reserve.get()
    }

    pub fn cpu_time(&self) -> Nanos {
        self.clock
            .raise(scheduler_quietly().cpu_time(self.id, now()))
    }

    /// The figures for the report. No class change or miss is reported after them.
    pub fn close(&self) -> CpuUse {
        let time = now();
        scheduler().review(self.id, time);
        report_events();
        SCHED.pids.borrow_mut().remove(&self.id);
        self.closed.set(true);
        scheduler().usage(self.id, time)
    }

    /// The number of its process or 0, also once that has ended, and its class on the CPU.
    pub(super) fn identity(&self) -> (u32, Class) {
        (
            self.pid.map_or(0, |pid| pid.0),
            scheduler_quietly().class(self.id),
        )
    }

    pub fn usage(&self) -> CpuUse {
        scheduler().usage(self.id, now())
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        report_events();
        SCHED.pids.borrow_mut().remove(&self.id);
        SCHED.listed.borrow_mut().remove(&self.id);
        scheduler().remove_process(self.id, now());
    }
}
