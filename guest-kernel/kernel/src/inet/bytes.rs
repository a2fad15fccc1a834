//! The bytes that wait to be read from a stream.

use redline_machine::virtio::Buffer;

use super::Inet;
use crate::memory;
use crate::prelude::*;

/// Fewer bytes than this are copied, so that they do not hold a page each.
const SMALL: usize = PAGE_SIZE / 2;

pub struct ByteQueue {
    inet: &'static Inet,
    /// None is empty.
    buffers: VecDeque<Buffer>,
    len: usize,
}

impl ByteQueue {
    pub fn new(inet: &'static Inet) -> Self {
        Self {
            inet,
            buffers: VecDeque::new(),
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The bytes of memory that it holds.
    pub fn size(&self) -> usize {
        self.buffers.len() * PAGE_SIZE
    }

    pub fn push(&mut self, mut new: Buffer) {
        let len = new.range.len();
        self.len += len;
        let has_room =
            |last: &&mut Buffer| last.frame.references() == 1 && last.range.end + len <= PAGE_SIZE;
        if let Some(last) = self.buffers.back_mut().filter(has_room) {
            last.frame.copy_from(last.range.end, &new.frame, new.range);
            last.range.end += len;
        } else if len > 0 {
            if len < SMALL && new.frame.references() > 1 {
                let frame = reserved_frame();
                frame.copy_from(0, &new.frame, new.range);
                new = Buffer {
                    frame,
                    range: 0..len,
                };
            }
            self.inet.queued.update(|total| total + PAGE_SIZE);
            self.buffers.push_back(new);
        }
    }

    /// Copies its bytes from `skip` on to `to`, and returns how many there were.
    pub fn peek(&self, skip: usize, to: &Buffer) -> usize {
        crate::drivers::gather(&self.buffers, skip, &to.frame, to.range.clone())
    }

    /// Drops its first `len` bytes.
    pub fn consume(&mut self, len: usize) {
        self.len -= len;
        let freed = crate::drivers::drop_front(&mut self.buffers, len);
        self.inet.queued.update(|total| total - freed * PAGE_SIZE);
    }

    pub fn clear(&mut self) {
        self.inet.queued.update(|total| total - self.size());
        self.len = 0;
        memory::dispose(core::mem::take(&mut self.buffers).into_iter());
    }
}
