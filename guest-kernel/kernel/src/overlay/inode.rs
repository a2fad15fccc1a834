//! Each call goes to the file that shows, after a copy up if it changes anything.

use super::Merged;
use crate::memory::cache::Durability;
use crate::prelude::*;
use crate::vfs::{
    Attributes, Caller, DeviceNumber, Entry, FileOps, FileType, Inode, Link, Metadata, NewInode,
    RenameMode,
};

/// The attributes that are this file system's own.
fn is_private(name: &[u8]) -> bool {
    name.starts_with(b"trusted.overlay.")
}

impl Inode for Merged {
    fn metadata(&self) -> Metadata {
        let file = self.top().metadata();
        let links = match self.upper.get() {
            None if self.place.borrow().is_none() => 0,
            // Programs take 1 to mean that a folder's folders have not been counted.
            Some(_) if self.lower.borrow().is_some() => 1,
            _ => file.links,
        };
        Metadata {
            inode: self.number.get(),
            links,
            ..file
        }
    }

    fn is_current(&self, since: Instant) -> bool {
        self.lower
            .borrow()
            .as_ref()
            .is_none_or(|lower| lower.is_current(since))
    }

    fn refresh(&self) -> Boxed<'_> {
        Box::pin(async { self.top().refresh().await })
    }

    fn open<'a>(
        self: Rc<Self>,
        caller: Option<&'a dyn Caller>,
        flags: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>> {
        Box::pin(async move {
            if flags & (linux::O_ACCMODE | linux::O_TRUNC) != linux::O_RDONLY {
                let most = if flags & linux::O_TRUNC == 0 {
                    u64::MAX
                } else {
                    0
                };
                self.copy_up_for(caller, most).await?;
            }
            self.top().open(caller, flags).await
        })
    }

    fn set_attributes(&self, attributes: Attributes) -> Boxed<'_> {
        Box::pin(async move { self.copy_up().await?.set_attributes(attributes).await })
    }

    fn truncate(self: Rc<Self>, size: u64) -> Boxed<'static> {
        Box::pin(async move {
            self.copy_up_for(None, size)
                .await?
                .clone()
                .truncate(size)
                .await
        })
    }

    fn sync(self: Rc<Self>, durability: Durability) -> Boxed<'static> {
        (self.upper.get().cloned()).map_or_else(|| ready(Ok(())), |upper| upper.sync(durability))
    }

    fn release(self: Rc<Self>) {
        self.upper
            .get()
            .cloned()
            .into_iter()
            .for_each(Inode::release);
    }

    fn xattr<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Vec<u8>> {
        let upper = self.upper.get().filter(|_| !is_private(name));
        upper.map_or_else(|| ready(Err(ENODATA)), |upper| upper.xattr(name))
    }

    fn xattr_names(&self) -> Boxed<'_, Vec<Vec<u8>>> {
        Box::pin(async {
            let mut names = self.top().xattr_names().await?;
            names.retain(|name| !is_private(name));
            Ok(names)
        })
    }

    fn set_xattr<'a>(
        &'a self,
        name: &'a [u8],
        value: Option<&'a [u8]>,
        exists: Option<bool>,
    ) -> Boxed<'a> {
        Box::pin(async move {
            ensure(!is_private(name), EPERM)?;
            self.copy_up().await?.set_xattr(name, value, exists).await
        })
    }

    fn read_link<'a>(&'a self, caller: Option<&'a dyn Caller>) -> Boxed<'a, Link> {
        Box::pin(async move { self.top().read_link(caller).await })
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Inode>> {
        Box::pin(async { Ok(self.child(name).await? as _) })
    }

    fn entries(&self, position: u64) -> Boxed<'_, Vec<Entry>> {
        Box::pin(self.list(position))
    }

    fn create<'a>(&'a self, name: Option<&'a [u8]>, new: NewInode<'a>) -> Boxed<'a, Rc<dyn Inode>> {
        Box::pin(async move {
            let is_whiteout =
                new.file_type == FileType::CharacterDevice && new.device == DeviceNumber(0, 0);
            ensure(!is_whiteout, EPERM)?;
            Ok(self.make(name, new).await? as _)
        })
    }

    fn link<'a>(&'a self, name: &'a [u8], target: Rc<dyn Inode>) -> Boxed<'a> {
        Box::pin(async move { self.add_link(name, Self::of(&*target)).await })
    }

    fn unlink<'a>(&'a self, name: &'a [u8], victim: &'a dyn Inode) -> Boxed<'a> {
        Box::pin(self.remove(name, Self::of(victim)))
    }

    fn rename<'a>(
        &'a self,
        name: &'a [u8],
        (to, to_name): (&'a dyn Inode, &'a [u8]),
        mode: RenameMode,
    ) -> Boxed<'a> {
        Box::pin(self.move_name(name, Self::of(to), to_name, mode))
    }
}
