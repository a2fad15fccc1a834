//! Reading and writing a shared file.

use redline_abi::fuse::{self, FallocateIn, FsyncIn, IoIn, Opcode, SetattrIn, WriteOut};
use redline_abi::spec::Class;
use redline_machine::virtio::Buffer;

use super::node::{Handle, Node};
use crate::clock::Timestamp;
use crate::drivers::block::{IoPriority, MOST_BUFFERS};
use crate::drivers::fuse::{Exchange, FuseDevice, Message};
use crate::drivers::{PendingIo, len_of};
use crate::memory::cache::{BackingStore, CachedFile, Durability, Extents, Reservation, Write};
use crate::memory::{AccessKind, PageSource};
use crate::prelude::*;
use crate::sched::{self, Principal};
use crate::vfs::{Allocation, CachedOps, Caller, FileOps, Transfer, timed_sync};

/// A best-effort read of so many bytes that are not cached goes straight into the caller's memory.
/// The host has them cached, and a second copy would cost more than asking again.
const BULK: usize = 128 << 10;

/// An open file on the host.
struct Remote {
    device: &'static FuseDevice,
    node: u64,
    handle: Rc<Handle>,
}

impl Remote {
    fn message(&self, opcode: Opcode, offset: u64, flags: u32, data: Vec<Buffer>) -> Message {
        let (fh, size) = (self.handle.fh, len_of(&data) as u32);
        let body = IoIn {
            fh,
            offset,
            size,
            flags,
            ..IoIn::default()
        };
        Message {
            data,
            reply_len: if opcode == Opcode::Write {
                size_of::<WriteOut>()
            } else {
                0
            },
            ..Message::new(opcode, self.node, &[body.as_bytes()])
        }
    }

    fn send(&self, messages: Vec<Message>, urgency: IoPriority) -> Rc<Exchange> {
        self.device
            .start(messages, urgency, Some(self.handle.clone()))
    }

    /// Begins to move buffers, each at its position in the file. Neighbours share a request.
    fn start(
        &self,
        opcode: Opcode,
        buffers: &[(u64, Buffer)],
        urgency: IoPriority,
    ) -> Rc<Exchange> {
        let runs = buffers.chunk_by(|a, b| a.0 + a.1.range.len() as u64 == b.0);
        let message = |run: &[(u64, Buffer)]| {
            self.message(
                opcode,
                run[0].0,
                0,
                run.iter().map(|(_, it)| it.clone()).collect(),
            )
        };
        self.send(
            runs.flat_map(|run| run.chunks(MOST_BUFFERS))
                .map(message)
                .collect(),
            urgency,
        )
    }
}

impl Extents for Remote {
    fn count(&self) -> usize {
        1
    }

    /// Only the host knows its holes.
    fn allocated(&self) -> u64 {
        u64::MAX
    }

    fn read(&self, buffers: &[(u64, Buffer)]) -> Rc<dyn PendingIo> {
        self.start(Opcode::Read, buffers, IoPriority::current())
    }
}

impl Node {
    fn remote(&self, handle: Rc<Handle>) -> Remote {
        let (device, node) = (self.share.device, self.id);
        Remote {
            device,
            node,
            handle,
        }
    }

    /// Sends the host what has been written through mappings.
    pub(super) async fn flush(&self) {
        if let Some(data) = self.cached().filter(|data| data.unwritten_pages() > 0) {
            data.write_out().await;
        }
    }

    async fn allocate(&self, change: Allocation, bytes: Range<u64>) -> Result {
        let body = FallocateIn {
            fh: self.writer()?.fh,
            offset: bytes.start,
            length: bytes.end - bytes.start,
            mode: flag_if(
                change == Allocation::Punch,
                linux::FALLOC_FL_PUNCH_HOLE | linux::FALLOC_FL_KEEP_SIZE,
            ),
            padding: 0,
        };
        self.call(Opcode::Fallocate, &[body.as_bytes()]).await
    }
}

impl BackingStore for Node {
    fn max_size(&self) -> u64 {
        i64::MAX as u64
    }

