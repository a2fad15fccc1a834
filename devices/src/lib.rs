//! Block, console and GPU devices on the virtio 1.2 MMIO transport.
//!
//! [`block`], [`console`] and [`gpu`] each describe a [`Device`], and [`Mmio`] puts one behind
//! registers. Every queue is served by a thread of its own, so one that waits for the host holds
//! up no other. Nothing here needs KVM, and nothing trusts the driver.

#![forbid(unsafe_code)]

mod block;
mod console;
mod gpu;
mod mmio;
mod queue;

pub use block::block;
pub use console::console;
pub use gpu::{Display, Frame, gpu};
pub use mmio::Mmio;

/// What makes one type of device differ from another.
pub struct Device {
    /// Names its threads.
    name: &'static str,
    id: u32,
    /// Feature bits of this type of device.
    features: u64,
    /// Its configuration space, which never changes.
    config: Vec<u8>,
    /// The server of each queue. Buffers on a queue without one are never used.
    queues: Vec<Option<Box<dyn queue::Server>>>,
}
