//! The tree of pointers that leads from a place in a file to a place on the disk.

use core::ops::Range;

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use crate::format::{self, DIRECT_POINTERS};
use crate::layout::Layout;
use crate::space::Purpose;
use crate::store::{Attempt, READ_AHEAD, Step};
use crate::{Error, Inode};

/// Consecutive blocks, or a hole if `first` is 0.
#[derive(Clone, Copy)]
pub struct Extent {
    pub first: u32,
    pub count: u32,
    /// Of a hole: how many of the tables on the way to its first block do not exist.
    pub missing_tables: u32,
}

impl Extent {
    /// The extent that `pointers` starts with, up to `limit` blocks.
    fn leading(pointers: &[U32], limit: u32) -> Self {
        let mut extent = Self {
            first: pointers[0].get(),
            count: 1,
            missing_tables: 0,
        };
        for pointer in &pointers[1..] {
            if extent.count >= limit || !extent.continues_at(pointer.get()) {
                break;
            }
            extent.count += 1;
        }
        extent
    }

    pub fn is_hole(self) -> bool {
        self.first == 0
    }

    pub fn continues_at(self, pointer: u32) -> bool {
        match self.first {
            0 => pointer == 0,
            first => first.checked_add(self.count) == Some(pointer),
        }
    }
}

/// The pointers in a table.
pub fn pointers(table: &[u8]) -> &[U32] {
    <[U32]>::ref_from_bytes(table).expect("a block is whole pointers")
}

/// The way to a block of a file.
struct Path {
    /// Which of the inode's pointers it starts from.
    root: usize,
    /// How many tables it goes through.
    depth: u32,
    /// The block's place among those below that pointer.
    index: u32,
}

impl Layout {
    fn path(&self, index: u32) -> Result<Path, Error> {
        let Some(mut index) = index.checked_sub(DIRECT_POINTERS as u32) else {
            return Ok(Path {
                root: index as usize,
                depth: 0,
                index: 0,
            });
        };
        for (root, depth) in (DIRECT_POINTERS..).zip(1..=3) {
            match index.checked_sub(self.reach(depth)) {
                Some(beyond) => index = beyond,
                None => return Ok(Path { root, depth, index }),
            }
        }
        Err(Error::TooLarge)
    }

    /// Which slot leads towards `path`'s block, in its table with `below` more tables below it.
    fn slot(&self, path: &Path, below: u32) -> usize {
        (path.index / self.reach(below) % self.reach(1)) as usize
    }

    /// How many blocks from `index` on have their pointers side by side, in the inode or a table.
    pub fn side_by_side(&self, index: u32) -> u32 {
        match index.checked_sub(DIRECT_POINTERS as u32) {
            None => DIRECT_POINTERS as u32 - index,
            Some(indirect) => self.reach(1) - indirect % self.reach(1),
        }
    }
}

impl Step<'_> {
    /// The extent at block `index` of a file, up to `limit` blocks and as far as one table tells.
    pub fn extent(&mut self, inode: &Inode, index: u32, limit: u32) -> Attempt<Extent> {
        let path = self.layout.path(index)?;
        let mut extent = match path.depth {
            0 => Extent::leading(&inode.pointers[path.root..DIRECT_POINTERS], limit),
            _ => Extent::leading(&inode.pointers[path.root..], 1),
        };
        for below in (0..path.depth).rev() {
            if extent.is_hole() {
                let reach = self.layout.reach(below + 1);
                let count = limit.min(reach - path.index % reach);
                return Ok(Extent {
                    first: 0,
                    count,
                    missing_tables: below + 1,
                });
            }
            let table = self.read_first(self.layout.check_blocks(extent.first, extent.count)?)?;
            let slots = &pointers(&table)[self.layout.slot(&path, below)..];
            extent = Extent::leading(slots, if below == 0 { limit } else { READ_AHEAD });
        }
        if !extent.is_hole() {
            self.layout.check_blocks(extent.first, extent.count)?;
        }
        Ok(extent)
    }

    /// Points a hole at `blocks`, making the tables that are missing. The pointers must be
    /// [side by side](Layout::side_by_side).
    pub fn fill_hole(
        &mut self,
        inode: &mut Inode,
        index: u32,
        blocks: Range<u32>,
        purpose: Purpose,
    ) -> Attempt<()> {
        let (path, count) = (self.layout.path(index)?, blocks.len() as u32);
        let hole = self.extent(inode, index, count)?;
        if !hole.is_hole() || hole.count.min(self.layout.side_by_side(index)) < count {
            return Err(Error::Invalid.into());
        }
        if path.depth == 0 {
            for (pointer, block) in inode.pointers[path.root..].iter_mut().zip(blocks) {
                pointer.set(block);
            }
            return Ok(());
        }

        // Tables gather near the inode, where one request reads or checkpoints many of them.
        let goal = self.layout.home(inode.number);
        if inode.pointers[path.root] == 0 {
            inode.pointers[path.root] = self.new_block(inode, goal, purpose)?.into();
        }
        let mut table = inode.pointers[path.root].get();
        for below in (1..path.depth).rev() {
            let offset = self.layout.slot(&path, below) * size_of::<U32>();
            let mut next: U32 = format::get(&self.read(table)?, offset);
            if next == 0 {
                next.set(self.new_block(inode, goal, purpose)?);
                format::put(self.write(table)?, offset, &next);
            }
            table = next.get();
        }
        let first_slot = self.layout.slot(&path, 0);
        let (slots, _) = self.write(table)?.as_chunks_mut();
        for (slot, block) in slots[first_slot..].iter_mut().zip(blocks) {
            *slot = block.to_le_bytes();
        }
        Ok(())
    }
}
