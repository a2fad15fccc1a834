//! Messages on the control console. Each is COBS-encoded, so a zero byte ends it.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::boot::WindowSize;
use crate::miss::Miss;
use crate::report::{ClassChange, Exit, Process};
use crate::time::{Instant, Nanos};
use crate::trace::Event;

/// No message is longer than this when encoded.
pub const MAX_MESSAGE: usize = 16 << 10;

/// From the monitor to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    /// Send the last records and power off.
    Shutdown,
    /// Nothing reads this output any more: writing to it is a broken pipe.
    OutputClosed(Output),
    /// The terminal has a new size.
    Resize(WindowSize),
}

/// One of the monitor's outputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Output {
    /// Standard output.
    Stdout,
    /// Standard error.
    Stderr,
}

/// From the kernel to the monitor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// An `exec` matched this index of [`Config::specs`](crate::boot::Config::specs) for the
    /// first time.
    SpecApplied(u32),
    /// A system call that the kernel lacks was made for the first time.
    UnknownSyscall {
        /// Its number.
        number: u64,
        /// The caller.
        pid: u32,
    },
    /// Sent only for a report, and always before the [`Record::Process`] of that process.
    ClassChange {
        /// The process.
        pid: u32,
        /// What happened to it.
        change: ClassChange,
    },
    /// The host has made interactive processes miss several deadlines. It is sent once.
    HostMadeLate,
    /// A program has not got the reservation of its line, or has lost it. This is sent once for each
    /// program and reason, and only a few times in all.
    LineNotKept {
        /// The program.
        path: Vec<u8>,
        /// What happened to it.
        change: ClassChange,
    },
    /// One of a process's first misses of some cause. It is sent as a class change is.
    Miss {
        /// The process.
        pid: u32,
        /// What happened to it.
        miss: Box<Miss>,
    },
    /// Sent only for a trace.
    Trace {
        /// Roughly in the order in which they ended.
        events: Vec<Event>,
        /// How many were dropped since the last such record, because the monitor was behind.
        dropped: u64,
    },
    /// Sent only for a report.
    Process(Box<Process>),
    /// The kernel killed a process because memory ran out.
    OutOfMemory {
        /// The victim.
        pid: u32,
        /// Its program.
        path: Vec<u8>,
    },
    /// Sent at the end for each of the last few paths that led to nothing, oldest first. A relative
    /// one starts at the root.
    LookedFor(Vec<u8>),
    /// Sent at the end with a file on the disk, outside `/tmp`, that was written and is still there.
    Wrote(Vec<u8>),
    /// Sent at the end with how many bytes of standard input programs have read.
    InputTaken(u64),
    /// Sent at the end with how often a stream of sound was stopped because it had run dry.
    Underruns(u64),
    /// The kernel is still syncing the disk at the end of the run, and getting on with it.
    Syncing,
    /// Some data never reached the disk.
    SyncFailed {
        /// The cause, in words.
        reason: String,
    },
    /// The last record of a run.
    Finished {
        /// Why the run ended.
        outcome: Outcome,
        /// When.
        at: Instant,
        /// How long the host kept the vCPU waiting.
        stolen: Nanos,
    },
}

/// Why a run ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// The first program ended.
    Exited(Exit),
    /// The monitor sent [`Command::Shutdown`].
    ShutDown,
    /// The first program could not be started.
    NotStarted {
        /// The step that failed.
        step: StartStep,
        /// Linux's error number.
        errno: u16,
        /// The cause, in words.
        reason: String,
    },
}

/// A step on the way to the first program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StartStep {
    /// Mounting the root file system.
    Mount,
    /// Mounting a folder of the host's.
    Share,
    /// Entering the working folder.
    Workdir,
    /// Executing the program.
    Exec,
}

/// Encodes a message, with its closing zero.
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec_cobs(message).expect("a Vec has room for any message")
}

/// The bytes are not a message of the expected type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// Cuts a byte stream into messages, holding at most [`MAX_MESSAGE`] bytes.
#[derive(Debug, Default)]
pub struct Decoder {
    partial: Vec<u8>,
}

impl Decoder {
    /// Takes the next byte of the stream, and returns the message that it completes.
    pub fn push<T: DeserializeOwned>(&mut self, byte: u8) -> Result<Option<T>, Malformed> {
        if byte != 0 && self.partial.len() < MAX_MESSAGE {
            self.partial.push(byte);
            return Ok(None);
        }
        let message = match byte {
            0 => postcard::from_bytes_cobs(&mut self.partial).map_err(|_| Malformed),
            _ => Err(Malformed),
        };
        self.partial.clear();
        message.map(Some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_survive_a_byte_stream() {
        let sent = [
            Record::SpecApplied(0),
            Record::UnknownSyscall {
                number: 999,
                pid: 2,
            },
        ];
        let mut decoder = Decoder::default();
        let received: Vec<Record> = sent
            .iter()
            .flat_map(encode)
            .filter_map(|byte| decoder.push(byte).unwrap())
            .collect();
        assert_eq!(received, sent);
    }

    #[test]
    fn an_endless_message_is_refused() {
        let mut decoder = Decoder::default();
        let refused_at = (0..).find(|_| decoder.push::<Record>(1).is_err());
        assert_eq!(refused_at, Some(MAX_MESSAGE));
    }
}
