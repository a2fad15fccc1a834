//! Processes and their threads.

pub mod elf;
mod exec;
mod exit;
mod family;
mod fork;
pub mod futex;
mod itimer;
mod limits;
mod run;
pub mod specs;
mod stack;
pub mod table;
mod thread;

pub use exec::{Invocation, MOST_ARGUMENT_BYTES, exec};
pub use exit::{kill_for_memory, report_survivors};
pub use family::{Children, Event, Usage};
pub use fork::{Birth, Kinship, clone, start_first};
pub use itimer::{IntervalTimers, Setting, TimerClock};
pub use limits::{Limit, Limits};
use redline_abi::report::{Exit, FsyncUse};
pub use table::Pid;
pub use thread::Thread;

use crate::fs::{FileTable, Place};
use crate::memory::AddressSpace;
use crate::prelude::*;
use crate::sched::{Account, WaitQueue};
use crate::signal::ProcessSignals;

/// A process, from its fork until its parent has waited for it.
pub struct Process {
    pub pid: Pid,
    pub group: Cell<Pid>,
    pub session: Cell<Pid>,
    pub family: family::Family,
    pub threads: RefCell<BTreeMap<Pid, Rc<Thread>>>,
    /// `None` once it has ended.
    account: RefCell<Option<Rc<Account>>>,
    space: RefCell<Option<Rc<AddressSpace>>>,
    pub program: RefCell<Option<Rc<Place>>>,
    /// Keeps its program from being written to.
    running: RefCell<Option<Rc<crate::fs::Purpose>>>,
    pub files: FileTable,
    pub workdir: RefCell<Rc<Place>>,
    pub umask: Cell<u32>,
    pub limits: Limits,
    pub signals: ProcessSignals,
    pub timers: IntervalTimers,
    /// Set when it begins to end.
    exit: Cell<Option<Exit>>,
    /// It has called `exec` since its fork.
    pub has_execed: Cell<bool>,
    /// Announces that a thread has gone, or that the process has called `exec` or ended.
    changed: WaitQueue,
    pub fsync: Cell<FsyncUse>,
    started: Instant,
    /// Complete once it has ended. Until then see [`Process::usage`].
    usage: Cell<Usage>,
}

impl Process {
    /// Its memory, unless it has ended.
    pub fn space(&self) -> Option<Rc<AddressSpace>> {
        self.space.borrow().clone()
    }

    /// Its scheduler account, unless it has ended.
    pub fn account(&self) -> Option<Rc<Account>> {
        self.account.borrow().clone()
    }

    pub fn is_ending(&self) -> bool {
        self.exit.get().is_some()
    }

    /// The path of its program, or nothing before the first `exec`.
    pub fn program_path(&self) -> Vec<u8> {
        self.program
            .borrow()
            .as_ref()
            .map(|place| place.path())
            .unwrap_or_default()
    }

    /// What it has used so far.
    pub fn usage(&self) -> Usage {
        let mut usage = self.usage.get();
        if let Some(account) = self.account() {
            usage.cpu = account.cpu_time();
        }
        if let Some(space) = self.space() {
            usage.peak_resident = usage.peak_resident.max(space.peak_resident());
        }
        usage.user = usage.user.min(usage.cpu);
        usage
    }

    /// Waits for data to become durable, and counts the time for the report.
    pub async fn timed_sync(&self, sync: impl Future<Output = Result>) -> Result {
        let start = now();
        let result = sync.await;
        let time = now() - start;
        self.fsync.update(|old| FsyncUse {
            count: old.count + 1,
            total: old.total + time,
            longest: old.longest.max(time),
        });
        result
    }

    pub fn wake_threads(&self) {
        self.threads
            .borrow()
            .values()
            .for_each(|thread| thread.task.wake());
    }
}
