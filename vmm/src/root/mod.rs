//! The guest's root file system: a tree in memory, which becomes a new ext3 image or is laid over
//! one from an earlier run.

mod add;
mod host_folders;
mod host_names;
mod image;
mod libraries;
mod loader;
mod owners;
mod program;
mod progress;
mod stored;
mod terminfo;
#[cfg(test)]
mod tests;
mod update;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use redline_ext3::build::{self, Content, Owner};

pub use self::add::absolute;
use self::host_folders::found_on_host;
pub use self::host_folders::{Lower, OWN_FOLDERS};
use self::stored::Stored;
use crate::builtin;
use crate::disk::Image;
use crate::failure::{Context, Result, fail, shown};

/// The kernel covers these with file systems of its own.
const OVERLAID: [&str; 3] = ["/dev", "/proc", "/sys"];
const TABLE: &str = "/etc/spec/spec.tab";
/// As in Linux.
pub const MAX_SYMLINKS: usize = 40;
/// A longer path could not be opened in the guest.
const MAX_PATH: usize = 4095;

type Node = build::Node<Source>;

/// Where the contents of a file come from.
#[derive(Debug)]
enum Source {
    Builtin(Cow<'static, [u8]>),
    Host(PathBuf),
}

/// What the guest will find at a path.
enum Found {
    Folder,
    Symlink(Vec<u8>),
    File {
        permissions: u16,
        /// Where the host has it.
        host: Option<PathBuf>,
    },
}

pub struct Root {
    top: Node,
    /// What shows wherever the tree has nothing.
    stored: Option<Stored>,
    /// What shows wherever that has nothing either.
    lower: Option<Lower>,
    /// The host's folders that hide all three, by their resolved paths in the guest.
    shares: BTreeMap<PathBuf, PathBuf>,
    /// The program's `LD_LIBRARY_PATH`.
    library_path: Vec<u8>,
    /// Who gets the added files, if not root.
    user: Option<Owner>,
}

impl Root {
    /// The default root, with this text as its spec table, over the image if there is one.
    pub fn new(spec_table: Vec<u8>, image: Option<Image>) -> Result<Self> {
        Self::over(None, spec_table, image)
    }

    /// The same, over a folder of the host's too.
    pub fn over(lower: Option<Lower>, spec_table: Vec<u8>, image: Option<Image>) -> Result<Self> {
        let mtime = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs() as i64;
        let mut root = Self {
            top: folder(0o755, mtime),
            stored: image.map(Stored::new).transpose()?,
            lower,
            shares: BTreeMap::new(),
            library_path: Vec::new(),
            user: None,
        };
        let file = |permissions, bytes| builtin_file(permissions, bytes, mtime);
        let files = |list: &'static [(&str, u16, &[u8])]| {
            (list.iter()).map(|&(path, permissions, bytes)| (path, file(permissions, bytes.into())))
        };

        let folders = [
            ("/bin", 0o755),
            ("/root", 0o700),
            ("/run/shm", 0o1777),
            ("/tmp", 0o1777),
        ]
        .into_iter();
        let folders = folders.chain(OVERLAID.map(|path| (path, 0o755)));
        let folders = folders.map(|(path, permissions)| (path, folder(permissions, mtime)));
        let mounts = Node {
            content: Content::Symlink(b"/proc/self/mounts".into()),
            ..folder(0o777, mtime)
        };
        let defaults = files(builtin::DEFAULTS).chain([("/etc/mtab", mounts)]);
        for (path, node) in folders.chain(defaults) {
            let path = root.resolve_destination(Path::new(path), false)?;
            if root.at(&path).is_none() {
                root.insert(&path, node)?;
            }
        }
        let table = (TABLE, file(0o644, spec_table.into()));
        for (name, node) in files(builtin::FILES).chain([table]) {
            let path = root.resolve_destination(Path::new(name), false)?;
            // A program of the lower folder's is not hidden by a built-in one of the same name.
            if name == TABLE || root.in_lower(&path).is_none() {
                root.insert(&path, node)?;
            }
        }
        root.warn_of_unrelated_image();
        Ok(root)
    }

    pub fn set_library_path(&mut self, folders: &[u8]) {
        self.library_path = folders.into();
    }

    /// Fails if the stored image has turned out to be damaged.
    pub fn check_image(&self) -> Result<()> {
        self.stored.as_ref().map_or(Ok(()), Stored::check)
    }

