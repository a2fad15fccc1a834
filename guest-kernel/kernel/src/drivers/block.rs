//! The virtio-blk driver.

use redline_abi::layout;
use redline_machine::virtio::{Buffer, Device, Queue, Request};

use crate::prelude::*;
use crate::sched::WaitQueue;

pub const SECTOR: u64 = 512;
/// The most buffers of data in one request.
const MOST_BUFFERS: usize = 64;
const READ: u32 = 0;
const STATUS_OK: u8 = 0;

#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct Header {
    kind: u32,
    reserved: u32,
    sector: u64,
}

struct Disk {
    size: u64,
    queue: RefCell<Queue<Rc<Completion>>>,
}

static DISK: Late<Disk> = Late::unset();

pub(super) fn init() {
    let device = Device::open(layout::Device::Root, 0);
    let sectors = u64::from(device.config(4)) << 32 | u64::from(device.config(0));
    DISK.init(Disk {
        size: sectors * SECTOR,
        queue: RefCell::new(device.queue(0)),
    });
    device.start();
}

/// The disk's size in bytes.
pub fn size() -> u64 {
    DISK.size
}

/// Whole sectors of the disk, and their place in memory.
pub struct Piece {
    pub disk_offset: u64,
    pub buffer: Buffer,
}

/// The progress of a batch of requests. No task has to run for it to finish, so a task that waits
/// for another's batch does not wait for that task.
#[derive(Default)]
pub struct Completion {
    remaining: Cell<usize>,
    failed: Cell<bool>,
    finished: WaitQueue,
}

impl Completion {
    /// `None` while the device is at work.
    pub fn result(&self) -> Option<Result> {
        (self.remaining.get() == 0).then(|| ensure(!self.failed.get(), EIO))
    }

    pub async fn wait(&self) -> Result {
        self.finished.stall_until(|| self.result().is_some()).await;
        ensure(!self.failed.get(), EIO)
    }
}

/// Starts reading. Pieces that follow each other on the disk share a request.
pub fn read(pieces: &[Piece]) -> Rc<Completion> {
    let completion = Rc::<Completion>::default();
    let runs = pieces.chunk_by(|a, b| a.disk_offset + a.buffer.range.len() as u64 == b.disk_offset);
    let requests = runs.flat_map(|run| run.chunks(MOST_BUFFERS)).map(|run| {
        let header = Header {
            kind: READ,
            reserved: 0,
            sector: run[0].disk_offset / SECTOR,
        };
        let (readable, status) = super::message(header.as_bytes(), 1);
        let writable = run
            .iter()
            .map(|piece| piece.buffer.clone())
            .chain([status])
            .collect();
        completion.remaining.update(|count| count + 1);
        Request {
            readable,
            writable,
            tag: completion.clone(),
        }
    });
    DISK.queue.borrow_mut().submit(requests);
    completion
}

pub(super) fn poll() {
    while let Some((request, _)) = { DISK.queue.borrow_mut().finished() } {
        let Buffer { frame, range } = request.writable.last().expect("a request has a status");
        let mut status = 0;
        frame.read(range.start, status.as_mut_bytes());
        let completion = request.tag;
        completion
            .failed
            .update(|failed| failed || status != STATUS_OK);
        completion.remaining.update(|count| count - 1);
        if completion.result().is_some() {
            completion.finished.wake_all();
        }
    }
}
