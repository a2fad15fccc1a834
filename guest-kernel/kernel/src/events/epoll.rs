//! `epoll`: waiting for any of many files, at a cost that grows only with those that are ready.

use crate::memory;
use crate::prelude::*;
use crate::sched::{self, Listener, Turn, WaitQueue};
use crate::vfs::{Events, Fd, File, FileOps};

/// How deeply instances may watch one another, as on Linux.
const MOST_NESTING: usize = 4;
/// How many watches on instances there may be in all. An event can reach each in one step.
const MOST_NESTED: usize = 512;
/// How many watches one call to [`Epoll::collect`] looks at.
const MOST_LOOKS: usize = 512;
/// What an exclusive watch may ask for.
const WITH_EXCLUSIVE: u32 = {
    use linux::*;
    EPOLLEXCLUSIVE | EPOLLIN | EPOLLOUT | EPOLLERR | EPOLLHUP | EPOLLWAKEUP | EPOLLET
};

/// A watch on an instance, and that instance.
type Nested = (Weak<Watch>, *const Epoll);

/// All watches on instances.
#[derive(Default)]
pub struct NestedWatches(RefCell<Vec<Nested>>);

/// `struct epoll_event`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C, packed)]
pub struct Event {
    events: u32,
    data: u64,
}

impl Event {
    fn is_exclusive(self) -> bool {
        self.events & linux::EPOLLEXCLUSIVE != 0
    }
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
    is_nested: bool,
    /// It alone of the exclusive watches has woken a task for the last change.
    is_chosen: Cell<bool>,
    /// Its key among the candidates, if it is one.
    position: Cell<Option<u64>>,
}

#[derive(Default)]
pub struct Epoll {
    watches: RefCell<BTreeMap<Key, Rc<Watch>>>,
    /// Those whose files have changed, or were ready when last seen, in order of arrival.
    candidates: RefCell<BTreeMap<u64, Rc<Watch>>>,
    next_position: Cell<u64>,
    changed: Rc<WaitQueue>,
}

/// The candidates that an instance had at some moment. Each is looked at once.
#[derive(Clone, Copy)]
pub struct Round(u64);

impl Listener for Watch {
    fn exclusive_queue(&self) -> Option<Rc<WaitQueue>> {
        self.wanted.get().filter(|wanted| wanted.is_exclusive())?;
        Some(self.epoll.upgrade()?.changed.clone())
    }

    fn notify(self: Rc<Self>, turn: Turn) {
        self.is_chosen.update(|old| old || turn == Turn::Chosen);
        if let Some(epoll) = self.epoll.upgrade().filter(|_| self.wanted.get().is_some()) {
            // An event may come by many ways, and goes on up only the first time.
            if !self.is_nested || self.position.get().is_none() {
                epoll.nominate(&self);
                if turn != Turn::PassedOver {
                    epoll.changed.wake_all();
                }
            }
        }
    }

    fn file_closed(self: Rc<Self>) {
        if let Some(epoll) = self.epoll.upgrade() {
            epoll.forget(self.key);
        }
    }
}

/// Each pair is an instance and one that it watches.
type Nesting = [(*const Epoll, *const Epoll)];

/// The instances that are one watch from `start`, then those that are two, and so on.
fn levels(pairs: &Nesting, start: *const Epoll) -> impl Iterator<Item = BTreeSet<*const Epoll>> {
    let next = |level: &BTreeSet<_>| {
        let onward = pairs.iter().filter(|(from, _)| level.contains(from));
        Some(onward.map(|(_, to)| *to).collect()).filter(|next: &BTreeSet<_>| !next.is_empty())
    };
    core::iter::successors(Some([start].into()), next).skip(1)
}

/// Fails if a watch by `outer` on `inner` would make a loop or too long a line, or be one too many.
fn check_nesting(all: &NestedWatches, outer: *const Epoll, inner: *const Epoll) -> Result {
    let mut nested = all.0.borrow_mut();
    nested.retain(|(watch, _)| {
        watch
            .upgrade()
            .is_some_and(|it| it.epoll.strong_count() > 0)
    });
    let pair = |(watch, inner): &Nested| Some((watch.upgrade()?.epoll.as_ptr(), *inner));
    let down: Vec<_> = nested.iter().filter_map(pair).collect();
    let up: Vec<_> = down.iter().map(|&(outer, inner)| (inner, outer)).collect();
    let below: Vec<_> = levels(&down, inner).collect();
    ensure(!below.iter().any(|level| level.contains(&outer)), ELOOP)?;
    ensure(
        levels(&up, outer).count() + below.len() < MOST_NESTING,
        ELOOP,
    )?;
    ensure(nested.len() < MOST_NESTED, ENOSPC)
}

impl Watch {
    fn want(self: Rc<Self>, wanted: Event) {
        self.wanted.set(Some(wanted));
        if self.found().is_some() {
            self.notify(Turn::Shared);
        }
    }

    /// A change that it did not ask about may be for another watch, and a hang-up is for all.
    fn pass_on_unless_taken(&self) {
        let is_taken = || {
            self.found()
                .is_some_and(|it| it.events & (linux::EPOLLHUP | linux::EPOLLERR) == 0)
        };
        if self.is_chosen.take()
            && !is_taken()
            && let Some(file) = self.file.upgrade()
        {
            file.ops.changed().inspect(|queue| queue.pass_on());
        }
    }

