//! Making, removing and moving names. Each change reaches the file system and the name cache in
//! the same step.

use super::dentry::Dentry;
use super::permission::may_set_group_id;
use super::{Caller, FileType, NewInode, Path, RenameMode, notify, resolve};
use crate::prelude::*;
use crate::sched::checkpoint;

/// A name in a folder, which need not exist.
pub struct Name<'a> {
    caller: &'a dyn Caller,
    pub(super) folder: Path,
    pub(super) text: Vec<u8>,
    /// The path ends with a slash, so it must name a folder.
    pub(super) slash: bool,
}

impl<'a> Name<'a> {
    /// Finds the folder that holds the last name in `path`, which if relative begins at `start`.
    pub async fn find(caller: &'a dyn Caller, start: Path, path: &[u8]) -> Result<Self> {
        let end = path
            .iter()
            .rposition(|&byte| byte != b'/')
            .map_or(0, |last| last + 1);
        let split = path[..end]
            .iter()
            .rposition(|&byte| byte == b'/')
            .map_or(0, |slash| slash + 1);
        let (folder, text) = match split {
            _ if end == 0 => (resolve(caller, start, path, true).await?, &b"."[..]),
            0 => (start, &path[..end]),
            _ => (
                resolve(caller, start, &path[..split], true).await?,
                &path[split..end],
            ),
        };
        folder.check_search(&caller.credentials())?;
        Ok(Self {
            caller,
            folder,
            text: text.into(),
            slash: end < path.len(),
        })
    }

    fn is_dots(&self) -> bool {
        matches!(&*self.text, b"." | b"..")
    }

    /// What it leads to, which may be a link.
    pub(super) async fn target(&self) -> Result<Path> {
        self.folder.child(self.caller, &self.text).await
    }

    /// The same, without regard to mounts. A call that loses a race asks again, for as long as
    /// that goes on.
    async fn dentry(&self) -> Result<Rc<Dentry>> {
        checkpoint().await;
        ensure(!self.caller.is_abandoned(), EINTR)?;
        self.folder.dentry.child(&self.text).await
    }

    /// Whether it still leads to `dentry`.
    fn leads_to(&self, dentry: &Rc<Dentry>) -> bool {
        let is_here = dentry
            .parent()
            .is_some_and(|parent| Rc::ptr_eq(&parent, &self.folder.dentry));
        is_here && !dentry.is_deleted() && dentry.name() == self.text
    }

    /// Checks that a file of this type may be put here. That the name is taken comes before
    /// `obstacle` and any other.
    async fn check_new(&self, file_type: FileType, obstacle: Result) -> Result {
        ensure(self.text.len() <= linux::NAME_MAX as usize, ENAMETOOLONG)?;
        ensure(
            !self.is_dots() && self.folder.dentry.cached_child(&self.text).is_none(),
            EEXIST,
        )?;
        let suits = ensure(!self.slash || file_type == FileType::Directory, ENOENT);
        match suits
            .and(self.folder.check_insert(&self.caller.credentials()))
            .and(obstacle)
        {
            Ok(()) => Ok(()),
            Err(error) => Err(self.dentry().await.map_or(error, |_| EEXIST)),
        }
    }

    /// Makes a file. Its owners, and what the umask leaves of its mode, are worked out here.
    pub async fn create(&self, new: NewInode<'_>) -> Result<Path> {
        let is_device = matches!(
            new.file_type,
            FileType::CharacterDevice | FileType::BlockDevice
        );
        let allowed =
            ensure(!is_device, EPERM).or(self.caller.credentials().require(linux::CAP_MKNOD));
        self.check_new(new.file_type, allowed).await?;
        let made = self
            .folder
            .inode()
            .create(Some(&self.text), self.folder.complete(self.caller, new))
            .await?;
        let path = self
            .folder
            .with(self.folder.dentry.adopt(&self.text, made, now()));
        notify::listed(self, new.file_type, linux::IN_CREATE, 0);
        Ok(path)
    }

