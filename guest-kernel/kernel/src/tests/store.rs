//! A stand-in for a file on a disk, which notes what it is asked and can be held up.

use redline_machine::virtio::Buffer;

use crate::clock::Timestamp;
use crate::drivers::PendingIo;
use crate::drivers::block::IoPriority;
use crate::memory::cache::{BackingStore, Durability, Extents, Reservation, Write};
use crate::prelude::*;
use crate::sched::WaitQueue;

/// Pages are given as the first and how many.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Read(u64, usize),
    Write(u64, usize),
    SetSize(u64),
    Punch(u64, usize),
    Sync,
}

#[derive(Default)]
pub struct Disk {
    pub bytes: RefCell<Vec<u8>>,
    pub requests: RefCell<Vec<Request>>,
    pub is_broken: Cell<bool>,
    is_held: Cell<bool>,
    released: WaitQueue,
}

impl Disk {
    /// While it is held, no read or write finishes.
    pub fn hold(&self, held: bool) {
        self.is_held.set(held);
        self.released.wake_all();
    }

    fn note(&self, request: Request) {
        self.requests.borrow_mut().push(request);
    }
}

impl PendingIo for Disk {
    fn result(&self) -> Option<Result> {
        (!self.is_held.get()).then(|| ensure(!self.is_broken.get(), EIO))
    }

    fn promote(&self) {}

    fn finished(&self) -> &WaitQueue {
        &self.released
    }
}

pub struct Store(pub Rc<Disk>);

struct Located(Rc<Disk>, Range<u64>);

impl Extents for Located {
    fn count(&self) -> usize {
        1
    }

    fn allocated(&self) -> u64 {
        let end = self.1.end.min(self.0.bytes.borrow().len() as u64);
        end.saturating_sub(self.1.start)
    }

    fn read(&self, buffers: &[(u64, Buffer)]) -> Rc<dyn PendingIo> {
        if let Some((position, _)) = buffers.first() {
            self.0.note(Request::Read(position / PAGE, buffers.len()));
        }
        let bytes = self.0.bytes.borrow();
        for (position, Buffer { frame, range }) in buffers {
            let rest = bytes.get(*position as usize..).unwrap_or_default();
            frame.write(range.start, &rest[..range.len().min(rest.len())]);
        }
        self.0.clone()
    }
}

impl BackingStore for Store {
    fn max_size(&self) -> u64 {
        1 << 30
    }

    fn locate(&self, bytes: Range<u64>) -> Boxed<'_, Box<dyn Extents>> {
        ready(Ok(Box::new(Located(self.0.clone(), bytes)) as _))
    }

    fn reserve(&self) -> Result<Reservation> {
        Ok(Box::new(()))
    }

    fn free_room(&self) -> Boxed<'_> {
        ready(Ok(()))
    }

    fn write<'a>(
        self: Rc<Self>,
        pages: &'a [(u64, Frame)],
        end: u64,
        _: &'a dyn Fn() -> IoPriority,
    ) -> Boxed<'a, Write> {
        self.0.note(Request::Write(pages[0].0, pages.len()));
        let (io, pages) = (self.0.clone(), pages.to_vec());
        let finish = Box::pin(async move {
            let mut bytes = self.0.bytes.borrow_mut();
            let size = bytes.len().max(end as usize);
            bytes.resize(size, 0);
            for (index, frame) in pages {
                let start = index as usize * PAGE_SIZE;
                frame.read(0, &mut bytes[start..size.min(start + PAGE_SIZE)]);
            }
            Ok(false)
        });
        ready(Ok(Write { io, finish }))
    }

    fn set_size(&self, size: u64) -> Boxed<'_> {
        self.0.note(Request::SetSize(size));
        self.0.bytes.borrow_mut().resize(size as usize, 0);
        ready(Ok(()))
    }

    fn punch(&self, Range { start, end }: Range<u64>) -> Boxed<'_> {
        let len = (end - start) as usize;
        self.0.note(Request::Punch(start / PAGE, len / PAGE_SIZE));
        let mut bytes = self.0.bytes.borrow_mut();
        bytes
            .iter_mut()
            .skip(start as usize)
            .take(len)
            .for_each(|byte| *byte = 0);
        ready(Ok(()))
    }

    fn set_modified(&self, _: Timestamp) -> Boxed<'_> {
        ready(Ok(()))
    }

    fn sync(&self, _: Durability) -> Boxed<'_> {
        self.0.note(Request::Sync);
        ready(Ok(()))
    }
}
