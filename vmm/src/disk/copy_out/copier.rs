//! Writing the guest's files to the host, trusting nothing about them.
//!
//! Every call names one entry of a folder that is already open, and follows no link. The ext3
//! crate gives no name with a slash in it, and `.` and `..` are not listed.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use redline_ext3::{Inode, InodeNo, Timestamp};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat, Timespec, Timestamps};
use rustix::io::Errno;
use rustix::rand::{GetRandomFlags, getrandom};

use crate::disk::volume::{Mounted, file_type, is_whiteout};
use crate::failure::{describe, printable};

/// Each level holds a descriptor and a stack frame.
const MAX_DEPTH: usize = 512;
/// Neither set-user-ID nor set-group-ID.
const SAFE_MODE: u32 = 0o1777;

pub struct Copier<'a> {
    pub volume: &'a Mounted,
    /// The image's own file, which must not be replaced.
    image: &'a Stat,
    folders_seen: HashSet<InodeNo>,
    depth: usize,
    left_out: ErrorSummary,
    failures: ErrorSummary,
}

/// The first of a kind in words, and how many there were.
#[derive(Default)]
struct ErrorSummary {
    first: Option<String>,
    count: u64,
}

impl ErrorSummary {
    fn add(&mut self, path: &Path, cause: impl std::fmt::Display) {
        let path = printable(path.as_os_str().as_bytes());
        self.first
            .get_or_insert_with(|| format!("{path}: {}", describe(cause)));
        self.count += 1;
    }

    fn summary(self) -> Option<String> {
        self.first.map(|first| match self.count - 1 {
            0 => first,
            more => format!("{first} (and {more} more)"),
        })
    }
}

impl<'a> Copier<'a> {
    pub fn new(volume: &'a Mounted, image: &'a Stat) -> Self {
        Self {
            volume,
            image,
            folders_seen: HashSet::new(),
            depth: 0,
            left_out: ErrorSummary::default(),
            failures: ErrorSummary::default(),
        }
    }

    /// What was left out on purpose, and what failed.
    pub fn finish(self) -> (Option<String>, Option<String>) {
        (self.left_out.summary(), self.failures.summary())
    }

    pub fn failed(&mut self, path: &Path, cause: impl std::fmt::Display) {
        self.failures.add(path, cause);
    }

    /// Copies the inode that the guest has at `path` to `name` in `folder`.
    pub fn copy(&mut self, number: InodeNo, path: &Path, folder: &OwnedFd, name: &OsStr) {
        let inode = self.in_image(self.volume.inode(number));
        let copied = inode.and_then(|inode| match file_type(&inode) {
            FileType::Directory => self.copy_folder(number, &inode, path, folder, name),
            FileType::RegularFile => self.replace(folder, name, &inode, |draft| {
                self.write_file(number, &inode, folder, draft)
            }),
            FileType::Symlink => self.replace(folder, name, &inode, |draft| {
                let target = self.in_image(self.volume.read_link(number))?;
                Ok(fs::symlinkat(target, folder, draft)?)
            }),
            _ if is_whiteout(&inode) => Ok(()),
            _ => {
                self.left_out.add(path, "it is a device, pipe or socket");
                Ok(())
            }
        });
        copied.unwrap_or_else(|error| self.failed(path, error));
    }

    /// Copies the entries of a folder into `target`.
    pub fn fill(&mut self, number: InodeNo, path: &Path, target: &OwnedFd) {
        if !self.folders_seen.insert(number) {
            return self.failed(
                path,
                "this folder has two names; run e2fsck -f on the image",
            );
        }
        if self.depth == MAX_DEPTH {
            return self.failed(path, "it lies too deep; copy it out by itself");
        }
        self.depth += 1;
        match self.in_image(self.volume.list(number)) {
            Ok(entries) => entries.iter().for_each(|entry| {
                let name = OsStr::from_bytes(&entry.name);
                self.copy(entry.inode, &path.join(name), target, name);
            }),
            Err(error) => self.failed(path, error),
        }
        self.depth -= 1;
    }

    /// A folder that the host already has keeps its mode.
    fn copy_folder(
        &mut self,
        number: InodeNo,
        inode: &Inode,
        path: &Path,
        parent: &OwnedFd,
        name: &OsStr,
    ) -> io::Result<()> {
        let is_new = match fs::mkdirat(parent, name, Mode::RWXU) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true)?,
        };
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let target = match fs::openat(parent, name, flags, Mode::empty()) {
            Err(Errno::NOTDIR | Errno::LOOP) => return Err(in_the_way("a file or link")),
            opened => opened?,
        };
        self.fill(number, path, &target);
        if is_new {
            fs::fchmod(&target, mode(inode))?;
            fs::futimens(&target, &times(inode))?;
        }
        Ok(())
    }

    /// Has `make` make a file under another name, and then renames it. What had the name is thus
    /// never written through, and stays if the copy fails.
    fn replace(
        &self,
        folder: &OwnedFd,
        name: &OsStr,
        inode: &Inode,
        make: impl FnOnce(&str) -> io::Result<()>,
    ) -> io::Result<()> {
        if let Ok(old) = fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW) {
            match FileType::from_raw_mode(old.st_mode) {
                _ if (old.st_dev, old.st_ino) == (self.image.st_dev, self.image.st_ino) => {
                    return Err(in_the_way("the disk image"));
                }
                FileType::RegularFile | FileType::Symlink => {}
                _ => return Err(in_the_way("a folder or special file")),
            }
        }
        let mut random = [0; 8];
        getrandom(&mut random[..], GetRandomFlags::empty())?;
        let draft = format!(".redline-{:016x}", u64::from_le_bytes(random));
        let placed = make(&draft).and_then(|()| {
            fs::utimensat(folder, &draft, &times(inode), AtFlags::SYMLINK_NOFOLLOW)?;
            Ok(fs::renameat(folder, &draft, folder, name)?)
        });
        if placed.is_err() {
            // It may never have been made, and the first error is the one to tell.
            let _ = fs::unlinkat(folder, &draft, AtFlags::empty());
        }
        placed
    }

    fn write_file(
        &self,
        number: InodeNo,
        inode: &Inode,
        folder: &OwnedFd,
        name: &str,
    ) -> io::Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(fs::openat(folder, name, flags, Mode::empty())?);
        file.set_len(inode.size)?;
        let (mut offset, mut data) = (0, Vec::new());
        while offset < inode.size {
            let len = self.in_image(self.volume.read_on(number, offset, inode.size, &mut data))?;
            file.write_all_at(&data, offset)?;
            offset += len;
        }
        Ok(fs::fchmod(&file, mode(inode))?)
    }

    fn in_image<T>(&self, result: Result<T, redline_ext3::Error>) -> io::Result<T> {
        result.map_err(|error| io::Error::other(self.volume.explain(&error)))
    }
}

fn in_the_way(what: &str) -> io::Error {
    io::Error::other(format!("{what} has its place on the host; move that away"))
}

fn mode(inode: &Inode) -> Mode {
    Mode::from_raw_mode(u32::from(inode.mode) & SAFE_MODE)
}

fn times(inode: &Inode) -> Timestamps {
    let convert = |time: Timestamp| Timespec {
        tv_sec: time.seconds,
        tv_nsec: time.nanos.min(999_999_999).into(),
    };
    Timestamps {
        last_access: convert(inode.atime),
        last_modification: convert(inode.mtime),
    }
}
