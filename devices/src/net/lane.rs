//! The thread of one class: it waits for sockets, and gives the guest what they have in turns.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use redline_abi::net::{Header, MOST_PAYLOAD, MOST_RECORDS, Op, RECORD_ALIGNMENT, transmit_queue};
use redline_abi::spec::Class;
use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};
use zerocopy::IntoBytes;

use super::stream::Stream;
use super::{Next, Result, Shared, Socket, Traffic, datagrams};
use crate::chain::{HeldChain, Side};
use crate::host;
use crate::queue::Queue;

/// What `epoll` calls a kick of the transmit queue. No socket has this id.
const KICK: u64 = u64::MAX;
/// The guest is not listened to while it has left so many answers unread.
const MOST_ANSWERS: usize = 1 << 16;
/// How long a port that has found no descriptor for a connection rests.
const REST: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 50_000_000,
};
const HEADER: usize = size_of::<Header>();

pub struct Lane {
    pub shared: Arc<Shared>,
    pub class: Class,
    transmit: Arc<Queue>,
    receive: Arc<Queue>,
    epoll: OwnedFd,
    pub sockets: HashMap<u64, Socket>,
    /// Those that may have something for the guest, in the order of their turns, and as a set.
    ready: (VecDeque<u64>, HashSet<u64>),
    resting: HashSet<u64>,
    /// Records that go before those of any socket.
    pub answers: VecDeque<Header>,
    /// The bytes that its streams hold, and those of them that are closed.
    pub held: usize,
    pub lingering: HashSet<u64>,
    pub is_draining: bool,
    /// A receive chain that has nothing in it yet.
    spare: Option<HeldChain>,
}

impl Lane {
    pub fn new(shared: Arc<Shared>, class: Class, queues: &[Arc<Queue>]) -> io::Result<Self> {
        let [transmit, receive] =
            [0, 1].map(|it| queues[usize::from(transmit_queue(class)) + it].clone());
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let kick = host::descriptor(&transmit.kick);
        epoll::add(
            &epoll,
            kick,
            EventData::new_u64(KICK),
            EventFlags::IN | EventFlags::ET,
        )?;
        let (sockets, ready, resting, answers, held, lingering, is_draining, spare) =
            Default::default();
        Ok(Self {
            shared,
            class,
            transmit,
            receive,
            epoll,
            sockets,
            ready,
            resting,
            answers,
            held,
            lingering,
            is_draining,
            spare,
        })
    }

    pub fn traffic(&self) -> &Traffic {
        &self.shared.traffic[self.class as usize]
    }

    pub fn wake(&mut self, id: u64) {
        if self.sockets.contains_key(&id) && self.ready.1.insert(id) {
            self.ready.0.push_back(id);
        }
    }

    /// Takes a socket in, in place of any other that has its id.
    pub fn add(&mut self, id: u64, socket: Socket) -> Result {
        self.remove(id);
        let events = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET;
        epoll::add(
            &self.epoll,
            socket.descriptor(),
            EventData::new_u64(id),
            events,
        )?;
        if let Socket::Stream(stream) = &socket {
            self.held += stream.held();
        }
        self.sockets.insert(id, socket);
        self.wake(id);
        Ok(())
    }

    pub fn remove(&mut self, id: u64) -> Option<Socket> {
        let socket = self.sockets.remove(&id)?;
        _ = epoll::delete(&self.epoll, socket.descriptor());
        if let Socket::Stream(stream) = &socket {
            self.held -= stream.held();
        }
        self.lingering.remove(&id);
        Some(socket)
    }

    /// Does something to a stream, if the id is one's. A closed one goes once it holds nothing.
    pub fn with_stream<T>(&mut self, id: u64, action: impl FnOnce(&mut Stream) -> T) -> Option<T> {
        let Socket::Stream(stream) = self.sockets.get_mut(&id)? else {
            return None;
        };
        self.held -= stream.held();
        let result = action(stream);
        self.held += stream.held();
        match (stream.is_closed, stream.held()) {
            (true, 0) => drop(self.remove(id)),
            (true, _) => drop(self.lingering.insert(id)),
            (false, _) => {}
        }
        Some(result)
    }