    fn found(&self) -> Option<Event> {
        let Event {
            events: wanted,
            data,
        } = self.wanted.get()?;
        let events = self.file.upgrade()?.ops.poll().bits()
            & (wanted | (Events::ERROR | Events::HANG_UP).bits());
        (events != 0).then_some(Event { events, data })
    }
}

impl Epoll {
    fn nominate(&self, watch: &Rc<Watch>) {
        if watch.position.get().is_none() {
            let position = self.next_position.replace(self.next_position.get() + 1);
            watch.position.set(Some(position));
            self.candidates.borrow_mut().insert(position, watch.clone());
        }
    }

    pub fn begin_round(&self) -> Round {
        Round(self.next_position.get())
    }

    fn first_candidate(&self, Round(end): Round) -> Option<Rc<Watch>> {
        Some(self.candidates.borrow().range(..end).next()?.1.clone())
    }

    fn withdraw(&self, watch: &Watch) {
        if let Some(position) = watch.position.take() {
            self.candidates.borrow_mut().remove(&position);
        }
    }

    fn forget(&self, key: Key) -> Option<()> {
        let watch = self.watches.borrow_mut().remove(&key)?;
        self.withdraw(&watch);
        Some(())
    }

    pub fn add(
        self: &Rc<Self>,
        all: &NestedWatches,
        fd: Fd,
        file: &Rc<File>,
        wanted: Event,
    ) -> Result {
        let key = (fd.0, Rc::as_ptr(file));
        let queue = file.ops.changed().ok_or(EPERM)?;
        let inner = (&*file.ops as &dyn Any).downcast_ref::<Self>();
        let may_be_exclusive = inner.is_none() && wanted.events & !WITH_EXCLUSIVE == 0;
        ensure(may_be_exclusive || !wanted.is_exclusive(), EINVAL)?;
        ensure(!self.watches.borrow().contains_key(&key), EEXIST)?;
        if let Some(inner) = inner {
            check_nesting(all, Rc::as_ptr(self), inner)?;
        }
        ensure(
            memory::has_room_for_record(self.watches.borrow().len()),
            ENOSPC,
        )?;
        let watch = Rc::new(Watch {
            epoll: Rc::downgrade(self),
            key,
            file: Rc::downgrade(file),
            wanted: Cell::new(None),
            is_nested: inner.is_some(),
            is_chosen: Cell::new(false),
            position: Cell::new(None),
        });
        queue.listen(Rc::downgrade(&watch) as Weak<dyn Listener>)?;
        file.tell_of_close(Rc::downgrade(&watch) as Weak<dyn Listener>);
        if let Some(inner) = inner {
            all.0.borrow_mut().push((Rc::downgrade(&watch), inner));
        }
        self.watches.borrow_mut().insert(key, watch.clone());
        watch.want(wanted);
        Ok(())
    }

    pub fn modify(&self, fd: Fd, file: &Rc<File>, wanted: Event) -> Result {
        ensure(!wanted.is_exclusive(), EINVAL)?;
        let key = (fd.0, Rc::as_ptr(file));
        let watch = self.watches.borrow().get(&key).cloned().ok_or(ENOENT)?;
        ensure(!watch.wanted.get().is_some_and(Event::is_exclusive), EINVAL)?;
        watch.want(wanted);
        Ok(())
    }

    pub fn remove(&self, fd: Fd, file: &Rc<File>) -> Result {
        self.forget((fd.0, Rc::as_ptr(file))).ok_or(ENOENT)
    }

    /// Takes up to `most` events, or `None` if the round has no more. It may take none though
    /// there are some, when it has looked at enough watches for one step.
    pub fn collect(&self, round: Round, most: usize) -> Option<Vec<Event>> {
        let mut events = Vec::new();
        let mut looks = MOST_LOOKS;
        while looks > 0
            && events.len() < most
            && let Some(watch) = self.first_candidate(round)
        {
            looks -= 1;
            watch.pass_on_unless_taken();
            self.withdraw(&watch);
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
        (!events.is_empty() || self.first_candidate(round).is_some()).then_some(events)
    }
}

impl Drop for Epoll {
    fn drop(&mut self) {
        let (watches, candidates) = (self.watches.take(), self.candidates.take());
        memory::dispose(candidates.into_values().chain(watches.into_values()));
    }
}

impl FileOps for Epoll {
    fn buffered(&self) -> usize {
        2 * size_of::<Watch>() * self.watches.borrow().len()
    }

    /// If it has no time to look at all candidates, it says that it is ready.
    fn poll(&self) -> Events {
        const FEWEST_LOOKS: usize = 64;
        let mut looks = 0;
        while let Some(watch) = self.first_candidate(self.begin_round()) {
            looks += 1;
            if watch.found().is_some() || looks > FEWEST_LOOKS && sched::is_step_over() {
                return Events::READABLE;
            }
            self.withdraw(&watch);
        }
        Events::empty()
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.changed)
    }
}
