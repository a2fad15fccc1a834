//! Resource limits. The kernel enforces those on CPU time, file size, address space, locked
//! memory, open files, tasks, priorities and the stack.

use super::MOST_TASKS;
use crate::prelude::*;

/// The highest that the limit on open files can be raised.
pub const MOST_FILES: u64 = 65_536;

/// Locked memory is out of reclaim's reach, so no one may have more than this.
fn most_locked() -> u64 {
    redline_machine::total_frames() as u64 / 8 * PAGE
}

/// `struct rlimit`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Limit {
    pub soft: u64,
    pub hard: u64,
}

#[derive(Clone)]
pub struct Limits([Cell<Limit>; linux::RLIM_NLIMITS as usize]);

impl Default for Limits {
    fn default() -> Self {
        Self(core::array::from_fn(|resource| {
            let (soft, hard) = match resource as u32 {
                linux::RLIMIT_STACK => (8 << 20, u64::MAX),
                linux::RLIMIT_MEMLOCK => (most_locked(), most_locked()),
                linux::RLIMIT_NICE | linux::RLIMIT_RTPRIO => (0, 0),
                linux::RLIMIT_CORE => (0, u64::MAX),
                linux::RLIMIT_NOFILE => (1024, MOST_FILES),
                linux::RLIMIT_NPROC => (MOST_TASKS as u64, MOST_TASKS as u64),
                _ => (u64::MAX, u64::MAX),
            };
            Cell::new(Limit { soft, hard })
        }))
    }
}

impl Limits {
    pub fn soft(&self, resource: u32) -> u64 {
        self.0[resource as usize].get().soft
    }

    pub fn get(&self, resource: u32) -> Result<Limit> {
        self.0.get(resource as usize).map(Cell::get).ok_or(EINVAL)
    }

    /// Returns the old limit. Only the `privileged` may raise a hard one.
    pub fn set(&self, resource: u32, new: Limit, privileged: bool) -> Result<Limit> {
        let limit = self.0.get(resource as usize).ok_or(EINVAL)?;
        ensure(new.soft <= new.hard, EINVAL)?;
        ensure(privileged || new.hard <= limit.get().hard, EPERM)?;
        ensure(
            resource != linux::RLIMIT_NOFILE || new.hard <= MOST_FILES,
            EPERM,
        )?;
        ensure(
            resource != linux::RLIMIT_MEMLOCK || new.hard <= most_locked(),
            EPERM,
        )?;
        Ok(limit.replace(new))
    }
}
