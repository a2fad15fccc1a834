//! System V shared memory.

use crate::memory::{self, PageSource, SharedMemory};
use crate::prelude::*;
use crate::process::Pid;

/// Linux's default `kernel.shmmni`.
const MOST_SEGMENTS: usize = 4096;
pub const PRIVATE: i32 = 0;

pub struct Segment {
    pub key: i32,
    pub size: u64,
    pub mode: u32,
    pub creator: Pid,
    /// It goes when it is detached for the last time.
    pub removed: bool,
    memory: Weak<SharedMemory>,
    /// Keeps the memory until the segment is removed.
    kept: Option<Rc<SharedMemory>>,
}

static SEGMENTS: Global<RefCell<BTreeMap<i32, Segment>>> =
    Global::new(RefCell::new(BTreeMap::new()));
static LAST_ID: Global<Cell<i32>> = Global::new(Cell::new(0));

impl Segment {
    pub fn memory(&self) -> Result<Rc<SharedMemory>> {
        self.memory.upgrade().ok_or(EINVAL)
    }

    pub fn attachments(&self) -> usize {
        self.memory.strong_count() - usize::from(self.kept.is_some())
    }

    pub fn remove(&mut self) {
        (self.key, self.removed, self.kept) = (PRIVATE, true, None);
    }
}

pub fn with_segment<T>(id: i32, visit: impl FnOnce(&mut Segment) -> Result<T>) -> Result<T> {
    visit(
        SEGMENTS
            .borrow_mut()
            .get_mut(&id)
            .filter(|segment| segment.memory.strong_count() > 0)
            .ok_or(EINVAL)?,
    )
}

pub fn find(key: i32) -> Option<i32> {
    SEGMENTS
        .borrow()
        .iter()
        .find(|(_, segment)| key != PRIVATE && segment.key == key)
        .map(|(&id, _)| id)
}

pub fn create(key: i32, size: u64, mode: u32, creator: Pid) -> Result<i32> {
    let mut segments = SEGMENTS.borrow_mut();
    segments.retain(|_, segment| segment.memory.strong_count() > 0);
    ensure(segments.len() < MOST_SEGMENTS, ENOSPC)?;
    // No kill frees a segment that has not been removed, so those must leave room for programs.
    let kept = segments.values().filter(|segment| !segment.removed);
    let kept: u64 = kept.map(|segment| segment.size.div_ceil(PAGE)).sum();
    let most = (redline_machine::total_frames() / 4 + memory::total_slots() / 2) as u64;
    ensure(kept + size.div_ceil(PAGE) <= most, ENOSPC)?;
    let id = LAST_ID.get().checked_add(1).ok_or(ENOSPC)?;
    LAST_ID.set(id);
    let memory = SharedMemory::new(size.div_ceil(PAGE));
    segments.insert(
        id,
        Segment {
            key,
            size,
            mode,
            creator,
            removed: false,
            memory: Rc::downgrade(&memory),
            kept: Some(memory),
        },
    );
    Ok(id)
}

/// How many pages `source` has, if it is a segment.
pub fn pages_of(source: &Rc<dyn PageSource>) -> Option<u64> {
    let segments = SEGMENTS.borrow();
    let segment = segments
        .values()
        .find(|segment| core::ptr::addr_eq(segment.memory.as_ptr(), Rc::as_ptr(source)))?;
    Some(segment.size.div_ceil(PAGE))
}
