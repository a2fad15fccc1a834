//! `epoll`: waiting for any of many files, at a cost that grows only with those that are ready.

use core::any::Any;

use crate::fs::{Events, Fd, File, Metadata, Node};
use crate::prelude::*;
use crate::sched::{Listener, WaitQueue};

/// How deeply instances may watch one another, as on Linux.
const MOST_NESTING: usize = 4;
/// How many watches one instance may be under. An event takes every path up, all in one step.
const MOST_WATCHERS: usize = 4;

/// `struct epoll_event`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C, packed)]
pub struct Event {
    events: u32,
    data: u64,
}

/// A watch is known by its descriptor and its open file together.
type Key = (i32, *const File);

struct Watch {
    epoll: Weak<Epoll>,
    key: Key,
    /// The watch ends when the file is closed for the last time.
    file: Weak<File>,
    /// `None` after a one-shot watch has fired.
    wanted: Cell<Option<Event>>,
    is_candidate: Cell<bool>,
}

#[derive(Default)]
pub struct Epoll {
    watches: RefCell<BTreeMap<Key, Rc<Watch>>>,
    /// Those whose files have changed, or were ready when last seen.
    candidates: RefCell<VecDeque<Weak<Watch>>>,
    changed: WaitQueue,
}

impl Listener for Watch {
    fn notify(self: Rc<Self>) {
        if let Some(epoll) = self.epoll.upgrade().filter(|_| self.wanted.get().is_some()) {
            epoll.nominate(&self);
            epoll.changed.wake_all();
        }
    }

    fn file_closed(self: Rc<Self>) {
        if let Some(epoll) = self.epoll.upgrade() {
            epoll.watches.borrow_mut().remove(&self.key);
        }
    }
}

impl Watch {
    fn found(&self) -> Option<Event> {
        let Event {
            events: wanted,
            data,
        } = self.wanted.get()?;
        let events = self.file.upgrade()?.node.poll().bits()
            & (wanted | (Events::ERROR | Events::HANG_UP).bits());
        (events != 0).then_some(Event { events, data })
    }
}

impl Epoll {
    fn nominate(&self, watch: &Rc<Watch>) {
        if !watch.is_candidate.replace(true) {
            self.candidates.borrow_mut().push_back(Rc::downgrade(watch));
        }
    }

    fn of(file: &File) -> Option<&Self> {
        (&*file.node as &dyn Any).downcast_ref()
    }

    /// Fails if this instance leads to `outer`, or too deep.
    fn check_nesting(&self, outer: &Self, depth: usize) -> Result {
        ensure(!core::ptr::eq(self, outer) && depth < MOST_NESTING, ELOOP)?;
        let files = self
            .watches
            .borrow()
            .values()
            .filter_map(|watch| watch.file.upgrade())
            .collect::<Vec<_>>();
        files
            .iter()
            .filter_map(|file| Self::of(file))
            .try_for_each(|inner| inner.check_nesting(outer, depth + 1))
    }

    /// The instance of each watch on this one.
    fn watchers(&self) -> impl Iterator<Item = Rc<Self>> {
        self.changed.listeners().into_iter().filter_map(|listener| {
            (listener as Rc<dyn Any>)
                .downcast::<Watch>()
                .ok()?
                .epoll
                .upgrade()
        })
    }

    /// How many instances watch this one through one another.
    fn height(&self) -> usize {
        self.watchers()
            .map(|epoll| epoll.height() + 1)
            .max()
            .unwrap_or(0)
    }

    pub fn add(self: &Rc<Self>, fd: Fd, file: &Rc<File>, wanted: Event) -> Result {
        let key = (fd.0, Rc::as_ptr(file));
        let queue = file.node.changed().ok_or(EPERM)?;
        ensure(!self.watches.borrow().contains_key(&key), EEXIST)?;
        if let Some(inner) = Self::of(file) {
            ensure(!core::ptr::eq(inner, &**self), EINVAL)?;
            ensure(inner.watchers().count() < MOST_WATCHERS, EINVAL)?;
            inner.check_nesting(self, self.height())?;
        }
        let (epoll, wanted) = (Rc::downgrade(self), Cell::new(Some(wanted)));
        let watch = Rc::new(Watch {
            epoll,
            key,
            file: Rc::downgrade(file),
            wanted,
            is_candidate: Cell::new(false),
        });
        queue.listen(Rc::downgrade(&watch) as Weak<dyn Listener>);
        file.tell_of_close(Rc::downgrade(&watch) as Weak<dyn Listener>);
        self.watches.borrow_mut().insert(key, watch.clone());
        watch.notify();
        Ok(())
    }

    pub fn modify(&self, fd: Fd, file: &Rc<File>, wanted: Event) -> Result {
        let watch = self
            .watches
            .borrow()
            .get(&(fd.0, Rc::as_ptr(file)))
            .cloned()
            .ok_or(ENOENT)?;
        watch.wanted.set(Some(wanted));
        watch.notify();
        Ok(())
    }

    pub fn remove(&self, fd: Fd, file: &Rc<File>) -> Result {
        let watch = self
            .watches
            .borrow_mut()
            .remove(&(fd.0, Rc::as_ptr(file)))
            .ok_or(ENOENT)?;
        if watch.is_candidate.get() {
            self.candidates
                .borrow_mut()
                .retain(|other| other.as_ptr() != Rc::as_ptr(&watch));
        }
        Ok(())
    }

    /// Takes up to `most` events.
    pub fn collect(&self, most: usize) -> Vec<Event> {
        let mut events = Vec::new();
        let mut candidates = self.candidates.borrow().len();
        while candidates > 0 && events.len() < most {
            candidates -= 1;
            let Some(watch) = self
                .candidates
                .borrow_mut()
                .pop_front()
                .and_then(|watch| watch.upgrade())
            else {
                continue;
            };
            watch.is_candidate.set(false);
            let (Some(found), Some(Event { events: wanted, .. })) =
                (watch.found(), watch.wanted.get())
            else {
                continue;
            };
            events.push(found);
            if wanted & linux::EPOLLONESHOT != 0 {
                watch.wanted.take();
            } else if wanted & linux::EPOLLET == 0 {
                self.nominate(&watch);
            }
        }
        events
    }
}

impl Node for Epoll {
    fn metadata(&self) -> Metadata {
        super::anonymous()
    }

    fn poll(&self) -> Events {
        let candidates: Vec<_> = self
            .candidates
            .borrow()
            .iter()
            .filter_map(Weak::upgrade)
            .collect();
        Events::when(
            candidates.iter().any(|watch| watch.found().is_some()),
            false,
        )
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.changed)
    }
}
