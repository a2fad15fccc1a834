//! The guest kernel's hardware layer, with all of its unsafe code.
//!
//! The kernel runs in ring 3 with interrupts off, in an address space of its own that maps guest
//! memory and the devices. Ring 0 holds only the stub (`stub.s`), which carries control between the
//! kernel and a task. `unikernel` describes the other way to run.
//!
//! The safe interface rests on one rule: kernel code is never preempted and runs on one CPU at a
//! time (`smp`). It works inside the guest, and in part in a test on the host (`hosted`). Anywhere
//! else it panics.

#![no_std]
#![cfg_attr(
    not(feature = "runtime"),
    allow(dead_code, reason = "only the runtime boots and allocates")
)]

#[cfg(all(feature = "hosted", feature = "runtime"))]
compile_error!("the kernel image cannot have the feature `hosted`");

extern crate alloc;
#[cfg(feature = "hosted")]
extern crate std;

mod backing;
mod boot;
pub mod clock;
mod context;
mod cpu;
mod descriptors;
mod frame;
mod global;
mod heap;
pub mod host;
#[cfg(feature = "hosted")]
pub mod hosted;
mod page_table;
#[cfg(feature = "runtime")]
mod runtime;
mod shortcut;
mod smp;
mod stub;
mod switch;
mod unikernel;
pub mod vdso;
mod vector_state;
pub mod virtio;

pub use backing::{back_frames, backed_frames};
pub use boot::{Boot, power_off, start_other_cpus};
pub use context::{Context, GeneralRegisters, Registers, USER_CS, USER_SS};
pub use cpu::{Cpu, Exception, Trap, stolen};
pub use frame::{Frame, free_frames, total_frames};
use global::Global;
pub use global::Late;
pub use heap::{heap_frames, heap_spare_frames, shrink_heap};
pub use page_table::{
    Entry, Mapping, OutOfFrames, Page, PageTable, Permissions, USER_END, table_frames,
};
pub use smp::{cpu_count, current_cpu, interrupt, let_others_in};
pub use unikernel::kernel_pages;
pub use vector_state::{InvalidState, VectorState};

/// Where the kernel sees a physical address. On the host a frame's address is its pointer.
const fn mapped(physical: u64) -> u64 {
    if cfg!(feature = "runtime") {
        redline_abi::layout::KERNEL_SPACE.start + physical
    } else {
        physical
    }
}

/// Guards what touches a device's registers, whose addresses mean nothing on the host.
#[track_caller]
fn assert_in_guest() {
    if !cfg!(feature = "runtime") {
        panic!("only the guest has devices");
    }
}

/// Names the kernel's main function, a `fn(Boot) -> !`.
#[macro_export]
macro_rules! entry {
    ($main:path) => {
        // SAFETY: the runtime declares this symbol with the same type, and nothing else has it.
        #[unsafe(no_mangle)]
        fn redline_kernel_main(boot: $crate::Boot) -> ! {
            $main(boot)
        }
    };
}
