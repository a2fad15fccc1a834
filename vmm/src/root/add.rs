//! `--add`: bringing the host's files into the tree. Their contents are read later, into the image.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{self, Component, Path, PathBuf};

use redline_ext3::build::{Content, Owner};

use super::progress::{self, Amount, say};
use super::{MAX_SYMLINKS, Node, OVERLAID, Root, Source, as_path, symlink};
use crate::failure::{Context, Result, fail};

const REMEDY: &str = "check the path and its permissions";

impl Root {
    /// Adds what a `HOST[:GUEST]` argument names, and returns its path in the guest.
    pub fn add(&mut self, argument: &OsStr) -> Result<PathBuf> {
        let bytes = argument.as_bytes();
        let whole = Path::new(argument);
        // A host path may hold colons, so one that exists is taken whole.
        if whole.symlink_metadata().is_ok() || !bytes.contains(&b':') {
            return self.add_in_place(whole);
        }
        let Some(colon) = bytes.windows(2).rposition(|pair| pair == b":/") else {
            fail!(
                "cannot add {}: there is no such file; in HOST:GUEST, GUEST must start with /",
                whole.display()
            );
        };
        let (host, guest) = (as_path(&bytes[..colon]), as_path(&bytes[colon + 1..]));
        let guest = match host.file_name() {
            Some(name) if bytes.ends_with(b"/") && !host.is_dir() => guest.join(name),
            _ => guest.into(),
        };
        self.add_at(host, &guest).map(|()| guest)
    }

    /// Puts what `host` leads to at `guest`.
    pub(super) fn add_at(&mut self, host: &Path, guest: &Path) -> Result<()> {
        self.place(guest, read_top(host)?.1)
    }

    /// Adds a file or folder at its absolute path on the host, and returns that path. Each symbolic
    /// link on the way stays one.
    pub(super) fn add_in_place(&mut self, host: &Path) -> Result<PathBuf> {
        let guest = absolute(host).cannot_so(format_args!("add {}", host.display()), REMEDY)?;
        let live = self.resolve(&guest).and_then(|path| self.live_at(&path));
        if live.is_some() && live == host.canonicalize().ok() {
            return Ok(guest);
        }
        let (real, node) = read_top(host)?;
        self.copy_links(&guest)?;
        if self.resolve(&guest) == self.resolve(&real) {
            if self.in_share(&real).as_ref() != Some(&real) {
                self.place(&real, node)?;
            }
        } else if self.is_folder(&guest) {
            self.place(&guest, node)?;
        } else {
            // The guest has something of its own where the host has a link.
            let link = symlink(real.clone(), node.mtime);
            self.place(&real, node)?;
            self.place(&guest, link)?;
        }
        Ok(guest)
    }

    /// Copies the links that the host follows in an absolute path, wherever the guest has room.
    pub(super) fn copy_links(&mut self, path: &Path) -> Result<()> {
        let mut path = path.to_owned();
        for _ in 0..MAX_SYMLINKS {
            let links = path
                .ancestors()
                .filter_map(|link| Some((link, link.read_link().ok()?)));
            let Some((link, target)) = links.last() else {
                break;
            };
            let rest = path.strip_prefix(link).expect("it is an ancestor");
            let mut next = link.with_file_name("").join(&target);
            next.extend(rest);
            let link = absolute(link).cannot(format_args!("add {}", link.display()))?;
            if self.resolve_destination(&link, false)? == link && self.vacate(&link) {
                self.place(&link, symlink(target, self.top.mtime))?;
            }
            path = next;
        }
        Ok(())
    }

    /// Whether nothing is at a resolved path. The default `/bin` gives way while it is empty.
    fn vacate(&mut self, path: &Path) -> bool {
        let is_empty =
            |node: &Node| matches!(&node.content, Content::Folder(all) if all.is_empty());
        if path == Path::new("/bin")
            && self.shares.keys().all(|point| point != path)
            && self.node(path).is_some_and(is_empty)
            && let Content::Folder(top) = &mut self.top.content
        {
            top.remove(&b"bin"[..]);
        }
        self.at(path).is_none() && self.in_share(path).is_none()
    }

    pub(super) fn place(&mut self, guest: &Path, node: Node) -> Result<()> {
        // A folder merges through a link at its own name; anything else would clash with it.
        let resolved =
            self.resolve_destination(guest, matches!(node.content, Content::Folder(_)))?;
        if let Some(overlaid) = OVERLAID.iter().find(|&path| resolved.starts_with(path)) {
            fail!(
                "cannot put {} in the guest, whose kernel provides {overlaid}; choose another \
                 path with --add HOST:GUEST",
                guest.display()
            );
        }
        if self.in_share(&resolved).is_some() {
            fail!(
                "cannot put {} in the guest, where a shared folder would hide it; copy it into \
                 that folder, or choose another path with --add HOST:GUEST",
                guest.display()
            );
        }
        self.insert(&resolved, node)
    }
}

/// `path` from the root, without `..` or a last slash. Only the links before a `..` are followed.
pub fn absolute(path: &Path) -> io::Result<PathBuf> {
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
    let read_all = || read(real.clone(), &metadata);
    let node = progress::during("Listing files", Amount::UnknownFiles, read_all)?;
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
        owner: Owner {
            uid: metadata.uid(),
            gid: metadata.gid(),
        },
        mtime: metadata.mtime(),
        content,
    })
}

fn read_folder(path: &Path) -> Result<BTreeMap<Vec<u8>, Node>> {
    // Listing it first keeps one folder open at a time, however deep the tree.
    let list = || -> io::Result<Vec<_>> {
        let describe = |entry: fs::DirEntry| {
            progress::advance(1);
            Ok((entry.file_name(), entry.metadata()?))
        };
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
