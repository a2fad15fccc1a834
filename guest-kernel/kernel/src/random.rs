//! Random bytes: ChaCha20, seeded by the monitor.

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use redline_machine::virtio::Buffer;

use crate::prelude::*;

static GENERATOR: Late<RefCell<ChaCha20Rng>> = Late::unset();

pub fn init(seed: [u8; 32]) {
    GENERATOR.init(RefCell::new(ChaCha20Rng::from_seed(seed)));
}

pub fn fill(bytes: &mut [u8]) {
    GENERATOR.borrow_mut().fill_bytes(bytes);
}

pub fn fill_buffer(Buffer { frame, range }: &Buffer) {
    let bytes = &mut [0; PAGE_SIZE][..range.len()];
    fill(bytes);
    frame.write(range.start, bytes);
}
