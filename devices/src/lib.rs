//! Block, file system, socket, console, GPU, input and sound devices on the virtio 1.2 MMIO transport.
//!
//! [`block::Disk`], [`fs::FileServer`], [`net::Network`], [`console`], [`gpu`], [`input`] and [`sound`] each
//! describe a [`Device`], and [`Mmio`] puts one behind registers.
//!
//! Every device has threads of its own, so one that waits for the host holds up no
//! other. Nothing here needs KVM, and nothing trusts the driver.

#![deny(unsafe_code)]

pub mod block;
mod chain;
mod console;
mod descriptors;
pub mod fs;
mod gpu;
mod host;
pub mod input;
mod mmio;
pub mod net;
mod queue;
pub mod sound;
mod threads;

use std::io;
use std::sync::Arc;

pub use console::console;
pub use gpu::{Display, Frame, gpu};
pub use mmio::Mmio;
pub use threads::{Duty, Observer, announce, give_way, observe, on_thread_start};

/// What makes one type of device differ from another.
pub struct Device {
    /// Names its threads.
    name: &'static str,
    id: u32,
    /// Feature bits of this type of device.
    features: u64,
    config: Config,
    service: Service,
}

/// A device's configuration space.
enum Config {
    Fixed(Vec<u8>),
    /// As virtio-input has it: the driver writes two selectors, and reads the answer for them.
    Selected(fn(u8, u8) -> Vec<u8>),
}

/// Who serves a device's queues.
enum Service {
    /// A thread for each queue that has a server. Buffers on the others are never used.
    InOrder(Vec<Option<Box<dyn queue::Server>>>),
    /// The device starts its own threads for so many queues.
    Joint(usize, Box<Starter>),
}

type Starter = dyn FnOnce(Vec<Arc<queue::Queue>>) -> io::Result<()> + Send;
