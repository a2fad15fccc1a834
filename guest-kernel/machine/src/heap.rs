//! The kernel's heap. It is a range of addresses that grows by single frames, so no allocation
//! depends on finding adjacent ones, and TLSF makes every call take constant time.
//!
//! TLSF cannot give memory up. So to shrink, the heap allocates blocks from it and frees the frames
//! beneath them. Those hollow blocks are the first to be filled when it grows again.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::RefCell;
use core::ops::Range;
use core::ptr::{self, NonNull};

use redline_abi::layout::{KERNEL_SPACE, PAGE_SIZE, PAGE_TABLES};
use rlsf::Tlsf;

use crate::page_table::{self, ACCESSED, DIRTY, NO_EXECUTE, PRESENT, USER, WRITABLE};
use crate::{Frame, Global, free_frames, smp};

/// Above all physical memory.
const START: usize = KERNEL_SPACE.start as usize + (1 << 38);
const GROWTH: usize = 16 * PAGE_SIZE;

/// A hollow block starts with a link to the next, and then has so many whole pages with no frames.
const HOLLOW_PAGES: usize = 15;
const HOLLOW: Layout =
    Layout::new::<[usize; (HOLLOW_PAGES + 1) * PAGE_SIZE / size_of::<usize>()]>();

struct Heap {
    blocks: Tlsf<'static, u64, u16, 60, 16>,
    /// Bytes that `blocks` manages.
    size: usize,
    used: usize,
    /// The first hollow block, or null, and how many there are.
    hollow: *mut u8,
    hollow_count: usize,
}

static HEAP: Global<RefCell<Heap>> = Global::new(RefCell::new(Heap {
    blocks: Tlsf::new(),
    size: 0,
    used: 0,
    hollow: ptr::null_mut(),
    hollow_count: 0,
}));

/// How many frames the heap has.
pub fn heap_frames() -> usize {
    let heap = HEAP.borrow();
    heap.size / PAGE_SIZE - heap.hollow_count * HOLLOW_PAGES
}

/// Gives back some frames, in a bounded time. Returns whether it could.
pub fn shrink_heap() -> bool {
    let mut heap = HEAP.borrow_mut();
    let count = (0..8).map_while(|_| heap.hollow_out()).count();
    if count > 0 {
        smp::flush_kernel_tables();
    }
    count > 0
}

fn hole(block: *mut u8) -> Range<usize> {
    let start = (block.addr() + size_of::<usize>()).next_multiple_of(PAGE_SIZE);
    start..start + HOLLOW_PAGES * PAGE_SIZE
}

/// How many frames' worth of the heap is not in use.
pub fn heap_spare_frames() -> usize {
    let heap = HEAP.borrow();
    (heap.size - heap.used - heap.hollow_count * HOLLOW.size()) / PAGE_SIZE
}

impl Heap {
    /// Makes one more block hollow. The TLBs must be flushed before it is filled again.
    fn hollow_out(&mut self) -> Option<()> {
        let block = self.blocks.allocate(HOLLOW)?.as_ptr();
        // SAFETY: the block is ours, so nothing uses the pages within it. Their tables exist, and each
        // entry owns its frame.
        unsafe {
            block.cast::<*mut u8>().write(self.hollow);
            for address in hole(block).step_by(PAGE_SIZE) {
                let entry =
                    page_table::make_path(PAGE_TABLES.start, address as u64).expect("it is mapped");
                drop(Frame::from_address(entry.replace(0) & page_table::ADDRESS));
            }
        }
        (self.hollow, self.hollow_count) = (block, self.hollow_count + 1);
        Some(())
    }

    /// Fills the newest hollow block, and frees it.
    fn refill(&mut self) -> Option<()> {
        let block = NonNull::new(self.hollow).filter(|_| free_frames() >= HOLLOW_PAGES)?;
        hole(self.hollow)
            .step_by(PAGE_SIZE)
            .try_for_each(map_page)
            .expect("there are frames");
        self.hollow_count -= 1;
        // SAFETY: `hollow_out` allocated the block and wrote the link, and all of it is mapped again.
        unsafe {
            self.hollow = block.cast::<*mut u8>().read();
            self.blocks.deallocate(block, HOLLOW.align());
        }
        Some(())
    }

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
        // SAFETY: the block is mapped and unused, and follows the earlier ones.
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

// SAFETY: TLSF hands out disjoint, aligned blocks of memory, which is mapped unless the heap itself holds it.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut heap = HEAP.borrow_mut();
        // Hollow blocks may lie apart, and so never make up a large one.
        let mut refills = 0..layout.size() / HOLLOW.size() + 2;
        loop {
            if let Some(block) = heap.blocks.allocate(layout) {
                heap.used += layout.size();
                return block.as_ptr();
            }
            if refills
                .next()
                .and_then(|_| heap.refill())
                .or_else(|| heap.grow())
                .is_none()
            {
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
