//! The file systems that are mounted at boot, and what is in `/dev`.

use crate::devices::{evdev, framebuffer, mem};
use crate::drivers::block::Disk;
use crate::memory::Quota;
use crate::prelude::*;
use crate::process::Thread;
use crate::procfs::Tree;
use crate::terminal::{self, DevPts};
use crate::tmpfs::Tmpfs;
use crate::vfs::{Caller, DeviceNumber, FileType, Name, NewInode};

/// The most files and pages in `/dev`.
const DEV_PAGES: usize = 256;

const DEVICES: [(&str, DeviceNumber, u32); 11] = [
    ("console", terminal::CONSOLE, 0o600),
    ("fb0", DeviceNumber(framebuffer::MAJOR, 0), 0o600),
    ("full", DeviceNumber(mem::MAJOR, 7), 0o666),
    (
        "input/event0",
        DeviceNumber(evdev::MAJOR, evdev::FIRST_MINOR),
        0o600,
    ),
    (
        "input/event1",
        DeviceNumber(evdev::MAJOR, evdev::FIRST_MINOR + 1),
        0o600,
    ),
    ("null", DeviceNumber(mem::MAJOR, 3), 0o666),
    ("ptmx", terminal::MULTIPLEXER, 0o666),
    ("random", DeviceNumber(mem::MAJOR, 8), 0o666),
    ("tty", terminal::OWN, 0o666),
    ("urandom", DeviceNumber(mem::MAJOR, 9), 0o666),
    ("zero", DeviceNumber(mem::MAJOR, 5), 0o666),
];

const LINKS: [(&str, &str); 5] = [
    ("fd", "/proc/self/fd"),
    ("shm", "/run/shm"),
    ("stderr", "/proc/self/fd/2"),
    ("stdin", "/proc/self/fd/0"),
    ("stdout", "/proc/self/fd/1"),
];

pub(super) async fn mount_all(thread: &Thread, disk: &'static Disk, has_console: bool) -> Result {
    let (system, vfs) = (thread.system, thread.system.vfs);
    let dev = vfs.new_mount(
        Tmpfs::new(Some(Quota::new(DEV_PAGES, None)), 0o755),
        b"devtmpfs",
    );
    vfs.overlay(dev.clone(), b"dev");
    vfs.overlay(vfs.new_mount(Tree::proc(system, disk), b"proc"), b"proc");
    vfs.overlay(vfs.new_mount(Tree::sys(system, disk), b"sysfs"), b"sys");

    let umask = thread.fs().umask.take();
    let make = async |name: &str, file_type, permissions, new| {
        let name = Name::find(thread, dev.top(), name.as_bytes()).await?;
        name.create(NewInode {
            file_type,
            permissions,
            ..new
        })
        .await
    };
    let plain = NewInode::default();
    make("input", FileType::Directory, 0o755, plain).await?;
    let pts = make("pts", FileType::Directory, 0o755, plain).await?;
    vfs.attach(
        vfs.new_mount(Rc::new(DevPts(system.terminals)), b"devpts"),
        Some(pts),
    );
    for (name, device, permissions) in DEVICES {
        if has_console || device != terminal::CONSOLE {
            make(
                name,
                FileType::CharacterDevice,
                permissions,
                NewInode { device, ..plain },
            )
            .await?;
        }
    }
    for (name, target) in LINKS {
        let target = target.as_bytes();
        make(name, FileType::Symlink, 0o777, NewInode { target, ..plain }).await?;
    }
    thread.fs().umask.set(umask);
    Ok(())
}
