//! Listing folders, and finding, adding and removing their entries.
//!
//! A hashed index on the disk hides inside unused records. We do not read it. Removing a name
//! leaves it valid, and adding one turns the folder back into a plain list.

mod block;
mod index;

use alloc::rc::Rc;
use alloc::vec::Vec;

use block::{Record, Target};
use index::Index;
pub use index::{IndexChange, IndexPin, Indexes};

use crate::format::{self, DirHeader, ENTRY_TYPES};
use crate::space::Purpose;
use crate::store::{Attempt, Block, READ_AHEAD, Stall, Step};
use crate::{Disk, Error, Inode, InodeNo, Volume};

/// A name in a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirEntry {
    /// The file that it names.
    pub inode: InodeNo,
    /// The file's type as one of Linux's `DT_` values; 0 if the folder does not say.
    pub file_type: u8,
    /// The name: not empty, and without `/` or a zero byte.
    pub name: Vec<u8>,
    /// The offset of the entry after it.
    pub next: u64,
}

/// A name that a step has found.
#[derive(Clone, Copy)]
pub struct Entry {
    pub inode: InodeNo,
    folder: InodeNo,
    hash: u32,
    /// Its offset in the folder.
    position: u32,
}

impl Volume {
    /// Reads the entries from `offset` to the end of that block, and gives the offset of the next
    /// block. From the end of the folder on, `offset` comes back with no entries.
    ///
    /// Any offset will do. An entry keeps its own for as long as it exists.
    pub async fn read_dir(
        &self,
        disk: &impl Disk,
        dir: InodeNo,
        offset: u64,
    ) -> Result<(Vec<DirEntry>, u64), Error> {
        let read = |step: &mut Step| {
            let dir = step.inode(dir)?;
            if !dir.is_folder() {
                return Err(Error::NotFolder.into());
            }
            if offset >= dir.size {
                return Ok((Vec::new(), offset));
            }
            let (index, from) = step.split(offset as u32);
            let (_, bytes) = step.folder_block(&dir, index)?;
            let entries = list(&bytes, step.layout.offset(index), from)?;
            Ok((entries, step.layout.offset(index + 1)))
        };
        self.store.run(disk, read).await
    }
}

/// The entries at or after `from`, in a block that is at `start` in its folder.
fn list(bytes: &[u8], start: u64, from: usize) -> Result<Vec<DirEntry>, Error> {
    let mut entries = Vec::new();
    for record in block::records(bytes) {
        let record = record?;
        if record.name.is_empty() || record.offset < from {
            continue;
        }
        if record.name.contains(&b'/') || record.name.contains(&0) {
            return Err(Error::Corrupt("a name holds a slash or a zero byte"));
        }
        let mode = ENTRY_TYPES.get(usize::from(record.target.file_type));
        entries.push(DirEntry {
            inode: record.target.inode,
            file_type: mode.map_or(0, |mode| (mode >> 12) as u8),
            name: record.name.to_vec(),
            next: start + record.end() as u64,
        });
    }
    Ok(entries)
}

