//! Looking up, making and removing names.
//!
//! Each call decides in a single step, and returns with no `await` after it.

use zerocopy::IntoBytes;

use crate::folder::IndexChange;
use crate::format::{self, MAX_LINKS};
use crate::space::{InodeSearch, Purpose};
use crate::store::{Attempt, Step};
use crate::{Disk, Error, Inode, InodeNo, Volume};

/// What [`Volume::create`] makes.
#[derive(Clone, Copy, Debug, Default)]
pub struct NewNode<'a> {
    /// Its type and permissions, as in `st_mode`.
    pub mode: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// The major and minor numbers of a device file.
    pub device: (u32, u32),
    /// The target of a symbolic link.
    pub target: &'a [u8],
}

impl Volume {
    /// Finds a name in a folder. `.` and `..` count.
    pub async fn lookup(
        &self,
        disk: &impl Disk,
        dir: InodeNo,
        name: &[u8],
    ) -> Result<InodeNo, Error> {
        let find = |step: &mut Step| {
            let folder = step.folder(dir)?;
            match check_name(name)? {
                b"." => Ok(dir),
                b".." => Ok(step.parent_entry(&folder)?.inode),
                _ => Ok(step.find(&folder, name)?.ok_or(Error::NotFound)?.inode),
            }
        };
        self.store.run(disk, find).await
    }

    /// Makes a file of any type.
    pub async fn create(
        &self,
        disk: &impl Disk,
        dir: InodeNo,
        name: &[u8],
        node: NewNode<'_>,
    ) -> Result<InodeNo, Error> {
        let mut search = InodeSearch::default();
        let create = |step: &mut Step| {
            let parent = step.folder_without(dir, name)?;
            let inode = step.new_inode(&mut search, &parent, &node)?;
            step.add_entry(dir, name, &inode)?;
            step.touch_folder(dir, inode.is_folder().into())?;
            Ok(inode.number)
        };
        self.store.run(disk, create).await
    }

    /// Makes a file with no name, as `O_TMPFILE` does, close to the folder `near`. It cannot be a
    /// folder. Unless [`Volume::link`] names it, [`Volume::release`] or the next mount frees it.
    pub async fn create_unnamed(
        &self,
        disk: &impl Disk,
        near: InodeNo,
        node: NewNode<'_>,
    ) -> Result<InodeNo, Error> {
        if node.mode & format::TYPE_MASK == format::TYPE_FOLDER {
            return Err(Error::IsFolder);
        }
        let mut search = InodeSearch::default();
        let create = |step: &mut Step| {
            let near = step.inode(near)?;
            let mut inode = step.new_inode(&mut search, &near, &node)?;
            inode.links = 0;
            step.add_orphan(&mut inode).linkable = true;
            step.store_inode(&inode).map(|()| inode.number)
        };
        self.store.run(disk, create).await
    }

    /// Gives a name to a file that is not a folder. It must have a name already, or come from
    /// [`Volume::create_unnamed`] and never have had one.
    pub async fn link(
        &self,
        disk: &impl Disk,
        dir: InodeNo,
        name: &[u8],
        number: InodeNo,
    ) -> Result<(), Error> {
        let link = |step: &mut Step| {
            step.folder_without(dir, name)?;
            let mut inode = step.inode(number)?;
            match inode.links {
                _ if inode.is_folder() => return Err(Error::IsFolder.into()),
                0 => step.adopt_orphan(&mut inode)?,
                MAX_LINKS.. => return Err(Error::TooManyLinks.into()),
                _ => {}
            }
            inode.links += 1;
            inode.ctime = step.now();
            step.store_inode(&inode)?;
            step.add_entry(dir, name, &inode)?;
            step.touch_folder(dir, 0)
        };
        self.store.run(disk, link).await
    }

    /// Removes a name of anything but a folder, and returns what it named. An inode that loses its
    /// last name stays usable until [`Volume::release`].
    pub async fn unlink(
        &self,
        disk: &impl Disk,
        dir: InodeNo,
        name: &[u8],
    ) -> Result<InodeNo, Error> {
        self.store
            .run(disk, |step| step.remove(dir, name, false))
            .await
    }

    /// Removes an empty folder, and returns it for [`Volume::release`].
    pub async fn remove_folder(
        &self,
        disk: &impl Disk,
        dir: InodeNo,
        name: &[u8],
    ) -> Result<InodeNo, Error> {
        self.store
            .run(disk, |step| step.remove(dir, name, true))
            .await
    }
}

pub fn check_name(name: &[u8]) -> Result<&[u8], Error> {
    if name.is_empty() {
        Err(Error::NotFound)
    } else if name.len() > u8::MAX.into() {
        Err(Error::NameTooLong)
    } else if name.contains(&b'/') || name.contains(&0) {
        Err(Error::Invalid)
    } else {
        Ok(name)
    }
}

