//! What the monitor and the guest kernel share: the memory layout, the boot block, and the
//! records that they exchange while the guest runs.
//!
//! This interface is private to one release. [`SIGNATURE`] keeps a monitor from booting a kernel
//! that speaks another version of it.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod block;
pub mod boot;
pub mod console;
pub mod control;
pub mod fuse;
pub mod layout;
pub mod miss;
pub mod net;
pub mod realtime;
pub mod report;
pub mod sound;
pub mod spec;
pub mod time;
pub mod trace;

/// The ELF section of a kernel that holds [`SIGNATURE`].
pub const SIGNATURE_SECTION: &str = ".redline";

/// Marks a Redline kernel. The digits change whenever anything in this crate does.
pub const SIGNATURE: [u8; 16] = *b"redline-abi-0005";
