//! Redline's resource decisions, free of clocks and I/O.
//!
//! The kernel reports events with the time at which they happened, and carries out the decisions
//! that come back. The tests drive the same code on a virtual clock.

#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

extern crate alloc;

mod constants;
pub mod cpu;
pub mod dirty;
pub mod io;
mod slab;
