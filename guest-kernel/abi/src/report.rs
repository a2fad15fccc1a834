//! What the kernel measures for `--report`.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::miss;
use crate::spec::{Class, Spec};
use crate::time::{Instant, Nanos};

/// A process, described when it ends or when the VM does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    /// Its id. Ids are used again once they run out.
    pub pid: u32,
    /// The process that forked it, or 0.
    pub parent: u32,
    /// The program that it ran last.
    pub path: Vec<u8>,
    /// When it was forked.
    pub started: Instant,
    /// When it ended, or when the VM did.
    pub ended: Instant,
    /// How it ended; `None` if the VM ended first.
    pub exit: Option<Exit>,
    /// What the CPU scheduler saw.
    pub cpu: CpuUse,
    /// Its waits for data to reach the disk.
    pub fsync: FsyncUse,
    /// Its memory as it ended.
    pub memory: MemoryUse,
}

/// A process's memory, in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemoryUse {
    /// Mapped and in memory.
    pub resident: u64,
    /// The most that ever were.
    pub peak_resident: u64,
    /// Those of `resident` that best-effort reclaim may not take until they expire.
    pub protected: u64,
    /// Pages of the page cache that it protects by having read or written them.
    pub protected_cache: u64,
    /// In swap.
    pub swapped: u64,
    /// How many times reclaim took one of its pages.
    pub reclaimed: u64,
    /// Page faults that did not wait for the disk.
    pub minor_faults: u64,
    /// Page faults that did.
    pub major_faults: u64,
    /// Taken from the reserve.
    pub from_reserve: u64,
    /// Speed bumps that it ran into.
    pub speed_bumps: u64,
}

/// The time that a process spent in `fsync` and the like.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FsyncUse {
    /// How many calls it made.
    pub count: u64,
    /// Their time together.
    pub total: Nanos,
    /// The longest.
    pub longest: Nanos,
}

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    /// It exited with this status.
    Status(u8),
    /// This signal killed it.
    Signal(u8),
}

/// The CPU scheduler's account of one process.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CpuUse {
    /// Its class now.
    pub class: Class,
    /// The spec that it holds, admitted or not.
    pub spec: Option<Spec>,
    /// All CPU time that it used, in the kernel too, less what the host stole.
    pub time: Nanos,
    /// The part of `time` that a reservation paid for.
    pub reserved_time: Nanos,
    /// Reservation periods that it began.
    pub periods: u64,
    /// Periods whose deadline passed while it had both work and budget left.
    pub deadline_misses: u64,
    /// Those, and the misses of other kinds.
    pub misses: miss::Totals,
    /// From being woken to running.
    pub wakeup_latency: Latency,
}

/// A summary of measured delays. All zero if there were none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Latency {
    /// How many were measured.
    pub count: u64,
    /// The median.
    pub p50: Nanos,
    /// The 90th percentile.
    pub p90: Nanos,
    /// The 99th percentile.
    pub p99: Nanos,
    /// The longest.
    pub max: Nanos,
}

/// A process changed class, or was refused a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClassChange {
    /// When.
    pub at: Instant,
    /// Its class from then on.
    pub class: Class,
    /// Why.
    pub reason: Reason,
    /// The load that the decision went by, in millionths of a CPU.
    pub load_ppm: u32,
}

/// Why a process changed class (§3, §6.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    /// It executed a program in the table, and passed admission.
    Admitted,
    /// It inherited its parent's spec, and passed admission.
    Inherited,
    /// Its reservation would have taken the load to R_hi or above.
    Refused,
    /// It executed a program that has no interactive spec, and had none to inherit.
    NoSpec,
    /// The CPU was overloaded, and it had exhausted its budget within the window.
    RevokedExhausted,
    /// The CPU was overloaded, and it used the most among the revocable processes.
    RevokedLargest,
    /// The CPU was overloaded, and it had work but no grant of bandwidth.
    RevokedUnseated,
    /// Its reservation was inherited, and made room for a program that the table names.
    Displaced,
    /// Memory could not hold all working sets, and it had the most among the revocable processes.
    Demoted,
    /// The load fell below R_lo, and it passed admission.
    Reactivated,
}
