//! A read or a write in progress: where it is in the file, and in the caller's memory.

use redline_machine::USER_END;
use redline_machine::virtio::Buffer;

use super::{Caller, check_file_size};
use crate::memory::AccessKind;
use crate::memory::cache::Durability;
use crate::prelude::*;
use crate::sched::{Sleep, WaitQueue, checkpoint};

/// The most bytes that one call moves, as on Linux.
const MOST_BYTES: u64 = 0x7fff_f000;

/// `struct iovec`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct IoVec {
    pub address: u64,
    pub len: u64,
}

#[derive(Clone)]
pub struct Transfer<'a> {
    pub caller: &'a dyn Caller,
    /// The position in the file of the next byte.
    pub position: u64,
    /// Status flags, as those of an open file.
    pub flags: u32,
    /// What is left of the caller's memory, but for `consumed` bytes at its start.
    segments: &'a [IoVec],
    consumed: u64,
    /// The kernel's own page, which it uses in place of the caller's memory.
    own: Option<&'a Frame>,
    done: usize,
    total: usize,
}

impl<'a> Transfer<'a> {
    pub fn new(caller: &'a dyn Caller, segments: &'a [IoVec]) -> Result<Self> {
        let mut total = 0;
        for &IoVec { address, len } in segments {
            ensure(len <= i64::MAX as u64, EINVAL)?;
            ensure(address.saturating_add(len) <= USER_END, EFAULT)?;
            total = MOST_BYTES.min(total + len);
        }
        Ok(Self::blank(caller, segments, total as usize))
    }

    /// A transfer to or from the first `len` bytes of `frame`.
    pub fn with_frame(caller: &'a dyn Caller, frame: &'a Frame, len: usize) -> Self {
        Self {
            own: Some(frame),
            ..Self::blank(caller, &[], len)
        }
    }

    fn blank(caller: &'a dyn Caller, segments: &'a [IoVec], total: usize) -> Self {
        Self {
            caller,
            position: 0,
            flags: 0,
            segments,
            consumed: 0,
            own: None,
            done: 0,
            total,
        }
    }

    /// Waits for `condition`, or fails with `EAGAIN` if the file is not to block.
    pub async fn wait(&self, queue: &WaitQueue, condition: impl Fn() -> bool) -> Result {
        match self.has(linux::O_NONBLOCK) {
            true => ensure(condition(), EAGAIN),
            false => self.caller.wait_until(queue, condition).await,
        }
    }

    pub fn done(&self) -> usize {
        self.done
    }

    pub fn remaining(&self) -> usize {
        self.total - self.done
    }

    /// What the call returns. An error after some bytes have moved makes it short instead.
    pub fn outcome(&self, result: Result) -> Result<usize> {
        if self.done == 0 {
            result.map(|()| 0)
        } else {
            Ok(self.done)
        }
    }

    /// Whether it uses a page of the kernel's, and not the caller's memory.
    pub fn is_kernels(&self) -> bool {
        self.own.is_some()
    }

    /// Whether the file has this status flag.
    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    /// What a write with `O_DSYNC` must make durable.
    pub fn durability(&self) -> Durability {
        match self.has(linux::__O_SYNC) {
            true => Durability::Everything,
            false => Durability::Data,
        }
    }

    /// Whether bytes remain, and the caller is still there to want them moved.
    pub fn goes_on(&self) -> bool {
        self.remaining() > 0 && !self.caller.is_abandoned()
    }

    /// Sets out to write to a file of this `size`, which cannot grow past `most`. Returns the
    /// position at which the write must stop.
    pub fn begin_write(&mut self, size: u64, most: u64) -> Result<u64> {
        if self.has(linux::O_APPEND) {
            self.position = size;
        }
        check_file_size(self.caller, self.position + 1)?;
        ensure(self.position < most, EFBIG)?;
        Ok(most.min(self.caller.limit(linux::RLIMIT_FSIZE)))
    }

    /// The index of the file's page that it has come to, and the bytes of that from there up to
    /// position `end`.
    pub fn part_of_page(&self, end: u64) -> (u64, Range<usize>) {
        let index = self.position / PAGE;
        (
            index,
            (self.position % PAGE) as usize..PAGE.min(end - index * PAGE) as usize,
        )
    }

