//! The virtio-blk driver, with a queue for each class (§5).

use redline_abi::block::{FEATURE_CLASSES, PROMOTE, Tag, queue_of};
use redline_abi::layout;
use redline_abi::spec::Class;
use redline_abi::trace::{Activity, Operation};
use redline_machine::virtio::{Buffer, Device, INDIRECT_DESCRIPTORS, Queue, Request};

use crate::prelude::*;
use crate::sched::{Claim, WaitQueue};
use crate::trace;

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

/// How soon a request is to be served.
#[derive(Clone, Copy)]
pub struct Urgency {
    class: Class,
    tag: Tag,
}

impl Urgency {
    /// For what the current task will wait for.
    pub fn current() -> Self {
        Self::of(Claim::current(), false)
    }

    /// For what is done on behalf of `claim`, in the `background` if no one waits for it.
    pub fn of(claim: Claim, background: bool) -> Self {
        let spec = claim.spec.filter(|_| DISK.classes);
        let priority = spec.map_or(0, |spec| redline_policy::io::priority(&spec, background));
        let tag = Tag {
            owner: claim.owner(),
            priority,
            background,
        };
        Self {
            class: if spec.is_some() {
                Class::Interactive
            } else {
                Class::BestEffort
            },
            tag,
        }
    }

    fn outranks(self, other: Self) -> bool {
        self.class == Class::Interactive
            && (other.class == Class::BestEffort || self.tag.priority < other.tag.priority)
    }

    fn queue(self) -> &'static RefCell<Queue<Rc<Completion>>> {
        &DISK.queues[usize::from(queue_of(self.class))]
    }
}

struct Disk {
    size: u64,
    classes: bool,
    queues: [RefCell<Queue<Rc<Completion>>>; 2],
    finished_requests: Cell<u64>,
    /// The bytes that have been read and written for each class.
    moved: [Cell<u64>; 2],
}

static DISK: Late<Disk> = Late::unset();

/// Without `classes`, all requests are best-effort.
pub(super) fn init(classes: bool) {
    let features = INDIRECT_DESCRIPTORS | FEATURE_FLUSH | FEATURE_MULTIQUEUE | FEATURE_CLASSES;
    let device = Device::open(layout::Device::Root, features);
    let sectors = u64::from(device.config(4)) << 32 | u64::from(device.config(0));
    let queues = [0, 1].map(|index| RefCell::new(device.queue(index)));
    DISK.init(Disk {
        size: sectors * SECTOR,
        classes,
        queues,
        finished_requests: Cell::new(0),
        moved: Default::default(),
    });
    device.start();
}

/// The disk's size in bytes.
pub fn size() -> u64 {
    DISK.size
}

/// How many requests the device has finished.
pub fn progress() -> u64 {
    DISK.finished_requests.get()
}

/// How many bytes the device has read and written for `class`.
pub fn bytes_moved(class: Class) -> u64 {
    DISK.moved[class as usize].get()
}

/// Whole sectors of the disk, and their place in memory.
pub struct Piece {
    pub disk_offset: u64,
    pub buffer: Buffer,
}

/// The progress of a batch of requests. No task has to run for it to finish, so a task that waits
/// for another's batch does not wait for that task.
pub struct Completion {
    /// `None` for a promotion.
    operation: Option<Operation>,
    /// The process that caused it, or 0.
    owner: u32,
    /// When it was started, if there is a trace.
    start: Option<Instant>,
    urgency: Cell<Urgency>,
    /// The first sector and the length of each run.
    runs: Vec<[u64; 2]>,
    remaining: Cell<usize>,
    failed: Cell<bool>,
    finished: WaitQueue,
}

impl Completion {
    fn new(operation: Option<Operation>, urgency: Urgency, runs: Vec<[u64; 2]>) -> Rc<Self> {
        let (remaining, failed) = Default::default();
        Rc::new(Self {
            operation,
            owner: urgency.tag.owner,
            start: trace::clock(),
            urgency: Cell::new(urgency),
            runs,
            remaining,
            failed,
            finished: WaitQueue::new(),
        })
    }

    /// `None` while the device is at work.
    pub fn result(&self) -> Option<Result> {
        (self.remaining.get() == 0).then(|| ensure(!self.failed.get(), EIO))
    }

    /// Waits for the batch, which is served at least as urgently as the waiter's own would be.
    pub async fn wait(&self) -> Result {
        let finished = || {
            self.hurry();
            self.result().is_some()
        };
        self.finished.stall_until(finished).await;
        ensure(!self.failed.get(), EIO)
    }

    /// Waits for the batch, and leaves its urgency as it is.
    pub async fn wait_patiently(&self) {
        self.finished.sleep_until(|| self.result().is_some()).await;
    }

    /// Raises the batch to the current task's urgency.
    pub fn hurry(&self) {
        let (old, new) = (self.urgency.get(), Urgency::current());
        if self.result().is_none() && new.outranks(old) {
            self.urgency.set(new);
            let unsent = old
                .queue()
                .borrow_mut()
                .withdraw(|batch| core::ptr::eq(&**batch, self));
            for header in unsent.iter().map(|request| &request.readable[0]) {
                let tag = Tag {
                    owner: old.tag.owner,
                    ..new.tag
                }
                .to_word();
                header
                    .frame
                    .write(core::mem::offset_of!(Header, tag), tag.as_bytes());
            }
            let promotion = (!self.runs.is_empty()).then(|| {
                Self::new(None, new, Vec::new()).request(PROMOTE, 0, self.runs.as_bytes())
            });
            new.queue()
                .borrow_mut()
                .submit(unsent.into_iter().chain(promotion));
        }
    }

    fn finish(&self) {
        self.finished.wake_all();
        let Some(operation) = self.operation else {
            return;
        };
        let class = self.urgency.get().class;
        let bytes = self.runs.iter().map(|[_, sectors]| sectors * SECTOR).sum();
        DISK.moved[class as usize].update(|moved| moved + bytes);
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
}

/// Starts a batch. Pieces that follow each other on the disk share a request.
pub fn start(direction: Direction, pieces: &[Piece], urgency: Urgency) -> Rc<Completion> {
    let runs = pieces.chunk_by(|a, b| a.disk_offset + a.buffer.range.len() as u64 == b.disk_offset);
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
        Some(operation),
        urgency,
        runs.clone()
            .map(|run| [run[0].disk_offset / SECTOR, sectors(run)])
            .collect(),
    );
    let requests = runs.flat_map(|run| run.chunks(MOST_BUFFERS)).map(|run| {
        let mut request = completion.request(direction as u32, run[0].disk_offset / SECTOR, &[]);
        let data = run.iter().map(|piece| piece.buffer.clone());
        match direction {
            Direction::Read => drop(request.writable.splice(..0, data)),
            Direction::Write => request.readable.extend(data),
        }
        request
    });
    urgency.queue().borrow_mut().submit(requests);
    completion
}

/// Makes the writes that have finished durable.
pub async fn flush() -> Result {
    let urgency = Urgency::current();
    let completion = Completion::new(Some(Operation::Flush), urgency, Vec::new());
    urgency
        .queue()
        .borrow_mut()
        .submit([completion.request(FLUSH, 0, &[])]);
    completion.wait().await
}

pub(super) fn poll() {
    for queue in &DISK.queues {
        for (request, _) in core::iter::from_fn(|| queue.borrow_mut().finished()) {
            let Buffer { frame, range } = request.writable.last().expect("a request has a status");
            let mut status = 0;
            frame.read(range.start, status.as_mut_bytes());
            DISK.finished_requests.update(|count| count + 1);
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
