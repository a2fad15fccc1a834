//! Pipes.

use redline_machine::virtio::Buffer;

use crate::drivers::{buffer_of, drop_front, gather};
use crate::memory::{self, AccessKind, buffer_pages};
use crate::prelude::*;
use crate::sched::{Party, Sleep, WaitQueue};
use crate::signal::Signal;
use crate::vfs::{
    Access, Caller, Channel, Driver, Events, File, FileOps, FileType, Path, Transfer, Vnode,
};

/// How many pages a new pipe holds.
const DEFAULT_PAGES: usize = 16;
/// Linux's default `fs.pipe-max-size`.
const MOST_PAGES: usize = 256;

#[derive(Default)]
pub struct Pipe {
    /// Opening it waits for the other side.
    is_named: bool,
    /// Its other end is a device, which is served between steps.
    pub is_polled: Cell<bool>,
    /// None is empty.
    buffers: RefCell<VecDeque<Buffer>>,
    capacity: Cell<usize>,
    readers: Cell<usize>,
    writers: Cell<usize>,
    /// How many ends have ever been opened for reading, and for writing.
    openings: Cell<[u64; 2]>,
    /// A reader has found it empty since bytes last came.
    starved: Cell<bool>,
    /// A writer may have found no room in it though it was not full.
    was_scarce: Cell<bool>,
    /// Who reads it, and who writes to it.
    parties: [Rc<Party>; 2],
    pub changed: WaitQueue,
}

/// A pipe, open for reading or writing or both.
pub struct End {
    pub pipe: Rc<Pipe>,
    access: Access,
    /// There is no hang-up until more writers than this have come.
    writers_before: u64,
}

/// Opens FIFOs, and pipes by way of `/proc`.
pub struct Fifos;

impl Driver for Fifos {
    fn open<'a>(
        &'a self,
        caller: &'a dyn Caller,
        file: &'a Vnode,
        flags: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>> {
        let pipe = file.attached().unwrap_or_else(|| Pipe::with_naming(true));
        file.attach(&pipe);
        Box::pin(async move { Ok(pipe.open(caller, flags).await? as Rc<dyn FileOps>) })
    }
}

impl Pipe {
    pub fn new() -> Rc<Self> {
        Self::with_naming(false)
    }

    fn with_naming(is_named: bool) -> Rc<Self> {
        let mut pipe = Self::default();
        (pipe.is_named, pipe.capacity) = (is_named, Cell::new(DEFAULT_PAGES));
        Rc::new(pipe)
    }

    /// Open files for these ends of it, which belong to `caller`.
    pub fn files<const N: usize>(
        self: &Rc<Self>,
        caller: &dyn Caller,
        ends: [Access; N],
        flags: u32,
    ) -> [Rc<File>; N] {
        let path = Path::anonymous(caller, FileType::Fifo, "pipe:[{}]");
        path.vnode().attach(self);
        ends.map(|access| File::new(path.clone(), self.end(access), access, flags))
    }

    pub fn end(self: &Rc<Self>, access: Access) -> Rc<End> {
        self.counts(access)
            .for_each(|count| count.update(|count| count + 1));
        let ([reads, writes], has) = (self.openings.get(), |direction| {
            u64::from(access.contains(direction))
        });
        self.openings
            .set([reads + has(Access::READ), writes + has(Access::WRITE)]);
        self.changed.wake_waiters();
        Rc::new(End {
            pipe: self.clone(),
            access,
            writers_before: writes.saturating_sub(self.writers.get().min(1) as u64),
        })
    }

    async fn open(self: &Rc<Self>, opener: &dyn Caller, flags: u32) -> Result<Rc<End>> {
        let (access, blocks) = (
            Access::from_open_flags(flags),
            flags & linux::O_NONBLOCK == 0,
        );
        let is_unheard = self.is_named && access == Access::WRITE && self.readers.get() == 0;
        ensure(blocks || !is_unheard, ENXIO)?;
        let (end, may_wait) = (self.end(access), blocks && self.is_named);
        let (others, side) = if access == Access::READ {
            (&self.writers, 1)
        } else {
            (&self.readers, 0)
        };
        let before = self.openings.get()[side];
        opener
            .wait_until(&self.changed, || {
                !may_wait || others.get() > 0 || self.openings.get()[side] > before
            })
            .await?;
        Ok(end)
    }