    fn locate(&self, _: Range<u64>) -> Boxed<'_, Box<dyn Extents>> {
        ready(
            self.reader()
                .map(|handle| Box::new(self.remote(handle)) as _),
        )
    }

    /// A dirty page keeps the file open on the host.
    fn reserve(&self) -> Result<Reservation> {
        Ok(Box::new(self.writer()?))
    }

    fn free_room(&self) -> Boxed<'_> {
        ready(Ok(()))
    }

    fn write<'a>(
        self: Rc<Self>,
        pages: &'a [(u64, Frame)],
        end: u64,
        urgency: &'a dyn Fn() -> IoPriority,
    ) -> Boxed<'a, Write> {
        let buffer = |(index, frame): &(u64, Frame)| {
            let (frame, range) = (frame.clone(), 0..PAGE.min(end - index * PAGE) as usize);
            (index * PAGE, Buffer { frame, range })
        };
        let buffers: Vec<_> = pages.iter().map(buffer).collect();
        let len: usize = buffers.iter().map(|(_, buffer)| buffer.range.len()).sum();
        ready(self.writer().map(|handle| {
            let io = self
                .remote(handle)
                .start(Opcode::Write, &buffers, urgency());
            let sent = io.clone();
            self.share.unconfirmed.update(|bytes| bytes + len);
            let finish = Box::pin(async move {
                self.share
                    .unconfirmed
                    .update(|bytes| bytes - sent.moved.get());
                ensure(sent.moved.get() == len, ENOSPC).and(Ok(false))
            });
            Write { io, finish }
        }))
    }

    fn set_size(&self, size: u64) -> Boxed<'_> {
        Box::pin(self.set(SetattrIn {
            valid: fuse::FATTR_SIZE,
            size,
            ..SetattrIn::default()
        }))
    }

    fn punch(&self, bytes: Range<u64>) -> Boxed<'_> {
        Box::pin(self.allocate(Allocation::Punch, bytes))
    }

    /// The host has noted the time itself.
    fn set_modified(&self, _: Timestamp) -> Boxed<'_> {
        self.mark_changed();
        ready(Ok(()))
    }

    fn sync(&self, durability: Durability) -> Boxed<'_> {
        let body = FsyncIn {
            flags: flag_if(durability == Durability::Data, fuse::FSYNC_FDATASYNC),
            ..FsyncIn::default()
        };
        Box::pin(async move { self.call(Opcode::Fsync, &[body.as_bytes()]).await })
    }
}

pub(super) struct OpenFile {
    node: Rc<Node>,
    cached: CachedOps,
    remote: Remote,
}

/// Takes the caller's memory for one request, up to position `end`, and counts it as moved.
async fn lend(transfer: &mut Transfer<'_>, end: u64, kind: AccessKind) -> Result<Vec<Buffer>> {
    let mut buffers = Vec::new();
    while buffers.len() < MOST_BUFFERS && transfer.remaining() > 0 && transfer.position < end {
        let mut buffer = match transfer.next(kind).await {
            Err(error) if buffers.is_empty() => return Err(error),
            Err(_) => break,
            Ok(buffer) => buffer,
        };
        let len = (end - transfer.position).min(buffer.range.len() as u64) as usize;
        buffer.range.end = buffer.range.start + len;
        transfer.advance(len);
        buffers.push(buffer);
    }
    Ok(buffers)
}

impl OpenFile {
    pub fn new(node: Rc<Node>, data: Rc<CachedFile>, handle: Rc<Handle>) -> Self {
        let (cached, remote) = (CachedOps(data), node.remote(handle));
        Self {
            node,
            cached,
            remote,
        }
    }