    pub fn run(mut self) {
        let (mut events, mut buffer) = (Vec::with_capacity(256), vec![0; MOST_PAYLOAD]);
        while !self.transmit.device.removed.load(SeqCst) {
            let mut is_behind = self.take_requests(&mut buffer);
            if self.is_draining && self.lingering.is_empty() {
                self.is_draining = false;
                self.answers.push_back(Header::new(Op::Drain, 0, 0));
            }
            if self.has_records() {
                let Some(chain) = self.spare.take().or_else(|| HeldChain::take(&self.receive))
                else {
                    if !is_behind {
                        host::take_events([&self.receive.kick, &self.transmit.kick], None);
                    }
                    continue;
                };
                self.fill(chain, &mut buffer);
                is_behind |= self.has_records();
            }
            let limit = if is_behind {
                Some(Timespec::default())
            } else {
                (!self.resting.is_empty()).then_some(REST)
            };
            // A signal only makes it look at the queues again.
            _ = epoll::wait(&self.epoll, spare_capacity(&mut events), limit.as_ref());
            for event in events.drain(..) {
                let id = event.data.u64();
                self.with_stream(id, |stream| stream.notice(event.flags));
                self.wake(id);
            }
            if !is_behind {
                std::mem::take(&mut self.resting)
                    .into_iter()
                    .for_each(|id| self.wake(id));
            }
        }
    }

    /// Serves some chains, and returns whether more may be waiting.
    fn take_requests(&mut self, buffer: &mut [u8]) -> bool {
        const BATCH: usize = 8;
        for _ in 0..BATCH {
            let has_room = self.answers.len() < MOST_ANSWERS;
            let Some(chain) = has_room.then(|| HeldChain::take(&self.transmit)).flatten() else {
                return false;
            };
            self.serve(&chain, buffer);
            chain.give_back(0);
        }
        true
    }

    fn has_records(&self) -> bool {
        !self.answers.is_empty() || !self.ready.0.is_empty()
    }

    fn fill(&mut self, chain: HeldChain, buffer: &mut [u8]) {
        let (size, mut len) = (chain.len(Side::Writable), 0usize);
        for _ in 0..MOST_RECORDS {
            let start = len.next_multiple_of(RECORD_ALIGNMENT);
            let room = size.saturating_sub(start + HEADER).min(buffer.len());
            if room < datagrams::LONGEST {
                break;
            }
            let Some(header) = self
                .answers
                .pop_front()
                .or_else(|| self.next(&mut buffer[..room]))
            else {
                break;
            };
            chain.write(start, header.as_bytes());
            chain.write(start + HEADER, &buffer[..header.len as usize]);
            self.traffic()
                .received
                .fetch_add(header.len.into(), Relaxed);
            len = start + HEADER + header.len as usize;
        }
        match len == 0 && size >= HEADER + datagrams::LONGEST {
            true => self.spare = Some(chain),
            false => chain.give_back(len),
        }
    }

    /// The record of the socket whose turn it is.
    fn next(&mut self, buffer: &mut [u8]) -> Next {
        loop {
            let id = self.ready.0.pop_front()?;
            self.ready.1.remove(&id);
            let record = match self.sockets.get_mut(&id) {
                Some(Socket::Datagrams(socket)) => socket.next(id, buffer, &self.shared.route),
                Some(Socket::Listener(_)) => self
                    .accept(id)
                    .inspect_err(|_| _ = self.resting.insert(id))
                    .ok()
                    .flatten(),
                _ => self
                    .with_stream(id, |stream| stream.next(id, buffer))
                    .flatten(),
            };
            if record.is_some() {
                self.wake(id);
                return record;
            }
        }
    }

    fn accept(&mut self, port: u64) -> Result<Next> {
        let Some(Socket::Listener(listener @ super::Listener { credit: 1.., .. })) =
            self.sockets.get_mut(&port)
        else {
            return Ok(None);
        };
        let permit = self.shared.descriptors.take(self.class)?;
        let Some((socket, client)) = listener.accept()? else {
            return Ok(None);
        };
        let id = self.shared.next_accepted.fetch_add(1, Relaxed);
        self.traffic().connections.fetch_add(1, Relaxed);
        if let Err(error) = self.add(id, Socket::Stream(Stream::accepted(socket, permit))) {
            self.refuse(id, error);
        }
        Ok(Some(Header::new(Op::Accepted, id, port).at(client)))
    }
}
