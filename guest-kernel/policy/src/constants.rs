//! Every tunable number.

use redline_abi::time::Nanos;

use crate::cpu::Share;

/// R_lo (§6.1): below this load, a process that lost its reservation may have it back.
pub const R_LO: Share = Share::percent(85);
/// R_hi (§6.1): admission keeps the load below this, and revocation brings it back there.
pub const R_HI: Share = Share::percent(90);
/// R_max (§6.1): above this load, reservations are revoked.
pub const R_MAX: Share = Share::percent(95);

/// How often the load is sampled (§6.1).
pub const SAMPLE_INTERVAL: Nanos = Nanos::from_secs(1);
/// Samples in the observation window (§6.1).
pub const WINDOW_SAMPLES: usize = 4;
/// Each sample moves S_load one part in this many of the way to R_load.
pub const S_LOAD_DECAY: u64 = 4;

/// CPU time that a new process may take from its parent's reservation (§3).
pub const FORK_WINDOW: Nanos = Nanos::from_millis(1);
/// What it may take once more, from when it calls `exec` until it has found its program.
pub const EXEC_WINDOW: Nanos = Nanos::from_millis(10);
/// How long one thread runs on a reservation while another waits for the same one.
pub const RESERVED_TURN: Nanos = Nanos::from_millis(1);

/// An interactive sleeper is woken early by at most so much.
pub const LONGEST_HEAD_START: Nanos = Nanos::from_micros(250);
/// And by at most one part in this many of its budget, and of its sleep.
pub const HEAD_START_SHARE: u64 = 5;

/// The sum of C/T over the reservations that have been granted bandwidth on one CPU.
pub const BANDWIDTH_CAPACITY: Share = Share::percent(100);
/// How long past its deadline a reservation with no work keeps its bandwidth.
pub const BANDWIDTH_LEASE: Nanos = Nanos::from_secs(1);

/// C for the kernel's interactive tasks together: the paper's figure for kjournald (Table 1).
pub const SERVICE_BUDGET: Nanos = Nanos::from_millis(10);
/// T for the same.
pub const SERVICE_PERIOD: Nanos = Nanos::from_millis(100);

/// π for a spec that gives none (§4).
pub const DEFAULT_PROTECTION: Nanos = Nanos::from_secs(30 * 60);
/// A best-effort page is old once it has gone unused for so long.
pub const OLD_AGE: Nanos = Nanos::from_secs(1);
/// How often reclaim looks for expired pages while best-effort ones keep it supplied.
pub const EXPIRY_INTERVAL: Nanos = Nanos::from_millis(500);
/// A process can protect one part in this many of memory by reading or mapping files.
pub const FILE_PROTECTION_SHARE: usize = 8;
/// A process is not demoted for the sake of an irrevocable one more than this many times its size.
pub const SMALLEST_OFFENDER: usize = 8;
/// Free pages that are kept for the kernel's own small needs.
pub const KERNEL_PAGES: usize = 384;
/// The reserve: 8 MiB (§4), but at most a sixteenth of memory.
pub const RESERVE_PAGES: usize = 2048;
/// b: the pages in one budget (§4).
pub const RESERVE_BUDGET: usize = 256;
/// c: the cost of one page from the reserve (§4).
pub const RESERVE_PAGE_COST: Nanos = Nanos::from_millis(5);
/// How long a task is held at a speed bump (§4).
pub const SPEED_BUMP: Nanos = Nanos::from_millis(100);
/// Speed bumps act only for so long after an interactive task last had to reclaim.
pub const SPEED_BUMP_LIFE: Nanos = Nanos::from_secs(1);

/// A process that waits for swap again within this time of its last wait is still growing.
pub const GROWTH_GAP: Nanos = Nanos::from_secs(4);
/// The fewest and the most pages in a batch for such a process. The most is also a 32nd of memory.
pub const GROWTH_BATCH: [usize; 2] = [256, 8192];
/// After so long it goes on without the rest of its batch.
pub const GROWTH_PATIENCE: Nanos = Nanos::from_secs(2);
/// The longest that a best-effort task is kept from one read of swap while such a process grows.
pub const LONGEST_HOLD: Nanos = Nanos::from_secs(3);

