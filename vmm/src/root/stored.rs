//! An image from an earlier run: what it holds, and where that differs from the tree.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use pollster::block_on;
use redline_ext3::build::Content;
use redline_ext3::{Error, Inode, InodeNo};
use rustix::fs::FileType;

use super::progress::{self, Amount};
use super::update::{Change, apply};
use super::{Found, Node, Source, as_path, disk_usage, in_blocks, names};
use crate::disk::Image;
use crate::disk::volume::{Access, CHUNK, Mounted, OPAQUE, file_type, is_whiteout};
use crate::failure::{Context, Failure, Result, fail};

pub struct Stored {
    image: Image,
    volume: Mounted,
    /// Why a look-up failed, if not for a missing name.
    damage: Cell<Option<Error>>,
}

impl Stored {
    /// Refuses an image that cannot be mounted, and writes nothing to any.
    pub fn new(image: Image) -> Result<Self> {
        Ok(Self {
            volume: image.mount(Access::Look)?,
            image,
            damage: Cell::default(),
        })
    }

    /// What is at a path that has no symbolic links, `.` or `..` before its end.
    pub(super) fn at(&self, path: &Path) -> Option<Found> {
        let (number, inode) = self.lookup(path).filter(|(_, inode)| !is_whiteout(inode))?;
        Some(match file_type(&inode) {
            FileType::Directory => Found::Folder,
            FileType::Symlink => Found::Symlink(self.note_damage(self.volume.read_link(number))?),
            _ => Found::File {
                permissions: inode.mode,
                host: None,
            },
        })
    }

    /// Whether it hides what a lower folder has at such a path.
    pub(super) fn covers(&self, path: &Path) -> bool {
        let is_opaque = |number| {
            let attribute = self.volume.volume().attribute(&self.volume, number, OPAQUE);
            self.note_damage(block_on(attribute)).flatten().is_some()
        };
        let mut found = path.ancestors().filter_map(|path| self.lookup(path));
        found.any(|(number, inode)| file_type(&inode) != FileType::Directory || is_opaque(number))
    }

    /// The inode at such a path.
    pub(super) fn lookup(&self, path: &Path) -> Option<(InodeNo, Inode)> {
        let child = |folder, name| self.note_damage(self.volume.child(folder, name))?;
        let number = names(path).try_fold(InodeNo::ROOT, child)?;
        Some((number, self.note_damage(self.volume.inode(number))?))
    }

    fn note_damage<T>(&self, result: std::result::Result<T, Error>) -> Option<T> {
        result.map_err(|error| self.damage.set(Some(error))).ok()
    }

    /// The regular file at such a path, if `check` accepts its size. Anything else reads as empty.
    pub(super) fn read(&self, path: &Path, check: impl Fn(u64) -> Result<()>) -> Result<Vec<u8>> {
        let is_regular = |(_, inode): &(_, Inode)| file_type(inode) == FileType::RegularFile;
        let Some((file, Inode { size, .. })) = self.lookup(path).filter(is_regular) else {
            return Ok(Vec::new());
        };
        check(size)?;
        let (mut bytes, mut piece) = (Vec::new(), Vec::new());
        while let offset = bytes.len() as u64
            && offset < size
        {
            let len = self.in_image(self.volume.read_on(file, offset, size, &mut piece))?;
            piece.resize(len as usize, 0);
            bytes.extend(&piece);
        }
        Ok(bytes)
    }

    /// Fails if a look-up has met damage.
    pub fn check(&self) -> Result<()> {
        self.in_image(self.damage.take().map_or(Ok(()), Err))
    }

    /// Puts `top` into the image. Nothing is written until all of it has been compared.
    pub(super) fn update(self, top: &Node) -> Result<Image> {
        let mut changes = Vec::new();
        progress::during("Comparing files", Amount::Bytes(disk_usage(top)), || {
            self.compare_folder(InodeNo::ROOT, Path::new("/"), top, &mut changes)
        })?;
        if !changes.is_empty() {
            let total = Amount::Bytes(changes.iter().map(Change::disk_usage).sum());
            progress::during("Copying files", total, || apply(&self.image, &changes))?;
        }
        Ok(self.image)
    }

    fn compare_folder<'a>(
        &self,
        folder: InodeNo,
        path: &Path,
        node: &'a Node,
        changes: &mut Vec<Change<'a>>,
    ) -> Result<()> {
        let Content::Folder(children) = &node.content else {
            return Ok(());
        };
        for (name, node) in children {
            let path = path.join(as_path(name));
            let put = |path: PathBuf| Change::Put {
                folder,
                name,
                node,
                path,
            };
            let Some(number) = self.in_image(self.volume.child(folder, name))? else {
                changes.push(put(path));
                continue;
            };
            let inode = self.in_image(self.volume.inode(number))?;
            match (&node.content, file_type(&inode)) {
                _ if is_whiteout(&inode) => changes.push(put(path)),
                (Content::Folder(_), FileType::Directory) => {
                    self.compare_folder(number, &path, node, changes)?;
                }
                (Content::Folder(_), _) | (_, FileType::Directory) => fail!(
                    "cannot put {} in {}: one of the two is a folder and the other is not; choose \
                     another path with --add HOST:GUEST, or remove it from the image",
                    path.display(),
                    self.image.name()
                ),
                (Content::Symlink(target), FileType::Symlink)
                    if *target == self.in_image(self.volume.read_link(number))? => {}
                (Content::File { size, source }, FileType::RegularFile)
                    if *size == inode.size && self.holds(number, &inode, source)? =>
                {
                    let same_time = source.is_builtin() || node.mtime == inode.mtime.seconds;
                    if !same_time || node.permissions != inode.mode & 0o7777 {
                        changes.push(Change::Attributes(number, node));
                    }
                }
                _ => changes.push(put(path)),
            }
        }
        Ok(())
    }

    /// Whether a file has the bytes of `source`. Times cannot tell: they are kept in seconds.
    fn holds(&self, file: InodeNo, inode: &Inode, source: &Source) -> Result<bool> {
        let mut reader = source.open()?;
        let (mut offset, mut ours, mut theirs) = (0, Vec::new(), Vec::new());
        while offset < inode.size {
            let end = inode.size.min(offset + CHUNK as u64);
            let len = self.in_image(self.volume.read_on(file, offset, end, &mut ours))?;
            ours.resize(len as usize, 0);
            theirs.resize(len as usize, 0);
            source.check_read(reader.read_exact(&mut theirs))?;
            if ours != theirs {
                return Ok(false);
            }
            offset += len;
            progress::advance(in_blocks(len));
        }
        Ok(true)
    }

    fn in_image<T>(&self, result: std::result::Result<T, Error>) -> Result<T> {
        let explained = result.map_err(|error| self.volume.explain(&error));
        explained.cannot(format_args!("use {}", self.image.name()))
    }
}

impl Source {
    pub(super) fn open(&self) -> Result<Box<dyn Read + '_>> {
        Ok(match self {
            Self::Builtin(bytes) => Box::new(&bytes[..]),
            Self::Host(path) => Box::new(self.check_read(File::open(path))?),
        })
    }

    pub(super) fn check_read<T>(&self, result: io::Result<T>) -> Result<T> {
        let name = match self {
            Self::Builtin(_) => Path::new("a built-in file").display(),
            Self::Host(path) => path.display(),
        };
        match result {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(Failure::new(format!(
                "{name} became shorter while it was being added; add a copy of it"
            ))),
            _ => result.cannot_so(format_args!("read {name}"), "check its permissions"),
        }
    }
}
