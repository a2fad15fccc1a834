//! Drivers for the virtio devices.

pub mod block;
pub mod console;
pub mod fuse;
pub mod gpu;
pub mod input;
pub mod sockets;
pub mod sound;

use redline_machine::virtio::Buffer;

use crate::prelude::*;
use crate::sched::WaitQueue;

/// Requests that a device is at work on. No task has to run for them to finish, so a task that
/// waits for another's does not wait for that task.
pub trait PendingIo {
    /// `None` while the device is at work.
    fn result(&self) -> Option<Result>;

    /// Raises the requests to the current task's urgency.
    fn promote(&self);

    /// The queue that is woken when there is a result.
    fn finished(&self) -> &WaitQueue;
}

impl dyn PendingIo {
    /// Waits for the requests, which are served at least as urgently as the waiter's own would be.
    pub async fn wait(&self) -> Result {
        let is_done = || {
            self.promote();
            self.result().is_some()
        };
        self.finished().stall_until(is_done).await;
        self.result().expect("it has finished")
    }

    /// Waits for the requests, and leaves their urgency as it is.
    pub async fn wait_patiently(&self) {
        self.finished()
            .sleep_until(|| self.result().is_some())
            .await;
    }
}

/// Copies a message to a device into buffers, and adds one of `reply_len` bytes for its reply.
fn message(bytes: &[u8], reply_len: usize) -> (Vec<Buffer>, Buffer) {
    let buffers: Vec<_> = bytes.chunks(PAGE_SIZE - reply_len).map(buffer_of).collect();
    let (frame, range) = (buffers[0].frame.clone(), PAGE_SIZE - reply_len..PAGE_SIZE);
    (buffers, Buffer { frame, range })
}

/// A buffer of zeros, from the frames that are held back for the kernel.
pub fn blank_buffer(len: usize) -> Buffer {
    Buffer {
        frame: reserved_frame(),
        range: 0..len,
    }
}

/// The same, with a copy of at most a page of bytes.
pub fn buffer_of(bytes: &[u8]) -> Buffer {
    let buffer = blank_buffer(bytes.len());
    buffer.frame.write(0, bytes);
    buffer
}

/// Copies the bytes of `buffers` from `skip` on to `range` of `frame`, and returns how many there were.
pub fn gather(
    buffers: &VecDeque<Buffer>,
    mut skip: usize,
    frame: &Frame,
    range: Range<usize>,
) -> usize {
    let mut at = range.start;
    for buffer in buffers {
        let skipped = skip.min(buffer.range.len());
        let start = buffer.range.start + skipped;
        let len = (buffer.range.end - start).min(range.end - at);
        if len > 0 {
            frame.copy_from(at, &buffer.frame, start..start + len);
        }
        (skip, at) = (skip - skipped, at + len);
        if at == range.end {
            break;
        }
    }
    at - range.start
}

/// Drops the first `len` bytes of `buffers`, and returns how many of them that has emptied.
pub fn drop_front(buffers: &mut VecDeque<Buffer>, mut len: usize) -> usize {
    let before = buffers.len();
    while let Some(first) = buffers.front_mut().filter(|_| len > 0) {
        let part = len.min(first.range.len());
        (first.range.start, len) = (first.range.start + part, len - part);
        if first.range.is_empty() {
            buffers.pop_front();
        }
    }
    before - buffers.len()
}

pub fn len_of(buffers: &[Buffer]) -> usize {
    buffers.iter().map(|buffer| buffer.range.len()).sum()
}
