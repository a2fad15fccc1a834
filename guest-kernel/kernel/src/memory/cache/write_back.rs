//! Dirty pages: their limits (§5), and a task for each class that writes them back.

use redline_abi::spec::Class;
use redline_policy::dirty::{DirtyPages, Verdict, Writer};

use super::batch::{BATCH_PAGES, Started};
use super::{CachedFile, Reservation};
use crate::drivers::block::IoPriority;
use crate::memory::MEMORY;
use crate::prelude::*;
use crate::sched::{self, Principal, Stop, Timer, WaitQueue};

/// The longest that data waits before it is written back.
const DELAY: Nanos = Nanos::from_secs(5);
/// How many batches a class has under way.
const MOST_BATCHES: usize = 16;
/// How many batches of one file go in a row.
const STINT: usize = 64;

/// What is kept for each class.
#[derive(Default)]
struct Flusher {
    /// The files that it has made dirty and not seen to the disk.
    files: RefCell<BTreeMap<u64, Rc<CachedFile>>>,
    /// How many of its dirty pages are in no batch.
    unsent: Cell<usize>,
    /// How many pages are to be written whatever the limits say.
    overdue: Cell<usize>,
    timer: RefCell<Option<Timer>>,
    work: WaitQueue,
    cleaned: WaitQueue,
}

pub struct WriteBack {
    limits: RefCell<DirtyPages>,
    flushers: [Flusher; 2],
    pub(super) lost_data: Cell<bool>,
}

impl WriteBack {
    pub fn start(per_class: bool) -> Self {
        for class in [Class::Interactive, Class::BestEffort] {
            sched::spawn_kernel_task(class, flush(class));
        }
        let limits = RefCell::new(DirtyPages::new(redline_machine::total_frames(), per_class));
        let (flushers, lost_data) = Default::default();
        Self {
            limits,
            flushers,
            lost_data,
        }
    }
}

fn flusher(class: Class) -> &'static Flusher {
    &MEMORY.write_back.flushers[class as usize]
}

/// Whether any data has failed to reach its store.
pub fn has_lost_data() -> bool {
    MEMORY.write_back.lost_data.get()
}

/// The class that the current task's dirty pages count against.
fn current_class() -> Class {
    MEMORY
        .write_back
        .limits
        .borrow()
        .charged_class(Principal::current().class())
}

/// A page that the disk does not have yet. It counts against its class until this is dropped.
pub(super) struct Dirty {
    pub frame: Frame,
    class: Class,
    reservation: Option<Reservation>,
}

impl Dirty {
    pub fn new(frame: Frame, reservation: Option<Reservation>) -> Self {
        let class = current_class();
        MEMORY.write_back.limits.borrow_mut().add(class);
        Self {
            frame,
            class,
            reservation,
        }
    }
}

impl Drop for Dirty {
    fn drop(&mut self) {
        MEMORY.write_back.limits.borrow_mut().remove(self.class);
        flusher(self.class).cleaned.wake_all();
    }
}

/// The pages of one file that one class has made dirty, and that are in no batch.
#[derive(Default)]
pub(super) struct Unsent {
    pages: RefCell<BTreeMap<u64, Dirty>>,
    /// Who did so last. Their write-back is on its behalf.
    principal: Cell<Principal>,
}

impl Unsent {
    pub fn len(&self) -> usize {
        self.pages.borrow().len()
    }

    pub fn contains(&self, index: u64) -> bool {
        self.pages.borrow().contains_key(&index)
    }

    pub fn first_from(&self, index: u64) -> Option<u64> {
        self.pages
            .borrow()
            .range(index..)
            .next()
            .map(|(&index, _)| index)
    }

    pub fn remove(&self, index: u64) -> Option<Dirty> {
        let dirty = self.pages.borrow_mut().remove(&index)?;
        let Flusher {
            unsent, overdue, ..
        } = flusher(dirty.class);
        unsent.update(|count| count - 1);
        // Or a page that is made dirty later would go at once, in this one's place.
        overdue.update(|count| count.min(unsent.get()));
        Some(dirty)
    }
}

impl CachedFile {
    /// A page that both classes have written to is the interactive class's.
    fn is_dirty_for(&self, class: Class, index: u64) -> bool {
        self.unsent[class as usize].contains(index)
            || self.unsent[Class::Interactive as usize].contains(index)
    }

    pub(super) fn mark_dirty(self: &Rc<Self>, index: u64, mut dirty: Dirty) {
        let (class, flusher) = (dirty.class, flusher(dirty.class));
        if self.is_dirty_for(class, index) {
            return;
        }
        if let Some(mut old) = self.unsent[Class::BestEffort as usize].remove(index) {
            dirty.reservation = dirty.reservation.take().or(old.reservation.take());
        }
        let unsent = &self.unsent[class as usize];
        unsent.pages.borrow_mut().insert(index, dirty);
        unsent.principal.set(Principal::current());
        self.burst.update(|pages| pages + 1);
        flusher.unsent.update(|count| count + 1);
        flusher.files.borrow_mut().insert(self.id, self.clone());
        flusher.arm(class);
        if is_due(class) {
            flusher.work.wake_all();
        }
    }
}

