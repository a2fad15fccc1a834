//! The virtio-blk driver, with a queue for each class (§5).

use redline_abi::block::{FEATURE_CLASSES, PROMOTE, Tag, queue_of};
use redline_abi::layout;
use redline_abi::realtime::Service;
use redline_abi::spec::Class;
use redline_abi::trace::{Activity, Operation};
use redline_machine::virtio::{Buffer, Device, INDIRECT_DESCRIPTORS, Queue, Request};

use super::PendingIo;
use crate::prelude::*;
use crate::records::trace;
use crate::sched::{self, Principal, WaitQueue};

pub const SECTOR: u64 = 512;
/// The most buffers of data in one request.
pub const MOST_BUFFERS: usize = 128;
const FEATURE_FLUSH: u64 = 1 << 9;
const FEATURE_MULTIQUEUE: u64 = 1 << 12;
const FLUSH: u32 = 4;
const STATUS_OK: u8 = 0;

#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct Header {
    kind: u32,
    tag: u32,
    sector: u64,
}

/// The values are virtio's request types.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Read = 0,
    Write = 1,
}

const LAST_PRIORITY: u8 = 7;

/// How soon a request is to be served.
#[derive(Clone, Copy)]
pub struct IoPriority {
    pub(super) class: Class,
    tag: Tag,
}

impl IoPriority {
    /// For what the current task will wait for.
    pub fn current() -> Self {
        Self::of(Principal::current(), false)
    }

    /// For what is done on behalf of `principal`, in the `background` if no one waits for it.
    pub fn of(principal: Principal, background: bool) -> Self {
        // A helper comes after every interactive task, and what it leaves behind is best-effort.
        let is_lent = principal.is_awaited && !background;
        let priority = principal
            .spec
            .map_or(if is_lent { LAST_PRIORITY } else { 0 }, |spec| {
                redline_policy::io::priority(&spec, background).max(principal.io_level)
            });
        let tag = Tag {
            owner: principal.owner(),
            priority,
            background,
        };
        Self {
            class: if is_lent {
                Class::Interactive
            } else {
                principal.class()
            },
            tag,
        }
    }

    fn outranks(self, other: Self) -> bool {
        self.class == Class::Interactive
            && (other.class == Class::BestEffort || self.tag.priority < other.tag.priority)
    }
}

pub struct Disk {
    /// In bytes.
    pub size: u64,
    classes: bool,
    queues: [RefCell<Queue<Rc<Completion>>>; 2],
    /// How many requests the device has finished.
    pub finished_requests: Cell<u64>,
    /// The bytes that have been read and written for each class.
    moved: [Cell<u64>; 2],
}

/// Whole sectors of the disk, and their place in memory.
pub struct Piece {
    pub disk_offset: u64,
    pub buffer: Buffer,
}

/// The progress of a batch of requests.
struct Completion {
    disk: &'static Disk,
    /// `None` for a promotion.
    operation: Option<Operation>,
    /// The process that caused it, or 0.
    owner: u32,
    /// When it was started, if there is a trace.
    start: Option<Instant>,
    urgency: Cell<IoPriority>,
    /// The first sector and the length of each run.
    runs: Vec<[u64; 2]>,
    remaining: Cell<usize>,
    failed: Cell<bool>,
    finished: WaitQueue,
}

impl Completion {
    fn new(
        disk: &'static Disk,
        operation: Option<Operation>,
        urgency: IoPriority,
        runs: Vec<[u64; 2]>,
    ) -> Rc<Self> {
        let (remaining, failed) = Default::default();
        Rc::new(Self {
            disk,
            operation,
            owner: urgency.tag.owner,
            start: trace::clock(),
            urgency: Cell::new(disk.effective(urgency)),
            runs,
            remaining,
            failed,
            finished: WaitQueue::new(),
        })
    }

    fn finish(&self) {
        self.finished.wake_all();
        let Some(operation) = self.operation else {
            return;
        };
        let class = self.urgency.get().class;
        let bytes = self.runs.iter().map(|[_, sectors]| sectors * SECTOR).sum();
        self.disk.moved[class as usize].update(|moved| moved + bytes);
        let activity = Activity::Disk {
            operation,
            class,
            bytes,
        };
        trace::record(self.start, || (self.owner, activity));
    }

    /// A request of this batch, with `extra` after its header.
    fn request(self: &Rc<Self>, kind: u32, sector: u64, extra: &[u8]) -> Request<Rc<Self>> {
        let header = Header {
            kind,
            tag: self.urgency.get().tag.to_word(),
            sector,
        };
        let (readable, status) = super::message(&[header.as_bytes(), extra].concat(), 1);
        self.remaining.update(|count| count + 1);
        Request {
            readable,
            writable: vec![status],
            tag: self.clone(),
        }
    }

