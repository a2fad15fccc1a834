//! The host's folders that show through the tree: the one below it, and those mounted on it.

use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use redline_devices::fs::Ids;
use redline_ext3::build::{Content, Owner};

use super::{Found, Node, Root, as_path, folder, names};
use crate::failure::{Result, fail, say, shown};

/// The folders at the top of a lower tree that the guest does not see, since it has its own.
pub const OWN_FOLDERS: [&str; 5] = ["dev", "proc", "run", "sys", "tmp"];

/// The folder that the guest's disk is laid over.
#[derive(Clone)]
pub struct Lower {
    /// It has no links.
    pub path: PathBuf,
    /// The ids on the host whose files the guest sees as root's.
    pub unpacker: Option<Ids>,
}

impl Lower {
    /// What it has at a guest path, by way of no link.
    fn metadata(&self, path: &Path) -> Option<(PathBuf, Metadata)> {
        let is_hidden = |name| OWN_FOLDERS.iter().any(|own| own.as_bytes() == name);
        let top = (self.path.clone(), self.path.metadata().ok()?);
        let step = |(mut host, above): (PathBuf, Metadata), name| {
            host.push(as_path(name));
            let found = host.symlink_metadata().ok().filter(|_| above.is_dir())?;
            Some((host, found))
        };
        let visible = !names(path).next().is_some_and(is_hidden);
        visible.then(|| names(path).try_fold(top, step))?
    }

    /// Gives the folders of the tree that it has too their mode, owner and time there.
    fn lend_attributes(&self, node: &mut Node, path: &Path) {
        if let Content::Folder(children) = &mut node.content
            && let Some((_, below)) = self.metadata(path).filter(|(_, it)| it.is_dir())
        {
            let id = |id, which: usize| {
                if self.unpacker.is_some_and(|ids| ids[which] == id) {
                    0
                } else {
                    id
                }
            };
            node.owner = Owner {
                uid: id(below.uid(), 0),
                gid: id(below.gid(), 1),
            };
            (node.permissions, node.mtime) = ((below.mode() & 0o7777) as u16, below.mtime());
            for (name, child) in children {
                self.lend_attributes(child, &path.join(as_path(name)));
            }
        }
    }
}

pub(super) fn found_on_host(host: PathBuf) -> Option<Found> {
    let metadata = host.symlink_metadata().ok()?;
    Some(if metadata.is_dir() {
        Found::Folder
    } else if metadata.is_symlink() {
        Found::Symlink(fs::read_link(host).ok()?.into_os_string().into_vec())
    } else {
        Found::File {
            permissions: metadata.mode() as u16,
            // To open a pipe or a device could hang, or do harm.
            host: metadata.is_file().then_some(host),
        }
    })
}

impl Root {
    pub fn lower(&self) -> Option<&Lower> {
        self.lower.as_ref()
    }

    /// Whether the host's own root lies below.
    pub fn is_over_host(&self) -> bool {
        self.lower()
            .is_some_and(|lower| lower.path == Path::new("/"))
    }

    /// The host's path for a resolved path that lies in a share.
    pub(super) fn in_share(&self, path: &Path) -> Option<PathBuf> {
        let inside = |(point, host): (&PathBuf, &PathBuf)| {
            let rest = path.strip_prefix(point).ok()?;
            Some(host.iter().chain(rest).collect())
        };
        self.shares.iter().rev().find_map(inside)
    }

    /// The host's path for a resolved path at which the lower folder shows, or would but for the
    /// tree.
    pub(super) fn in_lower(&self, path: &Path) -> Option<PathBuf> {
        let (host, _) = self.lower()?.metadata(path)?;
        let is_covered = self
            .stored
            .as_ref()
            .is_some_and(|stored| stored.covers(path));
        (!is_covered).then_some(host)
    }

    /// The host's file that the guest sees live at a resolved path.
    pub(super) fn live_at(&self, path: &Path) -> Option<PathBuf> {
        self.in_share(path)
            .or_else(|| self.in_lower(path).filter(|_| self.node(path).is_none()))
    }

    /// Makes a folder for `host` to be mounted on at `guest`, and returns its path without links.
    pub fn share(&mut self, host: &Path, guest: &Path) -> Result<PathBuf> {
        let point = self.resolve_destination(guest, true)?;
        let refuse = |cause: &str| -> Result<PathBuf> {
            fail!("cannot share {} at {}: {cause}", shown(host), shown(guest))
        };
        match self.at(&point) {
            _ if point == Path::new("/") => {
                return refuse("that is the root; use --root, or --host");
            }
            _ if self.shares.contains_key(&point) => {
                return refuse("another share is there; choose another path");
            }
            _ if super::OVERLAID.iter().any(|own| point.starts_with(own)) => {
                return refuse(
                    "the guest's kernel provides that folder; choose another path with --share HOST:GUEST",
                );
            }
            Some(Found::Folder) => {}
            Some(_) => return refuse("the guest has a file there; choose another path"),
            None if self.in_share(&point).is_some() => {
                return refuse(
                    "that lies in another share, which has no such folder; make it there first",
                );
            }
            None => self.insert(&point, folder(0o755, self.top.mtime))?,
        }
        self.shares.insert(point.clone(), host.into());
        Ok(point)
    }

    /// Gives the guest an empty folder where it cannot see one that the host has.
    pub fn provide_folder(&mut self, path: &Path) -> Result<()> {
        let path = self.resolve_destination(path, true)?;
        let is_own = ["/run", "/tmp"].iter().any(|own| path.starts_with(own));
        if is_own && self.at(&path).is_none() && self.in_share(&path).is_none() {
            self.insert(&path, folder(0o700, self.top.mtime))?;
        }
        Ok(())
    }

    /// Leaves the notes that udev would have made of the input devices. Xorg uses no device without them.
    pub fn provide_udev_data(&mut self) -> Result<()> {
        const NOTES: [(&str, &[u8]); 2] = [
            (
                "/run/udev/data/c13:64",
                b"I:1\nE:ID_INPUT=1\nE:ID_INPUT_KEY=1\nE:ID_INPUT_KEYBOARD=1\n",
            ),
            (
                "/run/udev/data/c13:65",
                b"I:1\nE:ID_INPUT=1\nE:ID_INPUT_MOUSE=1\n",
            ),
        ];
        for (path, text) in NOTES {
            let path = Path::new(path);
            let nearest = path.ancestors().find_map(|above| self.at(above));
            if self.lower.is_some()
                && matches!(nearest, Some(Found::Folder))
                && self.in_share(path).is_none()
                && self.at(path).is_none()
            {
                self.insert(
                    path,
                    super::builtin_file(0o644, text.into(), self.top.mtime),
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn lend_lower_attributes(&mut self) {
        if let Some(lower) = &self.lower {
            lower.lend_attributes(&mut self.top, Path::new("/"));
        }
    }

    /// An image from a run with no lower folder has a `/bin` and an `/etc/passwd` of its own.
    pub(super) fn warn_of_unrelated_image(&self) {
        let passwd = crate::builtin::DEFAULTS[0];
        let path = Path::new(passwd.0);
        if self
            .lower()
            .is_some_and(|lower| lower.metadata(path).is_some())
            && self.in_lower(path).is_none()
            && self
                .read(path, 1 << 20)
                .is_ok_and(|stored| stored == passwd.2)
        {
            say(
                "the image was made without --root or --host, so its /bin and /etc/passwd hide \
                 those below; give --disk a new name if programs or users are missing",
            );
        }
    }
}
