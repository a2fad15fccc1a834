//! A process's page tables.
//!
//! Before an entry loses or changes anything, the CPUs that run with these tables are brought back
//! to the kernel. They load CR3 before they enter a task here again, so no stale entry outlives that.

use core::cell::Cell;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release};

use redline_abi::layout::{KERNEL_SPACE, PAGE_SIZE, PAGE_TABLES};

use crate::{Frame, Global, Late, free_frames, mapped, shortcut, smp, unikernel};

pub(crate) const PRESENT: u64 = 1 << 0;
pub(crate) const WRITABLE: u64 = 1 << 1;
pub(crate) const USER: u64 = 1 << 2;
pub(crate) const ACCESSED: u64 = 1 << 5;
pub(crate) const DIRTY: u64 = 1 << 6;
pub(crate) const NO_EXECUTE: u64 = 1 << 63;
pub(crate) const SUPERVISOR_TABLE: u64 = PRESENT | WRITABLE | ACCESSED;
/// One of the bits that the CPU leaves to software.
const SWAPPED: u64 = 1 << 9;
/// Another, which marks the shortcut's page. Its entry owns no reference.
const SHORTCUT: u64 = 1 << 10;
pub(crate) const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

/// The end of the addresses that a task can use.
pub const USER_END: u64 = (1 << 47) - PAGE_SIZE as u64;

/// The last top-level entry of every process: the stub.
pub(crate) static TASK_STUB_ENTRY: Late<u64> = Late::unset();

/// The number of a page in a task's address space: its address over the page size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Page(pub u64);

impl Page {
    /// The page that holds `address`.
    pub const fn containing(address: u64) -> Self {
        Self(address / PAGE_SIZE as u64)
    }

    /// The first page that starts at or after `address`.
    pub const fn at_or_after(address: u64) -> Self {
        Self(address.div_ceil(PAGE_SIZE as u64))
    }

    /// The address of its first byte.
    pub const fn address(self) -> u64 {
        self.0 * PAGE_SIZE as u64
    }
}

impl core::ops::Add<u64> for Page {
    type Output = Self;
    fn add(self, pages: u64) -> Self {
        Self(self.0 + pages)
    }
}

impl core::ops::Sub for Page {
    type Output = u64;
    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

/// What a task may do with a page. The CPU lets it read any page that it may write or execute.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Permissions {
    /// It may read.
    pub read: bool,
    /// It may write.
    pub write: bool,
    /// It may execute.
    pub execute: bool,
}

impl Permissions {
    /// To read and execute.
    pub const CODE: Self = Self {
        read: true,
        write: false,
        execute: true,
    };

    fn bits(self) -> u64 {
        let bits = |on: bool, bits: u64| if on { bits } else { 0 };
        USER | bits(self.read || self.write || self.execute, PRESENT)
            | bits(self.write, WRITABLE)
            | bits(!self.execute, NO_EXECUTE)
    }

    fn of(entry: u64) -> Self {
        Self {
            read: entry & PRESENT != 0,
            write: entry & WRITABLE != 0,
            execute: entry & NO_EXECUTE == 0,
        }
    }
}

/// What a page is mapped to.
#[derive(Clone, Debug)]
pub struct Mapping {
    /// The memory.
    pub frame: Frame,
    /// What the task may do with it.
    pub permissions: Permissions,
}

/// There was no frame for a page table.
#[derive(Clone, Copy, Debug)]
pub struct OutOfFrames;

/// The index of `address` in a table of this level, where 0 is the last.
pub(crate) const fn index(address: u64, level: u32) -> usize {
    (address >> (12 + 9 * level)) as usize % 512
}

/// The top-level entry that leads to the kernel, in the tables that have it.
const KERNEL_SLOT: usize = index(KERNEL_SPACE.start, 3);

/// Whether a task's own memory can be at `page`.
pub(crate) fn is_tasks(page: Page) -> bool {
    page < Page::containing(USER_END)
        && !unikernel::kernel_pages().is_some_and(|it| it.contains(&page))
}

pub(crate) fn slot(table: u64, index: usize) -> *mut u64 {
    (mapped(table) as *mut u64).wrapping_add(index)
}

/// Writes an entry that another CPU may be about to use, and returns what it was. That CPU sees
/// all of it or none, and only after what was written to its frame: never the frame's old contents.
///
/// # Safety
///
/// `entry` must lie in a table that the caller may edit.
unsafe fn publish(entry: *mut u64, value: u64) -> u64 {
    // SAFETY: the entry is aligned, and in a live table.
    let entry = unsafe { AtomicU64::from_ptr(entry) };
    // Not a swap, which is slower. In between, a CPU can only set the accessed bit.
    let old = entry.load(Relaxed);
    entry.store(value, Release);
    old
}

