//! The driver of the socket device, with two queues for each class.
//!
//! What is to be sent waits on the heap until the end of the step, and then goes in one chain. Data
//! for best-effort tasks is left in its ring, with no interrupt, for as long as a reservation runs.
//!
//! Under heavy traffic an interrupt and a notification for each record would cost more than the records.
//! The lane is then polled, and sends what several calls have queued together.

use redline_abi::layout;
use redline_abi::net::{Header, RECORD_ALIGNMENT, transmit_queue};
use redline_abi::spec::Class;
use redline_abi::trace::Activity;
use redline_machine::virtio::{Buffer, Device, INDIRECT_DESCRIPTORS, Queue, Request};

use super::{blank_buffer, len_of};
use crate::prelude::*;
use crate::records::trace;

/// How many chains wait to be filled, for each class, and the pages of each.
const CHAINS: usize = 4;
pub const CHAIN_PAGES: usize = 48;
/// How many chains of one class the device has to send, at most, and the buffers of each.
const MOST_IN_FLIGHT: usize = 16;
const MOST_BUFFERS: usize = 128;
const HEADER: usize = size_of::<Header>();

/// So many records within this time make traffic heavy, for as long again.
const HEAVY: (usize, Nanos) = (8, Nanos::from_millis(1));

pub struct Record {
    pub header: Header,
    pub payload: Vec<Buffer>,
}

impl From<Header> for Record {
    fn from(header: Header) -> Self {
        let payload = Vec::new();
        Self { header, payload }
    }
}

/// The queues of one class.
pub struct Lane {
    class: Class,
    /// Each request has the count of its pages of payload.
    transmit: RefCell<Queue<usize>>,
    receive: RefCell<Queue<()>>,
    outbox: RefCell<VecDeque<Record>>,
    in_flight: Cell<usize>,
    /// The pages of payload that the device has yet to take.
    pub unsent_pages: Cell<usize>,
    /// Whether each of the two queues interrupts.
    interrupts: Cell<[bool; 2]>,
    /// How many chains the receive queue has been given so far.
    supplied: Cell<usize>,
    /// How many records have come, and since when.
    arrivals: Cell<(usize, Instant)>,
    heavy_until: Cell<Instant>,
    /// The executor has been told to come back soon.
    is_polled: Cell<bool>,
}

/// Sets the device up, and returns the lane of each class.
pub fn open() -> [Lane; 2] {
    let device = Device::open(layout::Device::Sockets, INDIRECT_DESCRIPTORS);
    let lanes = [Class::Interactive, Class::BestEffort].map(|class| {
        let (outbox, in_flight, unsent_pages, supplied, arrivals, heavy_until, is_polled) =
            Default::default();
        Lane {
            class,
            transmit: RefCell::new(device.queue(transmit_queue(class))),
            receive: RefCell::new(device.queue(transmit_queue(class) + 1)),
            interrupts: Cell::new([true; 2]),
            outbox,
            in_flight,
            unsent_pages,
            supplied,
            arrivals,
            heavy_until,
            is_polled,
        }
    });
    device.start();
    lanes
}

impl Lane {
    pub fn send(&self, mut record: Record) {
        record.header.len = len_of(&record.payload) as u32;
        self.unsent_pages
            .update(|pages| pages + record.payload.len());
        self.outbox.borrow_mut().push_back(record);
        if !self.is_polled.get() {
            crate::sched::end_step_soon();
        }
    }

    fn count_arrival(&self) {
        let ((count, since), time) = (self.arrivals.get(), now());
        let (count, since) = if time < since + HEAVY.1 {
            (count + 1, since)
        } else {
            (1, time)
        };
        self.arrivals.set((count, since));
        if count >= HEAVY.0 {
            self.heavy_until.set(time + HEAVY.1);
        }
    }

    fn note(&self, start: Option<Instant>, is_sent: bool, bytes: usize) {
        let (class, bytes) = (self.class, bytes as u64);
        trace::record(start.filter(|_| bytes > 0), || {
            (
                0,
                Activity::Network {
                    class,
                    is_sent,
                    bytes,
                },
            )
        });
    }

