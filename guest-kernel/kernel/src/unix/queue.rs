//! Sending and receiving.

use linux_raw_sys::net::{MSG_NOSIGNAL, MSG_PEEK, MSG_WAITALL};

use super::passing::InFlight;
use super::{Unix, UnixSocket};
use crate::memory;
use crate::prelude::*;
use crate::signal::Signal;
use crate::socket::{self, CAPACITY, MessageHeader, SocketType, Ucred, may_wait};
use crate::vfs::{File, Transfer};

/// What a message counts as beyond its bytes.
const OVERHEAD: usize = 512;
/// A stream is sent in pieces of at most this size.
const PIECE: usize = 32 << 10;

impl Unix {
    /// Past a sixteenth of memory, each socket holds one message.
    pub(super) fn is_scarce(&self) -> bool {
        self.queued.get() > redline_machine::total_frames() * PAGE_SIZE / 16
    }
}

struct Message {
    bytes: VecDeque<u8>,
    header: MessageHeader,
    in_flight: Option<InFlight>,
}

pub(super) struct ReceiveQueue {
    /// The charges of all queues.
    total: Rc<Cell<usize>>,
    messages: VecDeque<Message>,
    /// The files of all its messages, in order.
    files: VecDeque<Weak<File>>,
    charge: usize,
}

impl ReceiveQueue {
    pub fn new(family: &Unix) -> Self {
        let (messages, files, charge) = Default::default();
        Self {
            total: family.queued.clone(),
            messages,
            files,
            charge,
        }
    }

    /// Drops what was never read.
    pub fn discard(mut self) {
        memory::dispose(core::iter::from_fn(move || self.pop()));
    }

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
    pub fn readable(&self, kind: SocketType) -> usize {
        let count = if kind == SocketType::Datagram {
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
        self.charge += message.header.len + OVERHEAD;
        self.total
            .update(|total| total + message.header.len + OVERHEAD);
        (self.files).extend(message.header.files.iter().map(Rc::downgrade));
        self.messages.push_back(message);
    }

    fn pop(&mut self) -> Option<Message> {
        let message = self.messages.pop_front()?;
        self.files.drain(..message.header.files.len());
        self.charge -= message.header.len + OVERHEAD;
        self.total
            .update(|total| total - message.header.len - OVERHEAD);
        Some(message)
    }

    /// Takes or copies up to `room` bytes: one message, or from a stream as many as can be joined.
    fn read(
        &mut self,
        kind: SocketType,
        room: usize,
        peek: bool,
        tells_sender: bool,
    ) -> (Vec<u8>, MessageHeader) {
        let (mut bytes, mut header, mut index) = (Vec::new(), MessageHeader::default(), 0);
        while let Some(message) = self.messages.get_mut(index) {
            // Bytes must not pass for those of a later sender.
            if tells_sender
                && header
                    .sender
                    .is_some_and(|it| Some(it) != message.header.sender)
            {
                break;
            }
            let len = message.bytes.len().min(room - bytes.len());
            bytes.extend(message.bytes.range(..len));
            header = message.header.clone();
            if peek {
                index += 1;
            } else if kind == SocketType::Stream && len < message.bytes.len() {
                message.bytes.drain(..len);
                self.files.drain(..message.header.files.len());
                message.header.files.clear();
                message.in_flight = None;
            } else {
                self.pop();
            }
            if kind != SocketType::Stream || bytes.len() == room || !header.files.is_empty() {
                break;
            }
        }
        (bytes, header)
    }
}

impl UnixSocket {
    pub async fn enqueue(
        &self,
        transfer: &mut Transfer<'_>,
        mut header: MessageHeader,
        flags: u32,
    ) -> Result {
        let (caller, who) = (transfer.caller, transfer.caller.credentials());
        let own = Ucred {
            pid: caller.pid().0,
            uid: who.uid.real.0,
            gid: who.gid.real.0,
        };
        let target = match (self.kind(), &*header.address) {
            (SocketType::Datagram, address @ [_, ..]) => Some(self.find(caller, address).await?),
            (SocketType::Stream, [_, ..]) => {
                return Err(if self.peer().is_ok() {
                    EISCONN
                } else {
                    EOPNOTSUPP
                });
            }
            _ => self.peer()?.socket.upgrade(),
        };
        ensure(
            self.kind() == SocketType::Stream || transfer.remaining() <= self.send_buffer() - 32,
            EMSGSIZE,
        )?;
        if self.kind() != SocketType::Stream {
            self.common.check()?;
        }
        if self.kind() == SocketType::Datagram {
            self.name_if_passing_credentials(caller).await?;
            target.iter().try_for_each(|it| it.check_sender(self))?;
        }
        let patience = (
            may_wait(transfer, flags),
            self.common.options.get().send_timeout,
        );
        loop {
            let is_broken = || {
                self.output_shut.get()
                    || target.as_ref().is_none_or(|target| target.input_shut.get())
            };
            let mut ahead = transfer.clone();
            let piece = if self.kind() == SocketType::Stream {
                PIECE
            } else {
                usize::MAX
            };
            memory::make_room_for_buffer(piece.min(transfer.remaining())).await?;
            let bytes = ahead.take_bytes(piece).await?;
            if let Some(target) = &target {
                socket::wait(caller, &target.changed, patience, || {
                    is_broken() || target.has_room_for(self)
                })
                .await?;
            }
            let Some(target) = target.as_ref().filter(|_| !is_broken()) else {
                if self.kind() == SocketType::Datagram
                    && !self.output_shut.get()
                    && target.as_ref().is_none_or(|it| it.is_closed.get())
                {
                    if header.address.is_empty() {
                        self.leave_peer();
                    }
                    return Err(ECONNREFUSED);
                }
                if self.kind() == SocketType::Stream
                    && flags & MSG_NOSIGNAL == 0
                    && transfer.done() == 0
                {
                    caller.raise(Signal::PIPE);
                }
                return Err(EPIPE);
            };
            let in_flight = InFlight::new(&self.family, &header.files)?;
            *transfer = ahead;
            if self.kind() != SocketType::Stream || !bytes.is_empty() {
                let from = self.address.borrow();
                let header = MessageHeader {
                    address: if from.is_unnamed() {
                        Vec::new()
                    } else {
                        from.to_bytes()
                    },
                    sender: header.sender.or(Some(own)),
                    files: core::mem::take(&mut header.files),
                    notes: Vec::new(),
                    len: bytes.len(),
                };
                target.queue.borrow_mut().push(Message {
                    bytes: bytes.into(),
                    header,
                    in_flight,
                });
                target.changed.wake_all();
            }
            if transfer.remaining() == 0 {
                return Ok(());
            }
        }
    }