impl Step<'_> {
    /// Reads a folder that has not been removed.
    pub fn folder(&mut self, number: InodeNo) -> Attempt<Inode> {
        match self.inode(number)? {
            inode if !inode.is_folder() => Err(Error::NotFolder.into()),
            inode if inode.links == 0 => Err(Error::NotFound.into()),
            inode if inode.size == 0 => Err(Error::Corrupt("a folder has no blocks").into()),
            inode => Ok(inode),
        }
    }

    /// The block of a folder that holds this position, and the offset there.
    fn split(&self, position: u32) -> (u32, usize) {
        let block_size = self.layout.block_size;
        (position / block_size, (position % block_size) as usize)
    }

    /// The number and the contents of block `index` of a folder.
    fn folder_block(&mut self, dir: &Inode, index: u32) -> Attempt<(u32, Block)> {
        let extent = self.extent(dir, index, READ_AHEAD)?;
        if extent.is_hole() {
            return Err(Error::Corrupt("a folder has a hole").into());
        }
        let bytes = self.read_first(extent.first..extent.first + extent.count)?;
        Ok((extent.first, bytes))
    }

    /// A folder's complete index. A step must ask for it before it changes the folder.
    fn index(&mut self, dir: &Inode) -> Attempt<&Index> {
        let index = self.state.indexes.get(dir.number);
        if !self
            .pinned
            .indexes
            .iter()
            .any(|pin| Rc::ptr_eq(pin, &index.pin))
        {
            self.pinned.indexes.push(index.pin.clone());
        }
        if !index.can_grow_by(0) {
            return Err(Error::Unsupported("a folder of over a million names".into()).into());
        }
        let (indexed, blocks) = (index.blocks(), self.layout.blocks_in(dir.size));
        if indexed < blocks {
            self.index_block(dir, indexed)?;
            if indexed + 1 < blocks {
                return Err(Stall::Pause);
            }
        }
        Ok(self.state.indexes.get(dir.number))
    }

    fn index_block(&mut self, dir: &Inode, index: u32) -> Attempt<()> {
        let (_, bytes) = self.folder_block(dir, index)?;
        let len = block::room(&bytes)?;
        let indexes = &mut self.state.indexes;
        for record in block::records(&bytes).flatten() {
            if !matches!(record.name, b"" | b"." | b"..") {
                let hash = indexes.hash(record.name);
                let position = index * self.layout.block_size + record.offset as u32;
                indexes.apply(dir.number, IndexChange::Added { hash, position });
            }
        }
        indexes.apply(dir.number, IndexChange::Room { block: index, len });
        Ok(())
    }

    pub fn is_empty(&mut self, dir: &Inode) -> Attempt<bool> {
        Ok(self.index(dir)?.is_empty())
    }

    /// Looks for a name other than `.` and `..`.
    pub fn find(&mut self, dir: &Inode, name: &[u8]) -> Attempt<Option<Entry>> {
        let hash = self.state.indexes.hash(name);
        let mut from = 0;
        while let Some(position) = self.index(dir)?.candidate(hash, from) {
            let (index, offset) = self.split(position);
            let (_, bytes) = self.folder_block(dir, index)?;
            let record = Record::at(&bytes, offset)?;
            if record.name == name {
                let (inode, folder) = (record.target.inode, dir.number);
                return Ok(Some(Entry {
                    inode,
                    folder,
                    hash,
                    position,
                }));
            }
            from = position + 1;
        }
        Ok(None)
    }

    /// A folder's `..`, which is its second record.
    pub fn parent_entry(&mut self, dir: &Inode) -> Attempt<Entry> {
        let (_, bytes) = self.folder_block(dir, 0)?;
        let record = Record::at(&bytes, Record::at(&bytes, 0)?.end())?;
        if record.name != b".." {
            return Err(Error::Corrupt("a folder does not name its parent").into());
        }
        Ok(Entry {
            inode: record.target.inode,
            folder: dir.number,
            hash: 0,
            position: record.offset as u32,
        })
    }

    fn target(&self, inode: &Inode) -> Target {
        let typed = self.layout.typed_entries;
        Target {
            inode: inode.number,
            file_type: if typed {
                format::entry_type(inode.mode)
            } else {
                0
            },
        }
    }

    /// Gives a new folder its first block. The caller stores it.
    pub fn start_folder(&mut self, dir: &mut Inode, parent: &Inode) -> Attempt<()> {
        let number = self.grow_folder(dir)?;
        let (own, parent) = (self.target(dir), self.target(parent));
        let bytes = self.write(number)?;
        block::insert(bytes, b".", own)?;
        block::insert(bytes, b"..", parent)?;
        Ok(())
    }

    /// Adds an empty block to a folder, and returns its number.
    fn grow_folder(&mut self, dir: &mut Inode) -> Attempt<u32> {
        let index = self.layout.blocks_in(dir.size);
        dir.size = self.layout.offset(index + 1);
        if dir.size > i32::MAX as u64 {
            return Err(Error::NoSpace.into());
        }
        // A block may be there already, set aside by another system.
        let mut number = self.extent(dir, index, 1)?.first;
        if number == 0 {
            let goal = self.goal(dir, index)?;
            number = self.new_block(dir, goal, Purpose::Name)?;
            self.fill_hole(dir, index, number..number + 1, Purpose::Name)?;
        }
        self.zero(number);
        block::format_empty(self.write(number)?);
        Ok(number)
    }

    /// Adds a name that the folder does not have. A step may add only one.
    pub fn add_entry(&mut self, folder: InodeNo, name: &[u8], inode: &Inode) -> Attempt<()> {
        let mut dir = self.folder(folder)?;
        // The name may need a new block.
        if !self.index(&dir)?.can_grow_by(2) {
            return Err(Error::NoSpace.into());
        }
        let needed = DirHeader::min_record_len(name.len()) as u16;
        let (index, number) = match self.index(&dir)?.block_with_room(needed) {
            Some(index) => (index, self.folder_block(&dir, index)?.0),
            None => (self.layout.blocks_in(dir.size), self.grow_folder(&mut dir)?),
        };
        dir.flags &= !format::FLAG_HASHED;
        self.store_inode(&dir)?;

        let target = self.target(inode);
        let offset = block::insert(self.write(number)?, name, target)?;
        let hash = self.state.indexes.hash(name);
        let position = index * self.layout.block_size + offset as u32;
        self.note_change(folder, index, number, IndexChange::Added { hash, position })
    }

    pub fn remove_entry(&mut self, entry: Entry) -> Attempt<()> {
        let Entry {
            folder,
            hash,
            position,
            ..
        } = entry;
        let (index, offset) = self.split(position);
        let dir = self.inode(folder)?;
        let (number, _) = self.folder_block(&dir, index)?;
        block::remove(self.write(number)?, offset)?;
        self.note_change(
            folder,
            index,
            number,
            IndexChange::Removed { hash, position },
        )
    }

    /// Makes a name lead to another inode.
    pub fn retarget_entry(&mut self, entry: Entry, inode: &Inode) -> Attempt<()> {
        let (index, offset) = self.split(entry.position);
        let dir = self.inode(entry.folder)?;
        let (number, _) = self.folder_block(&dir, index)?;
        let target = self.target(inode);
        block::retarget(self.write(number)?, offset, target);
        Ok(())
    }

    /// Has the index follow a change to block `index` of a folder, which is block `number`.
    fn note_change(
        &mut self,
        folder: InodeNo,
        index: u32,
        number: u32,
        change: IndexChange,
    ) -> Attempt<()> {
        let len = block::room(&self.read(number)?)?;
        let room = IndexChange::Room { block: index, len };
        self.draft
            .indexes
            .extend([(folder, change), (folder, room)]);
        Ok(())
    }
}
