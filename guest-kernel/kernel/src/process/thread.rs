//! A thread, and how it waits.

use redline_machine::Context;

use super::{Process, System, Usage};
use crate::credentials::Credentials;
use crate::memory::{AddressSpace, Owner, UserMemory, UserPtr};
use crate::prelude::*;
use crate::sched::{Helper, Stopwatch, Task};
use crate::signal::{SigInfo, Signal, ThreadSignals};
use crate::vfs::{Caller, File, FsContext};

/// Bytes in a thread's name, with its closing zero.
const NAME_SIZE: usize = 16;

pub struct Thread {
    /// A thread that calls `exec` takes its process's id.
    pub id: Cell<Pid>,
    pub system: &'static System,
    pub process: Rc<Process>,
    credentials: RefCell<Rc<Credentials>>,
    acting: RefCell<Option<Rc<Credentials>>>,
    pub task: Task,
    pub context: RefCell<Context>,
    pub signals: ThreadSignals,
    pub name: Cell<[u8; NAME_SIZE]>,
    pub nice: Cell<i8>,
    /// What `ioprio_set` was last given.
    pub io_priority: Cell<u16>,
    /// Counts it among its user's tasks. The first thread is counted by its process.
    pub(super) share: RefCell<Option<Rc<()>>>,
    /// The scheduling policy that it has asked for, and its priority under that.
    pub policy: Cell<(u32, u32)>,
    /// A futex to clear and wake when it ends.
    pub clear_on_exit: Cell<UserPtr<u32>>,
    /// The locks that it holds, to be marked if it dies.
    pub robust_list: Cell<UserPtr<u64>>,
    /// It is to end, though its process may go on.
    pub(super) dismissed: Cell<bool>,
    /// The time that its steps have taken.
    pub(super) cpu_time: Cell<Nanos>,
    clock: crate::sched::HighWater,
    /// Measures the step that it is in, which that does not include yet.
    pub(super) step: Cell<Option<Stopwatch>>,
}

impl Thread {
    pub(super) fn new(
        id: Pid,
        process: Rc<Process>,
        credentials: Rc<Credentials>,
        task: Task,
        context: Context,
        signals: ThreadSignals,
    ) -> Rc<Self> {
        let share = (id != process.pid).then(|| process.system.pids.tasks_of(credentials.uid.real));
        Rc::new(Self {
            id: Cell::new(id),
            system: process.system,
            process,
            credentials: RefCell::new(credentials),
            acting: RefCell::new(None),
            task,
            context: RefCell::new(context),
            signals,
            name: Cell::default(),
            nice: Cell::new(0),
            io_priority: Cell::new(0),
            share: RefCell::new(share),
            policy: Cell::default(),
            clear_on_exit: Cell::new(UserPtr::new(0)),
            robust_list: Cell::new(UserPtr::new(0)),
            dismissed: Cell::new(false),
            cpu_time: Cell::default(),
            clock: Default::default(),
            step: Cell::default(),
        })
    }

    /// Makes `change` to a copy of its credentials, and takes that if it succeeds.
    pub fn change_credentials<T>(
        &self,
        change: impl FnOnce(&mut Credentials) -> Result<T>,
    ) -> Result<T> {
        let (old, process) = (self.credentials(), &self.process);
        let mut new = Credentials::clone(&old);
        let result = change(&mut new)?;
        let acting = |it: &Credentials| (it.uid.effective, it.uid.fs, it.gid.effective, it.gid.fs);
        // Its memory may hold what the user that it has become is not to see.
        if acting(&new) != acting(&old) || !old.covers(&new) {
            process.dumpable.set(false);
            process.relatives.parent_death_signal.take();
        }
        let (share, new) = (self.system.pids.tasks_of(new.uid.real), Rc::new(new));
        if process.speaker().is_none_or(|it| it.task == self.task) {
            process.credentials.replace(new.clone());
            process.share.replace(share.clone());
        }
        self.share
            .replace((self.id.get() != process.pid).then_some(share));
        self.credentials.replace(new);
        Ok(result)
    }

    /// Does `work` with other credentials, which no other task sees.
    pub async fn acting_as<T>(&self, other: Credentials, work: impl Future<Output = T>) -> T {
        let own = self.acting.replace(Some(Rc::new(other)));
        let result = work.await;
        self.acting.replace(own);
        result
    }

    /// Those by which other tasks know it.
    pub fn own_credentials(&self) -> Rc<Credentials> {
        self.credentials.borrow().clone()
    }

    /// A signal that it sends with `kill`.
    pub fn signal_from(&self, signal: Signal) -> SigInfo {
        SigInfo::from_process(signal, self.process.pid, self.credentials().uid.real)
    }

    pub fn set_io_priority(&self, value: u16) {
        const IDLE: u16 = 3;
        self.io_priority.set(value);
        self.task.set_io_level(if value >> 13 == IDLE {
            7
        } else {
            value as u8 & 7
        });
    }

    /// Sets its name to the start of `name`.
    pub fn set_name(&self, name: &[u8]) {
        let mut padded = [0; NAME_SIZE];
        let len = name.len().min(NAME_SIZE - 1);
        padded[..len].copy_from_slice(&name[..len]);
        self.name.set(padded);
    }

    pub fn cpu_time(&self) -> Nanos {
        let in_step = self
            .step
            .get()
            .map_or(Nanos::ZERO, |watch| watch.cpu_time());
        self.clock.raise(self.cpu_time.get() + in_step)
    }

    /// What it has used. Only its CPU time is kept apart from its process's.
    pub fn usage(&self) -> Usage {
        let (cpu, all) = (self.cpu_time(), self.process.usage());
        let user = u128::from(cpu.0) * u128::from(all.user.0) / u128::from(all.cpu.0.max(1));
        Usage {
            cpu,
            user: Nanos(user as u64),
            ..all
        }
    }

    pub fn is_ending(&self) -> bool {
        let survivor = self.process.thread_group.survivor.get();
        self.dismissed.get()
            || self.process.is_ending()
            || survivor.is_some_and(|survivor| survivor != self.task)
    }
}

impl UserMemory for Thread {
    fn space(&self) -> Rc<AddressSpace> {
        self.process
            .space()
            .expect("a process with a thread has memory")
    }
}

impl Caller for Thread {
    fn find_relative(&self, test: &dyn Fn(&File) -> bool) -> Option<Helper> {
        self.process.find_relative(test)
    }

    fn pid(&self) -> Pid {
        self.process.pid
    }

    fn tid(&self) -> Pid {
        self.id.get()
    }

    fn credentials(&self) -> Rc<Credentials> {
        self.acting
            .borrow()
            .clone()
            .unwrap_or_else(|| self.own_credentials())
    }

    fn fs(&self) -> &FsContext {
        &self.process.fs
    }

    fn limit(&self, resource: u32) -> u64 {
        self.process.limits.soft(resource)
    }

    fn raise(&self, signal: Signal) {
        _ = self.process.queue(Some(self), self.signal_from(signal));
    }

    fn count_sync(&self, time: Nanos) {
        let mut fsync = self.process.fsync.get();
        (fsync.count, fsync.total) = (fsync.count + 1, fsync.total + time);
        fsync.longest = fsync.longest.max(time);
        self.process.fsync.set(fsync);
    }
}
