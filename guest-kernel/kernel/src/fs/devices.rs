//! The files in `/dev`.

use super::framebuffer::Framebuffer;
use super::{Entry, Kind, Link, Metadata, Node, Transfer, Volume};
use crate::memory::{PageSource, SharedMemory};
use crate::prelude::*;
use crate::process::Process;
use crate::random;

/// What is in `/dev`, and the folder itself.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Device {
    Folder,
    Null,
    Zero,
    Full,
    Random,
    Urandom,
    Fd,
    Stdin,
    Stdout,
    Stderr,
}

/// The metadata of the character device with these major and minor numbers.
pub(super) fn character_device(device: (u32, u32)) -> Metadata {
    let inode = u64::from(device.0) << 8 | u64::from(device.1);
    Metadata {
        device,
        ..Metadata::synthetic(Volume::Devices, inode, Kind::CharacterDevice, 0o666)
    }
}

pub(super) fn folder() -> Rc<dyn Node> {
    Rc::new(Device::Folder)
}

fn children() -> impl Iterator<Item = (&'static str, Rc<dyn Node>)> {
    [
        ("null", Device::Null),
        ("zero", Device::Zero),
        ("full", Device::Full),
        ("random", Device::Random),
        ("urandom", Device::Urandom),
        ("fd", Device::Fd),
        ("stdin", Device::Stdin),
        ("stdout", Device::Stdout),
        ("stderr", Device::Stderr),
    ]
    .into_iter()
    .map(|(name, device)| (name, Rc::new(device) as Rc<dyn Node>))
    .chain([("fb0", Rc::new(Framebuffer) as Rc<dyn Node>)])
}

impl Node for Device {
    fn metadata(&self) -> Metadata {
        let plain = |kind, permissions| {
            Metadata::synthetic(Volume::Devices, *self as u64 + 1, kind, permissions)
        };
        match self {
            Self::Folder => plain(Kind::Folder, 0o755),
            Self::Null => character_device((1, 3)),
            Self::Zero => character_device((1, 5)),
            Self::Full => character_device((1, 7)),
            Self::Random => character_device((1, 8)),
            Self::Urandom => character_device((1, 9)),
            Self::Fd | Self::Stdin | Self::Stdout | Self::Stderr => plain(Kind::Symlink, 0o777),
        }
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        match self {
            Self::Null => ready(Ok(())),
            Self::Zero | Self::Full => {
                Box::pin(transfer.generate(|to| to.frame.zero(to.range.clone())))
            }
            Self::Random | Self::Urandom => Box::pin(transfer.generate(random::fill_buffer)),
            _ => ready(Err(EISDIR)),
        }
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        ready(ensure(*self != Self::Full, ENOSPC).map(|()| transfer.advance(transfer.remaining())))
    }

    fn pages(self: Rc<Self>) -> Result<Rc<dyn PageSource>> {
        ensure(*self == Self::Zero, ENODEV)?;
        Ok(SharedMemory::new(u64::MAX))
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Node>> {
        ready(
            children()
                .find(|(child, _)| child.as_bytes() == name)
                .map(|(_, node)| node)
                .ok_or(ENOENT),
        )
    }

    fn entries(&self, position: u64) -> Boxed<'_, Vec<Entry>> {
        let children = (2..)
            .zip(children())
            .map(|(at, (name, node))| (at, name.into(), node.metadata()));
        ready(
            ensure(*self == Self::Folder, ENOTDIR).map(|()| Entry::list(self, position, children)),
        )
    }

    fn read_link<'a>(&'a self, _: &'a Process) -> Boxed<'a, Link> {
        let target = match self {
            Self::Fd => "/proc/self/fd",
            Self::Stdin => "/proc/self/fd/0",
            Self::Stdout => "/proc/self/fd/1",
            Self::Stderr => "/proc/self/fd/2",
            _ => return ready(Err(EINVAL)),
        };
        ready(Ok(Link::Path(target.into())))
    }
}