    pub async fn link(&self, target: &Path) -> Result {
        let obstacle = ensure(Rc::ptr_eq(&self.folder.mount, &target.mount), EXDEV)
            .and(ensure(!target.is_directory(), EPERM));
        self.check_new(FileType::Regular, obstacle).await?;
        ensure(
            target.metadata().links > 0 || target.vnode().is_linkable.get(),
            ENOENT,
        )?;
        self.folder
            .inode()
            .link(&self.text, target.inode().clone())
            .await?;
        target.vnode().is_linkable.set(false);
        notify::itself(target.vnode(), linux::IN_ATTRIB);
        notify::listed(self, target.file_type(), linux::IN_CREATE, 0);
        Ok(())
    }

    /// Checks that it may be taken from `victim`, which must be a folder or must not.
    fn check_victim(&self, victim: &Dentry, want_folder: bool) -> Result {
        self.folder
            .check_remove(&self.caller.credentials(), &victim.vnode.inode.metadata())?;
        let is_folder = victim.vnode.file_type == FileType::Directory;
        ensure(
            is_folder == want_folder,
            if is_folder { EISDIR } else { ENOTDIR },
        )?;
        ensure(victim.mounts.borrow().is_empty(), EBUSY)
    }

    /// Removes an empty folder, or else the name of anything else.
    pub async fn remove(&self, want_folder: bool) -> Result {
        match &*self.text {
            b"." | b".." if !want_folder => return Err(EISDIR),
            b"." => {
                return Err(if self.folder == self.caller.fs().root() {
                    EBUSY
                } else {
                    EINVAL
                });
            }
            b".." => return Err(ENOTEMPTY),
            _ => self.folder.check_writable_mount()?,
        }
        let file_type = loop {
            let victim = self.dentry().await?;
            let file_type = victim.vnode.file_type;
            ensure(!self.slash || file_type == FileType::Directory, ENOTDIR)?;
            let _held = victim.lock.acquire().await;
            if self.leads_to(&victim) {
                self.check_victim(&victim, want_folder)?;
                self.folder
                    .inode()
                    .unlink(&self.text, &*victim.vnode.inode)
                    .await?;
                victim.detach();
                self.caller.fs().vfs.hints.note_removal();
                if !want_folder {
                    notify::itself(&victim.vnode, linux::IN_ATTRIB);
                }
                break file_type;
            }
        };
        // As on Linux, this comes after the news that the file itself has gone.
        notify::listed(self, file_type, linux::IN_DELETE, 0);
        Ok(())
    }

    pub async fn rename(&self, to: &Self, mode: RenameMode) -> Result {
        ensure(Rc::ptr_eq(&self.folder.mount, &to.folder.mount), EXDEV)?;
        ensure(!self.is_dots() && !to.is_dots(), EBUSY)?;
        self.folder.check_writable_mount()?;
        loop {
            let source = self.dentry().await?;
            let target = match (to.dentry().await, mode) {
                (Ok(_), RenameMode::NoReplace) => return Err(EEXIST),
                (Err(error), _) if error != ENOENT || mode == RenameMode::Exchange => {
                    return Err(error);
                }
                (Ok(target), _) if Rc::ptr_eq(&target.vnode, &source.vnode) => return Ok(()),
                (found, _) => found.ok(),
            };
            let mut both: Vec<_> = target.iter().chain([&source]).collect();
            both.sort_by_key(|dentry| Rc::as_ptr(dentry));
            let mut held = Vec::new();
            if self.folder != to.folder
                && both
                    .iter()
                    .any(|it| it.vnode.file_type == FileType::Directory)
            {
                held.push(self.folder.vnode().superblock.moving.acquire().await);
            }
            for dentry in both {
                held.push(dentry.lock.acquire().await);
            }
            if self.leads_to(&source) && target.as_ref().is_none_or(|it| to.leads_to(it)) {
                match self.move_file(&source, to, target.as_ref(), mode).await {
                    // Another task has taken the name meanwhile.
                    Err(error) if error == EEXIST && target.is_none() => {}
                    result => return result,
                }
            }
        }
    }

