//! What `mount` and `umount` do to the mount table.

use super::{FileSystem, Mount, MountFlags, Path, Vfs};
use crate::prelude::*;

/// The most mounts. One step may look at them all.
const MOST_MOUNTS: usize = 256;

/// Makes a file system of some type, from the options of `mount`.
pub type Constructor = Box<dyn Fn(&str) -> Result<Rc<dyn FileSystem>>>;

impl Path {
    /// The mount that it is the root of.
    pub fn as_mount(&self) -> Result<Rc<Mount>> {
        let is_in_tree = self.mount.point.borrow().is_some() || self.mount.is_root.get();
        ensure(*self == self.mount.top() && is_in_tree, EINVAL).map(|()| self.mount.clone())
    }
}

impl Mount {
    /// Itself, the mount that it lies on, and so on to the root.
    fn ancestry(self: &Rc<Self>) -> impl Iterator<Item = Rc<Self>> {
        core::iter::successors(Some(self.clone()), |mount| Some(mount.point()?.mount))
    }
}

impl Vfs {
    pub fn register_type(&self, name: &'static str, constructor: Constructor) {
        self.types.borrow_mut().insert(name, constructor);
    }

    pub fn type_names(&self) -> Vec<&'static str> {
        self.types.borrow().keys().copied().collect()
    }

    /// Checks that so many more mounts may go at `point`, of which the first is of a folder or not.
    fn check_point(&self, point: &Path, is_folder: bool, count: usize) -> Result {
        point.mount.top().as_mount()?;
        ensure(!point.dentry.is_deleted(), ENOENT)?;
        ensure(point.is_directory() == is_folder, ENOTDIR)?;
        ensure(self.mounts.borrow().len() + count <= MOST_MOUNTS, ENOSPC)
    }

    /// Mounts a new file system of this type.
    pub fn mount(
        &self,
        kind: &[u8],
        source: &[u8],
        options: &str,
        flags: MountFlags,
        point: Path,
    ) -> Result {
        let fs = self
            .types
            .borrow()
            .get(&*String::from_utf8_lossy(kind))
            .ok_or(ENODEV)?(options)?;
        self.check_point(&point, true, 1)?;
        let mount = self.new_mount(fs, source);
        mount.flags.set(flags);
        self.attach(mount, Some(point.topmost()));
        Ok(())
    }

    /// The mounts that lie on `mount`, each after the one that it lies on.
    fn descendants(&self, mount: &Rc<Mount>) -> Vec<Rc<Mount>> {
        let mut found = vec![mount.clone()];
        for index in 0.. {
            let Some(parent) = found.get(index).cloned() else {
                break;
            };
            let lies_on = |it: &&Rc<Mount>| {
                it.point
                    .borrow()
                    .as_ref()
                    .is_some_and(|point| Rc::ptr_eq(&point.mount, &parent))
            };
            found.extend(self.mounts.borrow().iter().filter(lies_on).cloned());
        }
        found.split_off(1)
    }

    /// Makes `source` appear at `point` too, and if `recursive` the mounts below it.
    pub fn bind(&self, source: &Path, point: Path, recursive: bool) -> Result {
        source.mount.top().as_mount()?;
        let mut below = if recursive {
            self.descendants(&source.mount)
        } else {
            Vec::new()
        };
        below.retain(|mount| mount.top().is_below(source));
        self.check_point(&point, source.is_directory(), 1 + below.len())?;
        let mut copies = BTreeMap::new();
        let mut copy = |from: &Path, point: Option<Path>, original_point: Option<Path>| {
            let mount = self.mount_of(from.dentry.clone());
            mount.flags.set(from.mount.flags.get());
            let moved = |it: Path| {
                Some(Path {
                    mount: Rc::clone(copies.get(&it.mount.id)?),
                    ..it
                })
            };
            if let point @ Some(_) = point.or(original_point.and_then(moved)) {
                copies.insert(from.mount.id, mount.clone());
                self.attach(mount, point);
            }
        };
        copy(source, Some(point.topmost()), None);
        below
            .iter()
            .for_each(|mount| copy(&mount.top(), None, mount.point()));
        Ok(())
    }

    pub fn move_mount(&self, source: &Path, point: Path) -> Result {
        let (mount, point) = (source.as_mount()?, point.topmost());
        self.check_point(&point, source.is_directory(), 0)
            .map_err(|_| EINVAL)?;
        ensure(
            !point.mount.ancestry().any(|it| Rc::ptr_eq(&it, &mount)),
            ELOOP,
        )?;
        self.detach(&mount);
        self.attach(mount, Some(point));
        Ok(())
    }

    /// Changes the flags of a mount. With `options`, the change is to its file system, and so to
    /// whether all mounts of that can be written to.
    pub async fn remount(&self, target: &Path, flags: MountFlags, options: Option<&str>) -> Result {
        let (mount, read_only) = (target.as_mount()?, flags.contains(MountFlags::READ_ONLY));
        let mut affected = self.mounts();
        affected.retain(|it| {
            it.id == mount.id
                || options.is_some() && it.superblock().device == mount.superblock().device
        });
        ensure(
            !read_only || affected.iter().all(|it| Rc::strong_count(&it.writers) == 1),
            EBUSY,
        )?;
        options.map_or(Ok(()), |options| mount.superblock().fs.reconfigure(options))?;
        for other in affected {
            other
                .flags
                .update(|old| (old - MountFlags::READ_ONLY) | (flags & MountFlags::READ_ONLY));
        }
        mount.flags.set(flags);
        match read_only && options.is_some() {
            true => mount.superblock().fs.sync().await,
            false => Ok(()),
        }
    }

    /// One that is in use goes only if `lazily`, and then lasts outside the tree until it is not.
    pub fn unmount(&self, target: Path, lazily: bool) -> Result {
        /// The table, the dentry that it covers, and this function.
        const OWN_REFERENCES: usize = 3;
        let mount = target.topmost().as_mount()?;
        ensure(
            !mount.is_root.get() && (lazily || Rc::strong_count(&mount) == OWN_REFERENCES),
            EBUSY,
        )?;
        self.descendants(&mount)
            .iter()
            .chain([&mount])
            .for_each(|it| self.detach(it));
        Ok(())
    }

    fn detach(&self, mount: &Rc<Mount>) {
        let is_other = |other: &Rc<Mount>| !Rc::ptr_eq(other, mount);
        self.mounts.borrow_mut().retain(is_other);
        if let Some(point) = mount.point.take() {
            point.dentry.mounts.borrow_mut().retain(is_other);
        }
    }
}
