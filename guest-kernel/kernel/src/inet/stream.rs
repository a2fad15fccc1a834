//! The bytes of a TCP connection, and its end.

use linux_raw_sys::net::*;
use redline_abi::net::{FIRST_WINDOW, Header, MOST_PAYLOAD, Op};
use redline_machine::virtio::Buffer;

use super::link::{Link, Receiver};
use super::tcp::{Peer, State, Tcp};
use crate::drivers::len_of;
use crate::drivers::sockets::Record;
use crate::memory::AccessKind;
use crate::prelude::*;
use crate::sched::{Principal, Timer};
use crate::signal::Signal;
use crate::socket::{self, Socket, may_wait};
use crate::vfs::Transfer;

/// The most bytes that wait for a socket whose buffers have not been given a size. Linux's grow to
/// about this, and programs count on it.
const MOST_QUEUED: usize = 2 << 20;
/// The widest window that the host gets for one connection.
const MOST_WINDOW: usize = 1 << 20;
const MSG_FASTOPEN: u32 = 0x2000_0000;

/// The flow of a connection that leaves the guest.
pub struct Remote {
    pub link: Rc<Link>,
    /// How many more bytes the host takes.
    credit: Cell<usize>,
    /// The most bytes that may wait here. It grows if the reader keeps up with a sender that fills it.
    window: Cell<usize>,
    was_filled: Cell<bool>,
    /// What it has grown by in each class, against whose share of memory that counts.
    growth: [Cell<usize>; 2],
    /// How many bytes have been read, and how many of them the host has had credit for.
    taken: Cell<u64>,
    credited: Cell<u64>,
}

impl Remote {
    pub fn new(link: Rc<Link>) -> Rc<Self> {
        let (was_filled, growth, taken, credited) = Default::default();
        let [window, credit] = [(); 2].map(|()| Cell::new(FIRST_WINDOW as usize));
        Rc::new(Self {
            link,
            credit,
            window,
            was_filled,
            growth,
            taken,
            credited,
        })
    }

    /// So many more bytes have been read. `grown` is what each class's windows have grown by.
    fn note_read(&self, len: usize, grown: &[Cell<usize>; 2]) {
        self.taken.update(|taken| taken + len as u64);
        let (owed, window) = (self.taken.get() - self.credited.get(), self.window.get());
        if owed as usize >= window / 4 {
            let class = self.link.class() as usize;
            let spare = (redline_machine::total_frames() / 32 * PAGE_SIZE)
                .saturating_sub(grown[class].get());
            let more = if self.was_filled.take() {
                (3 * window).min(MOST_WINDOW - window).min(spare / 4)
            } else {
                0
            };
            for total in [&self.window, &self.growth[class], &grown[class]] {
                total.update(|bytes| bytes + more);
            }
            self.credited.set(self.taken.get());
            self.link.tell(Op::Credit, owed + more as u64);
        }
    }
}

impl Tcp {
    /// How many bytes it could send now.
    fn room(&self) -> usize {
        match self.peer() {
            Peer::Remote(remote) => remote.credit.get(),
            Peer::Local(peer) if let Some(peer) = peer.upgrade() => {
                let size = |socket: &Self, name| {
                    socket
                        .end
                        .common
                        .numbers
                        .get(SOL_SOCKET, name)
                        .map_or(MOST_QUEUED / 2, |it| it as usize)
                };
                let most = match self.end.inet.is_scarce(Principal::current().class()) {
                    true => PAGE_SIZE,
                    false => size(self, SO_SNDBUF) + size(&peer, SO_RCVBUF),
                };
                most.saturating_sub(peer.queue.borrow().len())
            }
            _ => usize::MAX,
        }
    }

    pub fn is_writable(&self) -> bool {
        let has_room = self.room() > 0;
        self.wants_room.update(|wanted| wanted || !has_room);
        has_room
    }

    fn note_room(&self) {
        if self.wants_room.take() {
            self.end.changed.wake_all();
        }
    }

