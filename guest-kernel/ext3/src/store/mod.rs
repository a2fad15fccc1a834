//! The state of a mounted volume, and the loop that runs steps on it.

mod cache;
mod step;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::vec;
use core::cell::RefCell;
use core::ops::Range;

pub use cache::{Block, Cache, Changes};
pub use step::{Attempt, READ_AHEAD, Stall, Step};
use step::{Draft, Pinned};

use crate::folder::Indexes;
use crate::inode::UNUSED_INODE;
use crate::layout::Layout;
use crate::orphan::Orphan;
use crate::space::Space;
use crate::{Disk, Error, InodeNo, Timestamp};

pub struct Store {
    pub layout: Layout,
    pub space: Rc<Space>,
    /// Never borrowed across an `await`.
    pub state: RefCell<State>,
}

pub struct State {
    pub cache: Cache,
    pub summary: Summary,
    pub orphans: BTreeMap<InodeNo, Orphan>,
    pub indexes: Indexes,
    pub phase: Phase,
    pub health: Health,
    /// The [`Changes::weight`] at which the running transaction takes no more steps.
    pub transaction_limit: usize,
}

/// Facts about the whole volume. Each commit puts those that belong there in the superblock.
#[derive(Clone, Copy, Default)]
pub struct Summary {
    pub free_blocks: u32,
    pub free_inodes: u32,
    pub first_orphan: Option<InodeNo>,
    /// A file has reached 2 GiB.
    pub large_file: bool,
    /// An extended attribute has been set.
    pub extended_attributes: bool,
    /// How often a folder has got a new parent since the mount.
    pub folder_moves: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// A mount has yet to make the journal ready for commits.
    Opening,
    Open,
    /// An unmount is freeing the orphans.
    Closing,
    Closed,
    /// A commit has failed, so the disk will never hold what memory does.
    Failed,
}

/// Whether the file system is known to have errors. Only `e2fsck` makes it sound again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Sound,
    /// The next commit is to record that in the superblock.
    NewlyDamaged,
    Damaged,
}

impl State {
    pub fn check_open(&self) -> Result<(), Error> {
        match self.phase {
            Phase::Open => Ok(()),
            _ => Err(Error::Io),
        }
    }
}

impl Store {
    /// Tries `body` until it gets through or fails. There is no `await` after the last attempt.
    pub async fn run<T>(
        &self,
        disk: &impl Disk,
        mut body: impl FnMut(&mut Step) -> Attempt<T>,
    ) -> Result<T, Error> {
        let mut pinned = Pinned::default();
        loop {
            let stall = match self.attempt(&mut pinned, &|| disk.now(), &mut body) {
                Ok(value) => return Ok(value),
                Err(stall) => stall,
            };
            match stall {
                Stall::Miss(blocks) => pinned.blocks.extend(self.fetch(disk, blocks).await?),
                Stall::Pause => {
                    pinned.blocks.clear();
                    disk.pause().await;
                }
                Stall::Block(request) => {
                    let spare = Box::pin(self.reserve(disk, request)).await?;
                    pinned.spares.push(spare);
                }
                Stall::Commit => disk.request_commit().await?,
                Stall::Fail(error) => {
                    // A caller's inode may have been freed since it looked up the name.
                    if matches!(error, Error::Corrupt(_)) && error != UNUSED_INODE {
                        Box::pin(self.mark_damaged(disk)).await;
                    }
                    return Err(error);
                }
            }
        }
    }

    pub async fn mark_damaged(&self, disk: &impl Disk) {
        if self.state.borrow().health != Health::Sound {
            return;
        }
        self.state.borrow_mut().health = Health::NewlyDamaged;
        if self.state.borrow().phase == Phase::Open {
            // The damage is the error that the caller needs to hear of.
            _ = disk.request_commit().await;
        }
    }

    /// Runs `body` as one step after another, until it says that it has finished.
    pub async fn repeat(
        &self,
        disk: &impl Disk,
        mut body: impl FnMut(&mut Step) -> Attempt<bool>,
    ) -> Result<(), Error> {
        while !self.run(disk, &mut body).await? {
            disk.pause().await;
        }
        Ok(())
    }

    /// Tries once a step that changes nothing.
    pub fn peek<T>(&self, body: impl FnOnce(&mut Step) -> Attempt<T>) -> Option<T> {
        self.attempt(&mut Pinned::default(), &Timestamp::default, body)
            .ok()
    }

    fn attempt<T>(
        &self,
        pinned: &mut Pinned,
        clock: &dyn Fn() -> Timestamp,
        body: impl FnOnce(&mut Step) -> Attempt<T>,
    ) -> Attempt<T> {
        let state = &mut *self.state.borrow_mut();
        let mut step = Step {
            layout: &self.layout,
            space: &self.space,
            clock,
            draft: Draft {
                summary: state.summary,
                ..Draft::default()
            },
            state,
            pinned,
        };
        let value = body(&mut step)?;
        step.finish()?;
        Ok(value)
    }

    async fn fetch(&self, disk: &impl Disk, wanted: Range<u32>) -> Result<Option<Block>, Error> {
        let fetch = self.state.borrow_mut().cache.begin_fetch(wanted);
        let mut bytes = vec![0; fetch.blocks.len() * self.layout.block_size as usize];
        disk.read(self.layout.offset(fetch.blocks.start), &mut bytes)
            .await?;
        Ok(self.state.borrow_mut().cache.finish_fetch(&fetch, &bytes))
    }
}