/// Finds the last-level entry for `address`, making the tables above it.
///
/// # Safety
///
/// `root` must be a top-level table that the caller may edit, with no large page at `address`.
pub(crate) unsafe fn make_path(root: u64, address: u64) -> Result<*mut u64, OutOfFrames> {
    let mut table = root;
    for level in (1..=3).rev() {
        let entry = slot(table, index(address, level));
        // SAFETY: `table` is `root` or one of the tables below it.
        unsafe {
            if entry.read() == 0 {
                let next = Frame::zeroed().ok_or(OutOfFrames)?.into_address();
                publish(entry, next | SUPERVISOR_TABLE | USER);
            }
            table = entry.read() & ADDRESS;
        }
    }
    Ok(slot(table, index(address, 0)))
}

/// What a page holds.
pub enum Entry {
    /// Memory.
    Mapped(Mapping),
    /// No memory, but a number that tells the kernel where the contents are.
    Swap(u64),
}

/// How many frames all page tables take.
pub fn table_frames() -> usize {
    TABLE_FRAMES.get()
}

static TABLE_FRAMES: Global<Cell<usize>> = Global::new(Cell::new(0));

/// The tables of one address space. Each entry that is neither zero nor swapped owns a reference to
/// its frame.
pub struct PageTable {
    root: Frame,
    mapped: usize,
    swapped: usize,
    tables: usize,
    release: fn(u64),
}

impl PageTable {
    /// Tables that map only the ways into the kernel. `release` is given each swap entry that
    /// leaves them.
    pub fn new(release: fn(u64)) -> Result<Self, OutOfFrames> {
        let root = Frame::zeroed().ok_or(OutOfFrames)?;
        root.write(511 * 8, &TASK_STUB_ENTRY.to_le_bytes());
        if unikernel::is_on() {
            // SAFETY: this is an entry of the kernel's own top-level table, which never changes.
            let kernel = unsafe { slot(PAGE_TABLES.start, KERNEL_SLOT).read() };
            root.write(KERNEL_SLOT * 8, &(kernel | ACCESSED).to_le_bytes());
        }
        TABLE_FRAMES.update(|count| count + 1);
        let mut table = Self {
            root,
            mapped: 0,
            swapped: 0,
            tables: 1,
            release,
        };
        if let Some(page) = shortcut::PAGE.get() {
            let entry = table.grow_to(shortcut::ADDRESS)?;
            // SAFETY: the entry is in our tables, and the page is never freed.
            unsafe { entry.write(page | Permissions::CODE.bits() | ACCESSED | SHORTCUT) };
        }
        Ok(table)
    }

    /// How many pages are mapped.
    pub fn mapped(&self) -> usize {
        self.mapped
    }

    /// How many pages are swapped.
    pub fn swapped(&self) -> usize {
        self.swapped
    }

    /// How many frames the tables themselves take.
    pub fn tables(&self) -> usize {
        self.tables
    }

    /// Maps `page`, in place of whatever was there.
    pub fn map(&mut self, page: Page, mapping: Mapping) -> Result<(), OutOfFrames> {
        let entry = self.make_entry(page)?;
        // A shadow MMU must trap to set the accessed and dirty bits, so they start set.
        let flags = mapping.permissions.bits() | ACCESSED | DIRTY;
        self.mapped += 1;
        // SAFETY: the entry is in our tables, and takes over the frame's reference.
        unsafe { self.discard(publish(entry, mapping.frame.into_address() | flags)) };
        Ok(())
    }

    /// Puts `number`, which must have at most 40 bits, in place of whatever was at `page`.
    pub fn set_swap_entry(&mut self, page: Page, number: u64) -> Result<(), OutOfFrames> {
        let entry = self.make_entry(page)?;
        self.swapped += 1;
        // SAFETY: the entry is in our tables, and the CPU ignores one that is not present.
        unsafe { self.discard(publish(entry, number << 12 & ADDRESS | SWAPPED)) };
        Ok(())
    }

    /// Empties `page`.
    pub fn unmap(&mut self, page: Page) {
        if let Ok(entry) = self.find(page) {
            smp::evict_from(self.root());
            // SAFETY: the entry is in our tables.
            unsafe { self.discard(publish(entry, 0)) };
        }
    }

    fn make_entry(&mut self, page: Page) -> Result<*mut u64, OutOfFrames> {
        assert!(is_tasks(page), "a page is not the task's");
        if self.get(page).is_some() {
            smp::evict_from(self.root());
        }
        self.grow_to(page.address())
    }

    /// The last-level entry for an address in the lower half.
    fn grow_to(&mut self, address: u64) -> Result<*mut u64, OutOfFrames> {
        let before = free_frames();
        // SAFETY: the tables are ours, and have no large pages.
        let entry = unsafe { make_path(self.root(), address) };
        self.tables += before - free_frames();
        TABLE_FRAMES.update(|count| count + (before - free_frames()));
        entry
    }

    /// Lets go of what an entry held.
    ///
    /// # Safety
    ///
    /// `entry` must have just been taken out of one of our last-level tables.
    unsafe fn discard(&mut self, entry: u64) {
        if entry & SWAPPED != 0 {
            self.swapped -= 1;
            (self.release)((entry & ADDRESS) >> 12);
        } else if entry != 0 && entry & SHORTCUT == 0 {
            self.mapped -= 1;
            // SAFETY: the entry owned this reference.
            drop(unsafe { Frame::from_address(entry & ADDRESS) });
        }
    }

