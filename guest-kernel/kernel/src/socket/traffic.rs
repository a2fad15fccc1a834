//! Sending and receiving.

use linux_raw_sys::net::{MSG_DONTWAIT, MSG_NOSIGNAL, MSG_PEEK, MSG_WAITALL};

use super::passing::Passage;
use super::{Address, Socket, Style, names};
use crate::fs::{File, Transfer};
use crate::memory;
use crate::prelude::*;
use crate::process::Pid;

/// The bytes that may wait for a socket, as with Linux's default `net.core.wmem_default`.
pub const CAPACITY: usize = 212_992;
/// What a message counts as beyond its bytes.
const OVERHEAD: usize = 512;
/// A stream is sent in pieces of at most this size.
const PIECE: usize = 32 << 10;

/// The bytes that wait for all sockets. Past a sixteenth of memory, each holds one message.
static TOTAL: Global<Cell<usize>> = Global::new(Cell::new(0));

pub(super) fn is_scarce() -> bool {
    TOTAL.get() > redline_machine::total_frames() * PAGE_SIZE / 16
}

/// What `setsockopt` sets.
#[derive(Clone, Copy, Default)]
pub struct Options {
    pub send_timeout: Option<Nanos>,
    pub receive_timeout: Option<Nanos>,
    pub pass_credentials: bool,
}

impl Options {
    pub(super) fn send_timeout(self, may_wait: bool) -> Option<Nanos> {
        if may_wait {
            self.send_timeout
        } else {
            Some(Nanos::ZERO)
        }
    }

    pub(super) fn receive_timeout(self, may_wait: bool) -> Option<Nanos> {
        if may_wait {
            self.receive_timeout
        } else {
            Some(Nanos::ZERO)
        }
    }
}

/// All of a message but its bytes.
#[derive(Clone, Default)]
pub struct Envelope {
    pub from: Address,
    pub sender: Option<Pid>,
    pub files: Vec<Rc<File>>,
    /// How long it was, of which the receiver may have got less.
    pub len: usize,
}

struct Message {
    bytes: VecDeque<u8>,
    envelope: Envelope,
    passage: Option<Passage>,
}

#[derive(Default)]
pub(super) struct Inbox {
    messages: VecDeque<Message>,
    /// The files of all its messages, in order.
    files: VecDeque<Weak<File>>,
    charge: usize,
}

impl Inbox {
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// The memory that its messages count as.
    pub fn charge(&self) -> usize {
        self.charge
    }

    pub fn files(&self) -> impl Iterator<Item = Rc<File>> {
        self.files.iter().filter_map(Weak::upgrade)
    }

    /// How many bytes one read could get.
    pub fn readable(&self, style: Style) -> usize {
        let count = if style == Style::Datagram {
            1
        } else {
            usize::MAX
        };
        self.messages
            .iter()
            .take(count)
            .map(|message| message.bytes.len())
            .sum()
    }

    fn push(&mut self, message: Message) {
        self.charge += message.envelope.len + OVERHEAD;
        TOTAL.update(|total| total + message.envelope.len + OVERHEAD);
        (self.files).extend(message.envelope.files.iter().map(Rc::downgrade));
        self.messages.push_back(message);
    }

    fn pop(&mut self) -> Option<Message> {
        let message = self.messages.pop_front()?;
        self.files.drain(..message.envelope.files.len());
        self.charge -= message.envelope.len + OVERHEAD;
        TOTAL.update(|total| total - message.envelope.len - OVERHEAD);
        Some(message)
    }

    /// Takes or copies up to `room` bytes: one message, or from a stream as many as can be joined.
    fn read(&mut self, style: Style, room: usize, peek: bool) -> (Vec<u8>, Envelope) {
        let (mut bytes, mut envelope, mut index) = (Vec::new(), Envelope::default(), 0);
        while let Some(message) = self.messages.get_mut(index) {
            let len = message.bytes.len().min(room - bytes.len());
            bytes.extend(message.bytes.range(..len));
            envelope = message.envelope.clone();
            if peek {
                index += 1;
            } else if style == Style::Stream && len < message.bytes.len() {
                message.bytes.drain(..len);
                self.files.drain(..message.envelope.files.len());
                message.envelope.files.clear();
                message.passage = None;
            } else {
                self.pop();
            }
            if style != Style::Stream || bytes.len() == room || !envelope.files.is_empty() {
                break;
            }
        }
        (bytes, envelope)
    }
}

