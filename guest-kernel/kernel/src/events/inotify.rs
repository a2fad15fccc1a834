//! `inotify`: hearing of what is done to files.

use linux_raw_sys::general::{IN_IGNORED, IN_MASK_ADD, IN_MASK_CREATE, IN_Q_OVERFLOW};

use crate::memory;
use crate::prelude::*;
use crate::sched::WaitQueue;
use crate::vfs::notify::{Subject, Watch, Watcher};
use crate::vfs::{Events, FileOps, Transfer, Vnode};

/// Linux's default `fs.inotify.max_queued_events`.
pub const MOST_EVENTS: usize = 16_384;

/// The size of `struct inotify_event`, to a multiple of which its name is padded.
const HEADER: usize = 16;

#[derive(Default)]
pub struct Inotify {
    subjects: RefCell<BTreeMap<i32, Subject>>,
    last_id: Cell<i32>,
    /// Each is a `struct inotify_event`.
    events: RefCell<VecDeque<Vec<u8>>>,
    bytes: Cell<usize>,
    changed: WaitQueue,
}

impl Inotify {
    /// Returns the watch's id. `mask` is as `inotify_add_watch` has it.
    pub fn watch(self: &Rc<Self>, file: &Vnode, mask: u32) -> Result<i32> {
        let subject = Subject::of(file);
        let change = |old: &mut Watch| {
            ensure(mask & IN_MASK_CREATE == 0, EEXIST)?;
            old.mask = mask | flag_if(mask & IN_MASK_ADD != 0, old.mask);
            Ok(old.id)
        };
        subject.with_watch(&**self, change).unwrap_or_else(|| {
            ensure(
                memory::has_room_for_record(self.subjects.borrow().len()),
                ENOSPC,
            )?;
            let id = self.last_id.get().checked_add(1).ok_or(ENOSPC)?;
            let watcher = Rc::downgrade(self) as Weak<dyn Watcher>;
            subject.add(Watch { watcher, id, mask })?;
            self.last_id.set(id);
            self.subjects.borrow_mut().insert(id, subject);
            Ok(id)
        })
    }

    pub fn unwatch(&self, id: i32) -> Result {
        let subject = self.subjects.borrow().get(&id).ok_or(EINVAL)?.clone();
        subject.end_watches(|watch| core::ptr::addr_eq(watch.watcher.as_ptr(), self));
        Ok(())
    }
}

impl Watcher for Inotify {
    /// Adds an event, unless it only repeats the last.
    fn notify(&self, id: i32, mask: u32, cookie: u32, name: &[u8]) {
        if mask == IN_IGNORED {
            self.subjects.borrow_mut().remove(&id);
        }
        let mut events = self.events.borrow_mut();
        let fits = events.len() < MOST_EVENTS && memory::has_room_for_record(events.len());
        let (header, name) = match fits {
            true => ([id as u32, mask, cookie], name),
            false => ([u32::MAX, IN_Q_OVERFLOW, 0], &[][..]),
        };
        let len = (name.len() + usize::from(!name.is_empty())).next_multiple_of(HEADER);
        let mut event = [header.as_bytes(), (len as u32).as_bytes(), name].concat();
        event.resize(HEADER + len, 0);
        if events.back() != Some(&event) {
            self.bytes.update(|bytes| bytes + event.len());
            events.push_back(event);
            drop(events);
            self.changed.wake_all();
        }
    }
}

impl Drop for Inotify {
    fn drop(&mut self) {
        let forget = |subject: Subject| subject.end_watches(|_| false);
        memory::dispose(self.subjects.take().into_values().map(forget));
        memory::dispose(self.events.take().into_iter());
    }
}

impl FileOps for Inotify {
    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            transfer
                .wait(&self.changed, || self.bytes.get() > 0)
                .await?;
            let take = |room| {
                self.events
                    .borrow_mut()
                    .pop_front_if(|event| event.len() <= room)
            };
            while let Some(event) = take(transfer.remaining()) {
                self.bytes.update(|bytes| bytes - event.len());
                transfer.give_bytes(&event).await?;
            }
            ensure(transfer.done() > 0, EINVAL)
        })
    }

    fn buffered(&self) -> usize {
        self.bytes.get() + 4 * size_of::<Watch>() * self.subjects.borrow().len()
    }

    fn poll(&self) -> Events {
        Events::when(self.bytes.get() > 0, false)
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.changed)
    }

    fn readable(&self) -> Option<usize> {
        Some(self.bytes.get())
    }
}
