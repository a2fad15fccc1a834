//! A context of Linux's asynchronous I/O: the completions that wait to be collected.
//!
//! Its id is the address of a page whose area keeps it, so it goes with its process's memory. On
//! Linux that page is a ring of completions. Here it holds zeros, by which libaio knows to ask the
//! kernel.

use redline_machine::{Page, Permissions};

use crate::memory::{AddressSpace, Backing, Placement, SharedMemory, has_room_for_record};
use crate::prelude::*;
use crate::sched::WaitQueue;

/// Linux's default `fs.aio-max-nr`, which here binds each context alone.
const MOST_REQUESTS: usize = 65_536;
/// Linux too rounds a small context up.
const FEWEST_REQUESTS: usize = 128;

/// `struct io_event`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Completion {
    pub data: u64,
    /// The address of the request.
    pub request: u64,
    pub result: i64,
    pub unused: i64,
}

pub struct Context {
    /// A child inherits the page, but may not use the context.
    owner: Weak<AddressSpace>,
    capacity: usize,
    /// How many requests have begun, and not been collected.
    outstanding: Cell<usize>,
    completions: RefCell<VecDeque<Completion>>,
    pub is_destroyed: Cell<bool>,
    pub changed: WaitQueue,
}

impl Context {
    /// Makes one for so many requests at a time, and returns its id.
    pub async fn create(space: &Rc<AddressSpace>, capacity: usize) -> Result<u64> {
        ensure(capacity <= MOST_REQUESTS, EAGAIN)?;
        let (outstanding, completions, is_destroyed, changed) = Default::default();
        let context = Rc::new(Self {
            owner: Rc::downgrade(space),
            capacity: capacity.max(FEWEST_REQUESTS),
            outstanding,
            completions,
            is_destroyed,
            changed,
        });
        let backing = Backing {
            may_write: false,
            object: Some(context),
            ..Backing::new(SharedMemory::new(1, None), true)
        };
        let permissions = Permissions {
            read: true,
            ..Permissions::default()
        };
        let page = space.map(Placement::ANYWHERE, 1, permissions, Some(backing));
        page.await.map(Page::address)
    }

    pub fn find(space: &Rc<AddressSpace>, id: u64) -> Result<Rc<Self>> {
        let page = Page::containing(id);
        let area = space.first_area_in(page..page + 1);
        let context = area.and_then(|it| it.backing?.object?.downcast::<Self>().ok());
        let is_own = |it: &Rc<Self>| it.owner.as_ptr() == Rc::as_ptr(space) && page.address() == id;
        context.filter(is_own).ok_or(EINVAL)
    }

    pub async fn destroy(space: &Rc<AddressSpace>, id: u64) -> Result {
        let (context, page) = (Self::find(space, id)?, Page::containing(id));
        context.is_destroyed.set(true);
        context.changed.wake_all();
        space.unmap(page..page + 1).await
    }

    /// Carries out a request, if there is room for its completion.
    pub async fn run(&self, request: impl Future<Output = Completion>) -> Result {
        let held = self.outstanding.get();
        ensure(held < self.capacity && has_room_for_record(held), EAGAIN)?;
        self.outstanding.set(held + 1);
        let completion = request.await;
        self.completions.borrow_mut().push_back(completion);
        self.changed.wake_all();
        Ok(())
    }

    /// How many completions wait.
    pub fn count(&self) -> usize {
        self.completions.borrow().len()
    }

    /// Hands the oldest completion to `give`, and keeps it if that fails. Returns whether there
    /// was one.
    pub async fn collect(&self, give: impl AsyncFnOnce(Completion) -> Result) -> Result<bool> {
        let Some(completion) = self.completions.borrow_mut().pop_front() else {
            return Ok(false);
        };
        let keep = |_: &Error| self.completions.borrow_mut().push_front(completion);
        give(completion).await.inspect_err(keep)?;
        self.outstanding.update(|count| count - 1);
        Ok(true)
    }
}
