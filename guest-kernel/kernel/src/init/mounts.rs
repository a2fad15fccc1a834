//! The file systems that are mounted at boot, and what is in `/dev`.

use redline_abi::boot::Config;

use crate::devices::{alsa, evdev, framebuffer, mem};
use crate::drivers::block::Disk;
use crate::memory::Quota;
use crate::prelude::*;
use crate::process::Thread;
use crate::procfs::Tree;
use crate::terminal::{self, DevPts};
use crate::tmpfs::Tmpfs;
use crate::vfs::{self, Caller, DeviceNumber, FileType, MountFlags, Name, NewInode, Path};

/// The most files and pages in `/dev`.
const DEV_PAGES: usize = 256;

/// The mode of the console, the screen, and the input and sound devices. They are the first user's alone.
const PRIVATE: u32 = 0o600;

const DEVICES: [(&str, DeviceNumber, u32); 13] = [
    ("console", terminal::CONSOLE, PRIVATE),
    ("fb0", DeviceNumber(framebuffer::MAJOR, 0), PRIVATE),
    ("full", DeviceNumber(mem::MAJOR, 7), 0o666),
    (
        "input/event0",
        DeviceNumber(evdev::MAJOR, evdev::FIRST_MINOR),
        PRIVATE,
    ),
    (
        "input/event1",
        DeviceNumber(evdev::MAJOR, evdev::FIRST_MINOR + 1),
        PRIVATE,
    ),
    ("null", DeviceNumber(mem::MAJOR, 3), 0o666),
    ("ptmx", terminal::MULTIPLEXER, 0o666),
    ("random", DeviceNumber(mem::MAJOR, 8), 0o666),
    ("snd/controlC0", alsa::CONTROL, PRIVATE),
    ("snd/pcmC0D0p", alsa::PLAYBACK, PRIVATE),
    ("tty", terminal::OWN, 0o666),
    ("urandom", DeviceNumber(mem::MAJOR, 9), 0o666),
    ("zero", DeviceNumber(mem::MAJOR, 5), 0o666),
];

const LINKS: [(&str, &str); 4] = [
    ("fd", "/proc/self/fd"),
    ("stderr", "/proc/self/fd/2"),
    ("stdin", "/proc/self/fd/0"),
    ("stdout", "/proc/self/fd/1"),
];

/// `/run/shm` on the disk, if it has files. Programs of an earlier release stored those as
/// `/dev/shm`, so that is where they stay.
async fn stored_shared_memory(thread: &Thread) -> Option<Path> {
    let folder = vfs::resolve(thread, thread.fs().root(), b"run/shm", false)
        .await
        .ok()
        .filter(Path::is_directory)?;
    let mut position = 0;
    loop {
        let entries = folder.inode().entries(position).await.ok()?;
        position = entries.last()?.next;
        if !entries.iter().all(vfs::Entry::is_dots) {
            return Some(folder);
        }
    }
}

pub(super) async fn mount_all(thread: &Thread, disk: &'static Disk, config: &Config) -> Result {
    let (system, vfs) = (thread.system, thread.system.vfs);
    vfs.register_type(
        "tmpfs",
        Box::new(|options| Tmpfs::mount(options, &system.persistent)),
    );
    vfs.register_type(
        "proc",
        Box::new(|options| {
            ensure(options.is_empty(), EINVAL).map(|()| Tree::proc(system, disk) as _)
        }),
    );
    vfs.register_type("sysfs", Box::new(|_| Ok(Tree::sys(system, disk))));
    vfs.register_type(
        "devpts",
        Box::new(|_| Ok(Rc::new(DevPts(system.terminals)))),
    );
    let dev = vfs.new_mount(
        Tmpfs::new(Some(Quota::new(DEV_PAGES, None)), 0o755),
        b"devtmpfs",
    );
    vfs.attach_at_top(dev.clone(), b"dev");
    vfs.attach_at_top(vfs.new_mount(Tree::proc(system, disk), b"proc"), b"proc");
    vfs.attach_at_top(vfs.new_mount(Tree::sys(system, disk), b"sysfs"), b"sys");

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
    if config.sound {
        make("snd", FileType::Directory, 0o755, plain).await?;
    }
    let pts = make("pts", FileType::Directory, 0o755, plain).await?;
    vfs.mount(b"devpts", b"devpts", "", MountFlags::empty(), pts)?;
    let shm = make("shm", FileType::Directory, 0o755, plain).await?;
    match stored_shared_memory(thread).await {
        Some(stored) => vfs.bind(&stored, shm, false)?,
        None => vfs.mount(
            b"tmpfs",
            b"shm",
            "",
            MountFlags::NO_SET_ID | MountFlags::NO_DEVICES,
            shm,
        )?,
    }
    for (name, device, permissions) in DEVICES {
        let exists = match device {
            terminal::CONSOLE => config.terminal.is_some(),
            alsa::CONTROL | alsa::PLAYBACK => config.sound,
            _ => true,
        };
        if exists {
            let file = make(
                name,
                FileType::CharacterDevice,
                permissions,
                NewInode { device, ..plain },
            )
            .await?;
            if permissions == PRIVATE {
                file.set_owner(
                    thread,
                    Some(Uid(config.user.uid)),
                    Some(Gid(config.user.gid)),
                )
                .await?;
            }
        }
    }
    for (name, target) in LINKS {
        let target = target.as_bytes();
        make(name, FileType::Symlink, 0o777, NewInode { target, ..plain }).await?;
    }
    thread.fs().umask.set(umask);
    Ok(())
}
