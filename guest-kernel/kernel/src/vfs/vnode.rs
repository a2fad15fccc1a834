//! What this layer keeps of a file that is in use, whichever names it was reached by.

use super::locks::Locks;
use super::{FileType, Inode, Superblock, notify};
use crate::prelude::*;

/// A file is either run as a program or open for writing, never both.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Running,
    Writing,
}

pub struct Vnode {
    pub inode: Rc<dyn Inode>,
    pub superblock: Rc<Superblock>,
    pub file_type: FileType,
    pub(super) locks: OnceCell<Box<Locks>>,
    /// It was made with `O_TMPFILE`, and may be given its first name.
    pub(super) is_linkable: Cell<bool>,
    /// Each shared mapping that may be written through holds a reference.
    pub(super) writable_mappings: Rc<()>,
    purpose: RefCell<Weak<Purpose>>,
    /// The pipe of a FIFO that is open, or the socket that is bound here.
    attached: RefCell<Option<Weak<dyn Any>>>,
}

fn key(inode: &Rc<dyn Inode>) -> usize {
    Rc::as_ptr(inode).addr()
}

impl Vnode {
    pub(super) fn of(superblock: &Rc<Superblock>, inode: Rc<dyn Inode>) -> Rc<Self> {
        let mut vnodes = superblock.vnodes.borrow_mut();
        let listed = vnodes.entry(key(&inode)).or_default();
        listed.upgrade().unwrap_or_else(|| {
            let (superblock, file_type) = (superblock.clone(), inode.metadata().file_type);
            let (locks, is_linkable, writable_mappings, purpose, attached) = Default::default();
            let vnode = Rc::new(Self {
                inode,
                superblock,
                file_type,
                locks,
                is_linkable,
                writable_mappings,
                purpose,
                attached,
            });
            *listed = Rc::downgrade(&vnode);
            vnode
        })
    }

    /// Keeps the file from the other purpose for as long as the result is held.
    pub fn use_for(&self, purpose: Purpose) -> Result<Rc<Purpose>> {
        let present = self
            .purpose
            .borrow()
            .upgrade()
            .unwrap_or_else(|| Rc::new(purpose));
        ensure(*present == purpose, ETXTBSY)?;
        self.purpose.replace(Rc::downgrade(&present));
        Ok(present)
    }

    pub fn is_mapped_for_writing(&self) -> bool {
        Rc::strong_count(&self.writable_mappings) > 1
    }

    /// The file stands for `object` for as long as that exists.
    pub fn attach<T: Any>(&self, object: &Rc<T>) {
        self.attached
            .replace(Some(Rc::downgrade(object) as Weak<dyn Any>));
    }

    pub fn attached<T: Any>(&self) -> Option<Rc<T>> {
        self.attached.borrow().as_ref()?.upgrade()?.downcast().ok()
    }
}

impl Drop for Vnode {
    fn drop(&mut self) {
        self.superblock
            .vnodes
            .borrow_mut()
            .remove(&key(&self.inode));
        if self.inode.metadata().links == 0 {
            notify::gone(self);
            self.inode.clone().release();
        }
    }
}
