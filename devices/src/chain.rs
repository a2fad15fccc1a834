//! A descriptor chain that can be kept, passed between threads and returned in any order.

use std::ops::Range;
use std::sync::Arc;

use vm_memory::{Address, GuestAddress, GuestMemoryBackend, VolatileSlice};

use crate::queue::{MAX_SIZE, Queue};

/// Which of a chain's two byte streams.
#[derive(Clone, Copy)]
pub enum Side {
    /// What the driver wrote.
    Readable,
    /// Where the device writes.
    Writable,
}

pub struct HeldChain {
    queue: Arc<Queue>,
    /// How many resets came before it.
    pub epoch: u64,
    head: u16,
    /// For each side, its buffers. Neighbours in memory are joined.
    buffers: [Vec<(GuestAddress, usize)>; 2],
}

impl HeldChain {
    /// The next chain on `queue`. One that loops, breaks off, is too long or leaves guest memory
    /// is returned to the driver unused.
    pub fn take(queue: &Arc<Queue>) -> Option<Self> {
        loop {
            let (descriptors, epoch) = queue.pop()?;
            let mut chain = Self {
                queue: queue.clone(),
                epoch,
                head: descriptors.head_index(),
                buffers: Default::default(),
            };
            let mut whole = false;
            for descriptor in descriptors.take(MAX_SIZE.into()) {
                let buffers = &mut chain.buffers[usize::from(descriptor.is_write_only())];
                let (address, len) = (descriptor.addr(), descriptor.len() as usize);
                match buffers.last_mut() {
                    Some(last) if last.0.checked_add(last.1 as u64) == Some(address) => {
                        last.1 += len;
                    }
                    _ => buffers.push((address, len)),
                }
                whole = !descriptor.has_next();
            }
            let in_memory = |&(address, len)| queue.device.memory.get_slice(address, len).is_ok();
            if whole && chain.buffers.iter().flatten().all(in_memory) {
                return Some(chain);
            }
            chain.give_back(0);
        }
    }

    pub fn len(&self, side: Side) -> usize {
        self.buffers[side as usize].iter().map(|(_, len)| len).sum()
    }

    /// Lends a range of one side to `access`. `None` if a reset has taken the buffers back.
    pub fn lend<R>(
        &self,
        side: Side,
        range: Range<usize>,
        access: impl FnOnce(&[VolatileSlice]) -> R,
    ) -> Option<R> {
        let _loan = self.queue.borrow(self.epoch)?;
        let (mut slices, mut at) = (Vec::new(), 0);
        for &(address, len) in &self.buffers[side as usize] {
            let (start, end) = (range.start.max(at), range.end.min(at + len));
            if start < end {
                let address = address.unchecked_add((start - at) as u64);
                let slice = self.queue.device.memory.get_slice(address, end - start);
                slices.push(slice.expect("`take` has checked every buffer"));
            }
            at += len;
        }
        Some(access(&slices))
    }

    /// Fills `bytes` from `offset` of the readable side. `None` if that is too short, or gone.
    pub fn read(&self, offset: usize, bytes: &mut [u8]) -> Option<()> {
        let len = bytes.len();
        let copied = self.lend(Side::Readable, offset..offset + len, |slices| {
            (slices.iter()).fold(0, |done, slice| done + slice.copy_to(&mut bytes[done..]))
        });
        (copied? == len).then_some(())
    }

    /// Puts as much of `bytes` as fits at `offset` of the writable side.
    pub fn write(&self, offset: usize, mut bytes: &[u8]) {
        self.lend(Side::Writable, offset..offset + bytes.len(), |slices| {
            for slice in slices {
                slice.copy_from(bytes);
                bytes = &bytes[slice.len()..];
            }
        });
    }

    /// Returns the chain to the driver. Call this once.
    pub fn give_back(&self, written: usize) {
        let written = written.try_into().unwrap_or(u32::MAX);
        self.queue.complete(self.epoch, self.head, written);
    }
}