/// Drops what was never read.
pub(super) fn discard(mut inbox: Inbox) {
    memory::dispose(core::iter::from_fn(move || inbox.pop()));
}

fn may_wait(transfer: &Transfer, flags: u32) -> bool {
    !transfer.has(linux::O_NONBLOCK) && flags & MSG_DONTWAIT == 0
}

impl Socket {
    pub async fn send(
        &self,
        transfer: &mut Transfer<'_>,
        to: Option<Address>,
        mut files: Vec<Rc<File>>,
        flags: u32,
    ) -> Result {
        let thread = transfer.thread;
        let target = match (self.style, &to) {
            (Style::Datagram, Some(address)) => {
                Some(names::find(thread, address, self.style).await?)
            }
            (Style::Stream, Some(_)) => {
                return Err(if self.peer().is_ok() {
                    EISCONN
                } else {
                    EOPNOTSUPP
                });
            }
            _ => self.peer()?.socket.upgrade(),
        };
        ensure(
            self.style == Style::Stream || transfer.remaining() <= CAPACITY - 32,
            EMSGSIZE,
        )?;
        let timeout = self.options.get().send_timeout(may_wait(transfer, flags));
        loop {
            let is_broken = || {
                self.output_shut.get()
                    || target.as_ref().is_none_or(|target| target.input_shut.get())
            };
            let mut ahead = transfer.clone();
            let piece = if self.style == Style::Stream {
                PIECE
            } else {
                CAPACITY
            };
            memory::make_room_for_buffer(piece.min(transfer.remaining())).await?;
            let bytes = ahead.take_bytes(piece).await?;
            if let Some(target) = &target {
                target
                    .wait(thread, timeout, || is_broken() || target.has_room())
                    .await?;
            }
            let Some(target) = target.as_ref().filter(|_| !is_broken()) else {
                ensure(
                    self.style != Style::Datagram || self.output_shut.get(),
                    ECONNREFUSED,
                )?;
                if self.style == Style::Stream && flags & MSG_NOSIGNAL == 0 && transfer.done() == 0
                {
                    thread.raise_broken_pipe();
                }
                return Err(EPIPE);
            };
            let passage = Passage::new(&files)?;
            *transfer = ahead;
            if self.style != Style::Stream || !bytes.is_empty() {
                let (from, sender, files) = (
                    self.address(),
                    Some(thread.process.pid),
                    core::mem::take(&mut files),
                );
                let envelope = Envelope {
                    from,
                    sender,
                    files,
                    len: bytes.len(),
                };
                target.inbox.borrow_mut().push(Message {
                    bytes: bytes.into(),
                    envelope,
                    passage,
                });
                target.changed.wake_all();
            }
            if transfer.remaining() == 0 {
                return Ok(());
            }
        }
    }

    pub async fn receive(&self, transfer: &mut Transfer<'_>, flags: u32) -> Result<Envelope> {
        let unconnected = if self.style == Style::Stream {
            EINVAL
        } else {
            ENOTCONN
        };
        ensure(
            self.style == Style::Datagram || self.peer().is_ok(),
            unconnected,
        )?;
        let timeout = self
            .options
            .get()
            .receive_timeout(may_wait(transfer, flags));
        let peek = flags & MSG_PEEK != 0;
        loop {
            memory::make_room(transfer.remaining().min(CAPACITY) / PAGE_SIZE).await?;
            self.wait(transfer.thread, timeout, || {
                !self.inbox.borrow().is_empty() || self.input_shut.get()
            })
            .await?;
            if self.inbox.borrow().is_empty() {
                return ensure(!self.reset.take(), ECONNRESET).map(|()| Envelope::default());
            }
            let (bytes, envelope) =
                self.inbox
                    .borrow_mut()
                    .read(self.style, transfer.remaining(), peek);
            if !peek {
                // Senders wait on this socket, but poll their own.
                self.changed.wake_waiters();
                self.live_peer().inspect(|peer| peer.changed.wake_all());
            }
            transfer.give_bytes(&bytes).await?;
            let wants_all = self.style == Style::Stream && flags & MSG_WAITALL != 0 && !peek;
            if !wants_all || transfer.remaining() == 0 || !envelope.files.is_empty() {
                return Ok(envelope);
            }
        }
    }
}
