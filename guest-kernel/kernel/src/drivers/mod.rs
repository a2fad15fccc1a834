//! Drivers for the virtio devices.

pub mod block;
pub mod console;
pub mod gpu;
pub mod input;

use redline_abi::boot::Disabled;
use redline_machine::virtio::Buffer;

use crate::memory;
use crate::prelude::*;

pub fn init(disabled: Disabled) {
    block::init(!disabled.io);
    console::init();
    gpu::init();
}

/// Collects what the devices have finished, and gives them what is waiting.
pub fn poll() {
    block::poll();
    console::poll();
    gpu::poll();
    input::poll();
}

/// Copies a message to a device into buffers, and adds one of `reply_len` bytes for its reply.
fn message(bytes: &[u8], reply_len: usize) -> (Vec<Buffer>, Buffer) {
    let mut buffers = Vec::new();
    for chunk in bytes.chunks(PAGE_SIZE - reply_len) {
        let frame = memory::reserved_frame();
        frame.write(0, chunk);
        buffers.push(Buffer {
            frame,
            range: 0..chunk.len(),
        });
    }
    let frame = buffers[0].frame.clone();
    (
        buffers,
        Buffer {
            frame,
            range: PAGE_SIZE - reply_len..PAGE_SIZE,
        },
    )
}
