//! Changing the tree of names. Each change reaches the disk's folders and the places in use in the
//! same step.

use redline_ext3::{NewNode, RenameMode};

use super::{Kind, Place};
use crate::ipc::inotify;
use crate::prelude::*;

impl Place {
    /// Whether `name` stands here for something other than an entry on the disk.
    fn is_special(self: &Rc<Self>, name: &[u8]) -> bool {
        matches!(name, b"." | b"..") || self.mounted(name).is_some()
    }

    async fn check_new(self: &Rc<Self>, name: &[u8]) -> Result {
        let exists =
            self.is_special(name) || self.on_disk().is_err() && self.child(name).await.is_ok();
        ensure(!exists, EEXIST)
    }

    /// What has this name, if there may be watchers to tell.
    async fn watched(self: &Rc<Self>, name: &[u8]) -> Option<Rc<Self>> {
        match inotify::is_in_use() {
            true => self.child(name).await.ok(),
            false => None,
        }
    }

    pub async fn create(self: &Rc<Self>, name: &[u8], mut new: NewNode<'_>) -> Result<Rc<Self>> {
        self.check_new(name).await?;
        let folder = self.node.metadata();
        if folder.mode & linux::S_ISGID != 0 {
            new.gid = folder.gid;
            if u32::from(new.mode) & linux::S_IFMT == linux::S_IFDIR {
                new.mode |= linux::S_ISGID as u16;
            }
        }
        let made = self.adopt(name, self.on_disk()?.create(name, new).await?);
        inotify::listed(self, name, made.kind(), linux::IN_CREATE, 0);
        Ok(made)
    }

    pub async fn link(self: &Rc<Self>, name: &[u8], target: &Self) -> Result {
        self.check_new(name).await?;
        if target.kind() == Kind::Folder {
            return Err(self.child(name).await.map_or(EPERM, |_| EEXIST));
        }
        ensure(target.node.metadata().links > 0, ENOENT)?;
        self.on_disk()
            .map_err(|_| EXDEV)?
            .link(name, target.on_disk().map_err(|_| EXDEV)?)
            .await?;
        inotify::relinked(target);
        inotify::listed(self, name, Kind::File, linux::IN_CREATE, 0);
        Ok(())
    }

    pub async fn unlink(self: &Rc<Self>, name: &[u8]) -> Result {
        ensure(!self.is_special(name), EISDIR)?;
        self.remove(name, Kind::File).await
    }

    pub async fn remove_folder(self: &Rc<Self>, name: &[u8]) -> Result {
        ensure(name != b".", EINVAL)?;
        ensure(name != b"..", ENOTEMPTY)?;
        ensure(!self.is_special(name), EBUSY)?;
        self.remove(name, Kind::Folder).await
    }

    async fn remove(self: &Rc<Self>, name: &[u8], kind: Kind) -> Result {
        let watched = self.watched(name).await;
        self.on_disk()?.remove(name, kind).await?;
        self.detach(name);
        if let Some(file) = watched.filter(|_| kind != Kind::Folder) {
            inotify::relinked(&file);
        }
        inotify::listed(self, name, kind, linux::IN_DELETE, 0);
        Ok(())
    }

    fn tell_of_move(&self, from: (&Self, &[u8]), to: (&Self, &[u8])) {
        let cookie = inotify::new_cookie();
        for ((folder, name), event) in [(from, linux::IN_MOVED_FROM), (to, linux::IN_MOVED_TO)] {
            inotify::listed(folder, name, self.kind(), event, cookie);
        }
    }

    pub async fn rename(
        self: &Rc<Self>,
        name: &[u8],
        to: &Rc<Self>,
        to_name: &[u8],
        mode: RenameMode,
    ) -> Result {
        ensure(
            self.node.metadata().volume == to.node.metadata().volume,
            EXDEV,
        )?;
        ensure(!self.is_special(name) && !to.is_special(to_name), EBUSY)?;
        let exchange = matches!(mode, RenameMode::Exchange);
        let _watched = (self.watched(name).await, to.watched(to_name).await);
        if self
            .on_disk()?
            .rename(name, to.on_disk()?, to_name, mode)
            .await?
        {
            let (moved, other) = (self.detach(name), to.detach(to_name));
            if let Some(moved) = moved {
                to.attach(to_name, &moved);
                moved.tell_of_move((self, name), (to, to_name));
                if let Some(replaced) = other.as_ref().filter(|_| !exchange) {
                    inotify::relinked(replaced);
                }
                inotify::moved(&moved);
            }
            if let Some(other) = other.filter(|_| exchange) {
                self.attach(name, &other);
                other.tell_of_move((to, to_name), (self, name));
                inotify::moved(&other);
            }
        }
        Ok(())
    }
}