/// Waits until the current task may make page `index` dirty.
pub(super) async fn throttle(file: &CachedFile, index: u64) {
    loop {
        let class = current_class();
        let writer = Writer {
            id: file.id,
            pages: file.burst.get(),
        };
        if file.is_dirty_for(class, index) {
            return;
        }
        let Verdict::Wait(until) =
            MEMORY
                .write_back
                .limits
                .borrow_mut()
                .admit(class, writer, now())
        else {
            return;
        };
        let flusher = flusher(class);
        // If it waits only for its turn, nothing else may be about to start the disk.
        if until.is_some() && flusher.unsent.get() == MEMORY.write_back.limits.borrow().pages(class)
        {
            write_all_soon(class);
        }
        flusher.work.wake_all();
        let _waiting = (flusher.cleaned.join(), until.map(Timer::wake));
        sched::suspend(Stop::Stalled).await;
    }
}

fn write_all_soon(class: Class) {
    let flusher = flusher(class);
    flusher.timer.take();
    flusher.overdue.set(flusher.unsent.get());
    flusher.work.wake_all();
}

fn is_due(class: Class) -> bool {
    let Flusher {
        unsent, overdue, ..
    } = flusher(class);
    overdue.get().min(unsent.get()) > 0
        || MEMORY
            .write_back
            .limits
            .borrow()
            .should_write(class, unsent.get(), BATCH_PAGES)
}

/// Where a flusher is in its round: it takes the files in turn, and goes through each in order.
#[derive(Default)]
struct Cursor {
    file: u64,
    index: u64,
    /// How many batches of this file it has started in a row.
    stint: usize,
}

impl Cursor {
    /// Moves on to the next pages that `class` has to send. It takes one file at a time, and gives
    /// `None` if that has none.
    async fn advance(&mut self, class: Class) -> Option<Rc<CachedFile>> {
        let files = &flusher(class).files;
        let next = files
            .borrow()
            .range(self.file..)
            .next()
            .map(|(_, file)| file.clone());
        let file = next.or_else(|| files.borrow().values().next().cloned())?;
        if file.id != self.file {
            *self = Self {
                file: file.id,
                ..Self::default()
            };
        }
        if self.stint < STINT && file.unsent[class as usize].first_from(self.index).is_some() {
            return Some(file);
        }
        *self = Self {
            file: self.file.wrapping_add(1),
            ..Self::default()
        };
        forget_if_clean(class, &file).await;
        None
    }
}

/// The task that writes back the pages of one class.
async fn flush(class: Class) {
    let flusher = flusher(class);
    let (mut cursor, mut under_way) = (Cursor::default(), VecDeque::new());
    loop {
        sched::checkpoint().await;
        if is_due(class) && under_way.len() < MOST_BATCHES {
            let Some(file) = cursor.advance(class).await else {
                continue;
            };
            let urgency = || IoPriority::of(file.unsent[class as usize].principal.get(), true);
            match file.start_batch(class, cursor.index, urgency).await {
                Some(Started { pages, next }) => {
                    flusher
                        .overdue
                        .update(|overdue| overdue.saturating_sub(pages));
                    (cursor.index, cursor.stint) = (next, cursor.stint + 1);
                    under_way.push_back(file);
                }
                None => file.await_batch().await,
            }
        } else if let Some(file) = under_way.pop_front() {
            file.await_batch().await;
            forget_if_clean(class, &file).await;
        } else {
            if flusher.unsent.get() > 0 {
                flusher.arm(class);
            }
            flusher.work.sleep_until(|| is_due(class)).await;
        }
    }
}

impl Flusher {
    fn arm(&self, class: Class) {
        self.timer
            .borrow_mut()
            .get_or_insert_with(|| Timer::call(now() + DELAY, move || write_all_soon(class)));
    }
}

/// Takes a file off the list of `class` if all that it wrote there is on the disk.
async fn forget_if_clean(class: Class, file: &Rc<CachedFile>) {
    let is_clean = || file.unsent[class as usize].len() == 0 && file.batches.borrow().is_empty();
    if is_clean() {
        file.store_times().await;
        let mut files = flusher(class).files.borrow_mut();
        if is_clean()
            && files
                .get(&file.id)
                .is_some_and(|listed| Rc::ptr_eq(listed, file))
        {
            files.remove(&file.id);
        }
    }
}

/// Takes a file that has been written out, or has no more pages, off the lists.
pub(super) async fn forget(file: &Rc<CachedFile>) {
    forget_if_clean(Class::Interactive, file).await;
    forget_if_clean(Class::BestEffort, file).await;
}

/// Gets all that has been written so far to the disk.
pub async fn write_everything() -> Result {
    let mut result = Ok(());
    for class in [Class::BestEffort, Class::Interactive] {
        // The flusher keeps many files under way, where this loop has one at a time.
        write_all_soon(class);
        let mut number = 0;
        while let Some(file) = {
            flusher(class)
                .files
                .borrow()
                .range(number..)
                .next()
                .map(|(_, file)| file.clone())
        } {
            file.write_out().await;
            result = result.and(ensure(!file.failed.get(), EIO));
            number = file.id + 1;
        }
    }
    result
}

/// Has dirty pages written so that they can be evicted, and waits a moment for that. Returns
/// whether there are any.
pub async fn clean_some() -> bool {
    let classes = [Class::Interactive, Class::BestEffort];
    let any = classes
        .iter()
        .any(|&class| MEMORY.write_back.limits.borrow().pages(class) > 0);
    if any {
        classes.into_iter().for_each(write_all_soon);
        sched::sleep(Nanos::from_millis(2)).await;
    }
    any
}
