//! Memory: who gets frames, what each process sees, the page cache, and what goes to swap (§4).

mod allocate;
mod area;
pub mod cache;
mod disposal;
mod fault;
mod quota;
mod reclaim;
mod shared;
mod slots;
mod space;
mod swap;
mod sweep;
mod teardown;
mod user;

pub use allocate::*;
pub use area::{Area, AreaFlags, Backing, MOST_AREAS, PageSource, ReverseMapping};
pub use disposal::dispose;
pub use fault::{AccessKind, Fault};
pub use quota::{Charge, Quota};
use redline_abi::boot::Disabled;
use redline_policy::memory::{Allocator, Mechanisms, Watermarks};
pub use shared::SharedMemory;
pub use space::{AddressSpace, Counts, EVERYTHING, LOWEST_PAGE, Placement};
pub use swap::SwapArea;
pub use user::{UserMemory, UserPtr};

use crate::prelude::*;
use crate::sched::Principal;

/// A process, as far as reclaim knows it.
pub trait Owner {
    fn pid(&self) -> Pid;

    fn principal(&self) -> Principal;

    /// Its memory, unless it has ended or is only borrowing its parent's.
    fn own_space(&self) -> Option<Rc<AddressSpace>>;

    /// Its memory, borrowed or not.
    fn space(&self) -> Option<Rc<AddressSpace>>;

    /// About how many frames its open files hold, which nothing can reclaim.
    fn pinned_pages(&self) -> Boxed<'_, usize>;

    /// Whether it is ending, and so needs no more memory.
    fn is_ending(&self) -> bool;

    /// The thousandths of all memory that count as its own when a process is to be killed.
    fn oom_adjustment(&self) -> i16;

    /// Makes it best-effort for want of memory.
    fn demote(&self);

    /// Kills it, and frees its memory.
    fn kill(&self) -> Boxed<'_>;
}

/// All processes.
pub trait Owners {
    /// The one with the lowest id above `pid`.
    fn after(&self, pid: Pid) -> Option<Rc<dyn Owner>>;

    fn get(&self, pid: Pid) -> Option<Rc<dyn Owner>> {
        self.after(Pid(pid.0 - 1))
            .filter(|owner| owner.pid() == pid)
    }
}

/// All state of this layer.
struct State {
    mechanisms: Mechanisms,
    watermarks: Watermarks,
    allocator: RefCell<Allocator>,
    owners: &'static dyn Owners,
    /// The frames that hold the data of pipes.
    buffer_pages: Cell<usize>,
    /// Whether an interactive process has run, for whose sake the host backs memory ahead.
    backs_ahead: Cell<bool>,
    swap: RefCell<swap::Swap>,
    shared: shared::Registry,
    lru: cache::Lru,
    write_back: cache::WriteBack,
    reclaim: reclaim::Reclaim,
    disposal: disposal::Disposal,
    /// The spaces that are being cleared, by their addresses.
    abandoned: RefCell<BTreeMap<usize, Rc<AddressSpace>>>,
}

static MEMORY: Late<State> = Late::unset();

pub fn init(disabled: Disabled, swap: Option<SwapArea>, owners: &'static dyn Owners) {
    let mechanisms = Mechanisms {
        protection: !disabled.memory,
        reserve: !disabled.reserve,
        speed_bumps: !disabled.speed_bump,
    };
    let watermarks = Watermarks::new(redline_machine::total_frames(), mechanisms);
    let (buffer_pages, shared, lru, reclaim, disposal, abandoned) = Default::default();
    MEMORY.init(State {
        allocator: RefCell::new(Allocator::new(watermarks, mechanisms)),
        swap: RefCell::new(swap::Swap::new(swap)),
        write_back: cache::WriteBack::start(!disabled.dirty),
        backs_ahead: Cell::new(false),
        mechanisms,
        watermarks,
        owners,
        buffer_pages,
        shared,
        lru,
        reclaim,
        disposal,
        abandoned,
    });
    reclaim::start();
}

/// The processes in order of id. Those that come or go meanwhile may be missed.
fn owners() -> impl Iterator<Item = Rc<dyn Owner>> {
    let mut last = Pid::INIT;
    core::iter::from_fn(move || MEMORY.owners.after(last).inspect(|next| last = next.pid()))
}

/// Unmaps these pages of a source in every process, because it has lost them.
async fn discard_everywhere(source: &dyn PageSource, indices: Range<u64>) {
    for space in owners().filter_map(|owner| owner.space()) {
        space.discard_from(source, indices.clone()).await;
    }
}

/// Splits bytes of a file into the two ends that are only part of a page, and the indices of the
/// whole pages between them.
pub fn split_by_pages(bytes: Range<u64>) -> ([Range<u64>; 2], Range<u64>) {
    let first = bytes.start.div_ceil(PAGE);
    let pages = first..first.max(bytes.end / PAGE);
    (
        [
            bytes.start..bytes.end.min(first * PAGE),
            pages.end * PAGE..bytes.end,
        ],
        pages,
    )
}
