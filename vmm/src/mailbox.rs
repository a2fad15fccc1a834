//! How the other threads reach the supervisor.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use redline_abi::boot::WindowSize;
use redline_abi::control::{Output, Record};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::failure::{Context, Failure, Result};

/// A sender waits once this many events are unread, so a guest cannot flood the monitor.
const CAPACITY: usize = 256;

pub enum Event {
    Record(Record),
    /// The guest kernel powered the VM off.
    PoweredOff,
    /// The VM cannot go on.
    Fault(Failure),
    OutputFailed(Output, io::Error),
    /// Something has gone wrong that the run can go on after, as this message says.
    Warning(String),
    /// The escape key was typed on the terminal.
    Escape,
    /// The terminal may have a new size.
    Resized(WindowSize),
    FirstFrame,
    WindowClosed,
    WindowFailed(String),
}

/// The sending end.
#[derive(Clone)]
pub struct Mailbox {
    events: SyncSender<Event>,
    bell: Arc<EventFd>,
}

/// The receiving end.
pub struct Inbox {
    events: Receiver<Event>,
    /// Readable while events are waiting.
    pub bell: Arc<EventFd>,
}

pub fn mailbox() -> Result<(Mailbox, Inbox)> {
    let bell = Arc::new(EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK).cannot("make an eventfd")?);
    let (sender, events) = mpsc::sync_channel(CAPACITY);
    let mailbox = Mailbox {
        events: sender,
        bell: bell.clone(),
    };
    Ok((mailbox, Inbox { events, bell }))
}

impl Mailbox {
    /// Once the run is over, events are dropped.
    pub fn send(&self, event: Event) {
        if self.events.send(event).is_ok() {
            // This fails only if the bell is already ringing.
            let _ = self.bell.write(1);
        }
    }
}

impl Inbox {
    /// Waits for the next event, as long as there is a sender.
    pub fn wait(&self) -> Option<Event> {
        self.events.recv().ok()
    }

    /// Silences the bell, and takes the events that it rang for.
    pub fn take(&self) -> Vec<Event> {
        let count = self.bell.read().unwrap_or(0);
        self.events.try_iter().take(count as usize).collect()
    }
}
