//! The orphan list: inodes with blocks that a mount after a crash must free.
//!
//! An inode is on it while it has no name, and during a truncation of more than one step. On the
//! disk each points to the next. Memory adds the links back, so any inode can leave the list in one
//! step.

use crate::store::{Attempt, Step};
use crate::{Disk, Error, Inode, InodeNo, Volume};

#[derive(Clone, Copy, Default)]
pub struct Orphan {
    previous: Option<InodeNo>,
    /// It may have blocks past its size.
    pub truncating: bool,
    /// It has never had a name, and may be given one.
    pub linkable: bool,
}

impl Step<'_> {
    pub fn orphan(&self, number: InodeNo) -> Option<Orphan> {
        match self.draft.orphans.get(&number) {
            Some(&changed) => changed,
            None => self.state.orphans.get(&number).copied(),
        }
    }

    /// Puts an inode on the list, unless it is there. The caller stores it.
    pub fn add_orphan(&mut self, inode: &mut Inode) -> &mut Orphan {
        let orphan = self.orphan(inode.number);
        if orphan.is_none() {
            inode.next_orphan = self.draft.summary.first_orphan.replace(inode.number);
            self.link_back(inode.next_orphan, Some(inode.number));
        }
        let entry = self.draft.orphans.entry(inode.number).or_default();
        entry.insert(orphan.unwrap_or_default())
    }

    /// Takes an inode off the list, if it is there. The caller stores it.
    pub fn remove_orphan(&mut self, inode: &mut Inode) -> Attempt<()> {
        let Some(Orphan { previous, .. }) = self.orphan(inode.number) else {
            return Ok(());
        };
        let next_orphan = inode.next_orphan.take();
        match previous {
            None => self.draft.summary.first_orphan = next_orphan,
            Some(previous) => {
                let previous = self.inode(previous)?;
                self.store_inode(&Inode {
                    next_orphan,
                    ..previous
                })?;
            }
        }
        self.link_back(next_orphan, previous);
        self.draft.orphans.insert(inode.number, None);
        Ok(())
    }

    /// Prepares an inode that has no name for its first one. The caller stores it.
    pub fn adopt_orphan(&mut self, inode: &mut Inode) -> Attempt<()> {
        let orphan = self.add_orphan(inode);
        if !core::mem::take(&mut orphan.linkable) {
            Err(Error::NotFound.into())
        } else if orphan.truncating {
            // The end of the truncation takes it off the list.
            Ok(())
        } else {
            self.remove_orphan(inode)
        }
    }

    fn link_back(&mut self, from: Option<InodeNo>, previous: Option<InodeNo>) {
        if let Some(number) = from
            && let Some(orphan) = self.orphan(number)
        {
            self.draft
                .orphans
                .insert(number, Some(Orphan { previous, ..orphan }));
        }
    }
}

impl Volume {
    /// Reads the list that the last mount left behind.
    pub(crate) async fn load_orphans(&self, disk: &impl Disk) -> Result<(), Error> {
        let state = &self.store.state;
        let (mut previous, mut next) = (None, state.borrow().summary.first_orphan);
        while let Some(number) = next {
            let orphan = Orphan {
                previous,
                truncating: true,
                linkable: false,
            };
            if state.borrow_mut().orphans.insert(number, orphan).is_some() {
                return Err(Error::Corrupt("the orphan list has a loop"));
            }
            (previous, next) = (next, self.inode(disk, number).await?.next_orphan);
            disk.pause().await;
        }
        Ok(())
    }

    /// Releases or truncates every inode on the list.
    pub(crate) async fn clear_orphans(&self, disk: &impl Disk) -> Result<(), Error> {
        let first = || self.store.state.borrow().orphans.keys().next().copied();
        while let Some(number) = first() {
            let cleared = match self.inode(disk, number).await {
                Ok(inode) if inode.links == 0 => self.release(disk, number).await,
                Ok(_) => self.finish_truncation(disk, number).await,
                Err(error) => Err(error),
            };
            // During an unmount, the inode's user may have got there first.
            if first() == Some(number) {
                cleared?;
                return Err(Error::Corrupt("an orphan cannot be freed"));
            }
            disk.pause().await;
        }
        Ok(())
    }
}
