//! Indexes in memory, which find a name, or room for one, without a scan of the folder.
//!
//! A folder is indexed when it is first used, a block at a time, by whoever needs it. It can change
//! only once its index is complete.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::rc::Rc;
use alloc::vec::Vec;

use crate::InodeNo;

/// The [`Index::weight`] above which indexes are dropped: some 5 MiB.
const MAX_WEIGHT: usize = 1 << 18;
/// The greatest weight of one index, and so the most names in a folder.
const MAX_FOLDER_WEIGHT: usize = 1 << 20;
/// What an empty index takes, counted in names.
const BASE_WEIGHT: usize = 32;
/// The indexes used last stay whatever their size, so that a rename between two huge folders does
/// not have to index one of them again.
const ALWAYS_KEPT: usize = 2;

/// Keeps an index from being dropped.
pub type IndexPin = Rc<()>;

pub enum IndexChange {
    /// A name with this hash is at this position in the folder.
    Added {
        hash: u32,
        position: u32,
    },
    Removed {
        hash: u32,
        position: u32,
    },
    /// This block, which may be a new last one, has room for a record of this length.
    Room {
        block: u32,
        len: u16,
    },
    /// The index is no longer wanted.
    Forget,
}

#[derive(Default)]
pub struct Index {
    /// The hash and position of each name but `.` and `..`.
    names: BTreeSet<(u32, u32)>,
    /// The room in each block that has been indexed.
    room: Vec<u16>,
    by_room: BTreeSet<(u16, u32)>,
    last_use: u64,
    pub pin: IndexPin,
}

impl Index {
    pub fn blocks(&self) -> u32 {
        self.room.len() as u32
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// Whether it could take so many more names or blocks.
    pub fn can_grow_by(&self, more: usize) -> bool {
        self.weight() + more <= MAX_FOLDER_WEIGHT
    }

    /// The first position, at or after `from`, of a name with this hash.
    pub fn candidate(&self, hash: u32, from: u32) -> Option<u32> {
        let found = self.names.range((hash, from)..=(hash, u32::MAX)).next();
        found.map(|&(_, position)| position)
    }

    /// The fullest block that has room for a record of this length.
    pub fn block_with_room(&self, len: u16) -> Option<u32> {
        self.by_room
            .range((len, 0)..)
            .next()
            .map(|&(_, block)| block)
    }

    fn set_room(&mut self, block: u32, len: u16) {
        match self.room.get_mut(block as usize) {
            Some(room) => drop(self.by_room.remove(&(core::mem::replace(room, len), block))),
            None => self.room.push(len),
        }
        self.by_room.insert((len, block));
    }

    fn weight(&self) -> usize {
        BASE_WEIGHT + self.names.len() + self.room.len()
    }
}

#[derive(Default)]
pub struct Indexes {
    folders: BTreeMap<InodeNo, Index>,
    by_last_use: BTreeMap<u64, InodeNo>,
    uses: u64,
    weight: usize,
    /// Keeps a program from knowing in advance which names collide.
    seed: u64,
}

impl Indexes {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            ..Self::default()
        }
    }

    pub fn hash(&self, name: &[u8]) -> u32 {
        let mix = |hash: u64, &byte: &u8| {
            let product = (hash ^ u64::from(byte)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            product ^ product >> 32
        };
        name.iter().fold(self.seed, mix) as u32
    }

    /// A folder's index, which starts with no blocks.
    pub fn get(&mut self, folder: InodeNo) -> &Index {
        self.evict(folder);
        let index = self.folders.entry(folder).or_insert_with(|| {
            self.weight += BASE_WEIGHT;
            Index::default()
        });
        self.uses += 1;
        self.by_last_use.remove(&index.last_use);
        self.by_last_use.insert(self.uses, folder);
        index.last_use = self.uses;
        index
    }

    pub fn apply(&mut self, folder: InodeNo, change: IndexChange) {
        let Some(index) = self.folders.get_mut(&folder) else {
            return;
        };
        self.weight -= index.weight();
        match change {
            IndexChange::Added { hash, position } => drop(index.names.insert((hash, position))),
            IndexChange::Removed { hash, position } => drop(index.names.remove(&(hash, position))),
            IndexChange::Room { block, len } => index.set_room(block, len),
            IndexChange::Forget => {
                self.by_last_use.remove(&index.last_use);
                self.folders.remove(&folder);
                return;
            }
        }
        self.weight += index.weight();
    }

    /// Drops the index that has gone unused for longest, if there are too many.
    fn evict(&mut self, except: InodeNo) {
        if self.weight <= MAX_WEIGHT {
            return;
        }
        let unpinned = |folder: &InodeNo| Rc::strong_count(&self.folders[folder].pin) == 1;
        let old = self.by_last_use.len().saturating_sub(ALWAYS_KEPT);
        let mut oldest = self.by_last_use.values().take(old).copied();
        if let Some(folder) = oldest.find(|folder| *folder != except && unpinned(folder)) {
            self.apply(folder, IndexChange::Forget);
        }
    }
}