    pub async fn write_stream(&self, transfer: &mut Transfer<'_>, flags: u32) -> Result {
        let (end, caller) = (&self.end, transfer.caller);
        let patience = (
            may_wait(transfer, flags),
            end.common.options.get().send_timeout,
        );
        ensure(flags & MSG_FASTOPEN == 0, EOPNOTSUPP)?;
        let is_open = || self.is(State::Connected) && !end.output_shut.get();
        loop {
            let is_ready = || {
                !self.is(State::Connecting)
                    && (!is_open() || transfer.remaining() == 0 || self.is_writable())
            };
            socket::wait(caller, &end.changed, patience, is_ready).await?;
            if !is_open() {
                // After some bytes the call is short, and the next one gets the error.
                let result = if transfer.done() == 0 {
                    end.common.check().and(Err(EPIPE))
                } else {
                    Ok(())
                };
                if result == Err(EPIPE) && flags & MSG_NOSIGNAL == 0 {
                    caller.raise(Signal::PIPE);
                }
                return result;
            }
            if transfer.remaining() > 0 {
                self.write_some(transfer, flags).await?;
            }
            if !transfer.goes_on() {
                return Ok(());
            }
        }
    }

    /// Sends as much as there is room for, up to what one record holds.
    async fn write_some(&self, transfer: &mut Transfer<'_>, flags: u32) -> Result {
        let (peer, len) = (
            self.peer(),
            self.room().min(MOST_PAYLOAD).min(transfer.remaining()),
        );
        if let Peer::Remote(remote) = &peer {
            remote.credit.update(|credit| credit - len);
            remote.link.claim();
            remote.link.keep_pace().await;
        }
        let (payload, result) = transfer.take_pages(len).await;
        match peer {
            Peer::Remote(remote) => {
                remote
                    .credit
                    .update(|credit| credit + len - len_of(&payload));
                remote.link.send(Record {
                    header: Header::new(Op::Data, remote.link.id, 0),
                    payload,
                });
            }
            Peer::Local(peer)
                if let Some(peer) = peer.upgrade().filter(|it| it.is(State::Connected)) =>
            {
                match flags & MSG_MORE {
                    // A peer that is shut both ways answers with a reset, as if it had closed.
                    _ if peer.end.input_shut.get() && peer.end.output_shut.get() => {
                        peer.break_off(ECONNRESET);
                        self.break_off(EPIPE)
                    }
                    0 => {
                        self.uncork();
                        peer.arrive(payload)
                    }
                    _ => self.cork(payload),
                }
            }
            // As on Linux, it takes a write to learn that the peer has gone.
            _ => self.break_off(EPIPE),
        }
        result
    }

    /// Holds back a little, for as long as Linux does.
    fn cork(&self, payload: Vec<Buffer>) {
        const MOST_PIECES: usize = 4;
        let this = self.this.clone();
        let expire = move || drop(this.upgrade().inspect(|this| this.uncork()));
        let mut corked = self.corked.borrow_mut();
        let (held, _) = corked.get_or_insert_with(|| {
            (
                Vec::new(),
                Timer::call(now() + Nanos::from_millis(200), expire),
            )
        });
        held.extend(payload);
        if held.len() > MOST_PIECES {
            drop(corked);
            self.uncork();
        }
    }

    fn uncork(&self) {
        if let Some((payload, _)) = self.corked.take()
            && let Peer::Local(peer) = self.peer()
            && let Some(peer) = peer.upgrade()
        {
            peer.arrive(payload);
        }
    }

    fn arrive(&self, payload: Vec<Buffer>) {
        let mut queue = self.queue.borrow_mut();
        payload.into_iter().for_each(|buffer| queue.push(buffer));
        drop(queue);
        self.end.changed.wake_all();
    }

