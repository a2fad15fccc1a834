//! Finding processes and threads by their ids.

use core::ops::Bound;

use super::{Process, Thread};
use crate::prelude::*;
use crate::sched::{Task, checkpoint};

/// The id of a process, thread, group or session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pid(pub u32);

impl Pid {
    /// The parent of orphans and of the first program. No process has this id: the kernel reaps
    /// orphans itself, and the first program is spared Linux's special rules for process 1.
    pub const INIT: Self = Self(1);
    pub const LAST: Self = Self(1 << 22);
}

/// The most processes, and the most threads, that can exist at once.
pub const MOST_TASKS: usize = 32_768;

struct Table {
    processes: BTreeMap<Pid, Rc<Process>>,
    threads: BTreeMap<Pid, Rc<Thread>>,
    by_task: BTreeMap<Task, Pid>,
    last: Pid,
}

static TABLE: Global<RefCell<Table>> = Global::new(RefCell::new(Table {
    processes: BTreeMap::new(),
    threads: BTreeMap::new(),
    by_task: BTreeMap::new(),
    last: Pid::INIT,
}));

/// An id that no process or thread has. The last few are only for a `privileged` maker.
pub(super) fn new_id(privileged: bool) -> Result<Pid> {
    let most = MOST_TASKS - if privileged { 0 } else { 256 };
    let mut table = TABLE.borrow_mut();
    ensure(
        table.processes.len().max(table.threads.len()) < most,
        EAGAIN.because("too many tasks"),
    )?;
    loop {
        let id = Pid(if table.last < Pid::LAST {
            table.last.0
        } else {
            Pid::INIT.0
        } + 1);
        table.last = id;
        if !table.processes.contains_key(&id) && !table.threads.contains_key(&id) {
            return Ok(id);
        }
    }
}

pub(super) fn add_process(process: &Rc<Process>) {
    TABLE
        .borrow_mut()
        .processes
        .insert(process.pid, process.clone());
}

pub(super) fn remove_process(pid: Pid) {
    let process = TABLE.borrow_mut().processes.remove(&pid);
    drop(process);
}

pub(super) fn add_thread(thread: &Rc<Thread>) {
    let (id, mut table) = (thread.id.get(), TABLE.borrow_mut());
    table.threads.insert(id, thread.clone());
    table.by_task.insert(thread.task, id);
    let mut siblings = thread.process.threads.borrow_mut();
    siblings.insert(id, thread.clone());
}

pub(super) fn remove_thread(thread: &Thread) -> Option<Rc<Thread>> {
    thread.process.threads.borrow_mut().remove(&thread.id.get());
    let mut table = TABLE.borrow_mut();
    table.by_task.remove(&thread.task);
    table.threads.remove(&thread.id.get())
}

/// The thread that is running, unless it is one of the kernel's own tasks.
pub fn current_thread() -> Option<Rc<Thread>> {
    let id = *TABLE.borrow().by_task.get(&Task::current())?;
    thread(id).ok()
}

pub fn process(pid: Pid) -> Result<Rc<Process>> {
    TABLE.borrow().processes.get(&pid).cloned().ok_or(ESRCH)
}

pub fn thread(id: Pid) -> Result<Rc<Thread>> {
    TABLE.borrow().threads.get(&id).cloned().ok_or(ESRCH)
}

pub fn last_id() -> Pid {
    TABLE.borrow().last
}

pub fn thread_count() -> usize {
    TABLE.borrow().threads.len()
}

/// The process with the lowest id above `pid`.
pub fn process_after(pid: Pid) -> Option<Rc<Process>> {
    let table = TABLE.borrow();
    table
        .processes
        .range((Bound::Excluded(pid), Bound::Unbounded))
        .next()
        .map(|(_, next)| next.clone())
}

/// Visits every process, in order of id and in steps.
pub async fn for_each(mut visit: impl FnMut(&Rc<Process>)) {
    let mut last = Pid::INIT;
    while let Some(process) = process_after(last) {
        last = process.pid;
        visit(&process);
        checkpoint().await;
    }
}
