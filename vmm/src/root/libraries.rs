//! Bringing the loader and the shared libraries of ELF files, by reading them.
//!
//! Each library is looked for where the guest's loader will look, first in the guest and then in
//! the matching folder on the host. The guest has no `ld.so.cache`, so a library that the host
//! finds only through its configuration gets a link in a standard folder.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::ReadCache;
use redline_ext3::build::Content;

use super::loader::{self, Loader};
use super::progress::{self, Amount, say};
use super::{Found, Node, Root, Source, as_path, symlink};
use crate::elf::{Elf, Needs};
use crate::failure::{Result, fail, printable};

/// The folders that a merged `/usr` turns into links.
const MERGED: [&str; 4] = ["/bin", "/sbin", "/lib", "/lib64"];

/// A loader or library that is neither in the guest nor on the host.
pub(super) struct Missing {
    name: OsString,
    needed_by: PathBuf,
}

impl Missing {
    pub fn explain(&self) -> String {
        format!(
            "{} needs {}, which is not in the guest or on the host; install it, or put it in the \
             guest with --add",
            printable(self.needed_by.as_os_str().as_bytes()),
            printable(self.name.as_bytes())
        )
    }
}

/// A file or folder, by its path on each side.
#[derive(Clone)]
struct PathPair {
    guest: PathBuf,
    host: PathBuf,
}

impl PathPair {
    fn same(path: impl Into<PathBuf>) -> Self {
        let host = path.into();
        let guest = host.clone();
        Self { guest, host }
    }

    fn join(&self, name: &OsStr) -> Self {
        Self {
            guest: self.guest.join(name),
            host: self.host.join(name),
        }
    }

    /// The folders in a search path of this file. Relative ones depend on the working folder of
    /// the moment, and are left out.
    fn folders(&self, list: &[u8]) -> Vec<Self> {
        let folder = |entry: &[u8]| {
            let origins = [&b"$ORIGIN"[..], b"${ORIGIN}"];
            let Some(rest) = origins.iter().find_map(|name| entry.strip_prefix(*name)) else {
                return entry.starts_with(b"/").then(|| Self::same(as_path(entry)));
            };
            let beside = |file: &Path| {
                let origin = file.parent()?.as_os_str().as_bytes();
                Some(as_path(&[origin, rest].concat()).into())
            };
            Some(Self {
                guest: beside(&self.guest)?,
                host: beside(&self.host)?,
            })
        };
        list.split(|&byte| byte == b':')
            .filter_map(folder)
            .collect()
    }
}

impl Root {
    /// Brings what the ELF files at or under an added path need. A lack is an error for a single
    /// file, and a warning in a folder, where many files may never be used.
    pub fn add_libraries(&mut self, added: &Path) -> Result<()> {
        let path = self.resolve_destination(added, true)?;
        let Some(node) = self.node(&path) else {
            return Ok(());
        };
        let (mut files, mut names) = (Vec::new(), BTreeSet::new());
        collect_files(node, path, &mut files, &mut names);
        let is_folder = self.is_folder(added);
        let link = |file: &PathBuf| {
            progress::advance(1);
            for missing in self.link(file)? {
                if !is_folder {
                    fail!("cannot add {}: {}", added.display(), missing.explain());
                }
                // A plug-in may count on its program to load another library of the folder.
                if names.insert(missing.name.clone()) {
                    say(missing.explain());
                }
            }
            Ok(())
        };
        let count = Amount::Files(files.len() as u64);
        progress::during("Finding libraries", count, || {
            files.iter().try_for_each(link)
        })
    }