    fn submit(&self, requests: impl IntoIterator<Item = Request<Rc<Self>>>) {
        if self.urgency.get().class == Class::Interactive {
            sched::raise_host(Service::Disk);
        }
        self.queue().borrow_mut().submit(requests);
    }

    fn queue(&self) -> &RefCell<Queue<Rc<Self>>> {
        &self.disk.queues[usize::from(queue_of(self.urgency.get().class))]
    }
}

impl PendingIo for Completion {
    fn result(&self) -> Option<Result> {
        (self.remaining.get() == 0).then(|| ensure(!self.failed.get(), EIO))
    }

    fn promote(&self) {
        let (old, new) = (
            self.urgency.get(),
            self.disk.effective(IoPriority::current()),
        );
        if self.result().is_some() || !new.outranks(old) {
            return;
        }
        let unsent = self
            .queue()
            .borrow_mut()
            .withdraw(|batch| core::ptr::eq(&**batch, self));
        self.urgency.set(new);
        let tag = Tag {
            owner: old.tag.owner,
            ..new.tag
        }
        .to_word();
        for Buffer { frame, .. } in unsent.iter().map(|request| &request.readable[0]) {
            frame.write(core::mem::offset_of!(Header, tag), tag.as_bytes());
        }
        let promotion = (!self.runs.is_empty()).then(|| {
            Self::new(self.disk, None, new, Vec::new()).request(PROMOTE, 0, self.runs.as_bytes())
        });
        self.submit(unsent.into_iter().chain(promotion));
    }

    fn finished(&self) -> &WaitQueue {
        &self.finished
    }
}

impl Disk {
    /// Without `classes`, all requests are best-effort.
    pub fn open(classes: bool) -> Self {
        let features = INDIRECT_DESCRIPTORS | FEATURE_FLUSH | FEATURE_MULTIQUEUE | FEATURE_CLASSES;
        let device = Device::open(layout::Device::Root, features);
        let size = SECTOR
            * (u64::from(device.config::<u32>(4)) << 32 | u64::from(device.config::<u32>(0)));
        let queues = [0, 1].map(|index| RefCell::new(device.queue(index)));
        device.start();
        let (finished_requests, moved) = Default::default();
        Self {
            size,
            classes,
            queues,
            finished_requests,
            moved,
        }
    }

    /// How many bytes the device has read and written for `class`.
    pub fn bytes_moved(&self, class: Class) -> u64 {
        self.moved[class as usize].get()
    }

    fn effective(&self, mut urgency: IoPriority) -> IoPriority {
        if !self.classes {
            (urgency.class, urgency.tag.priority) = (Class::BestEffort, 0);
        }
        urgency
    }

    /// Starts a batch. Pieces that follow each other on the disk share a request.
    pub fn start(
        &'static self,
        direction: Direction,
        pieces: &[Piece],
        urgency: IoPriority,
    ) -> Rc<dyn PendingIo> {
        let runs =
            pieces.chunk_by(|a, b| a.disk_offset + a.buffer.range.len() as u64 == b.disk_offset);
        let sectors = |run: &[Piece]| {
            run.iter()
                .map(|piece| piece.buffer.range.len() as u64 / SECTOR)
                .sum()
        };
        let operation = match direction {
            Direction::Read => Operation::Read,
            Direction::Write => Operation::Write,
        };
        let completion = Completion::new(
            self,
            Some(operation),
            urgency,
            runs.clone()
                .map(|run| [run[0].disk_offset / SECTOR, sectors(run)])
                .collect(),
        );
        let requests = runs.flat_map(|run| run.chunks(MOST_BUFFERS)).map(|run| {
            let mut request =
                completion.request(direction as u32, run[0].disk_offset / SECTOR, &[]);
            let data = run.iter().map(|piece| piece.buffer.clone());
            match direction {
                Direction::Read => drop(request.writable.splice(..0, data)),
                Direction::Write => request.readable.extend(data),
            }
            request
        });
        completion.submit(requests);
        completion
    }

    /// Makes the writes that have finished durable.
    pub async fn flush(&'static self) -> Result {
        let completion = Completion::new(
            self,
            Some(Operation::Flush),
            IoPriority::current(),
            Vec::new(),
        );
        completion.submit([completion.request(FLUSH, 0, &[])]);
        <dyn PendingIo>::wait(&*completion).await
    }

    pub fn poll(&self) {
        for queue in &self.queues {
            for (request, _) in core::iter::from_fn(|| queue.borrow_mut().finished()) {
                let Buffer { frame, range } =
                    request.writable.last().expect("a request has a status");
                let mut status = 0;
                frame.read(range.start, status.as_mut_bytes());
                self.finished_requests.update(|count| count + 1);
                let completion = &request.tag;
                completion
                    .failed
                    .update(|failed| failed || status != STATUS_OK);
                completion.remaining.update(|count| count - 1);
                if completion.result().is_some() {
                    completion.finish();
                }
            }
        }
    }
}
