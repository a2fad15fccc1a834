//! The kernel's heap. It is a range of addresses that grows by single frames, so no allocation
//! depends on finding adjacent ones, and TLSF makes every call take constant time.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::RefCell;
use core::ptr::{self, NonNull};

use redline_abi::layout::{PAGE_SIZE, PAGE_TABLES};
use rlsf::Tlsf;

use crate::page_table::{self, ACCESSED, DIRTY, NO_EXECUTE, PRESENT, USER, WRITABLE};
use crate::{Frame, Global};

/// Above all physical memory.
const START: usize = 1 << 40;
const GROWTH: usize = 16 * PAGE_SIZE;

struct Heap {
    blocks: Tlsf<'static, u64, u16, 60, 16>,
    /// Bytes that `blocks` manages.
    size: usize,
    used: usize,
}

static HEAP: Global<RefCell<Heap>> = Global::new(RefCell::new(Heap {
    blocks: Tlsf::new(),
    size: 0,
    used: 0,
}));

/// How many frames the heap has taken. It never gives any back.
pub fn heap_frames() -> usize {
    HEAP.borrow().size / PAGE_SIZE
}

/// How many frames' worth of the heap is not in use.
pub fn heap_spare_frames() -> usize {
    let heap = HEAP.borrow();
    (heap.size - heap.used) / PAGE_SIZE
}

impl Heap {
    /// Adds up to [`GROWTH`] bytes. Fails if it can add none.
    fn grow(&mut self) -> Option<()> {
        let end = START + self.size;
        let pages = (end..end + GROWTH)
            .step_by(PAGE_SIZE)
            .map_while(map_page)
            .count();
        let block = NonNull::slice_from_raw_parts(NonNull::new(end as *mut u8)?, pages * PAGE_SIZE);
        if pages == 0 {
            return None;
        }
        // SAFETY: the block is mapped for good and unused, and follows the earlier ones.
        self.size += unsafe {
            match self.size {
                0 => self.blocks.insert_free_block_ptr(block)?.get(),
                _ => self.blocks.append_free_block_ptr(block),
            }
        };
        Some(())
    }
}

/// Maps a stack for a CPU, with nothing below it, and returns its top.
pub(crate) fn map_stack(cpu: usize, size: usize) -> u64 {
    let top = START - 2 * size * cpu;
    (top - size..top)
        .step_by(PAGE_SIZE)
        .try_for_each(map_page)
        .expect("too little memory for so many CPUs");
    top as u64
}

fn map_page(address: usize) -> Option<()> {
    const FLAGS: u64 = PRESENT | WRITABLE | USER | ACCESSED | DIRTY | NO_EXECUTE;
    // SAFETY: these are the kernel's tables, and the heap alone uses this part of them. A new
    // entry needs no flush.
    unsafe {
        let entry = page_table::make_path(PAGE_TABLES.start, address as u64).ok()?;
        entry.write_volatile(Frame::stale()?.into_address() | FLAGS);
    }
    Some(())
}

pub struct Allocator;

// SAFETY: TLSF hands out disjoint, aligned blocks of memory that stays mapped.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut heap = HEAP.borrow_mut();
        loop {
            if let Some(block) = heap.blocks.allocate(layout) {
                heap.used += layout.size();
                return block.as_ptr();
            }
            if heap.grow().is_none() {
                return ptr::null_mut();
            }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HEAP.borrow_mut().used -= layout.size();
        // SAFETY: the caller got `block` from `alloc` with this layout.
        unsafe {
            HEAP.borrow_mut()
                .blocks
                .deallocate(NonNull::new_unchecked(block), layout.align())
        }
    }
}
