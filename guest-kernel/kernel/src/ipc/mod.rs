//! System V's shared memory, semaphores and message queues, and POSIX message queues.

pub mod mqueue;
pub mod msg;
mod registry;
pub mod sem;
pub mod shm;

pub use registry::{IpcPerm, Kind, Object, Registry};

use crate::clock::Timestamp;
use crate::memory::{Charge, Quota, has_room_for_record};
use crate::prelude::*;
use crate::sched::Principal;

const IPC_NOWAIT: u32 = 0o4000;

/// All of them.
#[derive(Default)]
pub struct Ipc {
    pub segments: Registry<shm::Segment>,
    pub semaphores: Registry<sem::Set>,
    pub queues: Registry<msg::Queue>,
    pub posix_queues: mqueue::Names,
    undo_list: sem::UndoList,
    heap: HeapQuota,
}

/// Bounds the bytes that semaphores and messages take. They are on the kernel's heap, which cannot
/// go to swap, and no kill frees them.
struct HeapQuota(Rc<Quota>);

impl Default for HeapQuota {
    fn default() -> Self {
        let bytes = redline_machine::total_frames() / 16 * PAGE_SIZE;
        Self(Quota::new(bytes, None))
    }
}

impl HeapQuota {
    /// Covers a record with so many `bytes` of contents. The last quarter of the quota is kept for
    /// interactive processes.
    fn charge(&self, bytes: usize) -> Result<Charge> {
        let kept = match Principal::current().spec {
            Some(_) => 0,
            None => self.0.limit() / 4,
        };
        let bytes = bytes + RECORD_BYTES;
        ensure(
            bytes + kept <= self.0.room() && has_room_for_record(0),
            ENOSPC,
        )?;
        self.0.charge(bytes)
    }
}

/// About what it takes to keep track of one thing, such as a message.
const RECORD_BYTES: usize = 128;

/// The process that last did something to an object, and when. Both are 0 until one has.
#[derive(Clone, Copy, Default)]
struct LastUse {
    pid: u32,
    time: i64,
}

impl LastUse {
    fn by(pid: Pid) -> Self {
        let (pid, time) = (pid.0, Timestamp::now().seconds);
        Self { pid, time }
    }
}
