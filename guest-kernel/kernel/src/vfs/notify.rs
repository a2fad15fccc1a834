//! Telling those who watch a file what is done to it, as Linux's fsnotify does. Events and
//! options are `inotify`'s.

use linux_raw_sys::general::{
    IN_ALL_EVENTS, IN_DELETE_SELF, IN_EXCL_UNLINK, IN_IGNORED, IN_ISDIR, IN_MOVE_SELF, IN_ONESHOT,
};

use super::{FileType, Name, Path, Superblock, Vnode};
use crate::prelude::*;

/// How many watches one file may have. All are told in one step.
const MOST_WATCHES: usize = 32;

pub trait Watcher {
    /// `IN_IGNORED` says that the watch has ended.
    fn notify(&self, id: i32, event: u32, cookie: u32, name: &[u8]);
}

#[derive(Clone)]
pub struct Watch {
    pub watcher: Weak<dyn Watcher>,
    pub id: i32,
    pub mask: u32,
}

/// Those of one file system, by inode number.
pub(super) type Watches = RefCell<BTreeMap<u64, Vec<Watch>>>;

/// A file that can be watched. This does not keep it from being freed.
#[derive(Clone)]
pub struct Subject(Rc<Superblock>, u64);

impl Subject {
    pub fn of(vnode: &Vnode) -> Self {
        Self(vnode.superblock.clone(), vnode.inode.metadata().inode)
    }

    /// The same, unless nothing of its file system is watched.
    fn if_watched(vnode: &Vnode) -> Option<Self> {
        (!vnode.superblock.watches.borrow().is_empty()).then(|| Self::of(vnode))
    }

    /// Visits the watch that `watcher` has on it, if any.
    pub fn with_watch<T>(
        &self,
        watcher: &dyn Watcher,
        visit: impl FnOnce(&mut Watch) -> T,
    ) -> Option<T> {
        let mut all = self.0.watches.borrow_mut();
        let is_its = |watch: &&mut Watch| core::ptr::addr_eq(watch.watcher.as_ptr(), watcher);
        all.get_mut(&self.1)?.iter_mut().find(is_its).map(visit)
    }

    pub fn add(&self, watch: Watch) -> Result {
        let mut all = self.0.watches.borrow_mut();
        let watches = all.entry(self.1).or_default();
        watches.retain(|watch| watch.watcher.strong_count() > 0);
        ensure(watches.len() < MOST_WATCHES, ENOSPC).map(|()| watches.push(watch))
    }

    /// Ends the watches that `is_over` picks, and those whose watchers have gone.
    pub fn end_watches(&self, is_over: impl Fn(&Watch) -> bool) {
        let all = self.0.watches.borrow_mut().remove(&self.1);
        let (ended, kept): (Vec<_>, Vec<_>) = (all.into_iter().flatten())
            .partition(|watch| watch.watcher.strong_count() == 0 || is_over(watch));
        if !kept.is_empty() {
            self.0.watches.borrow_mut().insert(self.1, kept);
        }
        for Watch { watcher, id, .. } in ended {
            watcher
                .upgrade()
                .inspect(|it| it.notify(id, IN_IGNORED, 0, b""));
        }
    }

    /// `is_unlinked` says that the event is about a name that is gone.
    fn tell(&self, event: u32, cookie: u32, name: &[u8], is_unlinked: bool) {
        let wants = |watch: &Watch| {
            watch.mask & event & IN_ALL_EVENTS != 0
                && !(is_unlinked && watch.mask & IN_EXCL_UNLINK != 0)
        };
        let Some(watches) = self.0.watches.borrow().get(&self.1).cloned() else {
            return;
        };
        for Watch { watcher, id, .. } in watches.into_iter().filter(wants) {
            watcher
                .upgrade()
                .inspect(|it| it.notify(id, event, cookie, name));
        }
        self.end_watches(|watch| wants(watch) && watch.mask & IN_ONESHOT != 0);
    }
}

fn describe(file_type: FileType, event: u32) -> u32 {
    let is_plain = matches!(event, IN_MOVE_SELF | IN_DELETE_SELF);
    event | flag_if(file_type == FileType::Directory && !is_plain, IN_ISDIR)
}

/// Tells the watchers of a file, and of the folder that it was found in, what was done to it.
pub fn touched(path: &Path, event: u32) {
    if let Some(file) = Subject::if_watched(path.vnode()) {
        let (event, is_unlinked) = (describe(path.file_type(), event), path.dentry.is_deleted());
        if let Some(folder) = path.dentry.parent() {
            Subject::of(&folder.vnode).tell(event, 0, &path.dentry.name(), is_unlinked);
        }
        file.tell(event, 0, b"", is_unlinked);
    }
}

/// Tells the watchers of a folder that a name has come or gone. The two halves of a move share a
/// `cookie`.
pub(super) fn listed(name: &Name, file_type: FileType, event: u32, cookie: u32) {
    if let Some(folder) = Subject::if_watched(name.folder.vnode()) {
        folder.tell(describe(file_type, event), cookie, &name.text, false);
    }
}

/// Tells only the watchers of the file itself.
pub(super) fn itself(vnode: &Vnode, event: u32) {
    Subject::if_watched(vnode)
        .inspect(|file| file.tell(describe(vnode.file_type, event), 0, b"", false));
}

/// A file has no name and no user left, so its watches end.
pub(super) fn gone(vnode: &Vnode) {
    itself(vnode, IN_DELETE_SELF);
    Subject::if_watched(vnode).inspect(|file| file.end_watches(|_| true));
}