    async fn move_file(
        &self,
        source: &Rc<Dentry>,
        to: &Self,
        target: Option<&Rc<Dentry>>,
        mode: RenameMode,
    ) -> Result {
        let exchanged = target.filter(|_| mode == RenameMode::Exchange);
        let is_folder = |dentry: &Dentry| dentry.vnode.file_type == FileType::Directory;
        let lands_as_folder = is_folder(exchanged.unwrap_or(source));
        ensure(
            (is_folder(source) || !self.slash) && (lands_as_folder || !to.slash),
            ENOTDIR,
        )?;
        // A folder that gets another parent has its `..` changed, and must not come below itself.
        let is_reparented = |dentry| is_folder(dentry) && self.folder != to.folder;
        ensure(
            !(is_reparented(source) && to.folder.dentry.is_within(source).await),
            EINVAL,
        )?;
        if let Some(target) = target.filter(|it| is_reparented(it))
            && self.folder.dentry.is_within(target).await
        {
            return Err(exchanged.map_or(ENOTEMPTY, |_| EINVAL));
        }
        let who = self.caller.credentials();
        self.check_victim(source, is_folder(source))?;
        match target {
            Some(target) => to.check_victim(target, lands_as_folder)?,
            None => to.folder.check_insert(&who)?,
        }
        for moved in exchanged.into_iter().chain([source]) {
            if is_reparented(moved) {
                moved
                    .vnode
                    .inode
                    .metadata()
                    .check_access(&who, linux::W_OK)?;
            }
        }
        let mode = target.map_or(RenameMode::NoReplace, |_| mode);
        self.folder
            .inode()
            .rename(&self.text, (&**to.folder.inode(), &to.text), mode)
            .await?;
        source.detach();
        target.inspect(|target| target.detach());
        to.receive(self, source, target.filter(|_| exchanged.is_none()));
        exchanged.inspect(|target| self.receive(to, target, None));
        self.caller.fs().vfs.hints.note_removal();
        Ok(())
    }

    /// Notes that it has become the name of `moved`, in place of any other file.
    fn receive(&self, from: &Self, moved: &Rc<Dentry>, replaced: Option<&Rc<Dentry>>) {
        let cookie = (self.caller.fs().vfs.serial.next() as u32).max(1);
        notify::listed(from, moved.vnode.file_type, linux::IN_MOVED_FROM, cookie);
        moved.attach(&self.folder.dentry, &self.text);
        moved.vnode.inode.moved();
        notify::listed(self, moved.vnode.file_type, linux::IN_MOVED_TO, cookie);
        if let Some(replaced) = replaced {
            replaced.vnode.inode.lost_name();
            notify::itself(&replaced.vnode, linux::IN_ATTRIB);
        }
        notify::itself(&moved.vnode, linux::IN_MOVE_SELF);
    }
}

impl Path {
    /// Makes a regular file that has no name, as if in this folder.
    pub(super) async fn create_unnamed(
        &self,
        caller: &dyn Caller,
        permissions: u32,
    ) -> Result<Self> {
        self.check_insert(&caller.credentials())?;
        let new = NewInode {
            file_type: FileType::Regular,
            permissions,
            ..NewInode::default()
        };
        let inode = self
            .inode()
            .create(None, self.complete(caller, new))
            .await?;
        let name = format!("#{}", inode.metadata().inode);
        Ok(self.with(self.dentry.adopt_unnamed(name.as_bytes(), inode)))
    }

    /// Works out the owners and the mode of a file that `caller` makes in this folder.
    pub(super) fn complete<'a>(&self, caller: &dyn Caller, mut new: NewInode<'a>) -> NewInode<'a> {
        const RUNS_AS_GROUP: u32 = linux::S_ISGID | linux::S_IXGRP;
        let (who, folder) = (caller.credentials(), self.metadata());
        (new.uid, new.gid) = (who.uid.fs, who.gid.fs);
        if folder.permissions & linux::S_ISGID != 0 {
            new.gid = folder.gid;
            if new.file_type == FileType::Directory {
                new.permissions |= linux::S_ISGID;
            } else if new.permissions & RUNS_AS_GROUP == RUNS_AS_GROUP
                && !may_set_group_id(&who, new.gid)
            {
                new.permissions &= !linux::S_ISGID;
            }
        }
        new.permissions &=
            0o7777 & !flag_if(new.file_type != FileType::Symlink, caller.fs().umask.get());
        new
    }
}
