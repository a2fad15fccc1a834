//! System V shared memory.

use redline_machine::Page;

use super::{Ipc, Kind, LastUse, Object};
use crate::clock::Timestamp;
use crate::memory::{Area, Backing, Charge, Quota, SharedMemory};
use crate::prelude::*;
use crate::vfs::Caller;

/// In its mode: it goes when it is detached for the last time.
const SHM_DEST: u32 = 0o1000;

pub struct Segment {
    pub size: u64,
    pub memory: Rc<SharedMemory>,
    creator: Pid,
    /// It lasts until the segment is removed, after which a kill can free the memory.
    charge: Cell<Option<Charge>>,
    attachment: RefCell<Weak<Attachment>>,
    last_user: Cell<u32>,
    attach_time: Cell<i64>,
    detach_time: Cell<i64>,
}

/// What every area that maps a segment holds. Its references are the segment's `shm_nattch`, which
/// so follows `fork`, `munmap`, `exec` and `exit`.
struct Attachment {
    ipc: &'static Ipc,
    segment: Rc<Object<Segment>>,
}

/// The rest of `struct shmid64_ds`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Status {
    pub size: u64,
    pub attach_time: i64,
    pub detach_time: i64,
    pub change_time: i64,
    pub creator: u32,
    pub last_user: u32,
    pub attachments: u64,
    unused: [u64; 2],
}

impl Segment {
    pub fn new(size: u64, creator: Pid, quota: &Rc<Quota>) -> Result<Self> {
        let pages = size.div_ceil(PAGE);
        let (attachment, last_user, attach_time, detach_time) = Default::default();
        Ok(Self {
            charge: Cell::new(Some(quota.charge(pages as usize)?)),
            memory: SharedMemory::new(pages, None),
            size,
            creator,
            attachment,
            last_user,
            attach_time,
            detach_time,
        })
    }

    pub fn pages(&self) -> u64 {
        self.size.div_ceil(PAGE)
    }

    fn attachments(&self) -> usize {
        self.attachment.borrow().strong_count()
    }

    pub fn note_attach(&self, pid: Pid) {
        self.note(&self.attach_time, LastUse::by(pid));
    }

    fn note(&self, time: &Cell<i64>, last: LastUse) {
        time.set(last.time);
        self.last_user.set(last.pid);
    }
}

impl Kind for Segment {
    /// Linux's default `kernel.shmmni`.
    const MOST: usize = 4096;
    type Status = Status;

    fn status(segment: &Object<Self>) -> Status {
        Status {
            size: segment.size,
            attach_time: segment.attach_time.get(),
            detach_time: segment.detach_time.get(),
            change_time: segment.change_time.get(),
            creator: segment.creator.0,
            last_user: segment.last_user.get(),
            attachments: segment.attachments() as u64,
            unused: [0; 2],
        }
    }

    fn remove(segment: &Object<Self>) -> bool {
        let mut perm = segment.perm();
        perm.mode |= SHM_DEST;
        segment.perm.set(perm);
        segment.charge.take();
        segment.attachments() == 0
    }
}

/// What an area that maps `segment` has behind it.
pub fn backing(ipc: &'static Ipc, segment: &Rc<Object<Segment>>, may_write: bool) -> Backing {
    let existing = segment.attachment.borrow().upgrade();
    let attachment = existing.unwrap_or_else(|| {
        let segment = segment.clone();
        Rc::new(Attachment { ipc, segment })
    });
    segment.attachment.replace(Rc::downgrade(&attachment));
    Backing {
        may_write,
        object: Some(attachment),
        ..Backing::new(segment.memory.clone(), true)
    }
}

/// The segment that `area` maps a part of, if that was attached at `start`.
fn attached_at(area: &Area, start: Page) -> Option<Rc<Object<Segment>>> {
    let backing = area.backing.as_ref()?;
    let attachment: &Attachment = backing.object.as_ref()?.downcast_ref()?;
    (backing.first == area.pages.start - start).then(|| attachment.segment.clone())
}

/// Unmaps what is left of the segment that was attached at `start`, and nothing that has taken the
/// place of a part of it.
pub async fn detach(caller: &dyn Caller, start: Page) -> Result {
    let (space, mut rest) = (caller.space(), start..crate::memory::EVERYTHING.end);
    let mut detached = None;
    while let Some(area) = space.first_area_in(rest.clone()) {
        rest.start = area.pages.end;
        if let Some(segment) = attached_at(&area, start)
            && *detached.get_or_insert(segment.id) == segment.id
        {
            rest.end = rest.end.min(start + segment.pages());
            space.unmap(area.pages).await?;
            segment.note(&segment.detach_time, LastUse::by(caller.pid()));
        }
        crate::sched::checkpoint().await;
    }
    ensure(detached.is_some(), EINVAL)
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.segment.detach_time.set(Timestamp::now().seconds);
        if self.segment.is_removed.get() {
            self.ipc.segments.release_id(&self.segment);
        }
    }
}
