//! The name cache: the part of a file system's tree that is in use, or lately was.

use super::{Inode, Mount, Vnode};
use crate::memory;
use crate::prelude::*;
use crate::sched::{Mutex, checkpoint};

/// A dentry keeps all those above it in memory, so a deeper one than this is a hoard of records.
const SHALLOW: usize = 16;
/// The cache has one name for so many frames of memory.
const FRAMES_PER_NAME: usize = 32;

/// A file under one of its names. A name has one dentry at a time, and a rename moves that.
pub struct Dentry {
    pub vnode: Rc<Vnode>,
    /// `None` for the root of a file system, and for a file that never had a name.
    parent: RefCell<Option<Rc<Dentry>>>,
    name: RefCell<Vec<u8>>,
    deleted: Cell<bool>,
    children: RefCell<BTreeMap<Vec<u8>, Weak<Dentry>>>,
    /// What is mounted on it.
    pub(super) mounts: RefCell<Vec<Rc<Mount>>>,
    /// Held to remove or move it, so that the file that goes is the one that was checked.
    pub(super) lock: Mutex,
    /// When its name was last known to lead to it.
    checked: Cell<Instant>,
    /// When a name in it was last removed.
    last_removal: Cell<Instant>,
    /// Its key in the [`NameCache`], or 0.
    age: Cell<u64>,
}

/// Keeps the dentries of a file system that were last looked up, used or not.
#[derive(Default)]
pub(super) struct NameCache {
    by_age: RefCell<BTreeMap<u64, Rc<Dentry>>>,
    clock: Serial,
}

impl NameCache {
    fn keep(&self, dentry: &Rc<Dentry>) {
        self.forget(dentry);
        dentry.age.set(self.clock.next());
        let mut by_age = self.by_age.borrow_mut();
        by_age.insert(dentry.age.get(), dentry.clone());
        if by_age.len() > redline_machine::total_frames() / FRAMES_PER_NAME {
            let oldest = by_age.pop_first();
            drop(by_age);
            oldest.inspect(|(_, oldest)| oldest.age.set(0));
        }
    }

    fn forget(&self, dentry: &Dentry) {
        let kept = self.by_age.borrow_mut().remove(&dentry.age.take());
        drop(kept);
    }
}

impl Dentry {
    /// One with no parent. `name` describes it.
    pub(super) fn new(vnode: Rc<Vnode>, name: &[u8]) -> Rc<Self> {
        let (parent, deleted, children, mounts, lock, checked, last_removal, age) =
            Default::default();
        Rc::new(Self {
            vnode,
            name: RefCell::new(name.into()),
            parent,
            deleted,
            children,
            mounts,
            lock,
            checked,
            last_removal,
            age,
        })
    }

    pub fn parent(&self) -> Option<Rc<Self>> {
        self.parent.borrow().clone()
    }

    pub fn name(&self) -> Vec<u8> {
        self.name.borrow().clone()
    }

    /// Whether its name has been removed.
    pub fn is_deleted(&self) -> bool {
        self.deleted.get()
    }

    /// Itself, and those above it.
    pub(super) fn ancestry(self: &Rc<Self>) -> impl Iterator<Item = Rc<Self>> + use<> {
        core::iter::successors(Some(self.clone()), |dentry| dentry.parent())
    }

    /// Whether it is `other`, or lies under that. There may be any number of folders between them.
    pub(super) async fn is_within(self: &Rc<Self>, other: &Rc<Self>) -> bool {
        for ancestor in self.ancestry() {
            if Rc::ptr_eq(&ancestor, other) {
                return true;
            }
            checkpoint().await;
        }
        false
    }