    pub fn check_workdir(&self, workdir: &Path) -> Result<()> {
        if !self.is_folder(workdir) {
            fail!(
                "the working folder {} is not a folder in the guest; put one there with --add or --share",
                workdir.display()
            );
        }
        Ok(())
    }

    /// What the guest will read at a path. It is empty unless that leads to a regular file.
    pub fn read(&self, path: &Path, limit: u64) -> Result<Vec<u8>> {
        let check = |size: u64| {
            if size > limit {
                fail!(
                    "the guest's {0} is over {1} MiB; add a shorter one with --add FILE:{0}",
                    path.display(),
                    limit >> 20
                );
            }
            Ok(())
        };
        let Some(path) = self.resolve(path) else {
            return Ok(Vec::new());
        };
        if let Some(Found::File {
            host: Some(host), ..
        }) = self.live_at(&path).and_then(found_on_host)
        {
            let action = format!("read {}", shown(&host));
            check(host.metadata().cannot(&action)?.len())?;
            return std::fs::read(host).cannot(action);
        }
        match (self.node(&path).map(|node| &node.content), &self.stored) {
            (Some(Content::File { size, source }), _) => {
                check(*size)?;
                let mut bytes = vec![0; *size as usize];
                source.check_read(source.open()?.read_exact(&mut bytes))?;
                Ok(bytes)
            }
            (None, Some(stored)) => stored.read(&path, check),
            _ => Ok(Vec::new()),
        }
    }

    /// Where each of `paths` that goes through a link leads, with its index.
    pub fn link_targets<'a>(&self, paths: impl Iterator<Item = &'a str>) -> Vec<(u32, Vec<u8>)> {
        let target = |(index, path)| {
            let real = self
                .resolve(Path::new(path))
                .filter(|real| real != Path::new(path))?;
            Some((index, real.into_os_string().into_vec()))
        };
        (0..).zip(paths).filter_map(target).collect()
    }

    fn is_folder(&self, path: &Path) -> bool {
        matches!(self.find(path), Some(Found::Folder))
    }

    /// What an absolute path leads to.
    fn find(&self, path: &Path) -> Option<Found> {
        self.at(&self.resolve(path)?)
    }

    /// What is at a path that has no symbolic links, `.` or `..` before its end.
    fn at(&self, path: &Path) -> Option<Found> {
        if let Some(host) = self.in_share(path) {
            return found_on_host(host);
        }
        let Some(node) = self.node(path) else {
            let stored = self.stored.as_ref().and_then(|stored| stored.at(path));
            return stored.or_else(|| found_on_host(self.in_lower(path)?));
        };
        Some(match &node.content {
            Content::Folder(_) => Found::Folder,
            Content::Symlink(target) => Found::Symlink(target.clone()),
            Content::File { source, .. } => Found::File {
                permissions: node.permissions,
                host: match source {
                    Source::Host(path) => Some(path.clone()),
                    Source::Builtin(_) => None,
                },
            },
        })
    }

    /// The same, in the tree alone.
    fn node(&self, path: &Path) -> Option<&Node> {
        names(path).try_fold(&self.top, |node, name| match &node.content {
            Content::Folder(children) => children.get(name),
            _ => None,
        })
    }

    /// Where something that is put at `path` goes. A link at the very end counts if `follow`.
    fn resolve_destination(&self, path: &Path, follow: bool) -> Result<PathBuf> {
        if path.as_os_str().len() > MAX_PATH {
            let start = path.to_string_lossy();
            fail!("the guest path {start:.40}... is over {MAX_PATH} bytes; choose a shorter one");
        }
        let resolved = match path.parent().zip(path.file_name()) {
            Some((parent, name)) if !follow => self.resolve(parent).map(|parent| parent.join(name)),
            _ => self.resolve(path),
        };
        let Some(resolved) = resolved else {
            fail!(
                "{} leads into a loop of symbolic links in the guest; choose another path",
                path.display()
            );
        };
        Ok(resolved)
    }

    /// An absolute path with its symbolic links followed, as far as it exists. `None` for a loop.
    fn resolve(&self, path: &Path) -> Option<PathBuf> {
        let mut resolved = PathBuf::from("/");
        let mut pending: Vec<Vec<u8>> = names(path).rev().map(Vec::from).collect();
        let mut links = 0;
        while let Some(name) = pending.pop() {
            if name == b".." {
                resolved.pop();
                continue;
            }
            resolved.push(as_path(&name));
            if let Some(Found::Symlink(target)) = self.at(&resolved) {
                links += 1;
                if links > MAX_SYMLINKS {
                    return None;
                }
                resolved.pop();
                if target.starts_with(b"/") {
                    resolved = "/".into();
                }
                pending.extend(names(as_path(&target)).rev().map(Vec::from));
            }
        }
        Some(resolved)
    }

    /// Puts `node` at a resolved path, and makes the folders above it.
    fn insert(&mut self, path: &Path, node: Node) -> Result<()> {
        let mut current = &mut self.top;
        let mut walked = PathBuf::from("/");
        let mut names = names(path).peekable();
        while let Some(name) = names.next() {
            let mtime = current.mtime;
            let Content::Folder(children) = &mut current.content else {
                fail!(
                    "cannot put {} in the guest, where {} is not a folder; choose another path \
                     with --add HOST:GUEST",
                    path.display(),
                    walked.display()
                );
            };
            if names.peek().is_none() && !children.contains_key(name) {
                children.insert(name.into(), node);
                return Ok(());
            }
            walked.push(as_path(name));
            current = children.entry(name.into()).or_insert(folder(0o755, mtime));
        }
        merge(current, node, path)
    }
}

