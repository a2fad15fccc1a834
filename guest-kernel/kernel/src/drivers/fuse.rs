//! The virtio-fs driver, with a queue for each class.
//!
//! The device is given only as many requests of a class as it serves at once. The others wait
//! here, where they take no frames and where an interactive task can promote them.

use redline_abi::fuse::{self, ForgetOne, InHeader, Opcode, OutHeader, WORKERS, WriteOut};
use redline_abi::layout;
use redline_abi::spec::Class;
use redline_machine::virtio::{Buffer, Device, INDIRECT_DESCRIPTORS, Queue, Request};

use super::block::IoPriority;
use super::{PendingIo, blank_buffer, buffer_of};
use crate::prelude::*;
use crate::sched::WaitQueue;

/// How many nodes one request forgets.
const FORGETS: usize = 64;

pub struct Message {
    pub opcode: Opcode,
    pub node: u64,
    /// Who is to own a file that it makes.
    pub maker: (Uid, Gid),
    pub body: Vec<u8>,
    /// What a `READ` fills or a `WRITE` sends.
    pub data: Vec<Buffer>,
    /// The most bytes in its reply, but for the header and data.
    pub reply_len: usize,
}

impl Message {
    pub fn new(opcode: Opcode, node: u64, body: &[&[u8]]) -> Self {
        Self {
            opcode,
            node,
            maker: Default::default(),
            body: body.concat(),
            data: Vec::new(),
            reply_len: 0,
        }
    }

    fn into_request<T>(self, unique: u64, tag: T) -> Request<(Opcode, T)> {
        let (sent, received) = match self.opcode {
            Opcode::Write => (self.data, Vec::new()),
            _ => (Vec::new(), self.data),
        };
        let data_len: usize = sent.iter().map(|buffer| buffer.range.len()).sum();
        let header = InHeader {
            len: (size_of::<InHeader>() + self.body.len() + data_len) as u32,
            opcode: self.opcode as u32,
            unique,
            nodeid: self.node,
            uid: self.maker.0.0,
            gid: self.maker.1.0,
            ..InHeader::default()
        };
        let (bytes, reply_len) = (
            [header.as_bytes(), &self.body].concat(),
            size_of::<OutHeader>() + self.reply_len,
        );
        let reply = (0..reply_len)
            .step_by(PAGE_SIZE)
            .map(|at| blank_buffer(PAGE_SIZE.min(reply_len - at)));
        Request {
            readable: bytes.chunks(PAGE_SIZE).map(buffer_of).chain(sent).collect(),
            writable: reply.chain(received).collect(),
            tag: (self.opcode, tag),
        }
    }
}

/// Some messages, and what has come of them.
pub struct Exchange {
    device: &'static FuseDevice,
    this: Weak<Self>,
    class: Cell<Class>,
    unsent: RefCell<VecDeque<Message>>,
    unanswered: Cell<usize>,
    /// What must last until all are answered.
    held: Cell<Option<Rc<dyn Any>>>,
    error: Cell<Option<Error>>,
    /// The last reply, without its header.
    pub reply: RefCell<Vec<u8>>,
    /// The bytes that have been read or written.
    pub moved: Cell<usize>,
    finished: WaitQueue,
}

impl Exchange {
    pub async fn wait(&self) -> Result {
        <dyn PendingIo>::wait(self).await
    }

    fn receive(&self, opcode: Opcode, buffers: &[Buffer], len: usize) {
        let mut bytes = vec![
            0;
            if opcode == Opcode::Read {
                size_of::<OutHeader>()
            } else {
                len
            }
        ];
        for (part, buffer) in bytes.chunks_mut(PAGE_SIZE).zip(buffers) {
            buffer.frame.read(0, part);
        }
        let (header, reply) = OutHeader::read_from_prefix(&bytes).expect("a reply has a header");
        if header.error != 0 {
            self.error
                .set(Some(Error::from_number(header.error.unsigned_abs() as u16)));
        }
        let moved = match opcode {
            Opcode::Read => len - size_of::<OutHeader>(),
            Opcode::Write => WriteOut::read_from_bytes(reply).map_or(0, |it| it.size as usize),
            _ => 0,
        };
        self.moved.update(|total| total + moved);
        self.reply.replace(reply.into());
        self.unanswered.update(|count| count - 1);
        if self.unanswered.get() == 0 {
            self.held.take();
            self.finished.wake_all();
        }
    }
}

impl PendingIo for Exchange {
    fn result(&self) -> Option<Result> {
        (self.unanswered.get() == 0).then(|| self.error.get().map_or(Ok(()), Err))
    }

