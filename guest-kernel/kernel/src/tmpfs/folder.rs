//! The names in a folder of a tmpfs.

use super::{Contents, Node, mark_modified};
use crate::memory;
use crate::prelude::*;
use crate::vfs::{Entry, Inode, RenameMode};

/// A file, and its position in the folder, which it keeps whatever else comes and goes.
type Child = (u64, Rc<Node>);

#[derive(Default)]
pub(super) struct Folder {
    by_name: RefCell<BTreeMap<Rc<[u8]>, Child>>,
    by_position: RefCell<BTreeMap<u64, Rc<[u8]>>>,
    positions: Serial,
}

impl Drop for Folder {
    fn drop(&mut self) {
        memory::dispose(self.by_position.take().into_values());
        memory::dispose(self.by_name.take().into_values());
    }
}

impl Node {
    fn folder(&self) -> Result<&Folder> {
        match &self.contents {
            Contents::Folder(folder) => Ok(folder),
            _ => Err(ENOTDIR),
        }
    }

    pub fn child(&self, name: &[u8]) -> Result<Rc<Self>> {
        let children = self.folder()?.by_name.borrow();
        Ok(children.get(name).ok_or(ENOENT)?.1.clone())
    }

    pub fn list(&self, position: u64) -> Result<Vec<Entry>> {
        let folder = self.folder()?;
        let (names, nodes) = (folder.by_position.borrow(), folder.by_name.borrow());
        let children = names
            .range(position..)
            .map(|(&at, name)| (at, name.to_vec(), nodes[name].1.metadata()));
        Ok(Entry::list(self.metadata(), position, children))
    }

    pub fn check_vacant(&self, name: &[u8]) -> Result {
        ensure(self.child(name).is_err(), EEXIST)
    }

    /// Counts a name of `child` that has come, or with -1 gone.
    fn count(&self, child: &Self, change: i32) {
        child.add_links(change);
        self.add_links(change * i32::from(child.folder().is_ok()));
        mark_modified(&self.metadata);
    }

    pub fn insert(&self, name: &[u8], child: Rc<Self>) -> Result {
        let (folder, name) = (self.folder()?, Rc::<[u8]>::from(name));
        let position = 1 + folder.positions.next();
        self.count(&child, 1);
        folder
            .by_position
            .borrow_mut()
            .insert(position, name.clone());
        folder.by_name.borrow_mut().insert(name, (position, child));
        Ok(())
    }

    fn take(&self, name: &[u8]) -> Result<Rc<Self>> {
        let folder = self.folder()?;
        let (position, child) = folder.by_name.borrow_mut().remove(name).ok_or(ENOENT)?;
        folder.by_position.borrow_mut().remove(&position);
        self.count(&child, -1);
        Ok(child)
    }

    pub fn remove(&self, name: &[u8]) -> Result {
        let child = self.child(name)?;
        if let Ok(folder) = child.folder() {
            ensure(folder.by_name.borrow().is_empty(), ENOTEMPTY)?;
            child.add_links(-1);
        }
        self.take(name).map(drop)
    }

    pub fn move_child(&self, name: &[u8], to: &Self, to_name: &[u8], mode: RenameMode) -> Result {
        let exchanged = match mode {
            RenameMode::NoReplace => to.check_vacant(to_name).and(Ok(None))?,
            RenameMode::Replace => to.remove(to_name).and(Ok(None))?,
            RenameMode::Exchange => Some(to.take(to_name)?),
        };
        to.insert(to_name, self.take(name)?)?;
        exchanged.map_or(Ok(()), |other| self.insert(name, other))
    }
}