    fn counts(&self, access: Access) -> impl Iterator<Item = &Cell<usize>> {
        access.iter().map(|direction| {
            if direction == Access::READ {
                &self.readers
            } else {
                &self.writers
            }
        })
    }

    pub fn is_empty(&self) -> bool {
        self.buffers.borrow().is_empty()
    }

    /// In bytes.
    pub fn len(&self) -> usize {
        self.buffers.borrow().iter().map(|it| it.range.len()).sum()
    }

    /// How many pages its bytes take.
    pub fn pages(&self) -> usize {
        self.buffers.borrow().len()
    }

    pub fn is_starved(&self) -> bool {
        self.starved.get()
    }

    /// In bytes.
    pub fn capacity(&self) -> usize {
        self.capacity.get() * PAGE_SIZE
    }

    pub fn set_capacity(&self, bytes: usize) -> Result {
        let pages = bytes.div_ceil(PAGE_SIZE).next_power_of_two();
        ensure(pages <= MOST_PAGES, EPERM)?;
        ensure(pages >= self.buffers.borrow().len(), EBUSY)?;
        self.capacity.set(pages);
        self.changed.wake_all();
        Ok(())
    }

    /// Adds bytes whatever the capacity. They join the last page if they fit there.
    pub fn append(&self, buffer: Buffer) {
        if buffer.range.is_empty() {
            return;
        }
        let mut buffers = self.buffers.borrow_mut();
        match buffers
            .back_mut()
            .filter(|last| last.range.end + buffer.range.len() <= PAGE_SIZE)
        {
            Some(last) => {
                last.frame
                    .copy_from(last.range.end, &buffer.frame, buffer.range.clone());
                last.range.end += buffer.range.len();
            }
            None => {
                buffer_pages().update(|total| total + 1);
                buffers.push_back(buffer);
            }
        }
        self.starved.set(false);
        self.call_device();
        self.changed.wake_all();
    }

    fn call_device(&self) {
        if self.is_polled.get() {
            crate::sched::end_step_soon();
        }
    }

    /// Adds the kernel's own bytes whatever the capacity.
    pub fn push(&self, bytes: &[u8]) {
        bytes
            .chunks(PAGE_SIZE)
            .map(buffer_of)
            .for_each(|buffer| self.append(buffer));
    }

    /// Takes out up to so many pages.
    pub fn take(&self, pages: usize) -> Vec<Buffer> {
        self.changed.wake_all();
        let mut buffers = self.buffers.borrow_mut();
        let count = pages.min(buffers.len());
        buffer_pages().update(|total| total - count);
        buffers.drain(..count).collect()
    }

    /// Takes out the bytes of one page.
    pub fn take_bytes(&self) -> Vec<u8> {
        let Some(Buffer { frame, range }) = self.take(1).pop() else {
            return Vec::new();
        };
        let mut bytes = vec![0; range.len()];
        frame.read(range.start, &mut bytes);
        bytes
    }

    /// Whether a read would not wait.
    pub fn can_read(&self) -> bool {
        self.starved.set(self.is_empty());
        self.call_device();
        !self.is_empty() || self.writers.get() == 0
    }

    /// Once all pipes have a sixteenth of memory, each holds only one page.
    pub fn has_room(&self, len: usize) -> bool {
        let buffers = self.buffers.borrow();
        let scarce = buffer_pages().get() > redline_machine::total_frames() / 16;
        self.was_scarce.update(|was| was || scarce);
        buffers.len() < if scarce { 1 } else { self.capacity.get() }
            || buffers
                .back()
                .is_some_and(|last| last.range.end + len <= PAGE_SIZE)
    }

    /// Waits until a read would not, or fails with `EAGAIN` unless it `blocks`.
    pub async fn wait_for_bytes(&self, caller: &dyn Caller, blocks: bool) -> Result {
        self.wait(caller, blocks, || self.can_read()).await
    }

    /// The same, for room for `len` bytes. It is a broken pipe if nothing reads them.
    pub async fn wait_for_room(&self, caller: &dyn Caller, blocks: bool, len: usize) -> Result {
        let is_broken = || self.readers.get() == 0;
        self.wait(caller, blocks, || self.has_room(len) || is_broken())
            .await?;
        ensure(!is_broken(), EPIPE).inspect_err(|_| caller.raise(Signal::PIPE))
    }

