//! Finding processes and threads by their ids.

use core::ops::Bound;

use super::{Process, Thread};
use crate::credentials::Credentials;
use crate::prelude::*;
use crate::sched::{Task, checkpoint};

/// The most processes, and the most threads, that can exist at once.
pub const MOST_TASKS: usize = 32_768;

#[derive(Default)]
pub struct PidTable {
    processes: RefCell<BTreeMap<Pid, Rc<Process>>>,
    threads: RefCell<BTreeMap<Pid, Rc<Thread>>>,
    by_task: RefCell<BTreeMap<Task, Pid>>,
    last: Cell<Option<Pid>>,
    /// Each task holds a reference to its real user's entry.
    users: RefCell<BTreeMap<Uid, Weak<()>>>,
}

impl PidTable {
    /// An id that no process or thread has. The last few are only for a `privileged` maker.
    pub(super) fn new_id(&self, privileged: bool) -> Result<Pid> {
        let most = MOST_TASKS - if privileged { 0 } else { 256 };
        let (processes, threads) = (self.processes.borrow(), self.threads.borrow());
        ensure(
            processes.len().max(threads.len()) < most,
            EAGAIN.because("too many tasks"),
        )?;
        loop {
            let id = Pid(self
                .last
                .get()
                .filter(|&it| it < Pid::LAST)
                .unwrap_or(Pid::INIT)
                .0
                + 1);
            self.last.set(Some(id));
            if !processes.contains_key(&id) && !threads.contains_key(&id) {
                return Ok(id);
            }
        }
    }

    pub(super) fn add_process(&self, process: &Rc<Process>) {
        self.processes
            .borrow_mut()
            .insert(process.pid, process.clone());
    }

    pub(super) fn remove_process(&self, pid: Pid) {
        let process = self.processes.borrow_mut().remove(&pid);
        // A pidfd may keep it, but it is no longer a task of its user.
        process.inspect(|process| drop(process.share.take()));
    }

    pub(super) fn add_thread(&self, thread: &Rc<Thread>) {
        let id = thread.id.get();
        self.threads.borrow_mut().insert(id, thread.clone());
        self.by_task.borrow_mut().insert(thread.task, id);
        thread
            .process
            .threads
            .borrow_mut()
            .insert(id, thread.clone());
    }

    pub(super) fn remove_thread(&self, thread: &Thread) -> Option<Rc<Thread>> {
        thread.process.threads.borrow_mut().remove(&thread.id.get());
        self.by_task.borrow_mut().remove(&thread.task);
        self.threads.borrow_mut().remove(&thread.id.get())
    }

    /// The thread that is running, unless it is one of the kernel's own tasks.
    pub fn current_thread(&self) -> Option<Rc<Thread>> {
        self.thread(*self.by_task.borrow().get(&Task::current())?)
            .ok()
    }

    pub fn process(&self, pid: Pid) -> Result<Rc<Process>> {
        self.processes.borrow().get(&pid).cloned().ok_or(ESRCH)
    }

    pub fn thread(&self, id: Pid) -> Result<Rc<Thread>> {
        self.threads.borrow().get(&id).cloned().ok_or(ESRCH)
    }

    /// Those of a thread, or of a process whose first thread has gone.
    pub fn credentials(&self, id: Pid) -> Result<Rc<Credentials>> {
        let of_thread = self.thread(id).map(|thread| thread.own_credentials());
        of_thread.or_else(|_| Ok(self.process(id)?.credentials()))
    }

    /// What counts a task among those of a user, by its references.
    pub(super) fn tasks_of(&self, user: Uid) -> Rc<()> {
        let mut users = self.users.borrow_mut();
        let known = users.get(&user).and_then(Weak::upgrade);
        known.unwrap_or_else(|| {
            // Each new user clears away the next one, if that has no task any more.
            let next = users.range(user..).chain(users.iter()).next();
            if let Some((&idle, _)) = next.filter(|(_, tasks)| tasks.strong_count() == 0) {
                users.remove(&idle);
            }
            let tasks = Rc::new(());
            users.insert(user, Rc::downgrade(&tasks));
            tasks
        })
    }

    pub fn last_id(&self) -> Pid {
        self.last.get().unwrap_or(Pid::INIT)
    }

    pub fn thread_count(&self) -> usize {
        self.threads.borrow().len()
    }

    /// The process with the lowest id above `pid`.
    pub fn process_after(&self, pid: Pid) -> Option<Rc<Process>> {
        let processes = self.processes.borrow();
        let mut later = processes.range((Bound::Excluded(pid), Bound::Unbounded));
        later.next().map(|(_, next)| next.clone())
    }

    /// Visits every process, in order of id and in steps.
    pub async fn for_each(&self, mut visit: impl FnMut(&Rc<Process>)) {
        let mut last = Pid::INIT;
        while let Some(process) = self.process_after(last) {
            last = process.pid;
            visit(&process);
            checkpoint().await;
        }
    }
}
