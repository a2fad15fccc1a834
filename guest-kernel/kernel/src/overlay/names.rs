//! Finding names in both layers, and changing them in the upper one.

use super::{Merged, OPAQUE, address, is_folder, is_whiteout};
use crate::prelude::*;
use crate::sched::{MutexGuard, checkpoint};
use crate::vfs::{FileType, Inode, NewInode, RenameMode};

/// A name that is missing is no error.
fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    result
        .map(Some)
        .or_else(|error| ensure(error == ENOENT, error).map(|()| None))
}

async fn make_opaque(upper: &dyn Inode) -> Result {
    upper.set_xattr(OPAQUE, Some(b"y"), None).await
}

impl Merged {
    pub(super) async fn begin_change(&self) -> MutexGuard<'_> {
        let guard = self.changing.acquire().await;
        self.changes.next();
        guard
    }

    /// What the upper layer has at a name, which may be a whiteout.
    pub(super) async fn in_upper(&self, name: &[u8]) -> Result<Option<Rc<dyn Inode>>> {
        match self.upper.get() {
            Some(upper) => optional(upper.lookup(name).await),
            None => Ok(None),
        }
    }

    /// A lower folder that the host keeps closed counts as empty once it has an upper one.
    pub(super) fn is_closed_below(&self, error: Error) -> bool {
        error == EACCES && self.upper.get().is_some()
    }

    pub(super) async fn in_lower(&self, name: &[u8]) -> Result<Option<Rc<dyn Inode>>> {
        let Some(lower) = self.lower() else {
            return Ok(None);
        };
        match lower.lookup(name).await {
            Err(error) if self.is_closed_below(error) => Ok(None),
            found => optional(found),
        }
    }

    /// The upper and the lower file that make up what a name leads to.
    async fn layers(&self, name: &[u8]) -> Result<[Option<Rc<dyn Inode>>; 2]> {
        let Some(upper) = self.in_upper(name).await? else {
            return Ok([None, Some(self.in_lower(name).await?.ok_or(ENOENT)?)]);
        };
        ensure(!is_whiteout(&*upper), ENOENT)?;
        let merges =
            is_folder(&*upper) && self.lower().is_some() && upper.xattr(OPAQUE).await.is_err();
        let lower = if merges {
            self.in_lower(name).await?
        } else {
            None
        };
        Ok([Some(upper), lower.filter(|lower| is_folder(&**lower))])
    }

    /// Takes the lock only if it finds that a change has crossed its first try.
    pub(super) async fn child(&self, name: &[u8]) -> Result<Rc<Self>> {
        let quiet = (!self.changing.is_held()).then(|| self.changes.last());
        let mut found = self.layers(name).await;
        if quiet != Some(self.changes.last()) {
            let _changing = self.changing.acquire().await;
            found = self.layers(name).await;
        }
        let [upper, lower] = found?;
        if let Some(upper) = upper {
            let known = self
                .fs
                .by_upper
                .borrow()
                .get(&address(&upper))
                .and_then(Weak::upgrade);
            known
                .as_ref()
                .inspect(|known| drop(known.lower.replace(lower.clone())));
            return Ok(known.unwrap_or_else(|| Self::new(&self.fs, Some(upper), lower)));
        }
        let known = self
            .lower_children
            .borrow()
            .get(name)
            .and_then(Weak::upgrade);
        match known {
            Some(known) if known.lower().as_ref().map(address) == lower.as_ref().map(address) => {
                Ok(known)
            }
            replaced => {
                replaced.inspect(|replaced| replaced.leave_place());
                let child = Self::new(&self.fs, None, lower);
                child.place.replace(Some((self.shared(), name.into())));
                self.lower_children
                    .borrow_mut()
                    .insert(name.into(), Rc::downgrade(&child));
                Ok(child)
            }
        }
    }

    /// Makes way in the upper folder for a name that must be new. Returns whether it hides one.
    async fn vacate(&self, name: &[u8]) -> Result<bool> {
        match self.in_upper(name).await? {
            Some(found) if is_whiteout(&*found) => {
                self.top().unlink(name, &*found).await?;
                found.release();
                Ok(true)
            }
            Some(_) => Err(EEXIST),
            None => ensure(self.in_lower(name).await?.is_none(), EEXIST).and(Ok(false)),
        }
    }

    async fn white_out(&self, name: &[u8]) -> Result {
        let whiteout = NewInode {
            file_type: FileType::CharacterDevice,
            ..NewInode::default()
        };
        self.top().create(Some(name), whiteout).await.map(drop)
    }

    /// Has `make` give a new name to something in the upper folder. It is told if that hides one.
    async fn insert<T>(&self, name: &[u8], make: impl AsyncFnOnce(bool) -> Result<T>) -> Result<T> {
        let hides = self.vacate(name).await?;
        let made = make(hides).await;
        if hides && made.is_err() {
            _ = self.white_out(name).await;
        }
        made
    }

    pub(super) async fn make(&self, name: Option<&[u8]>, new: NewInode<'_>) -> Result<Rc<Self>> {
        let upper = self.copy_up().await?;
        let _changing = self.begin_change().await;
        let create = async |hides: bool| {
            let made = upper.create(name, new).await?;
            if hides && new.file_type == FileType::Directory {
                make_opaque(&*made).await?;
            }
            Ok(made)
        };
        let made = match name {
            Some(name) => self.insert(name, create).await?,
            None => create(false).await?,
        };
        let known = self
            .fs
            .by_upper
            .borrow()
            .get(&address(&made))
            .and_then(Weak::upgrade);
        Ok(known.unwrap_or_else(|| Self::new(&self.fs, Some(made), None)))
    }

    pub(super) async fn add_link(&self, name: &[u8], target: &Self) -> Result {
        let (upper, target) = (self.copy_up().await?, target.copy_up().await?);
        let _changing = self.begin_change().await;
        self.insert(name, async |_| upper.link(name, target.clone()).await)
            .await
    }

    /// Makes a folder that looks empty an upper one that is, so that the upper layer can remove it.
    async fn clear(&self) -> Result {
        ensure(self.looks_empty().await?, ENOTEMPTY)?;
        let upper = self.copy_up().await?;
        let _changing = self.begin_change().await;
        if self.lower().is_some() {
            make_opaque(&**upper).await?;
            self.lower.take();
        }
        let mut position = 0;
        while let entries @ [.., last] = &upper.entries(position).await?[..] {
            position = last.next;
            for entry in entries.iter().filter(|entry| !entry.is_dots()) {
                self.vacate(&entry.name).await.map_err(|_| ENOTEMPTY)?;
                checkpoint().await;
            }
        }
        Ok(())
    }

    pub(super) async fn remove(&self, name: &[u8], victim: &Self) -> Result {
        if is_folder(victim) {
            victim.clear().await?;
        }
        let upper = self.copy_up().await?;
        let _changing = self.begin_change().await;
        let uncovers = self.in_lower(name).await?.is_some();
        if let Some(victim) = victim.upper.get() {
            upper.unlink(name, &**victim).await?;
        }
        if uncovers {
            self.white_out(name).await?;
        }
        victim.leave_place();
        Ok(())
    }

    /// A folder with a lower part cannot move, as on Linux by default. `mv` then copies it.
    async fn prepare_to_move(&self) -> Result {
        ensure(!is_folder(self) || self.lower().is_none(), EXDEV)?;
        self.copy_up().await.map(drop)
    }

    pub(super) async fn move_name(
        &self,
        name: &[u8],
        to: &Self,
        to_name: &[u8],
        mode: RenameMode,
    ) -> Result {
        let (source, target) = (self.child(name).await?, optional(to.child(to_name).await)?);
        source.prepare_to_move().await?;
        match (&target, mode) {
            (Some(target), RenameMode::Exchange) => target.prepare_to_move().await?,
            (Some(target), RenameMode::Replace) if is_folder(&**target) => target.clear().await?,
            _ => {}
        }
        let (from_upper, to_upper) = (self.copy_up().await?, to.copy_up().await?);

        let mut both = vec![self, to];
        both.sort_by_key(|folder| core::ptr::from_ref(*folder));
        both.dedup_by_key(|folder| core::ptr::from_ref(*folder));
        let mut changing = Vec::new();
        for folder in both {
            changing.push(folder.begin_change().await);
        }
        let (uncovers, covers) = (
            self.in_lower(name).await?.is_some(),
            to.in_lower(to_name).await?.is_some(),
        );
        let exchanged = target.as_ref().filter(|_| mode == RenameMode::Exchange);
        for (moved, hides) in [(Some(&source), covers), (exchanged, uncovers)] {
            if let Some(moved) = moved.filter(|moved| hides && is_folder(&***moved)) {
                make_opaque(&*moved.top()).await?;
            }
        }
        let rename = async |_| from_upper.rename(name, (&**to_upper, to_name), mode).await;
        match mode {
            RenameMode::NoReplace => to.insert(to_name, rename).await?,
            _ => rename(covers).await?,
        }
        target.as_ref().inspect(|target| target.leave_place());
        if uncovers && exchanged.is_none() {
            self.white_out(name).await?;
        }
        Ok(())
    }
}