impl Step<'_> {
    /// Reads a folder in which `name` can be made.
    fn folder_without(&mut self, dir: InodeNo, name: &[u8]) -> Attempt<Inode> {
        let folder = self.folder(dir)?;
        if matches!(check_name(name)?, b"." | b"..") || self.find(&folder, name)?.is_some() {
            return Err(Error::Exists.into());
        }
        Ok(folder)
    }

    /// Reads the inode that a name in `dir` leads to.
    pub fn child(&mut self, dir: InodeNo, number: InodeNo) -> Attempt<Inode> {
        let inode = self.inode(number)?;
        if inode.links == 0 || number == dir || number == InodeNo::ROOT {
            return Err(Error::Corrupt("a name leads to an inode that cannot have it").into());
        }
        Ok(inode)
    }

    fn new_inode(
        &mut self,
        search: &mut InodeSearch,
        parent: &Inode,
        node: &NewNode,
    ) -> Attempt<Inode> {
        if format::entry_type(node.mode) == 0 {
            return Err(Error::Invalid.into());
        }
        let is_folder = node.mode & format::TYPE_MASK == format::TYPE_FOLDER;
        let number = self.take_inode(search, parent.number, is_folder)?;
        let now = self.now();
        let mut inode = Inode {
            mode: node.mode,
            uid: node.uid,
            gid: node.gid,
            links: if is_folder { 2 } else { 1 },
            atime: now,
            mtime: now,
            ctime: now,
            ..self.blank_inode(number)?
        };
        match inode.file_type() {
            format::TYPE_FOLDER => self.start_folder(&mut inode, parent)?,
            format::TYPE_SYMLINK => self.write_link(&mut inode, node.target)?,
            format::TYPE_CHARACTER_DEVICE | format::TYPE_BLOCK_DEVICE => {
                inode.set_device(node.device)?
            }
            _ => {}
        }
        self.store_inode(&inode)?;
        Ok(inode)
    }

    fn write_link(&mut self, inode: &mut Inode, target: &[u8]) -> Attempt<()> {
        if target.is_empty() {
            return Err(Error::NotFound.into());
        } else if target.len() >= self.layout.block_size as usize {
            return Err(Error::NameTooLong.into());
        } else if target.contains(&0) {
            return Err(Error::Invalid.into());
        }
        inode.size = target.len() as u64;
        let storage = if inode.has_blocks() {
            let block = self.new_block(inode, self.layout.home(inode.number), Purpose::Name)?;
            inode.pointers[0].set(block);
            self.write(block)?
        } else {
            inode.pointers.as_mut_bytes()
        };
        storage[..target.len()].copy_from_slice(target);
        Ok(())
    }

    fn remove(&mut self, dir: InodeNo, name: &[u8], want_folder: bool) -> Attempt<InodeNo> {
        let folder = self.folder(dir)?;
        let entry = match (check_name(name)?, want_folder) {
            (b"." | b"..", false) => Err(Error::IsFolder),
            (b".", true) => Err(Error::Invalid),
            (b"..", true) => Err(Error::NotEmpty),
            _ => self.find(&folder, name)?.ok_or(Error::NotFound),
        }?;
        let inode = self.child(dir, entry.inode)?;
        self.drop_link(inode, want_folder)?;
        self.remove_entry(entry)?;
        self.touch_folder(dir, -i16::from(want_folder))?;
        Ok(entry.inode)
    }

    /// Counts the loss of one of an inode's names, if it is of the kind that the caller wants.
    pub fn drop_link(&mut self, mut inode: Inode, want_folder: bool) -> Attempt<()> {
        match (inode.is_folder(), want_folder) {
            (false, false) => inode.links -= 1,
            (false, true) => return Err(Error::NotFolder.into()),
            (true, false) => return Err(Error::IsFolder.into()),
            (true, true) if !self.is_empty(&inode)? => return Err(Error::NotEmpty.into()),
            (true, true) => {
                (inode.links, inode.size) = (0, 0);
                self.draft.indexes.push((inode.number, IndexChange::Forget));
            }
        }
        if inode.links == 0 {
            self.add_orphan(&mut inode);
        }
        inode.ctime = self.now();
        self.store_inode(&inode)
    }

    /// Notes that a folder's entries have changed, and that it has so many more subfolders.
    pub fn touch_folder(&mut self, dir: InodeNo, subfolders: i16) -> Attempt<()> {
        let mut folder = self.inode(dir)?;
        if subfolders > 0 && folder.links >= MAX_LINKS {
            return Err(Error::TooManyLinks.into());
        }
        folder.links = folder.links.saturating_add_signed(subfolders).max(2);
        folder.mtime = self.now();
        folder.ctime = folder.mtime;
        self.store_inode(&folder)
    }
}
