//! Renaming, by Linux's rules.

use crate::namespace::check_name;
use crate::store::{Attempt, Stall, Step};
use crate::{Disk, Error, Inode, InodeNo, Volume};

const ANCESTORS_PER_STEP: u32 = 32;

/// What [`Volume::rename`] does about a file that already has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    /// It loses the name.
    Replace,
    /// There must be none.
    NoReplace,
    /// There must be one, and it gets the old name.
    Exchange,
}

impl Volume {
    /// Moves a name. Returns the inode that moved, and the one that was replaced or exchanged.
    ///
    /// If both names lead to one inode, nothing changes and it is returned twice. There is no
    /// `await` after the step that decides.
    pub async fn rename(
        &self,
        disk: &impl Disk,
        from_dir: InodeNo,
        from_name: &[u8],
        to_dir: InodeNo,
        to_name: &[u8],
        mode: RenameMode,
    ) -> Result<(InodeNo, Option<InodeNo>), Error> {
        let mut rename = Rename {
            from: Side {
                dir: from_dir,
                name: from_name,
                walk: None,
            },
            to: Side {
                dir: to_dir,
                name: to_name,
                walk: None,
            },
            mode,
        };
        self.store.run(disk, |step| rename.attempt(step)).await
    }
}

struct Rename<'a> {
    from: Side<'a>,
    to: Side<'a>,
    mode: RenameMode,
}

struct Side<'a> {
    dir: InodeNo,
    name: &'a [u8],
    walk: Option<AncestorWalk>,
}

/// A walk from a folder towards the root, which may take many steps.
struct AncestorWalk {
    /// What it looks for, and how many folders had moved when it began. If either changes, it
    /// starts again.
    premise: (InodeNo, u64),
    at: InodeNo,
    hops: u64,
    /// Where it was when `hops` was last a power of two. A loop leads back here.
    landmark: InodeNo,
}

impl Side<'_> {
    /// Whether this side's folder is `ancestor` or lies below it.
    fn is_within(&mut self, step: &mut Step, ancestor: &Inode) -> Attempt<bool> {
        if !ancestor.is_folder() {
            return Ok(false);
        }
        let premise = (ancestor.number, step.draft.summary.folder_moves);
        self.walk.take_if(|walk| walk.premise != premise);
        let start = AncestorWalk {
            premise,
            at: self.dir,
            hops: 0,
            landmark: self.dir,
        };
        let walk = self.walk.get_or_insert(start);
        for _ in 0..ANCESTORS_PER_STEP {
            if walk.at == ancestor.number || walk.at == InodeNo::ROOT {
                return Ok(walk.at == ancestor.number);
            }
            let folder = step.folder(walk.at)?;
            walk.at = step.parent_entry(&folder)?.inode;
            if walk.at == walk.landmark {
                return Err(Error::Corrupt("a folder is its own ancestor").into());
            }
            walk.hops += 1;
            if walk.hops.is_power_of_two() {
                walk.landmark = walk.at;
            }
        }
        Err(Stall::Pause)
    }
}

impl Rename<'_> {
    fn attempt(&mut self, step: &mut Step) -> Attempt<(InodeNo, Option<InodeNo>)> {
        let (from_dir, to_dir) = (step.folder(self.from.dir)?, step.folder(self.to.dir)?);
        for name in [self.from.name, self.to.name] {
            if matches!(check_name(name)?, b"." | b"..") {
                return Err(Error::Invalid.into());
            }
        }
        let source = step
            .find(&from_dir, self.from.name)?
            .ok_or(Error::NotFound)?;
        let target = step.find(&to_dir, self.to.name)?;
        match (self.mode, target) {
            (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists.into()),
            (RenameMode::Exchange, None) => return Err(Error::NotFound.into()),
            (_, Some(target)) if target.inode == source.inode => {
                return Ok((source.inode, Some(source.inode)));
            }
            _ => {}
        }
        let moved = step.child(self.from.dir, source.inode)?;
        let other = target
            .map(|target| step.child(self.to.dir, target.inode))
            .transpose()?;
        self.check_ancestry(step, &moved, other.as_ref())?;

        // How many subfolders each side gains.
        let (mut from_gain, mut to_gain) =
            (-i16::from(moved.is_folder()), moved.is_folder().into());
        match target.zip(other) {
            None => {
                step.add_entry(self.to.dir, self.to.name, &moved)?;
                step.remove_entry(source)?;
            }
            Some((target, other)) => {
                step.retarget_entry(target, &moved)?;
                to_gain -= i16::from(other.is_folder());
                if self.mode == RenameMode::Exchange {
                    from_gain += i16::from(other.is_folder());
                    step.retarget_entry(source, &other)?;
                    step.settle(other, &from_dir)?;
                } else {
                    step.drop_link(other, moved.is_folder())?;
                    step.remove_entry(source)?;
                }
            }
        }
        step.settle(moved, &to_dir)?;
        if self.from.dir == self.to.dir {
            to_gain += from_gain;
        } else {
            step.touch_folder(self.from.dir, from_gain)?;
        }
        step.touch_folder(self.to.dir, to_gain)?;
        Ok((source.inode, target.map(|target| target.inode)))
    }

    /// Refuses to put a folder inside itself, or to replace one that holds the source.
    fn check_ancestry(
        &mut self,
        step: &mut Step,
        moved: &Inode,
        other: Option<&Inode>,
    ) -> Attempt<()> {
        if self.from.dir == self.to.dir {
            return Ok(());
        }
        if self.to.is_within(step, moved)? {
            return Err(Error::Invalid.into());
        }
        match other {
            Some(other) if self.from.is_within(step, other)? => match self.mode {
                RenameMode::Exchange => Err(Error::Invalid.into()),
                _ => Err(Error::NotEmpty.into()),
            },
            _ => Ok(()),
        }
    }
}

impl Step<'_> {
    /// Notes that an inode has been renamed into `parent`.
    fn settle(&mut self, mut inode: Inode, parent: &Inode) -> Attempt<()> {
        if inode.is_folder() {
            let entry = self.parent_entry(&inode)?;
            if entry.inode != parent.number {
                self.retarget_entry(entry, parent)?;
                self.draft.summary.folder_moves += 1;
            }
        }
        inode.ctime = self.now();
        self.store_inode(&inode)
    }
}
