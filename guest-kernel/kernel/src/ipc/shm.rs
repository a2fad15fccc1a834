//! System V shared memory.

use crate::memory::{Charge, PageSource, Quota, SharedMemory};
use crate::prelude::*;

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
    kept: Option<(Rc<SharedMemory>, Charge)>,
}

#[derive(Default)]
pub struct Segments {
    all: RefCell<BTreeMap<i32, Segment>>,
    last_id: Cell<i32>,
}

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

impl Segments {
    pub fn with_segment<T>(
        &self,
        id: i32,
        visit: impl FnOnce(&mut Segment) -> Result<T>,
    ) -> Result<T> {
        visit(
            self.all
                .borrow_mut()
                .get_mut(&id)
                .filter(|segment| segment.memory.strong_count() > 0)
                .ok_or(EINVAL)?,
        )
    }

    pub fn find(&self, key: i32) -> Option<i32> {
        self.all
            .borrow()
            .iter()
            .find(|(_, segment)| key != PRIVATE && segment.key == key)
            .map(|(&id, _)| id)
    }

    pub fn create(
        &self,
        key: i32,
        size: u64,
        mode: u32,
        creator: Pid,
        quota: &Rc<Quota>,
    ) -> Result<i32> {
        let mut segments = self.all.borrow_mut();
        segments.retain(|_, segment| segment.memory.strong_count() > 0);
        ensure(segments.len() < MOST_SEGMENTS, ENOSPC)?;
        let charge = quota.charge(size.div_ceil(PAGE) as usize)?;
        let id = self.last_id.get().checked_add(1).ok_or(ENOSPC)?;
        self.last_id.set(id);
        let memory = SharedMemory::new(size.div_ceil(PAGE), None);
        segments.insert(
            id,
            Segment {
                key,
                size,
                mode,
                creator,
                removed: false,
                memory: Rc::downgrade(&memory),
                kept: Some((memory, charge)),
            },
        );
        Ok(id)
    }

    /// How many pages `source` has, if it is a segment.
    pub fn pages_of(&self, source: &Rc<dyn PageSource>) -> Option<u64> {
        let segments = self.all.borrow();
        let segment = segments
            .values()
            .find(|segment| core::ptr::addr_eq(segment.memory.as_ptr(), Rc::as_ptr(source)))?;
        Some(segment.size.div_ceil(PAGE))
    }
}