    /// Reads straight into the caller's memory, with the next request under way while one is served.
    async fn read_direct(&self, transfer: &mut Transfer<'_>) -> Result {
        const AHEAD: usize = 2;
        self.node.flush().await;
        let (mut under_way, mut result, mut good) = (VecDeque::new(), Ok(()), transfer.done());
        let mut is_whole = true;
        loop {
            let (position, end) = (transfer.position, self.cached.0.size());
            if is_whole
                && result.is_ok()
                && under_way.len() < AHEAD
                && transfer.goes_on()
                && position < end
            {
                result = lend(transfer, end, AccessKind::Write).await.map(|buffers| {
                    let len = len_of(&buffers);
                    let message = self.remote.message(Opcode::Read, position, 0, buffers);
                    under_way
                        .push_back((self.remote.send(vec![message], IoPriority::current()), len));
                });
            } else if let Some((read, len)) = under_way.pop_front() {
                result = result.and(read.wait().await);
                good += if is_whole { read.moved.get() } else { 0 };
                is_whole &= read.moved.get() == len;
            } else {
                transfer.undo(transfer.done() - good);
                return result;
            }
        }
    }

    async fn write_through(&self, transfer: &mut Transfer<'_>) -> Result {
        let (node, data) = (&self.node, &self.cached.0);
        let _writing = data.writing.acquire().await;
        node.follow_size().await;
        let limit = transfer.begin_write(node.metadata.get().size, data.max_size())?;
        node.flush().await;
        while transfer.goes_on() && transfer.position < limit {
            let (position, before) = (transfer.position, transfer.done());
            let buffers = lend(transfer, limit, AccessKind::Read).await?;
            let message = self.remote.message(
                Opcode::Write,
                position,
                transfer.flags & linux::O_APPEND,
                buffers.clone(),
            );
            let write = self.remote.send(vec![message], IoPriority::current());
            let result = node.resize(async {
                write.wait().await?;
                data.stored(position, &buffers, write.moved.get()).await;
                Ok(node
                    .metadata
                    .get()
                    .size
                    .max(position + write.moved.get() as u64))
            });
            let (result, unwritten) = (result.await, transfer.done() - before - write.moved.get());
            if unwritten > 0 {
                transfer.undo(unwritten);
                return result;
            }
        }
        Ok(())
    }
}

impl FileOps for OpenFile {
    fn is_seekable(&self) -> bool {
        true
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        Box::pin(async {
            self.node.follow_size().await;
            let is_bulk = transfer.remaining() >= BULK
                && self.cached.0.size() >= transfer.position + BULK as u64
                && Principal::current().class() == Class::BestEffort
                && !self.cached.0.is_cached(transfer.position / PAGE);
            match is_bulk || transfer.has(linux::O_DIRECT) {
                true => self.read_direct(transfer).await,
                false => self.cached.read(transfer).await,
            }
        })
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        Box::pin(async {
            if transfer.remaining() == 0 {
                return Ok(());
            }
            let written = self.write_through(transfer).await;
            if transfer.has(linux::O_DSYNC) {
                let sync = self.cached.0.make_durable(transfer.durability());
                timed_sync(transfer.caller, sync)
                    .await
                    .inspect_err(|_| transfer.undo(transfer.done()))?;
            }
            written
        })
    }

    fn allocate<'a>(
        &'a self,
        _: &'a dyn Caller,
        change: Allocation,
        bytes: Range<u64>,
    ) -> Boxed<'a> {
        let (node, data) = (&self.node, &self.cached.0);
        Box::pin(async move {
            let _writing = data.writing.acquire().await;
            let size = node.metadata.get().size.max(if change == Allocation::Fill {
                bytes.end
            } else {
                0
            });
            node.flush().await;
            node.resize(async { node.allocate(change, bytes).await.and(Ok(size)) })
                .await?;
            node.reload(data).await;
            Ok(())
        })
    }

    fn follow_size(&self) -> Boxed<'_> {
        Box::pin(async {
            self.node.follow_size().await;
            Ok(())
        })
    }

    fn pages(&self) -> Result<Rc<dyn PageSource>> {
        self.cached.pages()
    }

    fn cache(&self) -> Option<&Rc<CachedFile>> {
        self.cached.cache()
    }
}

/// The host has all of a file once it is closed and unmapped.
impl Drop for OpenFile {
    fn drop(&mut self) {
        if self.cached.0.unwritten_pages() > 0 {
            let node = self.node.clone();
            sched::defer(Box::pin(async move {
                node.flush().await;
                Ok(())
            }));
        }
    }
}
