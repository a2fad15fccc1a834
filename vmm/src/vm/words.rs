//! The words of guest memory through which the kernel and the monitor speak of the host.

use std::sync::atomic::AtomicU64;

use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryMmap, VolatileMemory};

/// `None` for an address outside the guest's memory.
pub fn with_word<T>(
    memory: &GuestMemoryMmap,
    at: u64,
    action: impl FnOnce(&AtomicU64) -> T,
) -> Option<T> {
    let slice = memory.get_slice(GuestAddress(at), size_of::<u64>()).ok()?;
    slice.get_atomic_ref(0).ok().map(action)
}
