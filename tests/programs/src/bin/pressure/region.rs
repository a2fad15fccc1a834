//! Mapped memory with known contents.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

use libc::*;
use redline_test_programs::{PAGE, map, sys};

pub const PAGES_PER_MIB: usize = (1 << 20) / PAGE;
pub const READ_WRITE: i32 = PROT_READ | PROT_WRITE;
/// A region is written and checked at one word in so many bytes, which covers every disk sector.
const STRIDE: usize = 512;

#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub address: usize,
    pub pages: usize,
    /// The number of its first page in the region that it was cut from.
    first: usize,
}

/// What lies at `offset` after a fill with `seed`. Seed 0 stands for fresh memory.
fn stamp(seed: u64, offset: usize) -> u64 {
    if seed == 0 {
        0
    } else {
        seed << 32 | offset as u64
    }
}

impl Region {
    fn at(address: usize, pages: usize) -> Self {
        Self {
            address,
            pages,
            first: 0,
        }
    }

    pub fn private(pages: usize) -> Self {
        Self::at(map(pages, MAP_PRIVATE | MAP_NORESERVE), pages)
    }

    pub fn shared(pages: usize) -> Self {
        Self::at(map(pages, MAP_SHARED), pages)
    }

    /// All the whole pages of a file.
    pub fn of_file(file: &File, access: i32, flags: i32) -> Self {
        let pages = file.metadata().unwrap().len() as usize / PAGE;
        let address = sys!(
            SYS_mmap,
            0,
            pages * PAGE,
            access,
            flags,
            file.as_raw_fd(),
            0
        );
        Self::at(address.unwrap(), pages)
    }

    pub fn bytes(self) -> usize {
        self.pages * PAGE
    }

    pub fn part(self, pages: Range<usize>) -> Self {
        assert!(pages.end <= self.pages);
        Self {
            address: self.address + pages.start * PAGE,
            pages: pages.len(),
            first: self.first + pages.start,
        }
    }

    pub fn halves(self) -> [Self; 2] {
        [0..self.pages / 2, self.pages / 2..self.pages].map(|pages| self.part(pages))
    }

    /// The offset that each checked word is stamped with, and its place.
    fn words(self) -> impl Iterator<Item = (usize, *mut u64)> {
        let word = move |at| (self.first * PAGE + at, (self.address + at) as *mut u64);
        (0..self.bytes()).step_by(STRIDE).map(word)
    }

    fn values(self) -> impl Iterator<Item = (usize, u64)> {
        // SAFETY: the word is aligned and outside every Rust allocation. A fault ends the probe.
        self.words()
            .map(|(offset, word)| (offset, unsafe { word.read_volatile() }))
    }

    pub fn fill(self, seed: u64) -> Self {
        for (offset, word) in self.words() {
            // SAFETY: as in `values`.
            unsafe { word.write_volatile(stamp(seed, offset)) }
        }
        self
    }

    #[track_caller]
    pub fn expect(self, seed: u64) -> Self {
        for (offset, value) in self.values() {
            assert!(
                value == stamp(seed, offset),
                "{value:#x} at {offset:#x}, for seed {seed:#x}"
            );
        }
        self
    }

    pub fn checksum(self) -> u64 {
        self.values().fold(0, |sum, (_, value)| {
            sum.wrapping_mul(31).wrapping_add(value)
        })
    }

    pub fn protect(self, access: i32) -> Self {
        sys!(SYS_mprotect, self.address, self.bytes(), access).unwrap();
        self
    }

    pub fn discard(self) -> Self {
        sys!(SYS_madvise, self.address, self.bytes(), MADV_DONTNEED).unwrap();
        self
    }

    pub fn unmap(self) {
        sys!(SYS_munmap, self.address, self.bytes()).unwrap();
    }

    /// Maps fresh memory in its place.
    pub fn replace(self) -> Self {
        let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
        sys!(
            SYS_mmap,
            self.address,
            self.bytes(),
            READ_WRITE,
            flags,
            -1i32,
            0
        )
        .unwrap();
        self
    }

    /// Moves it to a new place, with so many pages.
    pub fn relocate(self, pages: usize) -> Self {
        let (new, flags) = (Self::private(pages), MREMAP_MAYMOVE | MREMAP_FIXED);
        sys!(
            SYS_mremap,
            self.address,
            self.bytes(),
            new.bytes(),
            flags,
            new.address
        )
        .unwrap();
        Self {
            first: self.first,
            ..new
        }
    }
}
