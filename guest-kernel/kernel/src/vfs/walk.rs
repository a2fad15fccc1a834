//! Paths, and following them.

use super::dentry::Dentry;
use super::{Caller, FileType, Inode, Link, Metadata, Mount, Vnode};
use crate::prelude::*;
use crate::sched::checkpoint;

/// How many symbolic links one path may lead through.
pub(super) const MOST_LINKS: u32 = 40;

/// A file, and the way to it from the root.
#[derive(Clone)]
pub struct Path {
    pub mount: Rc<Mount>,
    pub dentry: Rc<Dentry>,
}

impl PartialEq for Path {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.mount, &other.mount) && Rc::ptr_eq(&self.dentry, &other.dentry)
    }
}

impl Path {
    pub fn vnode(&self) -> &Rc<Vnode> {
        &self.dentry.vnode
    }

    pub fn inode(&self) -> &Rc<dyn Inode> {
        &self.vnode().inode
    }

    pub fn metadata(&self) -> Metadata {
        self.inode().metadata()
    }

    pub fn file_type(&self) -> FileType {
        self.vnode().file_type
    }

    pub fn is_directory(&self) -> bool {
        self.file_type() == FileType::Directory
    }

    /// Another dentry of the same mount.
    pub(super) fn with(&self, dentry: Rc<Dentry>) -> Self {
        Self {
            mount: self.mount.clone(),
            dentry,
        }
    }

    /// The root of the last mount that was put here, or else itself.
    pub(super) fn topmost(mut self) -> Self {
        while let Some(mount) = self.covering_mount() {
            self = mount.top();
        }
        self
    }

    fn covering_mount(&self) -> Option<Rc<Mount>> {
        let mounts = self.dentry.mounts.borrow();
        let covers = |mount: &&Rc<Mount>| mount.point.borrow().as_ref() == Some(self);
        mounts.iter().find(covers).cloned()
    }

    /// The folder that it is in and the dentry of its name there, unless it is `root` or has none.
    fn up(&self, root: &Self) -> Option<(Self, Rc<Dentry>)> {
        let mut here = self.clone();
        while here != *root && Rc::ptr_eq(&here.dentry, &here.mount.root) {
            here = here.mount.point()?;
        }
        let parent = here.dentry.parent().filter(|_| here != *root)?;
        Some((here.with(parent), here.dentry))
    }

    /// Whether it is `root`, or lies somewhere under that. Its text must be of a bounded length.
    pub fn is_below(&self, root: &Self) -> bool {
        let mut here = self.clone();
        while here != *root {
            let is_top = Rc::ptr_eq(&here.dentry, &here.mount.root);
            match if is_top {
                here.mount.point()
            } else {
                here.dentry.parent().map(|it| here.with(it))
            } {
                Some(next) => here = next,
                None => return false,
            }
        }
        true
    }

    /// Its absolute path as seen from `root`, which has no symbolic links. Of one that is longer
    /// than `PATH_MAX`, it is only an end that is longer too.
    pub fn text(&self, root: &Self) -> Vec<u8> {
        let (mut here, mut names, mut len) = (self.clone(), Vec::new(), 0);
        while let Some((parent, dentry)) = here.up(root).filter(|_| len <= linux::PATH_MAX as usize)
        {
            let name = dentry.name();
            (here, len) = (parent, len + 1 + name.len());
            names.push(name);
        }
        if names.is_empty() && self.dentry.parent().is_none() && *self != self.mount.top() {
            return self.dentry.name();
        }
        names.reverse();
        [b"/".as_slice(), &names.join(&b'/')].concat()
    }

    /// Takes one step from a folder, without following a link.
    pub(super) async fn child(&self, caller: &dyn Caller, name: &[u8]) -> Result<Self> {
        self.check_search(&caller.credentials())?;
        Ok(match name {
            b"." => self.clone(),
            // A folder that was moved out of a bind mount leads nowhere outside that.
            b".."
                if self.mount.root.parent().is_some()
                    && !self.dentry.is_within(&self.mount.root).await =>
            {
                return Err(ENOENT);
            }
            b".." => self
                .up(&caller.fs().root())
                .map_or(self.clone(), |(parent, _)| parent.topmost()),
            _ => self.with(self.dentry.child(name).await?).topmost(),
        })
    }
}

/// Finds the file at `text`, which if relative starts at `start`. A link at its end is followed
/// only if `follow` is set.
pub async fn resolve(caller: &dyn Caller, start: Path, text: &[u8], follow: bool) -> Result<Path> {
    let found = walk(caller, start.clone(), text, follow).await;
    match &found {
        Ok(_) => caller.fs().vfs.hints.note_found(text),
        Err(error) if *error == ENOENT => caller.fs().vfs.hints.note_missing(caller, &start, text),
        Err(_) => {}
    }
    found
}

async fn walk(caller: &dyn Caller, start: Path, text: &[u8], follow: bool) -> Result<Path> {
    // What is still to be followed is `rest[done..]`.
    let (mut here, mut rest, mut done, mut links) = (start, text.to_vec(), 0, 0);
    ensure(!text.is_empty(), ENOENT)?;
    while done < rest.len() {
        if rest[done] == b'/' {
            if done == 0 {
                here = caller.fs().root();
            }
            ensure(here.is_directory(), ENOTDIR)?;
            done += 1;
            continue;
        }
        let name = rest[done..]
            .split(|&byte| byte == b'/')
            .next()
            .unwrap_or_default();
        let next = here.child(caller, name).await?;
        done += name.len();
        if next.file_type() == FileType::Symlink && (follow || done < rest.len()) {
            links += 1;
            ensure(links <= MOST_LINKS, ELOOP)?;
            match next.inode().read_link(Some(caller)).await? {
                Link::Text(target) if target.is_empty() => return Err(ENOENT),
                Link::Text(target) => (rest, done) = ([&target, &rest[done..]].concat(), 0),
                Link::Direct(target) => here = target,
            }
        } else {
            here = next;
        }
        checkpoint().await;
    }
    Ok(here)
}

/// Reads a name that is a number, written the one plain way.
pub fn parse_number(name: &[u8]) -> Option<u32> {
    let number: u32 = str::from_utf8(name).ok()?.parse().ok()?;
    (format!("{number}").as_bytes() == name).then_some(number)
}