    /// Brings all that one file in the guest needs, in the loader's order, and returns the rest.
    pub(super) fn link(&mut self, path: &Path) -> Result<Vec<Missing>> {
        let Some((file, needs)) = self.needs(path) else {
            return Ok(Vec::new());
        };
        let mut missing = Vec::new();
        let interpreter = needs.interpreter.as_deref().map(as_path);
        let loader = Loader::of(interpreter);
        if let Some(interpreter) = interpreter {
            MERGED
                .iter()
                .try_for_each(|path| self.copy_links(Path::new(path)))?;
            if !self.bring(&PathPair::same(interpreter))? {
                missing.push(Missing {
                    name: interpreter.into(),
                    needed_by: path.into(),
                });
            }
        }
        let from_environment = file.folders(&self.library_path);
        let mut seen = BTreeSet::new();
        let mut pending = VecDeque::from([(file, needs, Vec::new())]);
        while let Some((file, needs, inherited)) = pending.pop_front() {
            let runpath = needs.runpath.as_deref().map(|list| file.folders(list));
            let own = match (&runpath, loader) {
                (None, _) => file.folders(&needs.rpath),
                (Some(runpath), Loader::Musl) => runpath.clone(),
                (Some(_), Loader::Glibc) => Vec::new(),
            };
            let rpath = [own, inherited].concat();
            let folders = match (runpath, loader) {
                (_, Loader::Musl) => [&from_environment[..], &rpath].concat(),
                (None, Loader::Glibc) => [&rpath[..], &from_environment].concat(),
                (Some(runpath), Loader::Glibc) => [&from_environment[..], &runpath].concat(),
            };
            for name in needs.libraries {
                if loader.provides(&name) || !seen.insert(name.clone()) {
                    continue;
                }
                if name == loader::GLIBC.as_bytes() {
                    self.bring_library(OsStr::new(loader::UNWINDER), &folders, loader)?;
                }
                let name = OsStr::from_bytes(&name);
                match self.bring_library(name, &folders, loader)? {
                    Some(library) => pending.extend(
                        (self.needs(&library)).map(|(file, needs)| (file, needs, rpath.clone())),
                    ),
                    None => missing.push(Missing {
                        name: name.into(),
                        needed_by: file.guest.clone(),
                    }),
                }
            }
        }
        Ok(missing)
    }

    /// What a file needs, if it is an x86-64 ELF file that comes from the host.
    fn needs(&self, path: &Path) -> Option<(PathPair, Needs)> {
        let guest = self.resolve(path)?;
        // A whole system has its own libraries, and its loader knows best where.
        if self.is_over_host() || self.lower().is_some() && self.node(&guest).is_none() {
            return None;
        }
        let Found::File { host, .. } = self.at(&guest)? else {
            return None;
        };
        let host = host?;
        let needs = Elf::parse(&ReadCache::new(File::open(&host).ok()?))?.needs();
        Some((PathPair { guest, host }, needs))
    }

    /// Returns the library's path in the guest, unless neither side has it.
    fn bring_library(
        &mut self,
        name: &OsStr,
        folders: &[PathPair],
        loader: Loader,
    ) -> Result<Option<PathBuf>> {
        for library in folders.iter().map(|folder| folder.join(name)) {
            if self.bring(&library)? {
                return Ok(Some(library.guest));
            }
        }
        let in_guest = |root: &Self| {
            let mut paths = loader
                .standard_folders()
                .iter()
                .map(|folder| Path::new(folder).join(name));
            paths.find(|path| root.find(path).is_some())
        };
        if let Some(path) = in_guest(self) {
            return Ok(Some(path));
        }
        for path in loader.host_folders().iter().map(|folder| folder.join(name)) {
            if self.bring(&PathPair::same(&path))? {
                if in_guest(self).is_none() {
                    let link = symlink(path.clone(), self.top.mtime);
                    self.place(&loader.folder_for_links().join(name), link)?;
                }
                return Ok(Some(path));
            }
        }
        Ok(None)
    }

    /// Whether the guest has the file, or has now got it from the host.
    fn bring(&mut self, file: &PathPair) -> Result<bool> {
        if self.find(&file.guest).is_some() {
            return Ok(true);
        }
        let is_elf = |file| Elf::parse(&ReadCache::new(file)).is_some();
        if !(file.host.is_file() && File::open(&file.host).is_ok_and(is_elf)) {
            return Ok(false);
        }
        if file.host == file.guest {
            self.add_in_place(&file.host)?;
        } else {
            self.add_at(&file.host, &file.guest)?;
        }
        Ok(true)
    }
}

/// Lists the paths of the host's files in a tree, and all names in it.
fn collect_files(
    node: &Node,
    path: PathBuf,
    files: &mut Vec<PathBuf>,
    names: &mut BTreeSet<OsString>,
) {
    match &node.content {
        Content::Folder(children) => {
            for (name, child) in children {
                names.insert(as_path(name).into());
                collect_files(child, path.join(as_path(name)), files, names);
            }
        }
        Content::File {
            source: Source::Host(_),
            ..
        } => files.push(path),
        _ => {}
    }
}