    fn promote(&self) {
        let class = self.device.class(IoPriority::current());
        if class == Class::Interactive && self.class.replace(class) != class {
            self.device.enqueue(class, self.this.upgrade());
        }
    }

    fn finished(&self) -> &WaitQueue {
        &self.finished
    }
}

/// The requests of one class.
struct Lane {
    queue: RefCell<Queue<(Opcode, Rc<Exchange>)>>,
    in_flight: Cell<usize>,
    /// They take turns. Some may have nothing left to send.
    waiting: RefCell<VecDeque<Rc<Exchange>>>,
}

pub struct FuseDevice {
    classes: bool,
    lanes: [Lane; 2],
    high_priority: RefCell<Queue<(Opcode, ())>>,
    forgotten: RefCell<Vec<ForgetOne>>,
    is_forgetting: Cell<bool>,
    serial: Serial,
}

impl FuseDevice {
    /// Without `classes`, all requests are best-effort.
    pub fn open(classes: bool) -> Self {
        let device = Device::open(layout::Device::Shares, INDIRECT_DESCRIPTORS);
        let high_priority = RefCell::new(device.queue(fuse::HIGH_PRIORITY_QUEUE));
        let lanes = [Class::Interactive, Class::BestEffort].map(|class| Lane {
            queue: RefCell::new(device.queue(fuse::queue_of(class))),
            in_flight: Cell::new(0),
            waiting: RefCell::default(),
        });
        device.start();
        let (forgotten, is_forgetting, serial) = Default::default();
        Self {
            classes,
            lanes,
            high_priority,
            forgotten,
            is_forgetting,
            serial,
        }
    }

    fn class(&self, urgency: IoPriority) -> Class {
        if self.classes {
            urgency.class
        } else {
            Class::BestEffort
        }
    }

    /// Sends messages, and keeps `held` until all are answered.
    pub fn start(
        &'static self,
        messages: Vec<Message>,
        urgency: IoPriority,
        held: Option<Rc<dyn Any>>,
    ) -> Rc<Exchange> {
        let (error, reply, moved, finished) = Default::default();
        let exchange = Rc::new_cyclic(|this| Exchange {
            device: self,
            this: this.clone(),
            class: Cell::new(self.class(urgency)),
            unanswered: Cell::new(messages.len()),
            held: Cell::new(held.filter(|_| !messages.is_empty())),
            unsent: RefCell::new(messages.into()),
            error,
            reply,
            moved,
            finished,
        });
        self.enqueue(exchange.class.get(), Some(exchange.clone()));
        exchange
    }

    /// Adds an exchange to those that wait, if there is one, and sends what there is room for.
    fn enqueue(&self, class: Class, exchange: Option<Rc<Exchange>>) {
        let lane = &self.lanes[class as usize];
        let mut waiting = lane.waiting.borrow_mut();
        waiting.extend(exchange);
        let next = || loop {
            let exchange = waiting.pop_front_if(|_| lane.in_flight.get() < WORKERS)?;
            let Some(message) = exchange.unsent.borrow_mut().pop_front() else {
                continue;
            };
            if !exchange.unsent.borrow().is_empty() {
                waiting.push_back(exchange.clone());
            }
            lane.in_flight.update(|count| count + 1);
            return Some(message.into_request(self.serial.next(), exchange));
        };
        lane.queue.borrow_mut().submit(core::iter::from_fn(next));
    }

    /// Tells the device, by and by, that a node which it has named so often is of no more use.
    pub fn forget(&self, nodeid: u64, nlookup: u64) {
        self.forgotten
            .borrow_mut()
            .push(ForgetOne { nodeid, nlookup });
    }

    pub fn poll(&self) {
        for class in [Class::Interactive, Class::BestEffort] {
            let lane = &self.lanes[class as usize];
            while let Some((request, len)) = { lane.queue.borrow_mut().finished() } {
                lane.in_flight.update(|count| count - 1);
                let (opcode, exchange) = request.tag;
                exchange.receive(opcode, &request.writable, len);
                self.enqueue(class, None);
            }
        }
        let (mut queue, mut forgotten) =
            (self.high_priority.borrow_mut(), self.forgotten.borrow_mut());
        self.is_forgetting
            .update(|was| was && queue.finished().is_none());
        if let Some(kept) = forgotten.len().checked_sub(FORGETS)
            && !self.is_forgetting.replace(true)
        {
            let body = [
                (FORGETS as u64).to_le_bytes().as_slice(),
                forgotten[kept..].as_bytes(),
            ]
            .concat();
            let mut request =
                Message::new(Opcode::BatchForget, 0, &[&body]).into_request(self.serial.next(), ());
            request.writable.clear();
            queue.submit([request]);
            forgotten.truncate(kept);
        }
    }
}
