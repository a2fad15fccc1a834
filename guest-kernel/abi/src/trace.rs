//! What the kernel records for `--trace`.

use alloc::boxed::Box;
use core::ops::Range;

use serde::{Deserialize, Serialize};

use crate::miss::Miss;
use crate::spec::Class;
use crate::time::{Instant, Nanos};

/// Something that took time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// The process that it was done by or for, or 0 for the kernel.
    pub pid: u32,
    /// When.
    pub time: Range<Instant>,
    /// What.
    pub activity: Activity,
}

/// What an [`Event`] was.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Activity {
    /// A thread had a CPU.
    Run(Run),
    /// A deadline was missed.
    Miss(Box<Miss>),
    /// A page was made ready.
    Fault {
        /// The page's address.
        address: u64,
        /// Whether that waited for the disk.
        major: bool,
    },
    /// Memory was freed.
    Reclaim {
        /// How many pages were evicted meanwhile, by anyone.
        pages: u64,
    },
    /// Data went to the host's network, or came from it.
    Network {
        /// The class of its connections.
        class: Class,
        /// Which way.
        is_sent: bool,
        /// How much.
        bytes: u64,
    },
    /// From when a batch of requests went to the disk until all were done.
    Disk {
        /// What they asked for.
        operation: Operation,
        /// Their class at the end.
        class: Class,
        /// How much they moved.
        bytes: u64,
    },
}

/// One thread's unbroken time on one CPU.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// The CPU.
    pub cpu: u8,
    /// Tells apart the threads that exist at one time. It is not the thread's Linux id.
    pub thread: u32,
    /// The class of its process.
    pub class: Class,
    /// The reservation period that paid, if any.
    pub period: Option<Range<Instant>>,
    /// The part for which the host ran something else.
    pub stolen: Nanos,
    /// The thread's state afterwards.
    pub then: State,
}

/// The state of a thread that has left its CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    /// It could go on.
    Runnable,
    /// It chose to wait, or ended.
    Asleep,
    /// It has to wait.
    Stalled,
}

/// What a disk request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    /// Data from the disk.
    Read,
    /// Data to the disk.
    Write,
    /// That finished writes be durable.
    Flush,
}
