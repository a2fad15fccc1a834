//! `inotify`: hearing of what is done to files on the disk.

use linux_raw_sys::general::{
    IN_ALL_EVENTS, IN_ATTRIB, IN_DELETE_SELF, IN_EXCL_UNLINK, IN_IGNORED, IN_ISDIR, IN_MASK_ADD,
    IN_MASK_CREATE, IN_MOVE_SELF, IN_ONESHOT, IN_Q_OVERFLOW,
};
use linux_raw_sys::ioctl::FIONREAD;

use crate::fs::{Events, Kind, Metadata, Node, Place, Transfer, Volume};
use crate::memory::{self, UserPtr};
use crate::prelude::*;
use crate::process::Thread;
use crate::sched::WaitQueue;

/// Linux's default `fs.inotify.max_queued_events`.
const MOST_EVENTS: usize = 16_384;
/// How many instances may watch one file. All are told in one step.
const MOST_WATCHERS: usize = 32;
/// The size of `struct inotify_event`, to a multiple of which its name is padded.
const HEADER: usize = 16;

/// A file's volume and inode number. A watch does not keep the file.
type Subject = (u8, u64);

#[derive(Clone)]
struct Watch {
    instance: Weak<Inotify>,
    id: i32,
    mask: u32,
}

static WATCHES: Global<RefCell<BTreeMap<Subject, Vec<Watch>>>> =
    Global::new(RefCell::new(BTreeMap::new()));

#[derive(Default)]
pub struct Inotify {
    subjects: RefCell<BTreeMap<i32, Subject>>,
    last_id: Cell<i32>,
    /// Each is a `struct inotify_event`.
    events: RefCell<VecDeque<Vec<u8>>>,
    bytes: Cell<usize>,
    changed: WaitQueue,
}

fn subject(metadata: &Metadata) -> Subject {
    (metadata.volume as u8, metadata.inode)
}

/// Takes the watches that `is_over` picks off a file.
fn unwatch(subject: Subject, is_over: impl Fn(&Watch) -> bool) -> Vec<Watch> {
    let mut all = WATCHES.borrow_mut();
    let Some(watches) = all.get_mut(&subject) else {
        return Vec::new();
    };
    let ended = watches.extract_if(.., |watch| is_over(watch)).collect();
    if watches.is_empty() {
        all.remove(&subject);
    }
    ended
}

/// The same, and tells their instances.
fn end_watches(subject: Subject, is_over: impl Fn(&Watch) -> bool) {
    for watch in unwatch(subject, is_over) {
        if let Some(instance) = watch.instance.upgrade() {
            instance.subjects.borrow_mut().remove(&watch.id);
            instance.push(watch.id, IN_IGNORED, 0, b"");
        }
    }
}

impl Inotify {
    /// Returns the watch's id. `mask` is as `inotify_add_watch` has it.
    pub fn watch(self: &Rc<Self>, place: &Place, mask: u32) -> Result<i32> {
        let (subject, instance) = (subject(&place.node.metadata()), Rc::downgrade(self));
        let mut all = WATCHES.borrow_mut();
        let others = all.get_mut(&subject).map_or(&mut [][..], Vec::as_mut_slice);
        let count = others.len();
        if let Some(old) = others.iter_mut().find(|it| it.instance.ptr_eq(&instance)) {
            ensure(mask & IN_MASK_CREATE == 0, EEXIST)?;
            old.mask = mask | if mask & IN_MASK_ADD != 0 { old.mask } else { 0 };
            return Ok(old.id);
        }
        let has_room = memory::has_room_for_record(self.subjects.borrow().len());
        ensure(has_room && count < MOST_WATCHERS, ENOSPC)?;
        let id = self.last_id.get().checked_add(1).ok_or(ENOSPC)?;
        self.last_id.set(id);
        self.subjects.borrow_mut().insert(id, subject);
        all.entry(subject)
            .or_default()
            .push(Watch { instance, id, mask });
        Ok(id)
    }