    /// Whether `page` is neither mapped nor swapped.
    pub fn is_vacant(&self, page: Page) -> bool {
        self.find(page).is_err()
    }

    /// Sets or clears the accessed bit of a mapped page, and returns what it was.
    pub fn swap_accessed(&mut self, page: Page, accessed: bool) -> bool {
        self.edit(page, |entry| {
            if accessed {
                entry | ACCESSED
            } else {
                entry & !ACCESSED
            }
        }) & ACCESSED
            != 0
    }

    /// Changes the permissions of `page`, if it is mapped.
    pub fn protect(&mut self, page: Page, permissions: Permissions) {
        self.edit(page, |entry| {
            entry & (ADDRESS | ACCESSED | DIRTY) | permissions.bits()
        });
    }

    /// Changes the flags of a mapped page, and returns its old entry.
    fn edit(&mut self, page: Page, change: impl Fn(u64) -> u64) -> u64 {
        let Ok(entry) = self.find(page) else { return 0 };
        // SAFETY: the entry is in our tables, and both callers leave it its frame.
        unsafe {
            let old = entry.read();
            // Under a shadow MMU even a write that changes nothing is a trap.
            if old & SWAPPED == 0 && change(old) != old {
                if (old ^ NO_EXECUTE) & !(change(old) ^ NO_EXECUTE) != 0 {
                    smp::evict_from(self.root());
                }
                publish(entry, change(old));
            }
            old
        }
    }

    /// What `page` holds.
    pub fn entry(&self, page: Page) -> Option<Entry> {
        // SAFETY: the entry is in our tables.
        let entry = unsafe { self.find(page).ok()?.read() };
        if entry & SWAPPED != 0 {
            return Some(Entry::Swap((entry & ADDRESS) >> 12));
        }
        // SAFETY: the entry's own reference is borrowed, not dropped.
        let frame = ManuallyDrop::new(unsafe { Frame::from_address(entry & ADDRESS) });
        Some(Entry::Mapped(Mapping {
            frame: Frame::clone(&frame),
            permissions: Permissions::of(entry),
        }))
    }

    /// What `page` is mapped to.
    pub fn get(&self, page: Page) -> Option<Mapping> {
        match self.entry(page)? {
            Entry::Mapped(mapping) => Some(mapping),
            Entry::Swap(_) => None,
        }
    }

    /// Looks for the first page that is not vacant in `pages`, for a bounded time. Returns it, or else the
    /// page up to which there is none.
    pub fn next_used(&self, pages: Range<Page>) -> Result<Page, Page> {
        let mut page = pages.start;
        for _ in 0..512 {
            if page >= pages.end {
                break;
            }
            match self.find(page) {
                Ok(_) => return Ok(page),
                Err(level) => page = Page((page.0 | ((1 << (9 * level)) - 1)) + 1),
            }
        }
        Err(page.min(pages.end))
    }

    /// Unmaps some pages and frees their tables, for a bounded time. Returns whether all are gone.
    pub fn clear_some(&mut self) -> bool {
        smp::abandon(self.root());
        let mut path = [slot(self.root(), 0); 3];
        let mut table = self.root();
        let mut level = 3;
        // SAFETY: the walk stays in the task's half of our tables. It frees a table that has no
        // tables below it, with the references that it owns, and clears the entry that led there.
        unsafe {
            while level > 0 {
                let entries = if level == 3 { 256 } else { 512 };
                let used = (0..entries)
                    .filter(|&index| level < 3 || index != KERNEL_SLOT || !unikernel::is_on())
                    .map(|index| slot(table, index))
                    .find(|entry| entry.read() != 0);
                let Some(entry) = used else { break };
                level -= 1;
                path[level] = entry;
                table = entry.read() & ADDRESS;
            }
            if level == 3 {
                return true;
            }
            path[level].write_volatile(0);
            for index in 0..512 {
                self.discard(slot(table, index).read());
            }
            drop(Frame::from_address(table));
        }
        self.tables -= 1;
        TABLE_FRAMES.update(|count| count - 1);
        false
    }

    pub(crate) fn root_frame(&self) -> &Frame {
        &self.root
    }

    pub(crate) fn root(&self) -> u64 {
        self.root.address()
    }

    /// The entry that maps `page`, or else the level at which the way to it ends.
    fn find(&self, page: Page) -> Result<*mut u64, u32> {
        if !is_tasks(page) {
            return Err(3);
        }
        let mut table = self.root();
        let mut level = 3;
        loop {
            let entry = slot(table, index(page.address(), level));
            // SAFETY: `table` is our root or one of the tables below it.
            match unsafe { entry.read() } {
                0 => return Err(level),
                _ if level == 0 => return Ok(entry),
                next => table = next & ADDRESS,
            }
            level -= 1;
        }
    }
}

impl Drop for PageTable {
    fn drop(&mut self) {
        while !self.clear_some() {}
        TABLE_FRAMES.update(|count| count - 1);
    }
}
