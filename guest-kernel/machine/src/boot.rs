//! Bringing the machine up, and stopping it.

use alloc::vec::Vec;

use redline_abi::boot::BootBlock;
use redline_abi::layout::{BOOT_BLOCK, DOORBELL, Doorbell, HIGH_RAM_START};

use crate::{Cpu, clock, frame, vector_state};

/// What the kernel's main function is given.
pub struct Boot {
    /// The CPU that it runs on.
    pub cpu: Cpu,
    /// The encoded [`Config`](redline_abi::boot::Config).
    pub config: Vec<u8>,
}

/// Sets up memory, the clock and the first CPU.
///
/// # Safety
///
/// Call it once, first, in the state that `boot.s` leaves.
pub(crate) unsafe fn init() -> Boot {
    // SAFETY: the monitor wrote the block at this mapped address.
    let block = unsafe { (BOOT_BLOCK as *const BootBlock).read() };
    clock::init(block.tsc_khz, block.unix_time);
    // SAFETY: high RAM after the configuration is mapped, zero and unused.
    unsafe {
        frame::init(HIGH_RAM_START + block.config_size..HIGH_RAM_START + block.high_ram_size)
    };
    vector_state::init();
    // SAFETY: the boot tables are loaded, as the caller promises.
    let cpu = unsafe { Cpu::start() };
    // SAFETY: the monitor wrote this many bytes there, and the frame allocator leaves them alone.
    let config = unsafe {
        core::slice::from_raw_parts(HIGH_RAM_START as *const u8, block.config_size as usize)
    };
    Boot {
        cpu,
        config: config.to_vec(),
    }
}

/// Ends the VM.
pub fn power_off() -> ! {
    ring(Doorbell::PowerOff)
}

pub(crate) fn ring(why: Doorbell) -> ! {
    loop {
        // SAFETY: the doorbell is a mapped device register that touches no guest memory.
        unsafe { (DOORBELL as *mut u32).write_volatile(why as u32) };
    }
}
