//! Several CPUs, and the one lock under which they take turns in the kernel.
//!
//! A CPU holds the lock whenever it runs kernel code, and lets go of it to run a task, to halt, and
//! between two steps. The lock is granted in order of arrival, so a CPU waits for at most one step
//! of each other.

use core::hint::spin_loop;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use redline_abi::layout::{Doorbell, MAX_CPUS};

use crate::stub::{Stub, entry, msr};
use crate::{Late, boot, clock};

/// The first CPU starts with ticket 0.
static NEXT_TICKET: AtomicU32 = AtomicU32::new(1);
static SERVING: AtomicU32 = AtomicU32::new(0);
static HOLDER: AtomicUsize = AtomicUsize::new(0);

/// For each CPU, the root of the task's page tables that it has loaded or is about to, or 0.
static LOADED: [AtomicU64; MAX_CPUS] = [const { AtomicU64::new(0) }; MAX_CPUS];
/// For each CPU under `--unikernel`, the root that is in its CR3 also while it is in the kernel, or 0
/// for the kernel's own, with these flags. Only the holder of the lock uses it.
static IN_CR3: [AtomicU64; MAX_CPUS] = [const { AtomicU64::new(0) }; MAX_CPUS];
/// The TLB may hold entries that the tables have lost.
const STALE: u64 = 1;
/// The CPU must load the kernel's tables before it does anything else: those have lost an entry, or
/// its present ones are being freed, and must not be walked even speculatively.
const ABANDONED: u64 = 2;
pub(crate) static STUBS: Late<alloc::vec::Vec<Stub>> = Late::unset();

/// How many CPUs there are.
pub fn cpu_count() -> usize {
    if cfg!(feature = "hosted") {
        1
    } else {
        STUBS.len()
    }
}

/// The number of the CPU that calls it.
pub fn current_cpu() -> usize {
    HOLDER.load(Relaxed)
}

pub(crate) fn lock(cpu: usize) {
    let ticket = NEXT_TICKET.fetch_add(1, Relaxed);
    wait_until(|| SERVING.load(Acquire) == ticket);
    HOLDER.store(cpu, Relaxed);
    leave_abandoned_tables();
}

fn leave_abandoned_tables() {
    let cpu = current_cpu();
    if IN_CR3[cpu].load(Relaxed) & ABANDONED != 0 {
        IN_CR3[cpu].store(0, Relaxed);
        // SAFETY: this is the caller's own stub.
        unsafe { STUBS[cpu].load_kernel_tables() };
    }
}

/// Notes that `cpu` is about to run a task with these tables. Returns whether it must load them.
pub(crate) fn switch_to(cpu: usize, root: u64) -> bool {
    let old = IN_CR3[cpu].load(Relaxed);
    IN_CR3[cpu].store(root, Relaxed);
    old != root
}

fn mark(root: u64, flag: u64) {
    for in_cr3 in &IN_CR3[..cpu_count()] {
        let old = in_cr3.load(Relaxed);
        if old & !(STALE | ABANDONED) == root {
            in_cr3.store(old | flag, Relaxed);
        }
    }
}

/// Sees to it that no CPU runs kernel code with entries that the kernel's own tables have lost.
pub(crate) fn flush_kernel_tables() {
    IN_CR3[..cpu_count()]
        .iter()
        .for_each(|it| _ = it.fetch_or(ABANDONED, Relaxed));
    leave_abandoned_tables();
}

/// Like [`evict_from`], before the tables themselves are freed.
pub(crate) fn abandon(root: u64) {
    mark(root, ABANDONED);
    evict_from(root);
    leave_abandoned_tables();
}

/// # Safety
///
/// The caller must touch no state of the kernel's, but for its own CPU's, until it has called
/// [`lock`].
pub(crate) unsafe fn unlock() {
    SERVING.fetch_add(1, Release);
}

/// Lets the CPUs that wait for the kernel have their turn. To the caller it is as if it had called
/// a function that may do anything that kernel code can.
pub fn let_others_in() {
    if NEXT_TICKET.load(Relaxed) != SERVING.load(Relaxed).wrapping_add(1) {
        let cpu = current_cpu();
        // SAFETY: nothing happens before the lock is taken again.
        unsafe { unlock() };
        lock(cpu);
    }
}

