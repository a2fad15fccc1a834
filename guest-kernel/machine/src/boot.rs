//! Bringing the machine up, and stopping it.

use alloc::vec::Vec;

use redline_abi::boot::BootBlock;
use redline_abi::layout::{BOOT_BLOCK, DOORBELL, Doorbell, HIGH_RAM_START};

use crate::{Cpu, Late, clock, frame, heap, mapped, smp, unikernel, vector_state};

/// What the kernel's main function is given.
pub struct Boot {
    /// All CPUs. It runs on the first.
    pub cpus: Vec<Cpu>,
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
    let block = unsafe { (mapped(BOOT_BLOCK) as *const BootBlock).read() };
    clock::init(block.tsc_khz, block.unix_time, block.counter);
    // SAFETY: high RAM after the configuration is mapped, zero and unused.
    unsafe {
        frame::init(HIGH_RAM_START + block.config_size..HIGH_RAM_START + block.high_ram_size)
    };
    vector_state::init();
    unikernel::init(block.unikernel != 0);
    // SAFETY: the boot tables are loaded, as the caller promises.
    let cpus = unsafe { Cpu::start(block.cpus as usize) };
    // SAFETY: the monitor wrote this many bytes there, and the frame allocator leaves them alone.
    let config = unsafe {
        core::slice::from_raw_parts(
            mapped(HIGH_RAM_START) as *const u8,
            block.config_size as usize,
        )
    };
    Boot {
        cpus,
        config: config.to_vec(),
    }
}

static OTHER_MAIN: Late<fn() -> !> = Late::unset();

/// Makes each CPU but the first call `main`, once it has its turn in the kernel.
pub fn start_other_cpus(main: fn() -> !) {
    const STACK_SIZE: usize = 256 << 10;
    unsafe extern "C" {
        fn redline_start_other();
    }
    OTHER_MAIN.init(main);
    for (cpu, stub) in smp::STUBS.iter().enumerate().skip(1) {
        // SAFETY: the stubs were mapped at boot, and the stack is new.
        unsafe {
            stub.release(
                redline_start_other as *const () as u64,
                heap::map_stack(cpu, STACK_SIZE),
            )
        };
    }
}

pub(crate) extern "C" fn other_main(cpu: u32) -> ! {
    smp::lock(cpu as usize);
    OTHER_MAIN()
}

/// Ends the VM.
pub fn power_off() -> ! {
    ring(Doorbell::PowerOff)
}

pub(crate) fn ring(why: Doorbell) -> ! {
    loop {
        ring_once(why);
    }
}

pub(crate) fn ring_once(why: Doorbell) {
    crate::assert_in_guest();
    // SAFETY: the doorbell is a mapped device register that touches no guest memory.
    unsafe { (mapped(DOORBELL) as *mut u32).write_volatile(why as u32) };
}
