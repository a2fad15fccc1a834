//! Who owns the files of the tree, and whether the program's user can reach them.
//!
//! Until [`Root::assign_owners`], a node has the owner that it has on the host.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use redline_abi::boot::User;
use redline_ext3::Inode;
use redline_ext3::build::{Content, Owner};

use super::{Node, OVERLAID, Root, as_path};
use crate::failure::{printable, say};

/// What root owns below these on the host, it owns in the guest too.
const SYSTEM_FOLDERS: [&str; 6] = ["/bin", "/etc", "/lib", "/lib64", "/sbin", "/usr"];
/// The other folders that are root's whatever is added to them, with the modes that other users
/// need. `/root` is opened only if something is in it.
const SHARED_FOLDERS: [(&str, u16); 5] = [
    ("/", 0o755),
    ("/root", 0o755),
    ("/run", 0o755),
    ("/run/shm", 0o1777),
    ("/tmp", 0o1777),
];
const SET_ID: u16 = 0o6000;

impl Root {
    /// Has the added files given to this user instead of root.
    pub fn set_user(&mut self, &User { uid, gid, .. }: &User) {
        self.user = Some(Owner { uid, gid });
    }

    pub(super) fn assign_owners(&mut self) {
        assign(&mut self.top, &mut "/".into(), self.user);
    }

    /// Warns of the first folder of the stored image that keeps `user` from one of `paths`. Such a
    /// folder keeps its mode.
    pub fn warn_of_closed_folder<'a>(
        &self,
        user: &User,
        mut paths: impl Iterator<Item = &'a Path>,
    ) {
        if let Some(folder) = paths.find_map(|path| self.closed_folder(user, path)) {
            say(format_args!(
                "user {} may not enter {} in the image; open it with chmod in a run without --user, \
                 or choose another path with --add HOST:GUEST",
                user.uid,
                printable(folder.as_os_str().as_bytes())
            ));
        }
    }

    pub(super) fn closed_folder(&self, user: &User, path: &Path) -> Option<PathBuf> {
        let (stored, path) = (self.stored.as_ref()?, self.resolve(path)?);
        let is_closed = |folder: &&Path| {
            self.is_folder(folder)
                && stored
                    .lookup(folder)
                    .is_some_and(|(_, inode)| !may_search(user, &inode))
        };
        path.ancestors()
            .filter(is_closed)
            .last()
            .map(Path::to_owned)
    }
}

/// For a user other than root.
fn may_search(user: &User, folder: &Inode) -> bool {
    let bit = match user.uid {
        uid if uid == folder.uid => 0o100,
        _ if user.groups.contains(&folder.gid) => 0o010,
        _ => 0o001,
    };
    folder.mode & bit != 0
}

fn assign(node: &mut Node, path: &mut PathBuf, user: Option<Owner>) {
    node.owner = user
        .and_then(|user| adapt(node, path, user))
        .unwrap_or_default();
    if let Content::Folder(children) = &mut node.content {
        for (name, child) in children {
            path.push(as_path(name));
            assign(child, path, user);
            path.pop();
        }
    }
}

/// Opens a standard folder to other users. Returns `user` if the node is to be theirs.
fn adapt(node: &mut Node, path: &Path, user: Owner) -> Option<Owner> {
    let system = SYSTEM_FOLDERS.iter().chain(&OVERLAID);
    let mut standard = (system.clone().map(|&path| (path, 0o755))).chain(SHARED_FOLDERS);
    let standard = standard.find(|(standard, _)| path == Path::new(standard));
    match (&node.content, standard) {
        (Content::Folder(children), Some(("/root", _))) if children.is_empty() => None,
        (Content::Folder(_), Some((_, permissions))) => {
            node.permissions = permissions;
            None
        }
        // Only a program that runs as root on the host is made to run as root here.
        (Content::File { .. }, _) if node.permissions & SET_ID != 0 && node.owner.uid == 0 => None,
        _ if node.owner.uid == 0 && system.clone().any(|folder| path.starts_with(folder)) => None,
        _ => Some(user),
    }
}
