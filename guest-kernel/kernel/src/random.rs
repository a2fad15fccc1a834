//! Random bytes: ChaCha20, seeded by the monitor.

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use redline_machine::virtio::Buffer;

use crate::prelude::*;

pub struct Random(RefCell<ChaCha20Rng>);

impl Random {
    pub fn new(seed: [u8; 32]) -> Self {
        Self(RefCell::new(ChaCha20Rng::from_seed(seed)))
    }

    pub fn fill(&self, bytes: &mut [u8]) {
        self.0.borrow_mut().fill_bytes(bytes);
    }

    pub fn fill_buffer(&self, Buffer { frame, range }: &Buffer) {
        let bytes = &mut [0; PAGE_SIZE][..range.len()];
        self.fill(bytes);
        frame.write(range.start, bytes);
    }
}
