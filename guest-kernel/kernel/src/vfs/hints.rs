//! What the monitor needs in order to tell a user why files were missing, or will be.

use redline_abi::control::Record;

use super::{Caller, FileType, Path};
use crate::prelude::*;
use crate::records;

/// How many missing paths are kept.
const MOST_MISSING: usize = 64;
/// How many written files are kept. Some will be deleted.
const MOST_WRITTEN: usize = 16;

/// Each list is kept only if the monitor has asked for it.
#[derive(Default)]
pub struct Hints {
    missing: OnceCell<RefCell<VecDeque<Vec<u8>>>>,
    written: OnceCell<RefCell<Vec<Path>>>,
}

impl Hints {
    pub fn enable(&self, missing: bool, written: bool) {
        missing.then(|| self.missing.get_or_init(RefCell::default));
        written.then(|| self.written.get_or_init(RefCell::default));
    }

    /// Notes that `text` led to nothing from `start`. The root counts as that when it is opened as
    /// `.`, since a program that lists it expects its own files there.
    pub(super) fn note_missing(&self, caller: &dyn Caller, start: &Path, text: &[u8]) {
        let Some(mut list) = self.missing.get().map(RefCell::borrow_mut) else {
            return;
        };
        let root = caller.fs().vfs.root();
        let path = match text {
            _ if text.starts_with(b"/") || *start == root => text.into(),
            b"" | b"." => return,
            _ => [&start.text(&root), text].join(&b'/'),
        };
        if path.len() < linux::PATH_MAX as usize {
            if list.len() == MOST_MISSING {
                list.pop_front();
            }
            list.push_back(path);
        }
    }

    /// A search that has ended well is forgotten.
    pub(super) fn note_found(&self, text: &[u8]) {
        fn last_name(path: &[u8]) -> Option<&[u8]> {
            path.rsplit(|&byte| byte == b'/').next()
        }
        if let Some(mut list) = self
            .missing
            .get()
            .filter(|_| text != b".")
            .map(RefCell::borrow_mut)
        {
            while list
                .pop_back_if(|it| last_name(it) == last_name(text))
                .is_some()
            {}
        }
    }

    /// Notes that a file has been opened for writing.
    pub(super) fn note_written(&self, caller: &dyn Caller, file: &Path) {
        let Some(mut list) = self.written.get().map(RefCell::borrow_mut) else {
            return;
        };
        if file.mount.is_root.get()
            && file.file_type() == FileType::Regular
            && !file.dentry.is_deleted()
            && list.len() < MOST_WRITTEN
            && !list.contains(file)
            && !is_scratch(&file.text(&caller.fs().vfs.root()))
        {
            list.push(file.clone());
        }
    }

    /// Lets go of the files that have been deleted, so that they can be freed.
    pub(super) fn note_removal(&self) {
        if let Some(list) = self.written.get() {
            list.borrow_mut().retain(|file| !file.dentry.is_deleted());
        }
    }

    /// Tells the monitor.
    pub fn send(&self, root: &Path) {
        for path in self.missing.get().map(RefCell::take).into_iter().flatten() {
            records::send(&Record::LookedFor(path));
        }
        let written = self.written.get().map(RefCell::take).into_iter().flatten();
        if let Some(path) = written
            .map(|file| file.text(root))
            .find(|path| !is_scratch(path))
        {
            records::send(&Record::Wrote(path));
        }
    }
}

/// Whether no one expects a file at this path to last.
fn is_scratch(path: &[u8]) -> bool {
    path.starts_with(b"/tmp/") || path.starts_with(b"/run/")
}
