//! Free space, and the claims on it that exist only in memory.

pub mod bitmap;
mod block_set;
mod groups;
mod search;
mod windows;

use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::fmt;
use core::ops::Range;

pub use block_set::BlockSet;
pub use groups::InodeSearch;
pub use search::{Purpose, Request};
use windows::Windows;

use crate::{Error, PAGE_SIZE};

/// The most tables of pointers that one page of a file can need.
const MAX_TABLES: u32 = 3;

/// What stands between the bitmaps' free blocks and those that can be handed out.
#[derive(Default)]
pub struct Space {
    block_size: u32,
    /// The blocks of allocations, and those in quarantine.
    busy: RefCell<BlockSet>,
    /// How many blocks were freed by changes that are not yet durable.
    quarantined: Cell<u32>,
    /// How many blocks allocations hold, with the tables that attaching them will take.
    held: Cell<u32>,
    promised: Cell<u32>,
    /// How often blocks have stopped being busy.
    returns: Cell<u64>,
    pub windows: RefCell<Windows>,
}

impl Space {
    pub fn new(block_size: u32) -> Rc<Self> {
        Rc::new(Self {
            block_size,
            ..Self::default()
        })
    }

    /// How many of the bitmaps' `free` blocks no allocation has a claim on.
    pub fn unheld(&self, free: u32) -> u32 {
        free.saturating_sub(self.held.get())
    }

    fn unpromised(&self, free: u32) -> u32 {
        self.unheld(free).saturating_sub(self.promised.get())
    }

    pub fn promise(self: &Rc<Self>, free: u32) -> Result<Promise, Error> {
        if self.unpromised(free) < self.promise_blocks() {
            return Err(Error::NoSpace);
        }
        self.promised
            .update(|blocks| blocks + self.promise_blocks());
        Ok(Promise(self.clone()))
    }

    fn promise_blocks(&self) -> u32 {
        PAGE_SIZE as u32 / self.block_size + MAX_TABLES
    }

    fn hold(self: &Rc<Self>, blocks: Range<u32>, tables: u32) -> Allocation {
        self.busy.borrow_mut().insert(blocks.clone());
        self.held.update(|held| held + blocks.len() as u32 + tables);
        Allocation {
            space: self.clone(),
            blocks,
            tables,
        }
    }

    /// Keeps freed blocks from being used while a crash could still give them back to their file.
    pub fn quarantine(&self, blocks: Range<u32>) {
        self.quarantined.update(|count| count + blocks.len() as u32);
        self.busy.borrow_mut().insert(blocks);
    }

    pub fn end_quarantine(&self, blocks: Range<u32>) {
        self.quarantined.update(|count| count - blocks.len() as u32);
        self.give_back(blocks);
    }

    fn give_back(&self, blocks: Range<u32>) {
        self.busy.borrow_mut().remove(blocks);
        self.returns.update(|count| count + 1);
    }
}

/// Consecutive blocks that are set aside for a file's data, but not yet part of the file or of any
/// bitmap. Dropping it gives them back.
pub struct Allocation {
    space: Rc<Space>,
    pub(crate) blocks: Range<u32>,
    /// How many more blocks are kept free for the tables that will point to these.
    tables: u32,
}

impl Allocation {
    /// Where it starts on the disk, in bytes.
    pub fn disk_offset(&self) -> u64 {
        u64::from(self.blocks.start) * u64::from(self.space.block_size)
    }

    /// Its length: one or more whole blocks.
    pub fn bytes(&self) -> u64 {
        self.blocks.len() as u64 * u64::from(self.space.block_size)
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        let count = self.blocks.len() as u32 + self.tables;
        self.space.held.update(|held| held - count);
        self.space.give_back(self.blocks.clone());
    }
}

impl fmt::Debug for Allocation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Allocation").field(&self.blocks).finish()
    }
}

/// Room for one page of any file, with the most tables that it could need. Dropping it gives the
/// room back.
pub struct Promise(Rc<Space>);

impl Drop for Promise {
    fn drop(&mut self) {
        let space = &self.0;
        space
            .promised
            .update(|blocks| blocks - space.promise_blocks());
    }
}

impl fmt::Debug for Promise {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Promise")
    }
}