    pub fn unwatch(&self, id: i32) -> Result {
        let subject = *self.subjects.borrow().get(&id).ok_or(EINVAL)?;
        end_watches(subject, |watch| {
            core::ptr::eq(watch.instance.as_ptr(), self)
        });
        Ok(())
    }

    /// Adds an event, unless it only repeats the last.
    fn push(&self, id: i32, mask: u32, cookie: u32, name: &[u8]) {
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

/// Whether anything is watched at all.
pub fn is_in_use() -> bool {
    !WATCHES.borrow().is_empty()
}

/// `is_unlinked` says that the event is about a name that is gone.
fn tell(subject: Subject, mask: u32, cookie: u32, name: &[u8], is_unlinked: bool) {
    let wants = |watch: &Watch| {
        watch.mask & mask & IN_ALL_EVENTS != 0 && !(is_unlinked && watch.mask & IN_EXCL_UNLINK != 0)
    };
    let watches = WATCHES.borrow().get(&subject).cloned().unwrap_or_default();
    for watch in watches.iter().filter(|watch| wants(watch)) {
        if let Some(instance) = watch.instance.upgrade() {
            instance.push(watch.id, mask, cookie, name);
        }
    }
    end_watches(subject, |watch| {
        wants(watch) && watch.mask & IN_ONESHOT != 0
    });
}

fn flag_of(kind: Kind) -> u32 {
    if kind == Kind::Folder { IN_ISDIR } else { 0 }
}

/// Tells the watchers of a file, and of the folder that it was found in, what was done to it.
pub fn touched(place: &Place, event: u32) {
    if is_in_use()
        && let Some(file) = Some(place.node.metadata()).filter(|it| it.volume == Volume::Root)
    {
        let (mask, is_unlinked) = (event | flag_of(file.kind()), place.is_deleted());
        if let Some((folder, name)) = place.entry() {
            tell(
                subject(&folder.node.metadata()),
                mask,
                0,
                &name,
                is_unlinked,
            );
        }
        tell(subject(&file), mask, 0, b"", is_unlinked);
    }
}

/// Tells the watchers of a folder that a name has come or gone. The two halves of a move share a
/// `cookie`.
pub fn listed(folder: &Place, name: &[u8], kind: Kind, event: u32, cookie: u32) {
    if is_in_use() {
        let subject = subject(&folder.node.metadata());
        tell(subject, event | flag_of(kind), cookie, name, false);
    }
}

pub fn new_cookie() -> u32 {
    static LAST: Global<Cell<u32>> = Global::new(Cell::new(0));
    LAST.update(|last| last % u32::MAX + 1);
    LAST.get()
}

/// Tells the watchers of a file that it has one name more or less.
pub fn relinked(place: &Place) {
    let mask = IN_ATTRIB | flag_of(place.kind());
    tell(subject(&place.node.metadata()), mask, 0, b"", false);
}

pub fn moved(place: &Place) {
    tell(subject(&place.node.metadata()), IN_MOVE_SELF, 0, b"", false);
}

/// A file has no name and no user left, so its watches end.
pub fn gone(file: &Metadata) {
    tell(subject(file), IN_DELETE_SELF, 0, b"", false);
    end_watches(subject(file), |_| true);
}

impl Drop for Inotify {
    fn drop(&mut self) {
        let forget = |subject| unwatch(subject, |watch| watch.instance.strong_count() == 0);
        memory::dispose(self.subjects.take().into_values().map(forget));
        memory::dispose(self.events.take().into_iter());
    }
}

impl Node for Inotify {
    fn metadata(&self) -> Metadata {
        super::anonymous()
    }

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

    fn ioctl<'a>(&'a self, thread: &'a Thread, request: u32, argument: u64) -> Boxed<'a, usize> {
        match request {
            FIONREAD => done(UserPtr::new(argument).write(thread, self.bytes.get() as u32)),
            _ => ready(Err(ENOTTY)),
        }
    }
}
