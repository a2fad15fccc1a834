//! A process's file descriptors.

use super::locks::{self, Owner};
use super::{Caller, File};
use crate::prelude::*;
use crate::sched::checkpoint;

/// A task's claim that it has a descriptor of this number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Fd(pub i32);

impl Fd {
    /// Stands for the working folder where a path is relative to a descriptor.
    pub const WORKDIR: Self = Self(linux::AT_FDCWD);

    fn index(self) -> usize {
        self.0 as u32 as usize
    }
}

#[derive(Clone)]
struct Descriptor {
    file: Rc<File>,
    close_on_exec: bool,
}

pub struct FileTable {
    /// Whose record locks go when it closes a file.
    owner: Pid,
    slots: RefCell<Vec<Option<Descriptor>>>,
    /// No slot below this one is free.
    lowest_free: Cell<usize>,
}

impl FileTable {
    pub fn new(owner: Pid) -> Self {
        Self {
            owner,
            slots: RefCell::default(),
            lowest_free: Cell::new(0),
        }
    }

    pub fn copy_for(&self, owner: Pid) -> Self {
        Self {
            owner,
            slots: self.slots.clone(),
            lowest_free: self.lowest_free.clone(),
        }
    }

    fn let_go(&self, descriptor: Descriptor) {
        locks::release(&descriptor.file, Owner::Process(self.owner), 0..u64::MAX);
    }

    /// Any open file, even one that only marks a place.
    pub fn get_any(&self, fd: Fd) -> Result<Rc<File>> {
        self.with(fd, |descriptor| descriptor.file.clone())
    }

    /// A file that was opened for reading or writing.
    pub fn get(&self, fd: Fd) -> Result<Rc<File>> {
        self.get_any(fd)
            .and_then(|file| ensure(!file.access.is_empty(), EBADF).map(|()| file))
    }

    pub fn close_on_exec(&self, fd: Fd) -> Result<bool> {
        self.with(fd, |descriptor| descriptor.close_on_exec)
    }

    pub fn set_close_on_exec(&self, fd: Fd, close: bool) -> Result {
        self.with(fd, |descriptor| descriptor.close_on_exec = close)
    }

    fn with<T>(&self, fd: Fd, visit: impl FnOnce(&mut Descriptor) -> T) -> Result<T> {
        self.slots
            .borrow_mut()
            .get_mut(fd.index())
            .and_then(Option::as_mut)
            .map(visit)
            .ok_or(EBADF)
    }

    fn first_free(&self, lowest: usize) -> usize {
        let (slots, from) = (self.slots.borrow(), lowest.max(self.lowest_free.get()));
        from + slots
            .iter()
            .skip(from)
            .take_while(|slot| slot.is_some())
            .count()
    }

    /// Fails if no number is free, for a call that must know before it changes anything.
    pub fn check_room(&self, caller: &dyn Caller) -> Result {
        ensure(
            (self.first_free(0) as u64) < caller.limit(linux::RLIMIT_NOFILE),
            EMFILE,
        )
    }

    /// Gives `file` the first free number from `lowest` on.
    pub fn insert(
        &self,
        caller: &dyn Caller,
        lowest: usize,
        file: Rc<File>,
        close_on_exec: bool,
    ) -> Result<Fd> {
        let index = self.first_free(lowest);
        let fd = Fd(index as i32);
        self.replace(caller, fd, file, close_on_exec)
            .map_err(|error| if error == EBADF { EMFILE } else { error })?;
        if lowest <= self.lowest_free.get() {
            self.lowest_free.set(index + 1);
        }
        Ok(fd)
    }

    /// Gives `file` this number, closing what had it.
    pub fn replace(
        &self,
        caller: &dyn Caller,
        fd: Fd,
        file: Rc<File>,
        close_on_exec: bool,
    ) -> Result {
        ensure(
            (fd.index() as u64) < caller.limit(linux::RLIMIT_NOFILE),
            EBADF,
        )?;
        ensure(crate::memory::has_room_for_record(fd.index()), ENFILE)?;
        let mut slots = self.slots.borrow_mut();
        if slots.len() <= fd.index() {
            slots.resize(fd.index() + 1, None);
        }
        let old = slots[fd.index()].replace(Descriptor {
            file,
            close_on_exec,
        });
        drop(slots);
        old.into_iter().for_each(|old| self.let_go(old));
        Ok(())
    }

    pub fn close(&self, fd: Fd) -> Result {
        let descriptor = self
            .slots
            .borrow_mut()
            .get_mut(fd.index())
            .and_then(Option::take);
        self.let_go(descriptor.ok_or(EBADF)?);
        self.lowest_free.update(|lowest| lowest.min(fd.index()));
        Ok(())
    }

    /// Closes those for which `doomed`, given the number and the close-on-exec flag, says so.
    pub async fn close_where(&self, doomed: impl Fn(Fd, bool) -> bool) {
        for fd in self.numbers() {
            if self.close_on_exec(fd).is_ok_and(|flag| doomed(fd, flag)) {
                _ = self.close(fd);
            }
            checkpoint().await;
        }
    }

    /// Every number that may be in use.
    pub fn numbers(&self) -> impl ExactSizeIterator<Item = Fd> + use<> {
        (0..self.slots.borrow().len() as i32).map(Fd)
    }

    /// About how many frames its files hold, which nothing can reclaim.
    pub async fn footprint(&self) -> usize {
        /// Roughly what the records of an open file take.
        const RECORDS: usize = 640;
        let (mut bytes, mut seen) = (0, BTreeSet::new());
        for fd in self.numbers() {
            if let Ok(file) = self.get_any(fd) {
                bytes += RECORDS;
                if !seen.contains(&Rc::as_ptr(&file)) {
                    let buffered = file.ops.buffered();
                    seen.extend((buffered > 0).then_some(Rc::as_ptr(&file)));
                    bytes += buffered;
                }
            }
            checkpoint().await;
        }
        bytes / PAGE_SIZE
    }

    /// About how many frames a copy takes.
    pub fn cost_of_fork(&self) -> usize {
        size_of_val(self.slots.borrow().as_slice()) / PAGE_SIZE
    }
}
