//! Processes and their threads.

pub mod elf;
mod exec;
mod exit;
mod fork;
pub mod futex;
mod groups;
mod itimer;
mod limits;
mod owner;
mod pid_table;
pub mod pidfd;
mod posix_timer;
pub mod priority_futex;
mod relatives;
mod run;
pub mod signal;
mod specs;
mod stack;
mod system;
mod thread;
mod thread_group;
pub mod vdso;

pub use exec::{Invocation, MOST_ARGUMENT_BYTES, exec};
pub use fork::{CloneOptions, Sharing, clone, start_first};
pub use itimer::{IntervalTimers, Setting, TimerClock};
pub use limits::{Limit, Limits, MOST_FILES};
pub use pid_table::{MOST_TASKS, PidTable};
pub use posix_timer::{Base, SigEvent, next_look};
use redline_abi::report::{Exit, FsyncUse, MemoryUse};
pub use relatives::{Children, Event, Usage};
pub use specs::SpecTable;
pub use system::{LONGEST_NAME, RELEASE, System, VERSION};
pub use thread::Thread;
pub use thread_group::{FEW_THREADS, WakeScope};

use crate::credentials::Credentials;
use crate::memory::{self, AddressSpace, Owner, cache};
use crate::prelude::*;
use crate::sched::{Account, WaitQueue};
use crate::signal::ProcessSignals;
use crate::vfs::{Caller, File, FileTable, FsContext};

/// The unit in which `times` and `/proc` give CPU time.
pub const TICK: Nanos = Nanos::from_millis(10);

/// A process, from its fork until its parent has waited for it.
pub struct Process {
    pub system: &'static System,
    pub pid: Pid,
    pub group: Cell<Pid>,
    pub session: Cell<Pid>,
    pub relatives: relatives::Relatives,
    pub threads: RefCell<BTreeMap<Pid, Rc<Thread>>>,
    thread_group: thread_group::ThreadGroup,
    /// `None` once it has ended.
    account: RefCell<Option<Rc<Account>>>,
    space: RefCell<Option<Rc<AddressSpace>>>,
    pub program: RefCell<Option<Rc<File>>>,
    pub files: FileTable,
    pub fs: FsContext,
    pub limits: Limits,
    /// Those of its first thread, by which other processes know it.
    credentials: RefCell<Rc<Credentials>>,
    /// Counts it among its user's tasks.
    share: RefCell<Rc<()>>,
    /// Other processes of its user may look into it.
    pub dumpable: Cell<bool>,
    script_line: Cell<Option<specs::ScriptLine>>,
    /// Its `oom_score_adj`.
    pub oom_adjustment: Cell<i16>,
    /// It has ended, and freed what it had.
    pub is_zombie: Cell<bool>,
    pub signals: ProcessSignals,
    pub timers: IntervalTimers,
    pub posix_timers: posix_timer::PosixTimers,
    /// The name of the thread that ended last.
    pub last_name: Cell<[u8; 16]>,
    /// Set when it begins to end.
    exit: Cell<Option<Exit>>,
    /// It has called `exec` since its fork.
    pub has_execed: Cell<bool>,
    /// Announces that a thread has gone, or that the process has called `exec` or ended.
    pub changed: WaitQueue,
    pub fsync: Cell<FsyncUse>,
    last_memory: Cell<Option<MemoryUse>>,
    pub started: Instant,
    /// Complete once it has ended. Until then see [`Process::usage`].
    usage: Cell<Usage>,
}

impl Process {
    pub fn credentials(&self) -> Rc<Credentials> {
        self.credentials.borrow().clone()
    }

    /// The thread that stands for it: the first, or when that has gone any other.
    pub fn speaker(&self) -> Option<Rc<Thread>> {
        let threads = self.threads.borrow();
        threads.get(&self.pid).or(threads.values().next()).cloned()
    }

    /// Whether `who` may see its memory and its open files. This is Linux's check for `ptrace`.
    pub fn is_open_to(&self, who: &dyn Caller) -> bool {
        let (own, other) = (self.credentials(), who.credentials());
        let is_peer =
            own.is_only(other.uid.fs, other.gid.fs) && other.covers(&own) && self.dumpable.get();
        who.pid() == self.pid || is_peer || other.has(linux::CAP_SYS_PTRACE)
    }

    /// Its scheduler account, unless it has ended.
    pub fn account(&self) -> Option<Rc<Account>> {
        self.account.borrow().clone()
    }

    /// The path of its program, or nothing before the first `exec`.
    pub fn program_path(&self) -> Vec<u8> {
        self.program
            .borrow()
            .as_ref()
            .map(|file| file.path.text(&self.system.vfs.root()))
            .unwrap_or_default()
    }

    /// What it has used so far.
    pub fn usage(&self) -> Usage {
        let mut usage = self.usage.get();
        if let Some(account) = self.account() {
            usage.cpu = account.cpu_time();
        }
        if let Some(space) = self.own_space() {
            usage.memory = usage.memory + space.counts();
        }
        usage.user = usage.user.min(usage.cpu);
        usage
    }

    pub fn memory_use(&self) -> MemoryUse {
        let counts = self.usage().memory;
        let (resident, swapped) = self.space().map_or((0, 0), |space| {
            (space.resident() as u64, space.swapped() as u64)
        });
        let is_protected = memory::protection(self.principal()).is_some();
        MemoryUse {
            resident,
            peak_resident: resident.max(counts.peak_resident as u64),
            protected: if is_protected { resident } else { 0 },
            protected_cache: if is_protected {
                cache::protected_pages(self.pid) as u64
            } else {
                0
            },
            swapped,
            reclaimed: counts.reclaimed,
            minor_faults: counts.minor_faults,
            major_faults: counts.major_faults,
            from_reserve: self.account().map_or(0, |account| account.reserve_use()),
            speed_bumps: counts.speed_bumps,
        }
    }

    /// Returns its old memory, whose counts it keeps unless that was only borrowed.
    fn replace_space(&self, new: Option<Rc<AddressSpace>>) -> Option<Rc<AddressSpace>> {
        let memory = self.usage().memory;
        self.usage.update(|usage| Usage { memory, ..usage });
        self.space.replace(new)
    }
}