/// The share of memory that interactive tasks may have dirty (§5).
pub const IACT_DIRTY_PERCENT: usize = 5;
/// The pages that best-effort tasks may have dirty: 2 MiB (§5).
pub const BE_DIRTY_PAGES: usize = 512;
/// The share of memory that may be dirty when the classes are not told apart.
pub const SHARED_DIRTY_PERCENT: usize = 10;
/// A file is written in bulk once so many of its pages have been made dirty without a sync.
pub const BULK_PAGES: u64 = 256;
/// About how long a bulk writer waits for its next turn.
pub const WRITER_ROUND: Nanos = Nanos::from_millis(800);
/// However many bulk writers there are, a turn is this long.
pub const SHORTEST_WRITER_TURN: Nanos = Nanos::from_millis(20);

/// How often a busy CPU looks for a less busy one to give threads to (§6.3).
pub const BALANCE_INTERVAL: Nanos = Nanos::from_millis(20);
/// How many threads it looks at then.
pub const BALANCE_BATCH: usize = 16;

/// A turn in the fair class. A switch can cost 150 µs, which this keeps under 3%.
pub const FAIR_SLICE: Nanos = Nanos::from_millis(6);
/// What is left of a turn is dropped when it is not worth a timer.
pub const FAIR_SLICE_SLACK: Nanos = Nanos::from_micros(200);
/// The most virtual time by which a sleeper can be ahead of the threads that kept running.
pub const SLEEPER_CREDIT: Nanos = Nanos::from_millis(6);
/// The lead in virtual time with which a woken thread ends the current turn.
pub const WAKEUP_LEAD: Nanos = Nanos::from_millis(1);
/// How much of a turn has passed before it can. A writer then fills its pipe before the reader runs.
pub const LEAST_TURN: Nanos = Nanos::from_millis(1);

/// Without an `io` field, each this much of T lowers a task's I/O priority by one (§5).
pub const IO_PRIORITY_STEP: Nanos = Nanos::from_millis(50);
/// The last automatic priority of a request that a task waits for.
pub const IO_PRIORITY_FLOOR: u8 = 3;
/// What write-back adds to an automatic priority.
pub const IO_PRIORITY_WRITE_BACK: u8 = 4;

/// When an interactive request is starved: one that a task waits for, and one that none does.
pub const IACT_STARVATION: [Nanos; 2] = [Nanos::from_millis(250), Nanos::from_millis(500)];
/// The same for a best-effort request.
pub const BE_STARVATION: [Nanos; 2] = [Nanos::from_secs(1), Nanos::from_secs(2)];
/// The control's limits for a read and for a write, which are those of Linux's `mq-deadline`.
pub const CONVENTIONAL_STARVATION: [Nanos; 2] = [Nanos::from_millis(500), Nanos::from_secs(5)];
/// A starved level goes ahead of a more urgent one only after this long without any service.
pub const RESCUE_INTERVAL: Nanos = Nanos::from_millis(250);
/// The least time between two such rescues, of whatever levels.
pub const RESCUE_GAP: Nanos = Nanos::from_millis(100);

/// How long a disk that seeks waits for an interactive task's next request. CFQ waited as long.
pub const ANTICIPATION: Nanos = Nanos::from_millis(8);

/// No transfer moves more data than the disk does in this time.
pub const TRANSFER_SLICE: Nanos = Nanos::from_millis(10);
/// Nor more than this many sectors (1 MiB), however fast the disk is.
pub const MAX_TRANSFER: u64 = 2048;
/// The sectors (8 MiB) that the elevator moves before it turns to a starved request again.
pub const ELEVATOR_BATCH: u64 = 16_384;
/// The least of a batch that a transfer with a seek uses up, which makes 16 of them a batch.
pub const SEEK_CHARGE: u64 = ELEVATOR_BATCH / 16;

/// For how long after an interactive process has begun to wait its helpers are urgent on the disk and
/// when they need memory. It covers the start of a command, and is too short to matter to a bulk job.
pub const LENT_URGENCY: Nanos = Nanos::from_secs(3);
/// How many waits, and how many helpers with requests, are remembered for one process.
pub const MOST_HELPERS: usize = 8;
/// How many processes one reservation is lent to.
pub const MOST_BORROWERS: usize = 16;
/// How many named programs lend to one process, and how many inherited ones.
pub const MOST_LENDERS: usize = 8;
