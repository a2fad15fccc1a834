//! The part of the tree of names that is in use.

use core::any::Any;

use redline_abi::boot::Disabled;

use super::disk::{self, DiskFile};
use super::{Kind, Node, devices, proc};
use crate::memory::PageSource;
use crate::prelude::*;

/// Where a place is in the tree.
#[derive(Default)]
struct Name {
    /// `None` for the root, and for a file with no name.
    parent: Option<Rc<Place>>,
    text: Vec<u8>,
}

/// A file, and the way to it from the root. A name has one place for as long as that is in use,
/// and a rename moves it.
pub struct Place {
    pub node: Rc<dyn Node>,
    name: RefCell<Name>,
    /// Its name has been removed.
    deleted: Cell<bool>,
    children: RefCell<BTreeMap<Vec<u8>, Weak<Place>>>,
}

static ROOT: Late<Rc<Place>> = Late::unset();

pub async fn mount_root(size: u64, disabled: Disabled) -> Result<(), redline_ext3::Error> {
    ROOT.init(Place::unnamed(
        disk::mount(size, disabled).await?,
        Vec::new(),
    ));
    Ok(())
}

pub fn root() -> Rc<Place> {
    ROOT.clone()
}

impl Place {
    /// For a file outside the tree. Its path is `description`.
    pub fn unnamed(node: Rc<dyn Node>, description: Vec<u8>) -> Rc<Self> {
        let name = RefCell::new(Name {
            parent: None,
            text: description,
        });
        Rc::new(Self {
            node,
            name,
            deleted: Cell::new(false),
            children: RefCell::default(),
        })
    }

    fn parent(&self) -> Option<Rc<Self>> {
        self.name.borrow().parent.clone()
    }

    /// The folder that it was found in, and its name there.
    pub fn entry(&self) -> Option<(Rc<Self>, Vec<u8>)> {
        Some((self.parent()?, self.name.borrow().text.clone()))
    }

    /// Its absolute path, which has no symbolic links. Of one that is longer than `PATH_MAX`, it is
    /// only an end that is longer too.
    pub fn path(&self) -> Vec<u8> {
        let mut names = vec![self.name.borrow().text.clone()];
        let (mut len, mut above) = (names[0].len(), self.parent());
        while let Some(place) = above.filter(|_| len <= linux::PATH_MAX as usize) {
            let name = place.name.borrow().text.clone();
            len += 1 + name.len();
            names.push(name);
            above = place.parent();
        }
        names.reverse();
        if names == [b""] {
            b"/".to_vec()
        } else {
            names.join(&b'/')
        }
    }

    pub fn is_deleted(&self) -> bool {
        self.deleted.get()
    }

    pub fn kind(&self) -> Kind {
        self.node.metadata().kind()
    }

    /// The file on the disk, which is the only kind that can be changed.
    pub fn on_disk(&self) -> Result<&DiskFile> {
        (&*self.node as &dyn Any).downcast_ref().ok_or(EPERM)
    }

    /// The pages of `node`, which was opened here, for mapping.
    pub fn pages_of(&self, node: &Rc<dyn Node>) -> Result<Rc<dyn PageSource>> {
        if let Ok(file) = self.on_disk() {
            file.mapped_as.replace(self.path());
        }
        node.clone().pages()
    }

    /// The folder that the kernel puts at this name, over whatever the disk has there.
    pub(super) fn mounted(self: &Rc<Self>, name: &[u8]) -> Option<Rc<dyn Node>> {
        match name {
            _ if !Rc::ptr_eq(self, &ROOT) => None,
            b"dev" => Some(devices::folder()),
            b"proc" => Some(proc::proc_folder()),
            b"sys" => Some(proc::sys_folder()),
            _ => None,
        }
    }

    /// A place keeps all those above it in memory, so a very deep one is a hoard of records.
    fn has_room_below(&self) -> bool {
        const ENOUGH_TO_TELL: usize = 512;
        let ancestors = core::iter::successors(self.parent(), |place| place.parent());
        let depth = ancestors.take(ENOUGH_TO_TELL).count();
        depth < 16 || crate::memory::has_room_for_record(depth)
    }

    /// Takes one step from a folder, without following a link.
    pub async fn child(self: &Rc<Self>, name: &[u8]) -> Result<Rc<Self>> {
        ensure(self.kind() == Kind::Folder, ENOTDIR)?;
        ensure(name.len() <= linux::NAME_MAX as usize, ENAMETOOLONG)?;
        match name {
            b"." => Ok(self.clone()),
            b".." => Ok(self.parent().unwrap_or_else(|| self.clone())),
            _ => match (self.child_in_use(name), self.mounted(name)) {
                (Some(child), _) => Ok(child),
                (_, Some(node)) => Ok(self.adopt(name, node)),
                _ if !self.has_room_below() => Err(ENOMEM),
                _ => Ok(self.adopt(name, self.node.lookup(name).await?)),
            },
        }
    }

    fn child_in_use(&self, name: &[u8]) -> Option<Rc<Self>> {
        self.children
            .borrow()
            .get(name)
            .filter(|_| self.node.has_fixed_names())?
            .upgrade()
    }

    /// The place of `node`, which has this name here just now.
    pub(super) fn adopt(self: &Rc<Self>, name: &[u8], node: Rc<dyn Node>) -> Rc<Self> {
        self.child_in_use(name).unwrap_or_else(|| {
            let child = Self::unnamed(node, Vec::new());
            self.attach(name, &child);
            child
        })
    }

    pub(super) fn attach(self: &Rc<Self>, name: &[u8], child: &Rc<Self>) {
        child.deleted.set(false);
        child.name.replace(Name {
            parent: Some(self.clone()),
            text: name.to_vec(),
        });
        self.children
            .borrow_mut()
            .insert(name.to_vec(), Rc::downgrade(child));
    }

    /// Notes that a name is gone, and returns its place if that is in use.
    pub(super) fn detach(&self, name: &[u8]) -> Option<Rc<Self>> {
        self.children
            .borrow_mut()
            .remove(name)?
            .upgrade()
            .inspect(|child| child.deleted.set(true))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Name { parent, text } = self.name.take();
        let Some(parent) = parent else { return };
        if !self.deleted.get() {
            parent.children.borrow_mut().remove(&text);
        }
        // There may be any number above it that nothing else holds.
        if Rc::strong_count(&parent) == 1 {
            crate::memory::dispose(core::iter::once(parent));
        }
    }
}
