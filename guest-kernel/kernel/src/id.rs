//! The numbers that name tasks and users.

/// The id of a process, thread, group or session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pid(pub u32);

impl Pid {
    /// The parent of orphans and of the first program. No process has this id: the kernel reaps
    /// orphans itself, and the first program is spared Linux's special rules for process 1.
    pub const INIT: Self = Self(1);
    pub const LAST: Self = Self(1 << 22);
}

/// A user. The default is root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Uid(pub u32);

/// A group of users. The default is root's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Gid(pub u32);

/// Hands out numbers from 1 on, each once.
#[derive(Default)]
pub struct Serial(core::cell::Cell<u64>);

impl Serial {
    pub fn next(&self) -> u64 {
        self.0.update(|last| last + 1);
        self.last()
    }

    pub fn last(&self) -> u64 {
        self.0.get()
    }
}