/// Makes another CPU leave its task, or its halt, and come back to the kernel.
pub fn interrupt(cpu: usize) {
    assert!(cpu < cpu_count(), "there is no such CPU");
    if cfg!(feature = "hosted") {
        return set_loaded(cpu, 0);
    }
    // SAFETY: this is the caller's own stub, and the write sends a vector that the stub expects.
    unsafe {
        STUBS[current_cpu()].write_msr(
            msr::INTERRUPT_COMMAND,
            (cpu as u64) << 32 | entry::CALL as u64,
        )
    };
}

pub(crate) fn set_loaded(cpu: usize, root: u64) {
    LOADED[cpu].store(root, Release);
}

/// TLB shootdown: waits until no CPU is running with these page tables. None can start to while the
/// caller has the lock, and starting flushes the TLB.
pub(crate) fn evict_from(root: u64) {
    mark(root, STALE);
    let users = || (0..cpu_count()).filter(|&cpu| LOADED[cpu].load(Acquire) == root);
    users().for_each(interrupt);
    wait_until(|| users().next().is_none());
}

/// Waits for another CPU. If that takes far longer than a step, the host is probably not running
/// it, and is offered this one's place.
fn wait_until(is_done: impl Fn() -> bool) {
    /// About 0.5 ms, in raw counts, since only the holder of the lock may read the clock.
    const PATIENCE: u64 = 1_500_000;
    let mut since = None;
    while !is_done() {
        let now = clock::counter();
        if now.saturating_sub(*since.get_or_insert(now)) > PATIENCE {
            boot::ring_once(Doorbell::Yield);
        }
        spin_loop();
    }
}

/// A guest cannot show a missing shootdown on a host that keeps its TLBs coherent anyway, as a
/// shadow MMU and an emulated CPU do.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::hosted::with_machine;
    use crate::{Frame, Mapping, Page, PageTable, Permissions};

    const PAGE: Page = Page(1);

    fn mapping() -> Mapping {
        Mapping {
            frame: Frame::zeroed().unwrap(),
            permissions: Permissions::CODE,
        }
    }

    fn protect(write: bool, execute: bool) -> impl FnOnce(&mut PageTable) {
        let permissions = Permissions {
            read: true,
            write,
            execute,
        };
        move |table| table.protect(PAGE, permissions)
    }

    /// Whether `change` stops a CPU that is running with tables in which `PAGE` is code.
    fn shoots_down<R>(change: impl FnOnce(&mut PageTable) -> R + Send) -> bool {
        with_machine(|| {
            let mut table = PageTable::new(drop).unwrap();
            table.map(PAGE, mapping()).unwrap();
            set_loaded(0, table.root());
            change(&mut table);
            LOADED[0].swap(0, Relaxed) == 0
        })
    }

    #[test]
    fn a_cpu_is_stopped_when_a_page_loses_anything() {
        assert!(shoots_down(|table| table.unmap(PAGE)));
        assert!(shoots_down(|table| table.map(PAGE, mapping())));
        assert!(shoots_down(|table| table.swap_accessed(PAGE, false)));
        assert!(shoots_down(protect(true, false)));
        assert!(shoots_down(PageTable::clear_some));
    }

    #[test]
    fn tables_that_stay_in_cr3_are_loaded_again_only_after_a_loss() {
        with_machine(|| {
            let mut table = PageTable::new(drop).unwrap();
            assert!(switch_to(0, table.root()));
            table.map(PAGE, mapping()).unwrap();
            assert!(!switch_to(0, table.root()));
            table.unmap(PAGE);
            assert!(switch_to(0, table.root()));
            switch_to(0, 0);
        })
    }

    #[test]
    fn a_cpu_runs_on_when_a_page_only_gains() {
        assert!(!shoots_down(|table| table.map(PAGE + 1, mapping())));
        assert!(!shoots_down(protect(true, true)));
    }
}
