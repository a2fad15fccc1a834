//! One file system laid over another, which is never written to.
//!
//! A file is copied up, with the folders above it, before it is changed. The upper file system
//! records the rest as Linux's overlayfs does: a name that has been removed is a character device
//! 0:0, called a whiteout, and a folder that hides the one below has the attribute [`OPAQUE`].

mod copy_up;
mod inode;
mod listing;
mod names;

use crate::prelude::*;
use crate::sched::Mutex;
use crate::vfs::{DeviceNumber, FileSystem, FileType, Inode, Usage};

const OPAQUE: &[u8] = b"trusted.overlay.opaque";
/// Added to the numbers of lower files, which sets them apart from upper ones.
const LOWER_NUMBERS: u64 = 1 << 32;

pub struct Overlay {
    upper: Rc<dyn FileSystem>,
    lower: Rc<dyn FileSystem>,
    /// Those in memory that have an upper file, by its address.
    by_upper: RefCell<BTreeMap<usize, Weak<Merged>>>,
}

/// A file of either layer, or a folder of both.
struct Merged {
    fs: Rc<Overlay>,
    this: Weak<Self>,
    number: Cell<u64>,
    upper: OnceCell<Rc<dyn Inode>>,
    lower: RefCell<Option<Rc<dyn Inode>>>,
    /// Its folder and its name there, while it has those and no upper file.
    place: RefCell<Option<(Rc<Merged>, Vec<u8>)>>,
    /// The files in memory whose `place` is here.
    lower_children: RefCell<BTreeMap<Vec<u8>, Weak<Merged>>>,
    /// Held to copy it up.
    copying: Mutex,
    /// Held, inside `copying` of a child if both are, to change a name in it.
    changing: Mutex,
    /// Counts the times that `changing` has been taken.
    changes: Serial,
}

fn address(inode: &Rc<dyn Inode>) -> usize {
    Rc::as_ptr(inode).addr()
}

fn is_folder(inode: &dyn Inode) -> bool {
    inode.metadata().file_type == FileType::Directory
}

fn is_whiteout(inode: &dyn Inode) -> bool {
    let file = inode.metadata();
    file.file_type == FileType::CharacterDevice && file.device == DeviceNumber(0, 0)
}

impl Overlay {
    pub fn new(upper: Rc<dyn FileSystem>, lower: Rc<dyn FileSystem>) -> Rc<Self> {
        let by_upper = RefCell::default();
        Rc::new(Self {
            upper,
            lower,
            by_upper,
        })
    }
}

impl Merged {
    /// It has at least one of the two.
    fn new(
        fs: &Rc<Overlay>,
        upper: Option<Rc<dyn Inode>>,
        lower: Option<Rc<dyn Inode>>,
    ) -> Rc<Self> {
        let of_lower = lower
            .as_ref()
            .map(|it| it.metadata().inode.wrapping_add(LOWER_NUMBERS));
        let number = of_lower.or(upper.as_ref().map(|it| it.metadata().inode));
        let (place, lower_children, copying, changing, changes) = Default::default();
        let merged = Rc::new_cyclic(|this| Self {
            fs: fs.clone(),
            this: this.clone(),
            number: number.expect("it is in a layer").into(),
            upper: OnceCell::new(),
            lower: RefCell::new(lower),
            place,
            lower_children,
            copying,
            changing,
            changes,
        });
        upper.into_iter().for_each(|upper| merged.set_upper(upper));
        merged
    }

    fn of(inode: &dyn Inode) -> &Self {
        (inode as &dyn Any)
            .downcast_ref()
            .expect("it is of the same file system")
    }

    fn shared(&self) -> Rc<Self> {
        self.this.upgrade().expect("it is in use")
    }

    fn lower(&self) -> Option<Rc<dyn Inode>> {
        self.lower.borrow().clone()
    }

    /// The file that shows.
    fn top(&self) -> Rc<dyn Inode> {
        let upper = self.upper.get().cloned();
        upper.or_else(|| self.lower()).expect("it is in a layer")
    }

    fn set_upper(&self, upper: Rc<dyn Inode>) {
        self.fs
            .by_upper
            .borrow_mut()
            .insert(address(&upper), self.this.clone());
        if !is_folder(&*upper)
            && let Some(lower) = self.lower.take()
            && lower.metadata().links > 1
        {
            // Its other names still lead to the lower file, which keeps the number.
            self.number.set(upper.metadata().inode);
        }
        self.upper.get_or_init(|| upper);
        self.leave_place();
    }

    fn leave_place(&self) {
        if let Some((folder, name)) = self.place.take() {
            folder.lower_children.borrow_mut().remove(&name);
        }
    }
}

impl Drop for Merged {
    fn drop(&mut self) {
        self.leave_place();
        if let Some(upper) = self.upper.get() {
            self.fs.by_upper.borrow_mut().remove(&address(upper));
        }
    }
}

impl FileSystem for Overlay {
    fn identity(&self) -> (&'static str, u32) {
        ("overlay", linux::OVERLAYFS_SUPER_MAGIC)
    }

    fn root(self: Rc<Self>) -> Rc<dyn Inode> {
        let [upper, lower] = [&self.upper, &self.lower].map(|layer| Some(layer.clone().root()));
        Merged::new(&self, upper, lower)
    }

    fn usage(&self) -> Boxed<'_, Usage> {
        self.upper.usage()
    }

    fn has_slow_lookups(&self) -> bool {
        true
    }

    fn sync(&self) -> Boxed<'_> {
        self.upper.sync()
    }
}
