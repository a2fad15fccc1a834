//! From a node to a descriptor of its file. This is all that keeps the guest inside its shares.

use std::ffi::CStr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustix::fs::{self, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::identity::Identity;
use super::nodes::{Nodes, Route};
use super::{Result, Server, Share, ensure, locked};
use crate::descriptors::OpenFile;

/// One step in a folder, which cannot lead out of it.
#[derive(Clone, Copy)]
pub struct Name<'a>(&'a CStr);

impl<'a> Name<'a> {
    pub fn new(text: &'a CStr) -> Result<Self> {
        const NAME_MAX: usize = 255;
        let bytes = text.to_bytes();
        ensure(bytes.len() <= NAME_MAX, Errno::NAMETOOLONG)?;
        let is_step = !matches!(bytes, b"" | b"." | b"..") && !bytes.contains(&b'/');
        ensure(is_step, Errno::INVAL).and(Ok(Self(text)))
    }

    pub fn text(self) -> &'a CStr {
        self.0
    }
}

enum Descriptor<'a> {
    Top(BorrowedFd<'a>),
    Place(OwnedFd),
    Open(Arc<OpenFile>),
}

impl AsFd for Descriptor<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Top(fd) => *fd,
            Self::Place(fd) => fd.as_fd(),
            Self::Open(open) => open.file.as_fd(),
        }
    }
}

/// A file's share, and whether the guest may change the file.
type Rights<'a> = (&'a Share, bool);

/// A file of a share, which stays the same file whatever happens to its names.
pub struct Pinned<'a> {
    descriptor: Descriptor<'a>,
    pub status: Stat,
    pub identity: Identity,
    pub share: &'a Share,
    writable: bool,
}

impl AsFd for Pinned<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl<'a> Pinned<'a> {
    /// A file in it.
    fn below(&self, descriptor: Descriptor<'a>) -> Result<Self> {
        let status = fs::fstat(&descriptor)?;
        Ok(Self {
            identity: Identity::of(&descriptor, &status, Some(self.identity))?,
            status,
            descriptor,
            ..*self
        })
    }

    fn known(descriptor: Descriptor<'a>, identity: Identity, rights: Rights<'a>) -> Result<Self> {
        Ok(Self {
            status: fs::fstat(&descriptor)?,
            identity,
            descriptor,
            share: rights.0,
            writable: rights.1,
        })
    }

    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.status.st_mode)
    }

    pub fn check_writable(&self) -> Result {
        ensure(self.writable, Errno::ROFS)
    }

    pub fn hides(&self, name: &CStr) -> bool {
        self.identity == self.share.identity
            && (self.share.hidden.iter()).any(|hidden| hidden.as_bytes() == name.to_bytes())
    }

    /// What has this name in it. That is not opened, nor followed if it is a link.
    pub fn child(&self, name: Name) -> Result<Self> {
        ensure(!self.hides(name.0), Errno::NOENT)?;
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let place = fs::openat(self, name.0, flags, Mode::empty())?;
        self.below(Descriptor::Place(place))
    }

    /// The file that has just been made in it.
    pub fn created(&self, open: Arc<OpenFile>) -> Result<Self> {
        self.below(Descriptor::Open(open))
    }

    /// A path to this very file, for the calls that take no descriptor of its kind.
    pub fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.as_fd().as_raw_fd())
    }

    /// Opens a regular file or a folder. Nothing else is ever opened for the guest.
    pub fn open(&self, access: OFlags) -> Result<OwnedFd> {
        let is_plain = matches!(
            self.file_type(),
            FileType::RegularFile | FileType::Directory
        );
        ensure(is_plain, Errno::NXIO)?;
        if access != OFlags::RDONLY {
            self.check_writable()?;
        }
        fs::open(self.path(), access | OFlags::CLOEXEC, Mode::empty())
    }
}

impl Server {
    /// Finds the file of a node, by a descriptor if it is open.
    pub(super) fn pin(&self, id: u64) -> Result<Pinned<'_>> {
        self.pin_if_open(id, |_| true)?
            .map_or_else(|| self.walk(id), Ok)
    }

    /// Finds it by its name, so that the guest hears once if that leads to another file now. From
    /// then on it is reached only while it is open.
    pub(super) fn pin_by_name(&self, id: u64) -> Result<Pinned<'_>> {
        if let Some(pinned) = self.pin_if_open(id, |is_nameless| is_nameless)? {
            return Ok(pinned);
        }
        let found = self.walk(id);
        locked(&self.nodes).get(id)?.is_nameless = matches!(found, Err(Errno::STALE));
        found
    }

    fn rights(&self, nodes: &mut Nodes, id: u64) -> Result<Rights<'_>> {
        let share = &self.settings.shares[nodes.get(id)?.share];
        Ok((share, share.writable && !nodes.is_in_read_only_share(id)))
    }

    fn pin_if_open(&self, id: u64, wanted: impl Fn(bool) -> bool) -> Result<Option<Pinned<'_>>> {
        let mut nodes = locked(&self.nodes);
        let node = nodes.get(id)?;
        let Some(open) = node.any_open().filter(|_| wanted(node.is_nameless)) else {
            return Ok(None);
        };
        let (identity, rights) = (node.identity, self.rights(&mut nodes, id)?);
        drop(nodes);
        Pinned::known(Descriptor::Open(open), identity, rights).map(Some)
    }

    /// A rename on another thread can have moved a folder on the way, and not yet have said so.
    fn walk(&self, id: u64) -> Result<Pinned<'_>> {
        const PAUSE: Duration = Duration::from_micros(500);
        const TRIES: usize = 100;
        for _ in 0..TRIES {
            let mut nodes = locked(&self.nodes);
            let (route, rights) = (nodes.route(id)?, self.rights(&mut nodes, id)?);
            drop(nodes);
            match follow(&route, rights) {
                Err(Errno::STALE) => {}
                result => return result,
            }
            let nodes = locked(&self.nodes);
            if nodes.route(id)? == route {
                ensure(nodes.is_moving(&route), Errno::STALE)?;
                drop(nodes);
                thread::sleep(PAUSE);
            }
        }
        Err(Errno::STALE)
    }
}

fn follow<'a>(route: &Route, rights @ (share, _): Rights<'a>) -> Result<Pinned<'a>> {
    let top = Descriptor::Top(share.folder.as_fd());
    let mut here = Pinned::known(top, share.identity, rights)?;
    for (name, identity) in route {
        here = here.child(Name(name)).map_err(|error| match error {
            Errno::NOENT | Errno::NOTDIR => Errno::STALE,
            _ => error,
        })?;
        ensure(here.identity == *identity, Errno::STALE)?;
    }
    Ok(here)
}
