//! What all processes share. Each has a reference to it, by which a system call reaches the rest
//! of the kernel.

use redline_abi::control::Outcome;

use super::futex::Futexes;
use super::specs::SpecTable;
use super::{PidTable, Thread};
use crate::events::epoll::NestedWatches;
use crate::ipc::Ipc;
use crate::memory::{Quota, SharedMemory};
use crate::prelude::*;
use crate::random::Random;
use crate::sched::WaitQueue;
use crate::socket::Family;
use crate::socket::interfaces::Interface;
use crate::terminal::Terminals;
use crate::vfs::{Mount, Vfs};

/// The release that `uname` gives. Programs go by it to know which interface they have.
pub const RELEASE: &str = "6.1.0-redline";
pub const VERSION: &str = concat!("Redline ", env!("CARGO_PKG_VERSION"));
/// The most bytes in the host's name, or its domain's.
pub const LONGEST_NAME: usize = 64;

/// Starts the system call of this number, if the kernel has it.
pub type Dispatch = for<'a> fn(&'a Thread, u32, [u64; 6]) -> Option<Boxed<'a, u64>>;

pub struct System {
    pub pids: &'static PidTable,
    pub vfs: &'static Vfs,
    pub terminals: &'static Terminals,
    pub random: &'static Random,
    pub specs: SpecTable,
    pub dispatch: Dispatch,
    /// By their `AF_` constants.
    pub families: BTreeMap<u32, Rc<dyn Family>>,
    pub interfaces: &'static [Interface],
    pub vdso: Rc<SharedMemory>,
    /// Covers the objects that outlive their makers.
    pub persistent: Rc<Quota>,
    /// Where the files of `memfd_create` are.
    pub memory_files: (Rc<crate::tmpfs::Tmpfs>, Rc<Mount>),
    pub state: State,
}

/// The part that starts out empty.
#[derive(Default)]
pub struct State {
    /// The names of the host and of its domain, once they have been set.
    pub names: [RefCell<Option<Vec<u8>>>; 2],
    /// What `/proc/sys/kernel/random/boot_id` says.
    pub boot_id: OnceCell<String>,
    pub futexes: Futexes,
    pub epolls: NestedWatches,
    pub ipc: Ipc,
    /// Woken when any signal begins to wait for anyone.
    pub signal_queued: WaitQueue,
    /// The system calls that the monitor has been told are missing.
    pub(super) unknown_calls: RefCell<BTreeSet<u64>>,
    /// How the run has ended. No task returns to its program after that.
    pub outcome: OnceCell<Outcome>,
    pub finished: WaitQueue,
}

impl System {
    /// Those of the host and of its domain.
    pub fn names(&self) -> [Vec<u8>; 2] {
        let name = |which: usize, default: &str| {
            self.state.names[which]
                .borrow()
                .clone()
                .unwrap_or(default.into())
        };
        [name(0, "redline"), name(1, "(none)")]
    }

    /// Ends the run, unless it has ended already.
    pub fn finish(&self, outcome: Outcome) {
        self.state.outcome.get_or_init(|| outcome);
        self.state.finished.wake_all();
    }

    pub fn is_finished(&self) -> bool {
        self.state.outcome.get().is_some()
    }
}
