//! A process as the CPU scheduler knows it.

use core::cell::RefMut;

use redline_abi::control::Record;
use redline_abi::report::CpuUse;
use redline_abi::spec::{Class, Spec};
use redline_policy::cpu::{ProcessId, Scheduler};

use super::Task;
use crate::monitor;
use crate::prelude::*;
use crate::process::Pid;

static SCHEDULER: Late<RefCell<Scheduler>> = Late::unset();
static PIDS: Global<RefCell<BTreeMap<ProcessId, Pid>>> = Global::new(RefCell::new(BTreeMap::new()));

pub(super) fn init(reservations: bool) {
    SCHEDULER.init(RefCell::new(Scheduler::new(reservations, now())));
}

pub(super) fn scheduler() -> RefMut<'static, Scheduler> {
    SCHEDULER.borrow_mut()
}

/// Passes the scheduler's class changes on to the report.
pub(super) fn report_class_changes() {
    while let Some((process, change)) = { scheduler().next_class_change() } {
        if let Some(pid) = PIDS.borrow().get(&process) {
            monitor::report(|| Record::ClassChange { pid: pid.0, change });
        }
    }
}

/// On whose behalf work is done, and what that entitles it to in memory and on the disk.
#[derive(Clone, Copy, Default)]
pub struct Claim {
    /// `None` for the kernel.
    pub pid: Option<Pid>,
    /// `None` for best-effort work.
    pub spec: Option<Spec>,
}

impl Claim {
    /// That of the task whose step this is. It may be helping another to get out of its way.
    pub fn current() -> Self {
        super::executor::payer().claim()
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
pub struct Account(ProcessId, Option<Pid>);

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
        PIDS.borrow_mut().extend(pid.map(|pid| (process, pid)));
        Rc::new(Self(process, pid))
    }

    /// The process has executed a program, for which the table has this `spec`.
    pub fn exec(&self, spec: Option<Spec>) {
        scheduler().exec(self.0, spec, now());
    }

    pub fn claim(&self) -> Claim {
        Claim {
            pid: self.1,
            spec: scheduler().interactive_spec(self.0),
        }
    }

    pub fn cpu_time(&self) -> Nanos {
        scheduler().cpu_time(self.0, now())
    }

    /// The figures for the report. No class change is reported after them.
    pub fn close(&self) -> CpuUse {
        report_class_changes();
        PIDS.borrow_mut().remove(&self.0);
        scheduler().usage(self.0, now())
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        report_class_changes();
        PIDS.borrow_mut().remove(&self.0);
        scheduler().remove_process(self.0, now());
    }
}