    /// Gives the device a chain of what is to be sent.
    pub fn transmit(&self) {
        let (mut queue, mut outbox) = (self.transmit.borrow_mut(), self.outbox.borrow_mut());
        while let Some((request, _)) = queue.finished() {
            self.in_flight.update(|count| count - 1);
            self.unsent_pages.update(|pages| pages - request.tag);
        }
        if outbox.is_empty() || self.in_flight.get() == MOST_IN_FLIGHT {
            return;
        }
        let (headers, start) = (reserved_frame(), trace::clock());
        let (mut readable, mut pages, mut bytes) = (Vec::new(), 0, 0);
        for at in (0..=PAGE_SIZE - HEADER).step_by(HEADER) {
            let fits = |record: &mut Record| readable.len() + record.payload.len() < MOST_BUFFERS;
            let Some(Record { header, payload }) = outbox.pop_front_if(fits) else {
                break;
            };
            headers.write(at, header.as_bytes());
            (pages, bytes) = (pages + payload.len(), bytes + header.len as usize);
            readable.push(Buffer {
                frame: headers.clone(),
                range: at..at + HEADER,
            });
            readable.extend(payload);
        }
        self.in_flight.update(|count| count + 1);
        queue.submit([Request {
            readable,
            writable: Vec::new(),
            tag: pages,
        }]);
        self.note(start, true, bytes);
    }

    /// Whether [`receive`](Self::receive) has work.
    pub fn has_received(&self) -> bool {
        self.receive.borrow().has_finished() || self.supplied.get() < CHAINS
    }

    /// Passes on the records of one chain. A page that `deliver` keeps is replaced by a new one.
    pub fn receive(&self, mut deliver: impl FnMut(Record)) {
        let post = |writable| {
            self.receive.borrow_mut().submit([Request {
                readable: Vec::new(),
                writable,
                tag: (),
            }])
        };
        if self.supplied.get() < CHAINS {
            self.supplied.update(|count| count + 1);
            return post((0..CHAIN_PAGES).map(|_| blank_buffer(PAGE_SIZE)).collect());
        }
        let Some((Request { mut writable, .. }, len)) = self.receive.borrow_mut().finished() else {
            return;
        };
        let (mut at, mut bytes, start) = (0, 0, trace::clock());
        while at < len {
            let mut header = Header::default();
            writable[at / PAGE_SIZE]
                .frame
                .read(at % PAGE_SIZE, header.as_mut_bytes());
            let (mut payload, mut rest) =
                (Vec::new(), at + HEADER..at + HEADER + header.len as usize);
            (at, bytes) = (
                rest.end.next_multiple_of(RECORD_ALIGNMENT),
                bytes + rest.len(),
            );
            while !rest.is_empty() {
                let (frame, offset) = (
                    writable[rest.start / PAGE_SIZE].frame.clone(),
                    rest.start % PAGE_SIZE,
                );
                let range = offset..PAGE_SIZE.min(offset + rest.len());
                rest.start += range.len();
                payload.push(Buffer { frame, range });
            }
            self.count_arrival();
            deliver(Record { header, payload });
        }
        for buffer in writable.iter_mut().take(len.div_ceil(PAGE_SIZE)) {
            if buffer.frame.references() > 1 {
                buffer.frame = reserved_frame();
            }
        }
        post(writable);
        self.note(start, false, bytes);
    }

    /// Says whether the device may interrupt, and returns whether there is work without that.
    pub fn listen(&self, may_interrupt: bool) -> bool {
        let has_unsent = !self.outbox.borrow().is_empty();
        // Under `--realtime` it takes an interrupt to raise the vCPU on the host.
        let is_polled =
            may_interrupt && now() < self.heavy_until.get() && !crate::sched::is_realtime();
        self.is_polled.set(is_polled);
        let wanted = [has_unsent, true].map(|it| it && may_interrupt && !is_polled);
        if self.interrupts.replace(wanted) != wanted {
            self.transmit.borrow_mut().set_interrupts(wanted[0]);
            self.receive.borrow_mut().set_interrupts(wanted[1]);
        }
        let can_send =
            self.in_flight.get() < MOST_IN_FLIGHT || self.transmit.borrow().has_finished();
        may_interrupt && (is_polled || self.has_received() || has_unsent && can_send)
    }
}