    pub async fn read_stream(&self, transfer: &mut Transfer<'_>, flags: u32) -> Result {
        let (end, peeks) = (&self.end, flags & MSG_PEEK != 0);
        let patience = (
            may_wait(transfer, flags),
            end.common.options.get().receive_timeout,
        );
        ensure(flags & MSG_OOB == 0, EINVAL)?;
        if let Peer::Remote(remote) = self.peer() {
            remote.link.claim();
        }
        loop {
            let skip = if peeks { transfer.done() } else { 0 };
            let waiting = || self.queue.borrow().len().saturating_sub(skip);
            if waiting() == 0 {
                if transfer.done() > 0 && flags & MSG_WAITALL == 0 {
                    return Ok(());
                }
                let is_idle = || self.is(State::Idle) || self.is_listening();
                let is_ready = || {
                    waiting() > 0 || self.has_all_input.get() || end.input_shut.get() || is_idle()
                };
                socket::wait(transfer.caller, &end.changed, patience, is_ready).await?;
                if waiting() == 0 {
                    // An end that came before the error hides it.
                    let tells = transfer.done() == 0 && end.common.error.get() != Some(EPIPE);
                    return if tells { end.common.check() } else { Ok(()) }
                        .and(ensure(!is_idle(), ENOTCONN));
                }
            }
            let len = match flags & MSG_TRUNC {
                0 if transfer.remaining() > 0 => {
                    let to = transfer.next(AccessKind::Write).await?;
                    self.queue.borrow().peek(skip, &to)
                }
                _ => waiting().min(transfer.remaining()),
            };
            transfer.advance(len);
            if !peeks {
                self.consume(len);
            }
            if transfer.remaining() == 0 {
                return Ok(());
            }
        }
    }

    fn consume(&self, len: usize) {
        let mut queue = self.queue.borrow_mut();
        queue.consume(len);
        let left = queue.len();
        drop(queue);
        match (&*self.peer.borrow(), &self.end.inet.host) {
            (Peer::Remote(remote), Some(host)) => remote.note_read(len, &host.windows),
            // The writer is woken when it can do much, and not for each page.
            (Peer::Local(peer), _)
                if let Some(peer) = peer.upgrade()
                    && peer.wants_room.get()
                    && peer.room() >= left / 2 =>
            {
                peer.note_room()
            }
            _ => {}
        }
    }

    fn end_input(&self) {
        self.has_all_input.set(true);
        self.end.changed.wake_all();
    }

    pub fn end_output(&self) {
        self.uncork();
        match self.peer() {
            _ if self.end.output_shut.replace(true) => {}
            Peer::Local(peer) => drop(peer.upgrade().inspect(|peer| peer.end_input())),
            Peer::Remote(remote) => remote.link.tell(Op::End, 0),
            Peer::None => {}
        }
    }

    /// The connection has failed. What has arrived can still be read.
    pub fn break_off(&self, error: Error) {
        self.fail_output(error);
        self.end_input();
    }

    fn fail_output(&self, error: Error) {
        if self.state.replace(State::Broken) != State::Broken {
            self.end.output_shut.set(true);
            self.end.fail(error);
        }
    }

    /// Leaves its connection. The peer gets a reset if it `aborts`, or has left bytes unread.
    pub fn hang_up(&self, aborts: bool) {
        self.uncork();
        let has_unread = self.queue.borrow().len() > 0;
        match (self.peer.take(), &self.end.inet.host) {
            (Peer::Remote(remote), Some(host)) => {
                remote.link.close(remote.taken.get(), aborts);
                for (total, own) in host.windows.iter().zip(&remote.growth) {
                    total.update(|bytes| bytes - own.take());
                }
            }
            (Peer::Local(peer), _) if let Some(peer) = peer.upgrade() => {
                let has_ended = peer.has_all_input.get();
                match (aborts || has_unread) && !(has_ended && peer.end.output_shut.get()) {
                    true => peer.break_off(if has_ended { EPIPE } else { ECONNRESET }),
                    false => peer.end_input(),
                }
                peer.peer.take();
            }
            _ => {}
        }
        self.state.set(State::Broken);
        self.has_all_input.set(true);
        self.queue.borrow_mut().clear();
    }
}

impl Receiver for Tcp {
    fn deliver(self: Rc<Self>, op: Op, Record { header, payload }: Record) {
        let Peer::Remote(remote) = self.peer() else {
            return;
        };
        match op {
            Op::Data => {
                self.arrive(payload);
                remote
                    .was_filled
                    .update(|was| was || self.queue.borrow().len() >= remote.window.get() / 2);
            }
            Op::Connect => {
                self.state.set(State::Connected);
                self.end.changed.wake_all();
            }
            Op::Credit => {
                remote
                    .credit
                    .update(|credit| credit + header.value as usize);
                self.note_room();
            }
            Op::End => self.end_input(),
            Op::Failed => self.fail_output(Error::from_number(header.value as u16)),
            _ => {}
        }
    }

    fn abandon(&self) {
        self.hang_up(self.end.common.options.get().aborts());
    }
}
