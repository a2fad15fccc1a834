//! A socket of the host's, and the class that it is in.

use redline_abi::net::{Header, Op};
use redline_abi::spec::Class;

use super::Host;
use crate::drivers::sockets::Record;
use crate::prelude::*;
use crate::sched;

/// A socket that tasks of both classes use stays interactive for this long after each such use.
const MEMORY: Nanos = Nanos::from_secs(1);
/// A sender waits while its class has so many pages that the device has yet to take.
const MOST_UNSENT: usize = 512;

/// What is told of the records that come for a link.
pub trait Receiver {
    fn deliver(self: Rc<Self>, op: Op, record: Record);

    /// The run is over.
    fn abandon(&self) {}
}

pub struct Link {
    host: &'static Host,
    pub id: u64,
    pub receiver: Weak<dyn Receiver>,
    class: Cell<Class>,
    last_interactive: Cell<Instant>,
    /// While it is changing class: what is to be sent afterwards.
    held_back: RefCell<Option<Vec<Record>>>,
    is_closed: Cell<bool>,
}

impl Link {
    pub fn new(
        host: &'static Host,
        id: u64,
        class: Class,
        receiver: Weak<dyn Receiver>,
    ) -> Rc<Self> {
        let (held_back, is_closed) = Default::default();
        let (class, last_interactive) = (Cell::new(class), Cell::new(now()));
        let link = Rc::new(Self {
            host,
            id,
            receiver,
            class,
            last_interactive,
            held_back,
            is_closed,
        });
        host.links.borrow_mut().insert(id, link.clone());
        link
    }

    pub fn class(&self) -> Class {
        self.class.get()
    }

    pub fn send(&self, record: impl Into<Record>) {
        match &mut *self.held_back.borrow_mut() {
            Some(records) => records.push(record.into()),
            None => self.host.lane(self.class()).send(record.into()),
        }
    }

    pub fn tell(&self, op: Op, value: u64) {
        self.send(Header::new(op, self.id, value));
    }

    /// Waits, briefly, until the device has caught up with its class.
    pub async fn keep_pace(&self) {
        let is_held_up = || {
            self.held_back
                .borrow()
                .as_ref()
                .is_some_and(|it| it.len() > 4)
        };
        while self.host.lane(self.class()).unsent_pages.get() > MOST_UNSENT || is_held_up() {
            sched::sleep(Nanos::from_micros(100)).await;
        }
    }

    /// Puts it in the class of the task that is using it.
    pub fn claim(&self) {
        let class = self.host.current_class();
        if class == Class::Interactive {
            self.last_interactive.set(now());
        }
        let is_due = class == Class::Interactive || now() > self.last_interactive.get() + MEMORY;
        if class != self.class() && is_due && !self.is_moving() && !self.is_closed.get() {
            self.tell(Op::Leave, 0);
            self.class.set(class);
            self.held_back.replace(Some(Vec::new()));
        }
    }

    pub fn is_moving(&self) -> bool {
        self.held_back.borrow().is_some()
    }

    /// Its old class has sent all that it had for it.
    pub fn arrive(&self) {
        let records = self.held_back.take().unwrap_or_default();
        self.tell(Op::Join, 0);
        records.into_iter().for_each(|record| self.send(record));
        self.forget_if_done();
    }

    /// The program has read so many bytes. The peer gets a reset if there were more, or if `aborts`.
    pub fn close(&self, taken: u64, aborts: bool) {
        if !self.is_closed.replace(true) {
            self.send(Header {
                port: aborts.into(),
                ..Header::new(Op::Close, self.id, taken)
            });
            self.forget_if_done();
        }
    }

    fn forget_if_done(&self) {
        if self.is_closed.get() && !self.is_moving() {
            self.host.links.borrow_mut().remove(&self.id);
        }
    }
}
