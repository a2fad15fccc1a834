//! `--add`: bringing the host's files into the tree. Their contents are read later, into the image.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{self, Component, Path, PathBuf};

use redline_ext3::build::Content;

use super::{Node, OVERLAID, Root, Source, as_path, symlink};
use crate::failure::{Context, Result, fail, say};

const REMEDY: &str = "check the path and its permissions";

impl Root {
    /// Adds what a `HOST[:GUEST]` argument names.
    pub fn add(&mut self, argument: &OsStr) -> Result<()> {
        let bytes = argument.as_bytes();
        let whole = Path::new(argument);
        // A host path may hold colons, so one that exists is taken whole.
        if whole.symlink_metadata().is_ok() || !bytes.contains(&b':') {
            return self.add_in_place(whole).map(drop);
        }
        let Some(colon) = bytes.windows(2).rposition(|pair| pair == b":/") else {
            fail!(
                "cannot add {}: there is no such file; in HOST:GUEST, GUEST must start with /",
                whole.display()
            );
        };
        let (host, guest) = (as_path(&bytes[..colon]), as_path(&bytes[colon + 1..]));
        let (_, node) = read_top(host)?;
        match host.file_name() {
            Some(name) if bytes.ends_with(b"/") && !host.is_dir() => {
                self.place(&guest.join(name), node)
            }
            _ => self.place(guest, node),
        }
    }

    /// Adds a file or folder at its absolute path on the host, and returns that path. A symbolic
    /// link stays one, and what it leads to is added as well.
    pub(super) fn add_in_place(&mut self, host: &Path) -> Result<PathBuf> {
        let (real, node) = read_top(host)?;
        let guest = absolute(host).cannot(format_args!("add {}", host.display()))?;
        if guest.is_symlink() && !self.is_folder(&guest) {
            let link = symlink(real.clone(), node.mtime);
            self.place(&real, node)?;
            if self.resolve(&guest) != self.resolve(&real) {
                self.place(&guest, link)?;
            }
        } else {
            self.place(&guest, node)?;
        }
        Ok(guest)
    }

    fn place(&mut self, guest: &Path, node: Node) -> Result<()> {
        // A folder merges through a link at its own name; anything else would clash with it.
        let resolved = self.place_for(guest, matches!(node.content, Content::Folder(_)))?;
        if let Some(overlaid) = OVERLAID.iter().find(|&path| resolved.starts_with(path)) {
            fail!(
                "cannot put {} in the guest, whose kernel provides {overlaid}; choose another \
                 path with --add HOST:GUEST",
                guest.display()
            );
        }
        self.insert(&resolved, node)
    }
}

/// `path` from the root, without `..` or a last slash. Only the links before a `..` are followed.
fn absolute(path: &Path) -> io::Result<PathBuf> {
    let mut result = PathBuf::new();
    for component in path::absolute(path)?.components() {
        result.push(component);
        if component == Component::ParentDir {
            result = result.canonicalize()?;
        }
    }
    Ok(result)
}

/// Reads what the user named, following links, and says where it really is.
fn read_top(host: &Path) -> Result<(PathBuf, Node)> {
    let action = format!("add {}", host.display());
    let metadata = host.metadata().cannot_so(&action, REMEDY)?;
    if !metadata.is_file() && !metadata.is_dir() {
        fail!("cannot {action}: it is a device, pipe or socket; copy its data to a file first");
    }
    let real = host.canonicalize().cannot_so(&action, REMEDY)?;
    let node = read(real.clone(), &metadata)?;
    Ok((real, node))
}

fn read(path: PathBuf, metadata: &Metadata) -> Result<Node> {
    let content = if metadata.is_dir() {
        Content::Folder(read_folder(&path)?)
    } else if metadata.is_symlink() {
        let target = fs::read_link(&path).cannot_so(format_args!("add {}", path.display()), REMEDY);
        return Ok(symlink(target?, metadata.mtime()));
    } else {
        Content::File {
            size: metadata.len(),
            source: Source::Host(path),
        }
    };
    Ok(Node {
        permissions: (metadata.mode() & 0o7777) as u16,
        mtime: metadata.mtime(),
        content,
    })
}

fn read_folder(path: &Path) -> Result<BTreeMap<Vec<u8>, Node>> {
    // Listing it first keeps one folder open at a time, however deep the tree.
    let list = || -> io::Result<Vec<_>> {
        let describe = |entry: fs::DirEntry| Ok((entry.file_name(), entry.metadata()?));
        fs::read_dir(path)?.map(|entry| describe(entry?)).collect()
    };
    let mut children = BTreeMap::new();
    for (name, metadata) in list().cannot_so(format_args!("add {}", path.display()), REMEDY)? {
        let child = path.join(&name);
        if metadata.is_file() || metadata.is_dir() || metadata.is_symlink() {
            children.insert(name.into_vec(), read(child, &metadata)?);
        } else {
            let child = child.display();
            say(format_args!(
                "left out {child}: it is a device, pipe or socket"
            ));
        }
    }
    Ok(children)
}
