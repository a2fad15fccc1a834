//! The words of memory through which the kernel and the monitor speak of the host.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use redline_abi::layout::{Doorbell, HOST_CLOCK, MAX_CPUS, PAUSES, REALTIME_KICK};
use redline_abi::realtime::{self, INTERRUPTED, Service};
use redline_abi::time::Nanos;

use crate::boot;

/// `address` is that of one of the words in the boot block's page.
pub(crate) fn word(address: u64) -> &'static AtomicU64 {
    crate::assert_in_guest();
    // SAFETY: those words are mapped and aligned, and the monitor too uses them only atomically.
    unsafe { AtomicU64::from_ptr(crate::mapped(address) as *mut u64) }
}

/// `register` is one of the monitor's that only wakes a thread.
pub(crate) fn kick(register: u64) {
    crate::assert_in_guest();
    // SAFETY: this is a mapped device register, which changes no byte of guest memory.
    unsafe { (crate::mapped(register) as *mut u32).write_volatile(0) };
}

/// A number that changes whenever the machine has stood still.
pub fn pauses() -> u64 {
    if cfg!(feature = "runtime") {
        word(PAUSES).load(Relaxed)
    } else {
        0
    }
}

/// The host's time since 1970, at some moment during this call.
pub(crate) fn clock() -> Nanos {
    boot::ring_once(Doorbell::Clock);
    Nanos(word(HOST_CLOCK).load(Acquire))
}

/// Says how soon `service` will work for a reservation, if it will.
pub fn request_priority(service: Service, delay: Option<Nanos>) {
    assert!(
        !matches!(service, Service::Vcpu(index) if usize::from(index) >= MAX_CPUS),
        "there is no such CPU"
    );
    word(service.word()).store(realtime::encode(delay), SeqCst);
    kick(REALTIME_KICK);
}

/// For how many of the devices' interrupts the monitor is keeping the first vCPU raised.
pub fn interrupts() -> u64 {
    word(INTERRUPTED).load(SeqCst)
}

/// So many have been dealt with. Unless more have come, the vCPU need not stay raised for them.
pub fn acknowledge(count: u64, may_be_lowered: bool) {
    if word(INTERRUPTED)
        .compare_exchange(count, 0, SeqCst, SeqCst)
        .is_ok()
        && may_be_lowered
    {
        kick(REALTIME_KICK);
    }
}