fn builtin_file(permissions: u16, bytes: Cow<'static, [u8]>, mtime: i64) -> Node {
    Node {
        permissions,
        owner: Owner::default(),
        mtime,
        content: Content::File {
            size: bytes.len() as u64,
            source: Source::Builtin(bytes),
        },
    }
}

/// Folders merge, a built-in file gives way, and adding the same thing twice is harmless.
fn merge(old: &mut Node, new: Node, path: &Path) -> Result<()> {
    use Content::{File, Folder, Symlink};
    match (&mut old.content, new.content) {
        (Folder(present), Folder(added)) => {
            for (name, child) in added {
                match present.get_mut(&name) {
                    Some(old) => merge(old, child, &path.join(as_path(&name)))?,
                    None => drop(present.insert(name, child)),
                }
            }
        }
        (File { source, .. }, content) if source.is_builtin() => old.content = content,
        (File { source: a, .. }, File { source: b, .. }) if a.is_same_file(&b) => {}
        (Symlink(a), Symlink(b)) if *a == b => {}
        (Folder(_), _) => fail!(
            "{0} is a folder in the guest, and cannot be replaced; to put a file into it, write \
             --add FILE:{0}/",
            path.display()
        ),
        _ => fail!(
            "two different files are added at {}; move one with --add HOST:GUEST",
            path.display()
        ),
    }
    (old.permissions, old.owner, old.mtime) = (new.permissions, new.owner, new.mtime);
    Ok(())
}

impl Source {
    fn is_builtin(&self) -> bool {
        matches!(self, Self::Builtin(_))
    }

    fn is_same_file(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Host(a), Self::Host(b)) if a == b)
    }
}

/// The files of a tree, in bytes. Each counts as whole blocks, so that many small ones count too.
fn disk_usage(node: &Node) -> u64 {
    match &node.content {
        Content::Folder(children) => children
            .values()
            .map(disk_usage)
            .fold(0, u64::saturating_add),
        Content::File { size, .. } => in_blocks(*size),
        Content::Symlink(_) => 0,
    }
}

fn in_blocks(bytes: u64) -> u64 {
    bytes.next_multiple_of(redline_ext3::PAGE_SIZE as u64)
}

fn folder(permissions: u16, mtime: i64) -> Node {
    Node {
        permissions,
        owner: Owner::default(),
        mtime,
        content: Content::Folder(BTreeMap::new()),
    }
}

fn symlink(target: PathBuf, mtime: i64) -> Node {
    Node {
        permissions: 0o777,
        owner: Owner::default(),
        mtime,
        content: Content::Symlink(target.into_os_string().into_vec()),
    }
}

/// The steps of a path, `..` among them.
pub fn names(path: &Path) -> impl DoubleEndedIterator<Item = &[u8]> {
    let steps = path.as_os_str().as_bytes().split(|&byte| byte == b'/');
    steps.filter(|name| !matches!(*name, b"" | b"."))
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(std::ffi::OsStr::from_bytes(bytes))
}
