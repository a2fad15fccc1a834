//! Signals: their numbers, what has been chosen for each, and which are pending. `process` sends
//! and delivers them.

mod state;

pub use state::{Action, AltStack, Effect, Pending, ProcessSignals, ThreadSignals};

use crate::prelude::*;

/// A signal number, from 1 to 64.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signal(u8);

impl Signal {
    pub const ILL: Self = Self(linux::SIGILL as u8);
    pub const TRAP: Self = Self(linux::SIGTRAP as u8);
    pub const BUS: Self = Self(linux::SIGBUS as u8);
    pub const FPE: Self = Self(linux::SIGFPE as u8);
    pub const KILL: Self = Self(linux::SIGKILL as u8);
    pub const SEGV: Self = Self(linux::SIGSEGV as u8);
    pub const PIPE: Self = Self(linux::SIGPIPE as u8);
    pub const ALRM: Self = Self(linux::SIGALRM as u8);
    pub const CHLD: Self = Self(linux::SIGCHLD as u8);
    pub const CONT: Self = Self(linux::SIGCONT as u8);
    pub const VTALRM: Self = Self(linux::SIGVTALRM as u8);
    pub const PROF: Self = Self(linux::SIGPROF as u8);
    pub const HUP: Self = Self(linux::SIGHUP as u8);
    pub const INT: Self = Self(linux::SIGINT as u8);
    pub const QUIT: Self = Self(linux::SIGQUIT as u8);
    pub const TSTP: Self = Self(linux::SIGTSTP as u8);
    pub const TTIN: Self = Self(linux::SIGTTIN as u8);
    pub const TTOU: Self = Self(linux::SIGTTOU as u8);
    pub const XCPU: Self = Self(linux::SIGXCPU as u8);
    pub const XFSZ: Self = Self(linux::SIGXFSZ as u8);
    pub const IO: Self = Self(linux::SIGIO as u8);
    pub const WINCH: Self = Self(linux::SIGWINCH as u8);

    pub fn new(number: u32) -> Result<Self> {
        ensure((1..=64).contains(&number), EINVAL)?;
        Ok(Self(number as u8))
    }

    /// `None` for 0, which many calls take to mean no signal.
    pub fn optional(number: u32) -> Result<Option<Self>> {
        (number != 0).then(|| Self::new(number)).transpose()
    }

    pub fn number(self) -> u32 {
        self.0.into()
    }

    /// Whether several can be pending at once.
    fn is_queued(self) -> bool {
        self.number() >= linux::SIGRTMIN
    }
}

/// A set of signals, as the system calls have it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, Immutable, IntoBytes)]
#[repr(transparent)]
pub struct SigSet(pub u64);

impl SigSet {
    pub const UNBLOCKABLE: Self = Self::of(&[linux::SIGKILL, linux::SIGSTOP]);
    /// By default these stop a process.
    pub const STOPPING: Self = Self::of(&[
        linux::SIGSTOP,
        linux::SIGTSTP,
        linux::SIGTTIN,
        linux::SIGTTOU,
    ]);
    /// By default these are ignored.
    const HARMLESS: Self = Self::of(&[
        linux::SIGCHLD,
        linux::SIGCONT,
        linux::SIGURG,
        linux::SIGWINCH,
    ]);
    /// These come from an instruction, and are delivered before any other.
    const SYNCHRONOUS: Self = Self::of(&[
        linux::SIGSEGV,
        linux::SIGBUS,
        linux::SIGILL,
        linux::SIGTRAP,
        linux::SIGFPE,
    ]);

    const fn of(numbers: &[u32]) -> Self {
        match numbers {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << (*first - 1) | Self::of(rest).0),
        }
    }

    pub fn contains(self, signal: Signal) -> bool {
        self & signal.into() != Self(0)
    }

    /// The one to deliver first.
    pub fn first(self) -> Option<Signal> {
        let set = [self & Self::SYNCHRONOUS, self]
            .into_iter()
            .find(|set| set.0 != 0)?;
        Some(Signal(set.0.trailing_zeros() as u8 + 1))
    }
}

impl From<Signal> for SigSet {
    fn from(signal: Signal) -> Self {
        Self(1 << (signal.0 - 1))
    }
}

impl core::ops::BitOr for SigSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl core::ops::BitAnd for SigSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl core::ops::Not for SigSet {
    type Output = Self;
    fn not(self) -> Self {
        Self(!self.0)
    }
}

/// One sending of a signal.
#[derive(Clone, Copy)]
pub struct SigInfo {
    pub signal: Signal,
    pub code: i32,
    /// The union in `siginfo_t`, whose meaning depends on the signal and the code.
    pub fields: [u64; 4],
}

/// `siginfo_t`.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct RawSigInfo {
    pub signal: u32,
    errno: i32,
    pub code: i32,
    padding: u32,
    pub fields: [u64; 4],
    unused: [u64; 10],
}

impl SigInfo {
    pub fn from_kernel(signal: Signal) -> Self {
        Self {
            signal,
            code: linux::SI_KERNEL as i32,
            fields: [0; 4],
        }
    }

    /// As `kill` sends it.
    pub fn from_process(signal: Signal, pid: Pid, uid: Uid) -> Self {
        let (code, fields) = (linux::SI_USER as i32, [Self::sender(pid, uid), 0, 0, 0]);
        Self {
            signal,
            code,
            fields,
        }
    }

    /// The first of the fields, where that tells of a process.
    pub fn sender(pid: Pid, uid: Uid) -> u64 {
        u64::from(uid.0) << 32 | u64::from(pid.0)
    }

    pub fn raw(self) -> RawSigInfo {
        RawSigInfo {
            signal: self.signal.number(),
            code: self.code,
            fields: self.fields,
            ..RawSigInfo::default()
        }
    }
}
