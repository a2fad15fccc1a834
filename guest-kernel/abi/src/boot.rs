//! How the kernel is started.
//!
//! The monitor starts every vCPU at the kernel's ELF entry point, in ring 0 of long mode, with:
//!
//! - its number, which is also its APIC id, in rdi;
//! - interrupts off, flat segments, and no stack, GDT or IDT;
//! - CR3 at [`PAGE_TABLES`](crate::layout::PAGE_TABLES), which map low RAM, the MMIO range and
//!   high RAM into [`KERNEL_SPACE`](crate::layout::KERNEL_SPACE), in writable, user-accessible 2 MiB pages;
//! - CR0 = PE | MP | ET | NE | WP | PG, EFER = SCE | LME | LMA | NXE, and
//!   CR4 = PAE | OSFXSR | OSXMMEXCPT | FSGSBASE | OSXSAVE;
//! - XCR0 enabling x87, SSE, and AVX and AVX-512 where KVM has them;
//! - a local APIC in its reset state, which offers x2APIC mode and the TSC deadline timer;
//! - steal time reported at [`STEAL_TIME`](crate::layout::STEAL_TIME), if KVM can;
//! - all RAM zero, but for the kernel, the page tables, the [`BootBlock`] and the [`Config`].

use alloc::vec::Vec;
use core::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::net::Published;
use crate::spec::{Entry, Spec};

/// What the kernel must know before it has a heap: little-endian words, in this order.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct BootBlock {
    /// Bytes of RAM from [`HIGH_RAM_START`](crate::layout::HIGH_RAM_START).
    pub high_ram_size: u64,
    /// Bytes of encoded [`Config`] at the start of high RAM.
    pub config_size: u64,
    /// The rate of the time-stamp counter.
    pub tsc_khz: u64,
    /// Nanoseconds since 1970, shortly before the vCPU started.
    pub unix_time: u64,
    /// The time-stamp counter at that time.
    pub counter: u64,
    /// How many vCPUs there are. Their time-stamp counters agree, but see [`Config::counters_differ`].
    pub cpus: u64,
    /// 1 if the kernel is to lie in every task's address space, else 0.
    pub unikernel: u64,
}

impl BootBlock {
    /// The block as it lies in guest memory.
    pub fn to_bytes(self) -> Vec<u8> {
        [
            self.high_ram_size,
            self.config_size,
            self.tsc_khz,
            self.unix_time,
            self.counter,
            self.cpus,
            self.unikernel,
        ]
        .iter()
        .flat_map(|word| word.to_le_bytes())
        .collect()
    }
}

/// What to run, and how.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Config {
    /// The guest path of the first program. A relative one starts at `workdir`.
    pub program: Vec<u8>,
    /// Its arguments, `argv[0]` included.
    pub arguments: Vec<Vec<u8>>,
    /// Its environment, as `NAME=VALUE`.
    pub environment: Vec<Vec<u8>>,
    /// Its working folder.
    pub workdir: Vec<u8>,
    /// Whom it runs as.
    pub user: User,
    /// The permission bits that its new files lack.
    pub umask: u32,
    /// The spec that its process has, whatever the table says.
    pub reservation: Option<Spec>,
    /// Which of its standard input, output and error are closed.
    pub closed_streams: [bool; 3],
    /// The host's folders, by their numbers on the device. None lies below a later one.
    pub shares: Vec<Share>,
    /// The ports that the host's lead to.
    pub published: Vec<Published>,
    /// If programs may connect out: the host's name servers, which they reach even at an address of
    /// the guest's own.
    pub resolvers: Option<Vec<IpAddr>>,
    /// Whether to send [`Record::LookedFor`](crate::control::Record::LookedFor).
    pub tell_of_missing_files: bool,
    /// Whether to send [`Record::Wrote`](crate::control::Record::Wrote).
    pub tell_of_written_files: bool,
    /// The spec table.
    pub specs: Vec<Entry>,
    /// For each of those whose path goes through a link: its index, and the path of the file.
    pub spec_targets: Vec<(u32, Vec<u8>)>,
    /// The mechanisms that are switched off.
    pub disabled: Disabled,
    /// Whether to send the records that only a report needs.
    pub report: bool,
    /// Whether to make the requests of [`realtime`](crate::realtime).
    pub realtime: bool,
    /// What the monitor puts in [`BootBlock::unikernel`].
    #[serde(skip)]
    pub unikernel: bool,
    /// Whether there is a [`Device::Sound`](crate::layout::Device::Sound).
    pub sound: bool,
    /// The vCPUs' time-stamp counters may drift apart, so tasks must ask the kernel for the time.
    pub counters_differ: bool,
    /// Whether to send a trace.
    pub trace: bool,
    /// The monitor's standard output and error are one file. The kernel then sends both through
    /// [`Device::Stdio`](crate::layout::Device::Stdio), which keeps them in order.
    pub merge_output: bool,
    /// So many bytes at the end of the disk are for swap. The root has the rest.
    pub swap_size: u64,
    /// Nothing will read the disk after the run, so the kernel need not sync it.
    pub discard_disk: bool,
    /// If the monitor's standard input and output are a terminal, which it has made raw: its size.
    /// The kernel then runs its own terminal over [`Device::Stdio`](crate::layout::Device::Stdio).
    pub terminal: Option<WindowSize>,
    /// Seeds the kernel's random numbers.
    pub seed: [u8; 32],
}

/// Where a folder of the host's is in the guest.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Share {
    /// It is the root, with the disk laid over it.
    Root,
    /// It is mounted on a folder.
    Mount {
        /// The folder's absolute path.
        point: Vec<u8>,
        /// Whether the guest may change it.
        writable: bool,
    },
}

/// The credentials of the first program. The default is root, with no supplementary groups.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    /// Its real, effective and saved user id.
    pub uid: u32,
    /// Its real, effective and saved group id.
    pub gid: u32,
    /// Its supplementary groups, in ascending order. There are at most 65,536.
    pub groups: Vec<u32>,
}

/// A terminal's rows and columns, then its width and height in pixels.
pub type WindowSize = [u16; 4];

/// Mechanisms that `--disable` switches off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Disabled {
    /// No CPU reservations: every task runs in the fair class alone.
    pub cpu: bool,
    /// No protected working sets and no demotion: reclaim treats all pages alike.
    pub memory: bool,
    /// No reserve.
    pub reserve: bool,
    /// No speed bumps.
    pub speed_bump: bool,
    /// No classes on the disk: one queue, with an elevator.
    pub io: bool,
    /// One dirty limit for all.
    pub dirty: bool,
}

impl Disabled {
    /// Whether this is the control.
    pub fn is_everything(self) -> bool {
        self.cpu && self.memory && self.reserve && self.speed_bump && self.io && self.dirty
    }
}

impl Config {
    /// The bytes that the monitor puts at the start of high RAM.
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_allocvec(self).expect("a Vec has room for any configuration")
    }

    /// Reads what [`encode`](Self::encode) wrote.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}
