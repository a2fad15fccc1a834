//! The second way into the kernel, which `--unikernel` chooses.
//!
//! Every address space maps the kernel, which runs in whichever was loaded last. A call is a jump on a
//! host where `syscall` stays in ring 3, and elsewhere a trip through ring 0 that leaves CR3 alone. The
//! way back is an `iretq` in ring 3. Ring 0 is asked only to load CR3 or to write an MSR.
//!
//! Ring 3 cannot turn interrupts on, so they stay on in the kernel. `unikernel.s` puts off one that
//! arrives there, and it ends the next stretch in a task before that has begun.
//!
//! A task can write to the kernel in this mode, so this crate is sound only for tasks that do not.

use core::ops::Range;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use redline_abi::layout::KERNEL_SPACE;

use crate::Page;

static IS_ON: AtomicBool = AtomicBool::new(false);

/// It must come before the stubs and the first page tables are made.
pub(crate) fn init(is_on: bool) {
    IS_ON.store(is_on, Relaxed);
}

pub(crate) fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

/// The pages that the kernel takes up in each task's address space, if any.
pub fn kernel_pages() -> Option<Range<Page>> {
    is_on().then_some(Page::containing(KERNEL_SPACE.start)..Page::containing(KERNEL_SPACE.end))
}
