//! The blocks of metadata in memory.
//!
//! A changed block moves from `running` through `committing` to `logged`, and becomes clean when a
//! checkpoint has written it home. Each layer hides the ones after it. Blocks are never changed in
//! place, so a commit can write its snapshot while the next transaction goes on.

use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::Cell;
use core::ops::Range;

pub type Block = Rc<Vec<u8>>;

/// The most blocks that one insertion evicts.
const EVICTION_BATCH: usize = 8;

/// Changes that become durable together.
#[derive(Default)]
pub struct Changes {
    pub blocks: BTreeMap<u32, Block>,
    /// Freed blocks of metadata, which the log may hold copies of.
    pub revoked: Vec<u32>,
    /// All freed blocks. They cannot be used again until these changes are durable.
    pub freed: Vec<Range<u32>>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// A bound on the blocks that they take, in memory and (but for descriptors) in the log.
    pub fn weight(&self) -> usize {
        self.blocks.len() + (self.revoked.len() + self.freed.len()).div_ceil(128)
    }
}

/// A read from the disk that has not yet landed.
pub struct Fetch {
    pub blocks: Range<u32>,
    /// One of the blocks has changed since the read began.
    stale: Cell<bool>,
}

struct Clean {
    block: Block,
    referenced: bool,
}

#[derive(Default)]
pub struct Cache {
    pub running: Changes,
    pub committing: BTreeMap<u32, Block>,
    pub logged: BTreeMap<u32, Block>,
    clean: BTreeMap<u32, Clean>,
    /// The hand of the clock that evicts clean blocks.
    hand: u32,
    /// How many blocks all the layers should hold between them.
    capacity: usize,
    fetches: Vec<Rc<Fetch>>,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            ..Self::default()
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The newest version of a block.
    pub fn get(&mut self, number: u32) -> Option<Block> {
        self.changed(number).cloned().or_else(|| {
            let clean = self.clean.get_mut(&number)?;
            clean.referenced = true;
            Some(clean.block.clone())
        })
    }

    fn changed(&self, number: u32) -> Option<&Block> {
        (self.running.blocks.get(&number))
            .or_else(|| self.committing.get(&number))
            .or_else(|| self.logged.get(&number))
    }

    fn contains(&self, number: u32) -> bool {
        self.changed(number).is_some() || self.clean.contains_key(&number)
    }

    /// Adds a step's changes to the running transaction.
    pub fn apply(&mut self, changes: Changes) {
        self.fetches.retain(|fetch| Rc::strong_count(fetch) > 1);
        for (number, block) in changes.blocks {
            self.clean.remove(&number);
            self.running.blocks.insert(number, block);
            for fetch in self.fetches.iter().filter(|f| f.blocks.contains(&number)) {
                fetch.stale.set(true);
            }
        }
        for number in &changes.revoked {
            self.clean.remove(number);
            self.running.blocks.remove(number);
        }
        self.running.revoked.extend(changes.revoked);
        self.running.freed.extend(changes.freed);
        self.evict();
    }

    /// Begins to read the first of `wanted`, and those after it up to one that is already here.
    pub fn begin_fetch(&mut self, wanted: Range<u32>) -> Rc<Fetch> {
        let present = (wanted.start + 1..wanted.end).find(|&number| self.contains(number));
        let fetch = Rc::new(Fetch {
            blocks: wanted.start..present.unwrap_or(wanted.end),
            stale: Cell::new(false),
        });
        self.fetches.retain(|fetch| Rc::strong_count(fetch) > 1);
        self.fetches.push(fetch.clone());
        fetch
    }

    /// Takes what was read, unless it is out of date. Returns the first block, which stays in the
    /// cache for as long as the caller keeps it.
    pub fn finish_fetch(&mut self, fetch: &Fetch, bytes: &[u8]) -> Option<Block> {
        let mut first = None;
        if !fetch.stale.get() {
            let blocks = bytes.chunks(bytes.len() / fetch.blocks.len());
            for (number, block) in fetch.blocks.clone().zip(blocks) {
                let kept = self.add_clean(number, Rc::new(block.to_vec()));
                first.get_or_insert(kept);
            }
        }
        first
    }

    /// Notes that a logged block is now in its place on the disk.
    pub fn checkpointed(&mut self, number: u32) {
        if let Some(block) = self.logged.remove(&number)
            && self.changed(number).is_none()
        {
            self.add_clean(number, block);
        }
    }

    fn add_clean(&mut self, number: u32, block: Block) -> Block {
        let new = Clean {
            block,
            referenced: false,
        };
        let kept = self.clean.entry(number).or_insert(new).block.clone();
        self.evict();
        kept
    }

    fn evict(&mut self) {
        let changed = self.running.blocks.len() + self.committing.len() + self.logged.len();
        let excess = (changed + self.clean.len()).saturating_sub(self.capacity);
        for _ in 0..excess.min(EVICTION_BATCH) {
            // The first turn may only take away second chances.
            let victim = [self.hand, 0, 0].into_iter().find_map(|from| {
                let found = self.clean.range_mut(from..).find_map(|(&number, clean)| {
                    let spared = core::mem::take(&mut clean.referenced);
                    (!spared && Rc::strong_count(&clean.block) == 1).then_some(number)
                })?;
                self.clean.remove(&found).map(|_| found)
            });
            match victim {
                Some(number) => self.hand = number,
                None => return,
            }
        }
    }
}