    /// Looks a name up in a folder.
    pub(super) async fn child(self: &Rc<Self>, name: &[u8]) -> Result<Rc<Self>> {
        const ENOUGH_TO_TELL: usize = 512;
        ensure(name.len() <= linux::NAME_MAX as usize, ENAMETOOLONG)?;
        if let Some(child) = self.cached_child(name) {
            let cache = &self.vnode.superblock.names;
            // Moving it to the young end is worth the work only when it is on its way out.
            let most = (redline_machine::total_frames() / FRAMES_PER_NAME) as u64;
            if (1..cache.clock.last().saturating_sub(most / 2)).contains(&child.age.get()) {
                cache.keep(&child);
            }
            return Ok(child);
        }
        let depth = self.ancestry().take(ENOUGH_TO_TELL).count() - 1;
        ensure(
            depth < SHALLOW || memory::has_room_for_record(depth),
            ENOMEM,
        )?;
        let asked = now();
        let found = self.vnode.inode.lookup(name).await;
        // The way to a mount stays, even if the host has moved it.
        if let Some(old) = self.listed_child(name)
            && !(found.as_ref()).is_ok_and(|new| Rc::ptr_eq(new, &old.vnode.inode))
            && old.leads_to_mount().await
        {
            return Ok(old);
        }
        // What another task has found or made meanwhile is newer.
        if let Some(child) = self.cached_child(name) {
            return Ok(child);
        }
        // An answer that a removal has overtaken is good for this once.
        let checked = if self.last_removal.get() < asked {
            asked
        } else {
            Instant(0)
        };
        let child = self.adopt(name, found?, checked);
        if depth < SHALLOW && self.vnode.superblock.fs.has_slow_lookups() {
            self.vnode.superblock.names.keep(&child);
        }
        Ok(child)
    }

    async fn leads_to_mount(self: &Rc<Self>) -> bool {
        let mut rest = vec![Rc::downgrade(self)];
        while let Some(next) = rest.pop() {
            if let Some(dentry) = next.upgrade() {
                if !dentry.mounts.borrow().is_empty() {
                    return true;
                }
                rest.extend(dentry.children.borrow().values().cloned());
            }
            checkpoint().await;
        }
        false
    }

    fn listed_child(&self, name: &[u8]) -> Option<Rc<Self>> {
        self.children.borrow().get(name)?.upgrade()
    }

    /// The dentry of a name, unless the file system must be asked. A mount stays where it is.
    pub(super) fn cached_child(&self, name: &[u8]) -> Option<Rc<Self>> {
        self.listed_child(name).filter(|child| {
            child.vnode.inode.is_current(child.checked.get()) || !child.mounts.borrow().is_empty()
        })
    }

    /// The dentry of `inode`, which had this name here at the time `checked`.
    pub(super) fn adopt(
        self: &Rc<Self>,
        name: &[u8],
        inode: Rc<dyn Inode>,
        checked: Instant,
    ) -> Rc<Self> {
        let child = match self.listed_child(name) {
            Some(child) if Rc::ptr_eq(&child.vnode.inode, &inode) => child,
            other => {
                other.inspect(|other| other.unlist());
                let child = Self::new(Vnode::of(&self.vnode.superblock, inode), &[]);
                child.attach(self, name);
                child
            }
        };
        child.checked.set(checked);
        child
    }

    /// A dentry for `inode`, as if it had had this name here.
    pub(super) fn adopt_unnamed(self: &Rc<Self>, name: &[u8], inode: Rc<dyn Inode>) -> Rc<Self> {
        let child = Self::new(Vnode::of(&self.vnode.superblock, inode), name);
        child.parent.replace(Some(self.clone()));
        child.deleted.set(true);
        child
    }

    pub(super) fn attach(self: &Rc<Self>, parent: &Rc<Self>, name: &[u8]) {
        self.deleted.set(false);
        self.name.replace(name.into());
        self.parent.replace(Some(parent.clone()));
        parent
            .children
            .borrow_mut()
            .insert(name.into(), Rc::downgrade(self));
    }

    /// Notes that its name is gone.
    pub(super) fn detach(&self) {
        self.deleted.set(true);
        self.parent()
            .inspect(|parent| parent.last_removal.set(now()));
        self.unlist();
    }

    fn unlist(&self) {
        self.vnode.superblock.names.forget(self);
        if let Some(parent) = self.parent() {
            let (mut siblings, name) = (parent.children.borrow_mut(), self.name.borrow());
            if siblings
                .get(&*name)
                .is_some_and(|listed| core::ptr::eq(listed.as_ptr(), self))
            {
                siblings.remove(&*name);
            }
        }
    }
}

impl Drop for Dentry {
    fn drop(&mut self) {
        self.unlist();
        // There may be any number above it that nothing else holds.
        if let Some(parent) = self.parent.take().filter(|it| Rc::strong_count(it) == 1) {
            memory::dispose(core::iter::once(parent));
        }
    }
}