    pub async fn dequeue(&self, transfer: &mut Transfer<'_>, flags: u32) -> Result<MessageHeader> {
        let unconnected = if self.kind() == SocketType::Stream {
            EINVAL
        } else {
            ENOTCONN
        };
        ensure(
            self.kind() == SocketType::Datagram || self.peer().is_ok(),
            unconnected,
        )?;
        let patience = (
            may_wait(transfer, flags),
            self.common.options.get().receive_timeout,
        );
        let (peek, mut last) = (flags & MSG_PEEK != 0, None);
        // A datagram socket that is shut has no end to read, but no reader waits for it.
        let ends = self.kind() != SocketType::Datagram || patience.0;
        loop {
            let most = CAPACITY.max(self.queue.borrow().charge());
            memory::make_room(transfer.remaining().min(most) / PAGE_SIZE).await?;
            let is_ready = || !self.queue.borrow().is_empty() || self.input_shut.get() && ends;
            if let Err(error) =
                socket::wait(transfer.caller, &self.changed, patience, is_ready).await
            {
                return last.ok_or(error);
            }
            if self.kind() == SocketType::Packets {
                self.common.check()?;
            }
            if self.queue.borrow().is_empty() {
                return last.map_or_else(
                    || self.common.check().map(|()| MessageHeader::default()),
                    Ok,
                );
            }
            let (bytes, header) = self.queue.borrow_mut().read(
                self.kind(),
                transfer.remaining(),
                peek,
                self.common.options.get().pass_credentials,
            );
            if !peek {
                // Senders wait on this socket, but poll their own.
                self.changed.wake_waiters();
                self.live_peer().inspect(|peer| peer.changed.wake_all());
                self.wake_starved();
            }
            transfer.give_bytes(&bytes).await?;
            let wants_all = self.kind() == SocketType::Stream && flags & MSG_WAITALL != 0 && !peek;
            if !wants_all || transfer.remaining() == 0 || !header.files.is_empty() {
                return Ok(header);
            }
            last = Some(header);
        }
    }
}