    async fn wait(
        &self,
        caller: &dyn Caller,
        blocks: bool,
        condition: impl Fn() -> bool,
    ) -> Result {
        match blocks {
            true => caller.wait_until(&self.changed, condition).await,
            false => ensure(condition(), EAGAIN),
        }
    }

    /// Copies its bytes from `skip` on to `range` of `frame`, and returns how many there were.
    pub fn peek(&self, skip: usize, frame: &Frame, range: Range<usize>) -> usize {
        gather(&self.buffers.borrow(), skip, frame, range)
    }

    /// Drops its first `len` bytes.
    pub fn consume(&self, len: usize) {
        let before = self.pages();
        let left = before - drop_front(&mut self.buffers.borrow_mut(), len);
        buffer_pages().update(|total| total - (before - left));
        // Only a writer has anything to gain, and a needless wake-up would use up an exclusive watch's turn.
        if left < before && (before >= self.capacity.get() || left == 0 && self.was_scarce.take()) {
            self.changed.wake_all();
        } else if left < before && left == 0 {
            self.changed.wake_waiters();
        }
    }

    /// Gives back bytes that were consumed but could not be passed on, whatever the capacity.
    pub fn put_back(&self, buffer: Buffer) {
        if !buffer.range.is_empty() {
            buffer_pages().update(|total| total + 1);
            self.buffers.borrow_mut().push_front(buffer);
            self.changed.wake_all();
        }
    }

    async fn read(&self, transfer: &mut Transfer<'_>) -> Result {
        let (caller, blocks) = (transfer.caller, !transfer.has(linux::O_NONBLOCK));
        while transfer.remaining() > 0 {
            if transfer.done() == 0 {
                self.wait_for_bytes(caller, blocks).await?;
            }
            if self.is_empty() {
                break;
            }
            let to = transfer.next(AccessKind::Write).await?;
            // Another reader may have come first meanwhile, and left nothing.
            let len = self.peek(0, &to.frame, to.range);
            transfer.advance(len);
            self.consume(len);
        }
        Ok(())
    }

    /// Each page's worth goes in whole, which makes writes of up to `PIPE_BUF` bytes atomic.
    async fn write(&self, transfer: &mut Transfer<'_>) -> Result {
        let (caller, blocks) = (transfer.caller, !transfer.has(linux::O_NONBLOCK));
        while transfer.remaining() > 0 {
            let (frame, before) = (memory::frame().await?, transfer.done());
            let mut result = transfer.take(&frame, 0..PAGE_SIZE).await;
            let len = transfer.done() - before;
            if result.is_ok() || self.readers.get() == 0 {
                result = self.wait_for_room(caller, blocks, len).await;
            }
            result.inspect_err(|_| transfer.undo(len))?;
            self.append(Buffer {
                frame,
                range: 0..len,
            });
        }
        Ok(())
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        buffer_pages().update(|total| total - self.buffers.get_mut().len());
    }
}

impl Drop for End {
    fn drop(&mut self) {
        for count in self.pipe.counts(self.access) {
            count.update(|count| count - 1);
            if count.get() == 0 {
                self.pipe.changed.wake_all();
            }
        }
    }
}

impl FileOps for End {
    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.pipe.read(transfer))
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.pipe.write(transfer))
    }

    fn buffered(&self) -> usize {
        self.pipe.buffers.borrow().len() * PAGE_SIZE
    }

    fn poll(&self) -> Events {
        let (pipe, mut events) = (&self.pipe, Events::empty());
        if self.access.contains(Access::READ) && pipe.can_read() {
            events.set(Events::READABLE, !pipe.is_empty());
            events.set(
                Events::HANG_UP,
                pipe.writers.get() == 0 && pipe.openings.get()[1] > self.writers_before,
            );
        }
        if self.access.contains(Access::WRITE) {
            events.set(Events::WRITABLE, pipe.has_room(PAGE_SIZE));
            events.set(Events::ERROR, pipe.readers.get() == 0);
        }
        events
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.pipe.changed)
    }

    fn channel(&self, direction: Access) -> Option<Channel> {
        let party = |side| self.pipe.parties[usize::from(side == Access::WRITE)].clone();
        self.access.contains(direction).then(|| Channel {
            near: party(direction),
            far: party(direction.complement()),
            is_server: false,
        })
    }

    fn readable(&self) -> Option<usize> {
        Some(self.pipe.len())
    }
}
