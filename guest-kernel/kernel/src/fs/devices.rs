//! The files in `/dev`.

use super::framebuffer::Framebuffer;
use super::{Entry, Kind, Link, Metadata, Node, Transfer, Volume, evdev};
use crate::memory::{PageSource, SharedMemory};
use crate::prelude::*;
use crate::process::{Process, Thread};
use crate::random;
use crate::terminal::{self, Terminal, console, pty};

type Children = Vec<(&'static str, Rc<dyn Node>)>;

/// The metadata of the character device with these major and minor numbers.
pub fn character_device(device: (u32, u32)) -> Metadata {
    let inode = u64::from(device.0) << 20 | u64::from(device.1);
    Metadata {
        device,
        ..Metadata::synthetic(Volume::Devices, inode, Kind::CharacterDevice, 0o666)
    }
}

pub(super) fn folder() -> Rc<dyn Node> {
    Rc::new(Folder(1, || {
        let mut children: Children = vec![
            ("fb0", Rc::new(Framebuffer)),
            ("fd", Rc::new(Symlink(2, "/proc/self/fd"))),
            ("full", Rc::new(Device::Full)),
            (
                "input",
                Rc::new(Folder(3, || {
                    vec![
                        ("event0", Rc::new(evdev::Port(0))),
                        ("event1", Rc::new(evdev::Port(1))),
                    ]
                })),
            ),
            ("null", Rc::new(Device::Null)),
            ("ptmx", Rc::new(Device::Multiplexer)),
            ("pts", Rc::new(pty::Folder)),
            ("random", Rc::new(Device::Random)),
            ("shm", Rc::new(Symlink(4, "/run/shm"))),
            ("stderr", Rc::new(Symlink(5, "/proc/self/fd/2"))),
            ("stdin", Rc::new(Symlink(6, "/proc/self/fd/0"))),
            ("stdout", Rc::new(Symlink(7, "/proc/self/fd/1"))),
            ("tty", Rc::new(Device::OwnTerminal)),
            ("urandom", Rc::new(Device::Urandom)),
            ("zero", Rc::new(Device::Zero)),
        ];
        children.extend(
            console::terminal()
                .map(|console| ("console", Rc::new(terminal::Port(console)) as Rc<dyn Node>)),
        );
        children
    }))
}

/// The device with these numbers, for a node on the disk.
pub(super) fn by_number(number: (u32, u32)) -> Result<Rc<dyn Node>> {
    use Device::*;
    let device = [Null, Zero, Full, Random, Urandom]
        .into_iter()
        .find(|device| device.metadata().device == number);
    Ok(Rc::new(device.ok_or(ENXIO)?))
}

/// Its inode number, and what is in it.
struct Folder(u64, fn() -> Children);

impl Node for Folder {
    fn metadata(&self) -> Metadata {
        Metadata::synthetic(Volume::Devices, self.0, Kind::Folder, 0o755)
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Node>> {
        ready(
            self.1()
                .into_iter()
                .find(|(child, _)| child.as_bytes() == name)
                .map(|(_, node)| node)
                .ok_or(ENOENT),
        )
    }

    fn entries(&self, position: u64) -> Boxed<'_, Vec<Entry>> {
        let children = (2..)
            .zip(self.1())
            .map(|(at, (name, node))| (at, name.into(), node.metadata()));
        ready(Ok(Entry::list(self, position, children)))
    }
}

/// Its inode number, and its target.
struct Symlink(u64, &'static str);

impl Node for Symlink {
    fn metadata(&self) -> Metadata {
        Metadata::synthetic(Volume::Devices, self.0, Kind::Symlink, 0o777)
    }

    fn read_link<'a>(&'a self, _: &'a Process) -> Boxed<'a, Link> {
        ready(Ok(Link::Path(self.1.into())))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Device {
    Null,
    Zero,
    Full,
    Random,
    Urandom,
    /// Opening it gives the opener's controlling terminal.
    OwnTerminal,
    /// Opening it makes a pseudo-terminal.
    Multiplexer,
}

impl Node for Device {
    fn metadata(&self) -> Metadata {
        character_device(match self {
            Self::Null => (1, 3),
            Self::Zero => (1, 5),
            Self::Full => (1, 7),
            Self::Random => (1, 8),
            Self::Urandom => (1, 9),
            Self::OwnTerminal => (5, 0),
            Self::Multiplexer => pty::MULTIPLEXER,
        })
    }

    fn open<'a>(&'a self, opener: &'a Thread, _: u32) -> Boxed<'a, Option<Rc<dyn Node>>> {
        ready(match self {
            Self::OwnTerminal => Terminal::of(&opener.process)
                .map(|terminal| Some(terminal.open()))
                .ok_or(ENXIO),
            Self::Multiplexer => pty::open().map(Some),
            _ => Ok(None),
        })
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        match self {
            Self::Zero | Self::Full => {
                Box::pin(transfer.generate(|to| to.frame.zero(to.range.clone())))
            }
            Self::Random | Self::Urandom => Box::pin(transfer.generate(random::fill_buffer)),
            _ => ready(Ok(())),
        }
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        ready(ensure(*self != Self::Full, ENOSPC).map(|()| transfer.advance(transfer.remaining())))
    }

    fn pages(self: Rc<Self>) -> Result<Rc<dyn PageSource>> {
        ensure(*self == Self::Zero, ENODEV)?;
        Ok(SharedMemory::new(u64::MAX))
    }
}