    /// Whether the position, and every address and length, is a multiple of `unit`.
    pub fn is_aligned(&self, unit: u64) -> bool {
        let all = self.segments.iter().fold(self.position, |all, segment| {
            all | segment.address | segment.len
        });
        all.is_multiple_of(unit)
    }

    /// The next piece of the caller's memory, within one page. It is good until the next `await`.
    /// Some bytes must remain.
    pub async fn next(&mut self, touch: AccessKind) -> Result<Buffer> {
        checkpoint().await;
        if let Some(frame) = self.own {
            return Ok(Buffer {
                frame: frame.clone(),
                range: self.done..self.total,
            });
        }
        while self.consumed >= self.segments[0].len {
            self.consumed -= self.segments[0].len;
            self.segments = &self.segments[1..];
        }
        let IoVec { address, len } = self.segments[0];
        let len = self.remaining().min((len - self.consumed) as usize);
        self.caller
            .space()
            .buffer(address + self.consumed, len, touch)
            .await
    }

    /// Counts bytes as moved.
    pub fn advance(&mut self, len: usize) {
        self.consumed += len as u64;
        self.position += len as u64;
        self.done += len;
    }

    /// Copies `range` of `frame` to the caller, as far as there is room.
    pub async fn give(&mut self, frame: &Frame, mut range: Range<usize>) -> Result {
        while !range.is_empty() && self.remaining() > 0 {
            let to = self.next(AccessKind::Write).await?;
            let len = to.range.len().min(range.len());
            to.frame
                .copy_from(to.range.start, frame, range.start..range.start + len);
            self.advance(len);
            range.start += len;
        }
        Ok(())
    }

    /// Copies `bytes` to the caller, as far as there is room.
    pub async fn give_bytes(&mut self, mut bytes: &[u8]) -> Result {
        while !bytes.is_empty() && self.remaining() > 0 {
            let to = self.next(AccessKind::Write).await?;
            let (part, rest) = bytes.split_at(to.range.len().min(bytes.len()));
            to.frame.write(to.range.start, part);
            self.advance(part.len());
            bytes = rest;
        }
        Ok(())
    }

    /// Copies from the caller to `range` of `frame`, as far as there are bytes.
    pub async fn take(&mut self, frame: &Frame, mut range: Range<usize>) -> Result {
        while !range.is_empty() && self.remaining() > 0 {
            let from = self.next(AccessKind::Read).await?;
            let len = from.range.len().min(range.len());
            frame.copy_from(
                range.start,
                &from.frame,
                from.range.start..from.range.start + len,
            );
            self.advance(len);
            range.start += len;
        }
        Ok(())
    }

    /// Copies up to `most` bytes from the caller. On failure none count as moved.
    pub async fn take_bytes(&mut self, most: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; most.min(self.remaining())];
        let mut filled = 0;
        while filled < bytes.len() {
            let from = self
                .next(AccessKind::Read)
                .await
                .inspect_err(|_| self.undo(filled))?;
            let len = from.range.len().min(bytes.len() - filled);
            from.frame
                .read(from.range.start, &mut bytes[filled..filled + len]);
            self.advance(len);
            filled += len;
        }
        Ok(bytes)
    }

    /// Copies up to `most` bytes from the caller into pages of their own, as far as that goes.
    pub async fn take_pages(&mut self, most: usize) -> (Vec<Buffer>, Result) {
        let (mut pages, end) = (Vec::new(), self.done + most.min(self.remaining()));
        let copy = async {
            while self.done < end {
                let (frame, before) = (crate::memory::frame().await?, self.done);
                let result = self.take(&frame, 0..PAGE_SIZE.min(end - before)).await;
                let range = 0..self.done - before;
                pages.extend((!range.is_empty()).then_some(Buffer { frame, range }));
                result?;
            }
            Ok(())
        };
        let result = copy.await;
        (pages, result)
    }

    /// Takes back the last `len` bytes, which did not reach the file after all. The transfer must
    /// end after this.
    pub fn undo(&mut self, len: usize) {
        self.position -= len as u64;
        self.done -= len;
    }

    /// Fills the caller's memory piece by piece, until a signal comes.
    pub async fn generate(&mut self, fill: impl Fn(&Buffer)) -> Result {
        while self.remaining() > 0 && (self.done < PAGE_SIZE || !self.caller.is_interrupted()) {
            let to = self.next(AccessKind::Write).await?;
            fill(&to);
            self.advance(to.range.len());
        }
        Ok(())
    }
}
