//! Records for the monitor. Any layer may leave one here, and they are sent between steps.

pub mod trace;

use redline_abi::control::{self, Record};

use crate::prelude::*;

#[derive(Default)]
struct Outbox {
    reporting: bool,
    encoded: RefCell<Vec<u8>>,
    /// How many pages of earlier records the monitor has yet to take.
    backlog: Cell<usize>,
    recorder: RefCell<Option<trace::Recorder>>,
}

static OUTBOX: Late<Outbox> = Late::unset();

/// There is a trace if `traced_cpus` is given.
pub fn init(reporting: bool, traced_cpus: Option<usize>) {
    OUTBOX.init(Outbox {
        reporting,
        recorder: RefCell::new(traced_cpus.map(trace::Recorder::new)),
        ..Outbox::default()
    });
}

pub fn send(record: &Record) {
    OUTBOX.encoded.borrow_mut().extend(control::encode(record));
}

/// Sends a record that only a report needs, if the user asked for one.
pub fn report(record: impl FnOnce() -> Record) {
    if OUTBOX.reporting {
        send(&record());
    }
}

/// Takes the bytes of the records that are waiting, behind a `backlog` of so many pages.
pub fn take(backlog: usize) -> Vec<u8> {
    OUTBOX.backlog.set(backlog);
    OUTBOX.encoded.take()
}

/// Whether there are records to take.
pub fn are_waiting() -> bool {
    !OUTBOX.encoded.borrow().is_empty()
}
