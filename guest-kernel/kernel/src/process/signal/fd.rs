//! `signalfd`: pending signals, read from a file. They are those of whoever reads.

use crate::prelude::*;
use crate::process::System;
use crate::sched::WaitQueue;
use crate::signal::{SigInfo, SigSet, Signal};
use crate::vfs::{Events, FileOps, Transfer};

pub struct SignalFd {
    pub system: &'static System,
    pub wanted: Cell<SigSet>,
}

/// `struct signalfd_siginfo`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Record {
    signal: u32,
    errno: i32,
    code: i32,
    pid: u32,
    uid: u32,
    fd: i32,
    timer: u32,
    band: u32,
    overruns: u32,
    trap: u32,
    status: u32,
    integer: u32,
    pointer: u64,
    unused: [u64; 9],
}

impl From<SigInfo> for Record {
    fn from(
        SigInfo {
            signal,
            code,
            fields: [first, value, ..],
        }: SigInfo,
    ) -> Self {
        let plain = Self {
            signal: signal.number(),
            code,
            ..Self::new_zeroed()
        };
        let with_value = Self {
            integer: value as u32,
            pointer: value,
            ..plain
        };
        match code {
            linux::SI_TIMER => Self {
                timer: first as u32,
                overruns: (first >> 32) as u32,
                ..with_value
            },
            1.. if signal == Signal::CHLD => Self {
                pid: first as u32,
                uid: (first >> 32) as u32,
                status: value as u32,
                ..plain
            },
            1..=6 => Self {
                band: first as u32,
                fd: value as i32,
                ..plain
            },
            _ => Self {
                pid: first as u32,
                uid: (first >> 32) as u32,
                ..with_value
            },
        }
    }
}

impl FileOps for SignalFd {
    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            let thread = self.system.pids.thread(transfer.caller.tid())?;
            ensure(transfer.remaining() >= size_of::<Record>(), EINVAL)?;
            transfer
                .wait(&self.system.state.signal_queued, || {
                    thread.pending() & self.wanted.get() != SigSet(0)
                })
                .await?;
            while transfer.remaining() >= size_of::<Record>()
                && let Some(info) = thread.take_signal(self.wanted.get())
            {
                transfer.give_bytes(Record::from(info).as_bytes()).await?;
            }
            Ok(())
        })
    }

    fn poll(&self) -> Events {
        let pending = self
            .system
            .pids
            .current_thread()
            .map(|thread| thread.pending());
        Events::when(
            pending.unwrap_or_default() & self.wanted.get() != SigSet(0),
            false,
        )
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.system.state.signal_queued)
    }
}
