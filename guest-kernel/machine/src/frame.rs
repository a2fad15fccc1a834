//! Pages of physical memory, counted by reference.

use core::arch::asm;
use core::cell::Cell;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::num::NonZeroU32;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use redline_abi::layout::PAGE_SIZE;

use crate::{Late, mapped};

const PAGE: u64 = PAGE_SIZE as u64;

/// Hands out the frames of high RAM. A freed frame is reused before a fresh one is touched, so the
/// host backs no more memory than the guest has needed at once.
struct Pool {
    /// For a frame in use, its count of references. For a freed one, the next freed one, or 0.
    words: &'static [Cell<u32>],
    first: u32,
    /// Frames from this one on have never been used, and are zero.
    fresh: Cell<u32>,
    freed: Cell<u32>,
    free_count: Cell<usize>,
}

static POOL: Late<Pool> = Late::unset();

/// # Safety
///
/// `memory` must be mapped, zero, and used by nothing else.
pub(crate) unsafe fn init(memory: Range<u64>) {
    let start = memory.start.next_multiple_of(PAGE);
    let first = (start + (memory.end - start) / PAGE * 4).div_ceil(PAGE);
    let count = (memory.end / PAGE - first) as usize;
    // SAFETY: the words lie in `memory`, below the first frame.
    let words = unsafe { core::slice::from_raw_parts(mapped(start) as *const Cell<u32>, count) };
    let first = first as u32;
    POOL.init(Pool {
        words,
        first,
        fresh: first.into(),
        freed: 0.into(),
        free_count: count.into(),
    });
}

impl Pool {
    fn word(&self, number: u32) -> &Cell<u32> {
        &self.words[(number - self.first) as usize]
    }

    fn claim(&self, number: u32) -> Option<Frame> {
        self.word(number).set(1);
        self.free_count.update(|count| count - 1);
        NonZeroU32::new(number).map(|number| Frame(number, PhantomData))
    }

    fn take_freed(&self) -> Option<Frame> {
        let number = NonZeroU32::new(self.freed.get())?.get();
        self.freed.set(self.word(number).get());
        self.claim(number)
    }

    fn take_fresh(&self) -> Option<Frame> {
        let number = self.fresh.get();
        self.words.get((number - self.first) as usize)?;
        self.fresh.set(number + 1);
        self.claim(number)
    }
}

/// How many frames are free.
pub fn free_frames() -> usize {
    POOL.free_count.get()
}

/// The addresses of the frames that have never been used.
pub(crate) fn fresh() -> Range<u64> {
    u64::from(POOL.fresh.get()) * PAGE..(u64::from(POOL.first) + POOL.words.len() as u64) * PAGE
}

/// How many frames there are.
pub fn total_frames() -> usize {
    POOL.words.len()
}

/// A reference to a page of memory, which is freed with its last reference.
///
/// Tasks and devices may write to it, so its bytes are only ever copied, never borrowed. A range
/// that leaves the page is a panic. Like an `Rc<Cell<_>>`, it is neither `Send` nor `Sync`.
#[derive(Debug, PartialEq, Eq)]
pub struct Frame(NonZeroU32, PhantomData<*mut u8>);

impl Frame {
    /// A frame that holds whatever it held last. Fill it before anyone can read it.
    pub(crate) fn stale() -> Option<Self> {
        POOL.take_freed().or_else(|| POOL.take_fresh())
    }

    /// A frame of zeros.
    pub fn zeroed() -> Option<Self> {
        POOL.take_freed()
            .inspect(|frame| frame.zero(0..PAGE_SIZE))
            .or_else(|| POOL.take_fresh())
    }

    /// Another frame with the same contents.
    pub fn duplicate(&self) -> Option<Self> {
        Self::stale().inspect(|copy| copy.copy_from(0, self, 0..PAGE_SIZE))
    }

    /// How many references it has, this one included. Page tables and devices hold them too.
    pub fn references(&self) -> u32 {
        POOL.word(self.0.get()).get()
    }

    /// Its physical address.
    pub fn address(&self) -> u64 {
        u64::from(self.0.get()) * PAGE
    }

    /// Copies bytes out, from `offset` on.
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        // SAFETY: `pointer` checks the range, and no Rust reference points into a frame.
        unsafe {
            ptr::copy_nonoverlapping(
                self.pointer(offset, into.len()),
                into.as_mut_ptr(),
                into.len(),
            )
        }
        // A task or a device may be writing to the frame. The compiler must take the copy to have
        // changed here, or it could read the frame again in its place, after a check of the value.
        // SAFETY: there is no instruction.
        unsafe { asm!("/* {} */", in(reg) into.as_mut_ptr(), options(nostack, preserves_flags)) };
    }

    /// Copies bytes in, from `offset` on.
    pub fn write(&self, offset: usize, from: &[u8]) {
        // SAFETY: as in `read`.
        unsafe {
            ptr::copy_nonoverlapping(from.as_ptr(), self.pointer(offset, from.len()), from.len())
        }
    }

    /// Copies `range` of `source` to `offset`.
    pub fn copy_from(&self, offset: usize, source: &Self, range: Range<usize>) {
        let len = range.len();
        // SAFETY: as in `read`. The two may be one frame, which `copy` allows.
        unsafe {
            ptr::copy(
                source.pointer(range.start, len),
                self.pointer(offset, len),
                len,
            )
        }
    }

    /// Changes the aligned word at `offset` atomically, and returns what it held.
    pub fn update_word(&self, offset: usize, change: impl Fn(u32) -> u32) -> u32 {
        assert!(offset.is_multiple_of(size_of::<u32>()));
        // SAFETY: the word is aligned, and lies in a live frame.
        let word = unsafe { AtomicU32::from_ptr(self.pointer(offset, size_of::<u32>()).cast()) };
        word.fetch_update(SeqCst, SeqCst, |old| Some(change(old)))
            .unwrap_or_else(|old| old)
    }

    /// Sets `range` to zero.
    pub fn zero(&self, range: Range<usize>) {
        // SAFETY: as in `read`.
        unsafe {
            self.pointer(range.start, range.len())
                .write_bytes(0, range.len())
        }
    }

    pub(crate) fn pointer(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(
            offset <= PAGE_SIZE && len <= PAGE_SIZE - offset,
            "a range leaves its frame"
        );
        (mapped(self.address()) as usize + offset) as *mut u8
    }

    /// Gives up the handle but keeps its reference.
    pub(crate) fn into_address(self) -> u64 {
        ManuallyDrop::new(self).address()
    }

    /// Undoes [`into_address`](Self::into_address).
    ///
    /// # Safety
    ///
    /// The caller must own a reference to the frame at `address`, and gives it up.
    pub(crate) unsafe fn from_address(address: u64) -> Self {
        let number = NonZeroU32::new((address / PAGE) as u32);
        Self(number.expect("no frame is at address 0"), PhantomData)
    }
}

impl Clone for Frame {
    fn clone(&self) -> Self {
        POOL.word(self.0.get())
            .update(|count| count.checked_add(1).expect("too many references"));
        Self(self.0, PhantomData)
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        let word = POOL.word(self.0.get());
        if word.get() > 1 {
            word.update(|count| count - 1);
        } else {
            word.set(POOL.freed.replace(self.0.get()));
            POOL.free_count.update(|count| count + 1);
        }
    }
}
