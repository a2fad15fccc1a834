//! The file server, asked what no kernel of ours would ask.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use redline_abi::fuse::*;
use redline_abi::spec::Class;
use redline_devices::fs::{FileServer, Share};
use rustix::io::Errno;
use tempfile::TempDir;
use zerocopy::{FromBytes, IntoBytes};

use crate::guest::{Bus, RawQueue};

type Result<T = ()> = std::result::Result<T, Errno>;

const MOST_OPEN: usize = 16;
const MOST_KNOWN: usize = 64;
const WRITE_ONLY: u32 = 1;

/// Shares `one` and `two`, and read-only `one/kept` and `one/above/deep`. `outside` is not shared.
/// Each has a `file`.
struct Client {
    bus: Bus,
    queues: [RawQueue; 3],
    class: Class,
    scratch: TempDir,
}

impl Client {
    /// With the nodes of the first three shares.
    fn new() -> (Self, [u64; 3]) {
        Self::confined(Box::new(|| ()))
    }

    fn confined(confine: Box<dyn Fn() + Send + Sync>) -> (Self, [u64; 3]) {
        let scratch = TempDir::new().unwrap();
        for name in [
            "one",
            "two",
            "one/kept",
            "one/above",
            "one/above/deep",
            "outside",
        ] {
            fs::create_dir(scratch.path().join(name)).unwrap();
            fs::write(scratch.path().join(name).join("file"), name).unwrap();
        }
        let mut shares = ["one", "two", "one/kept", "one/above/deep"]
            .map(|name| Share::open(&scratch.path().join(name)).unwrap());
        (shares[0].writable, shares[1].writable, shares[2].hidden) = (true, true, &["hidden"]);
        let server = FileServer {
            shares: shares.into(),
            most_open: MOST_OPEN,
            most_known: MOST_KNOWN,
            classes: true,
            limits_dirty_data: true,
            confine,
        };
        let mut bus = Bus::new(server.into_device());
        let (queues, class) = (RawQueue::start(&mut bus), Class::Interactive);
        let mut client = Self {
            bus,
            queues,
            class,
            scratch,
        };
        let tops = ["0", "1", "2"].map(|name| client.lookup(ROOT_ID, name).unwrap());
        (client, tops)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Sends `head`, and then each name with its zero.
    fn call(
        &mut self,
        opcode: Opcode,
        nodeid: u64,
        head: &[u8],
        names: &[&str],
    ) -> Result<Vec<u8>> {
        let header = InHeader {
            opcode: opcode as u32,
            nodeid,
            ..InHeader::default()
        };
        let names: String = names.iter().map(|name| format!("{name}\0")).collect();
        let request = [header.as_bytes(), head, names.as_bytes()].concat();
        let reply =
            self.queues[usize::from(queue_of(self.class))].call(&mut self.bus, &request, 1024);
        match OutHeader::read_from_prefix(&reply).unwrap() {
            (OutHeader { error: 0, len, .. }, _) => {
                Ok(reply[size_of::<OutHeader>()..len as usize].into())
            }
            (OutHeader { error, .. }, _) => Err(Errno::from_raw_os_error(-error)),
        }
    }

    /// The first word of the reply: a node, or a handle.
    fn number(&mut self, opcode: Opcode, node: u64, head: &[u8], names: &[&str]) -> Result<u64> {
        let reply = self.call(opcode, node, head, names)?;
        Ok(u64::read_from_prefix(&reply).map_or(0, |(number, _)| number))
    }

    fn lookup(&mut self, folder: u64, name: &str) -> Result<u64> {
        self.number(Opcode::Lookup, folder, &[], &[name])
    }

    fn open(&mut self, node: u64, flags: u32) -> Result<u64> {
        self.number(
            Opcode::Open,
            node,
            OpenIn {
                flags,
                open_flags: 0,
            }
            .as_bytes(),
            &[],
        )
    }

    fn read(&mut self, node: u64) -> Result<String> {
        let fh = self.open(node, 0)?;
        let bytes = self.call(
            Opcode::Read,
            node,
            IoIn {
                fh,
                size: 99,
                ..IoIn::default()
            }
            .as_bytes(),
            &[],
        );
        self.call(
            Opcode::Release,
            node,
            ReleaseIn {
                fh,
                ..ReleaseIn::default()
            }
            .as_bytes(),
            &[],
        )?;
        Ok(String::from_utf8(bytes?).unwrap())
    }

    /// Writes a zero byte.
    fn write(&mut self, node: u64, fh: u64) -> Result<u64> {
        self.number(
            Opcode::Write,
            node,
            IoIn {
                fh,
                size: 1,
                ..IoIn::default()
            }
            .as_bytes(),
            &[""],
        )
    }

    fn create(&mut self, folder: u64, name: &str, mode: u32) -> Result<u64> {
        let head = CreateIn {
            flags: WRITE_ONLY,
            mode,
            ..CreateIn::default()
        };
        self.number(Opcode::Create, folder, head.as_bytes(), &[name])
    }

    fn mknod(&mut self, folder: u64, name: &str, mode: u32) -> Result<u64> {
        let head = MknodIn {
            mode,
            rdev: 0x103,
            ..MknodIn::default()
        };
        self.number(Opcode::Mknod, folder, head.as_bytes(), &[name])
    }

    fn set(&mut self, node: u64, valid: u32, mode: u32) -> Result<u64> {
        self.number(
            Opcode::Setattr,
            node,
            SetattrIn {
                valid,
                mode,
                ..SetattrIn::default()
            }
            .as_bytes(),
            &[],
        )
    }

    fn rename(&mut self, [from, newdir]: [u64; 2], names: [&str; 2], flags: u32) -> Result<u64> {
        self.number(
            Opcode::Rename2,
            from,
            Rename2In {
                newdir,
                flags,
                padding: 0,
            }
            .as_bytes(),
            &names,
        )
    }

    fn link(&mut self, folder: u64, name: &str, target: u64) -> Result<u64> {
        self.number(Opcode::Link, folder, target.as_bytes(), &[name])
    }
}

#[test]
fn a_name_is_one_step_down() {
    let (mut client, [one, _, kept]) = Client::new();
    let absolute = client.path("outside/file");
    for name in [
        "..",
        ".",
        "",
        "../outside/file",
        "kept/file",
        absolute.to_str().unwrap(),
    ] {
        assert_eq!(client.lookup(one, name), Err(Errno::INVAL), "{name}");
        assert_eq!(client.create(one, name, 0o644), Err(Errno::INVAL));
        assert_eq!(
            client.number(Opcode::Unlink, one, &[], &[name]),
            Err(Errno::INVAL)
        );
        assert_eq!(
            client.rename([one; 2], ["file", name], 0),
            Err(Errno::INVAL)
        );
    }
    fs::create_dir(client.path("one/kept/hidden")).unwrap();
    assert_eq!(client.lookup(kept, "hidden"), Err(Errno::NOENT));
    assert_eq!(client.lookup(ROOT_ID, "4"), Err(Errno::NOENT));
}

#[test]
fn no_link_is_followed() {
    let (mut client, [one, ..]) = Client::new();
    symlink(client.path("outside"), client.path("one/absolute")).unwrap();
    let before = client.path("outside/file").metadata().unwrap();
    let folder = client.lookup(one, "absolute").unwrap();
    assert_eq!(client.lookup(folder, "file"), Err(Errno::NOTDIR));
    assert_eq!(client.create(folder, "new", 0o644), Err(Errno::NOTDIR));
    let file = client
        .number(Opcode::Symlink, one, &[], &["relative", "../outside/file"])
        .unwrap();
    assert_eq!(client.read(file), Err(Errno::NXIO));
    assert_eq!(client.create(one, "relative", 0o644), Err(Errno::EXIST));
    assert_eq!(client.set(file, FATTR_MODE, 0o777), Err(Errno::OPNOTSUPP));
    assert_eq!(client.set(file, FATTR_SIZE, 0), Err(Errno::NXIO));
    client.set(file, FATTR_TIME[1], 0).unwrap();
    client.link(one, "hard", file).unwrap();
    assert!(client.path("one/hard").is_symlink());
    let after = client.path("outside/file").metadata().unwrap();
    let [before, after] = [before, after].map(|it| (it.mode(), it.len(), it.mtime(), it.nlink()));
    assert_eq!(before, after);
}

#[test]
fn a_folder_that_is_swapped_for_a_link_leads_nowhere() {
    let (mut client, [one, ..]) = Client::new();
    let (folder, link) = (client.path("one/folder"), client.path("one/link"));
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("file"), "inside").unwrap();
    symlink("../outside", &link).unwrap();
    let node = client.lookup(one, "folder").unwrap();
    let swap = || {
        let (cwd, flags) = (rustix::fs::CWD, rustix::fs::RenameFlags::EXCHANGE);
        rustix::fs::renameat_with(cwd, &folder, cwd, &link, flags).unwrap();
    };
    swap();
    assert_eq!(client.lookup(node, "file"), Err(Errno::STALE));
    thread::scope(|scope| {
        let swapper = scope.spawn(|| (0..20_000).for_each(|_| swap()));
        for _ in (0..1000).take_while(|_| !swapper.is_finished()) {
            let text = client
                .lookup(node, "file")
                .and_then(|file| client.read(file));
            assert!(
                matches!(text.as_deref(), Ok("inside") | Err(&Errno::STALE)),
                "{text:?}"
            );
        }
    });
}

#[test]
fn a_read_only_share_stays_so_inside_a_writable_one() {
    let (mut client, [one, two, kept]) = Client::new();
    for folder in [kept, client.lookup(one, "kept").unwrap()] {
        let file = client.lookup(folder, "file").unwrap();
        for refused in [
            client.open(file, WRITE_ONLY),
            client.set(file, FATTR_SIZE, 0),
            client.set(folder, FATTR_MODE, 0o777),
            client.create(folder, "new", 0o644),
            client.mknod(folder, "new", 0o010644),
            client.number(Opcode::Unlink, folder, &[], &["file"]),
            client.rename([folder, one], ["file", "moved"], 0),
            client.rename([one, folder], ["file", "file"], 0),
        ] {
            assert_eq!(refused, Err(Errno::ROFS));
        }
        let fh = client.open(file, libc::O_TRUNC as u32).unwrap();
        assert_eq!(client.write(file, fh), Err(Errno::BADF));
        assert_eq!(client.link(one, "hard", file), Err(Errno::XDEV));
        assert_eq!(client.read(file).unwrap(), "one/kept");
    }
    assert_eq!(
        client.rename([one; 2], ["kept", "moved"], 0),
        Err(Errno::BUSY)
    );
    assert_eq!(
        client.rename([one, two], ["file", "moved"], 0),
        Err(Errno::XDEV)
    );
    let file = client.lookup(one, "file").unwrap();
    assert_eq!(client.link(two, "hard", file), Err(Errno::XDEV));
}

#[test]
fn no_set_id_file_or_device_is_left() {
    const SETXATTR: u32 = 21;
    const WHITEOUT: u32 = 4;
    let (mut client, [one, ..]) = Client::new();
    let mode_of = |client: &Client, name| client.path(name).metadata().unwrap().mode() & 0o7777;
    let made = client.create(one, "made", 0o6755).unwrap();
    client.mknod(one, "node", 0o106755).unwrap();
    assert_eq!(client.set(made, FATTR_MODE, 0o4755), Err(Errno::PERM));
    assert_eq!(client.set(made, FATTR_MODE, 0o2755), Err(Errno::PERM));
    assert_eq!(
        [mode_of(&client, "one/made"), mode_of(&client, "one/node")],
        [0o755; 2]
    );
    for mode in [0o020666, 0o060666] {
        assert_eq!(client.mknod(one, "device", mode), Err(Errno::PERM));
    }
    assert_eq!(
        client.rename([one; 2], ["node", "moved"], WHITEOUT),
        Err(Errno::INVAL)
    );
    assert!(Opcode::ALL.iter().all(|&opcode| opcode as u32 != SETXATTR));

    // Root would keep the bits of a program that it rewrites.
    let file = client.lookup(one, "file").unwrap();
    let make_set_id = |client: &Client| {
        fs::set_permissions(client.path("one/file"), Permissions::from_mode(0o6755)).unwrap()
    };
    make_set_id(&client);
    assert_eq!(client.link(one, "hard", file), Err(Errno::PERM));
    let fh = client.open(file, WRITE_ONLY).unwrap();
    client.write(file, fh).unwrap();
    assert_eq!(mode_of(&client, "one/file"), 0o755);
    make_set_id(&client);
    client.set(file, FATTR_SIZE, 0).unwrap();
    assert_eq!(mode_of(&client, "one/file"), 0o755);
}

#[test]
fn a_pipe_is_never_opened_and_proc_is_never_shared() {
    let (mut client, [one, ..]) = Client::new();
    let pipe = client.mknod(one, "pipe", 0o010644).unwrap();
    assert_eq!(client.open(pipe, 0), Err(Errno::NXIO));
    assert_eq!(client.set(pipe, FATTR_SIZE, 0), Err(Errno::NXIO));
    assert_eq!(
        client.number(Opcode::Fsync, pipe, &[0; 16], &[]),
        Err(Errno::NXIO)
    );
    assert!(Share::open("/proc/self".as_ref()).is_err());
}

#[test]
fn descriptors_and_nodes_are_bounded_and_the_last_descriptors_are_interactive() {
    let (mut client, [one, ..]) = Client::new();
    let mut names = (0..).map(|number| format!("{number}"));
    let mut count = |client: &mut Client, class| {
        client.class = class;
        let mut results = names.by_ref().map(|name| client.create(one, &name, 0o644));
        results.position(|result| {
            result
                .inspect_err(|&it| assert_eq!(it, Errno::NFILE))
                .is_err()
        })
    };
    assert_eq!(
        count(&mut client, Class::BestEffort),
        Some(MOST_OPEN - MOST_OPEN / 8)
    );
    assert_eq!(count(&mut client, Class::Interactive), Some(MOST_OPEN / 8));

    let made: Vec<_> = names
        .map_while(|name| client.mknod(one, &name, 0o100644).ok())
        .collect();
    assert_eq!(made.len(), MOST_KNOWN - MOST_OPEN - 4);
    assert_eq!(client.lookup(one, "file"), Err(Errno::NOMEM));
    client
        .call(Opcode::Forget, made[0], 1u64.as_bytes(), &[])
        .unwrap();
    assert!(client.lookup(one, "file").is_ok());
}

#[test]
fn interactive_requests_are_served_while_no_best_effort_thread_gets_on() {
    let released = Arc::new(AtomicBool::new(false));
    let flag = released.clone();
    let stall = move || {
        let name = format!("files-{}", queue_of(Class::BestEffort));
        while thread::current().name() == Some(&name) && !flag.load(Ordering::SeqCst) {
            thread::sleep(std::time::Duration::from_millis(1));
        }
    };
    let (mut client, [one, ..]) = Client::confined(Box::new(stall));
    let slow = &mut client.queues[usize::from(queue_of(Class::BestEffort))];
    slow.advance(&mut client.bus, 1);
    let file = client.lookup(one, "file").unwrap();
    assert_eq!(client.read(file).unwrap(), "one");
    let slow = &client.queues[usize::from(queue_of(Class::BestEffort))];
    assert!(!slow.is_idle());
    released.store(true, Ordering::SeqCst);
    slow.wait();
}

#[test]
fn a_read_only_share_cannot_leave_with_its_folder_and_covers_what_the_host_moves_in() {
    let (mut client, [one, ..]) = Client::new();
    assert_eq!(
        client.rename([one; 2], ["above", "moved"], 0),
        Err(Errno::BUSY)
    );

    fs::create_dir(client.path("one/folder")).unwrap();
    let folder = client.lookup(one, "folder").unwrap();
    let file = client.mknod(folder, "file", 0o100644).unwrap();
    fs::rename(client.path("one/folder"), client.path("one/kept/folder")).unwrap();
    let kept = client.lookup(one, "kept").unwrap();
    assert_eq!(client.lookup(kept, "folder"), Ok(folder));
    assert_eq!(client.open(file, WRITE_ONLY), Err(Errno::ROFS));
}

/// This can fail only where a new file gets a deleted one's number, as on ext4.
#[test]
fn a_new_file_is_not_taken_for_a_deleted_one() {
    let (mut client, [one, ..]) = Client::new();
    for (round, by_host) in [false, true, false, true].into_iter().enumerate() {
        let (old, new) = (
            client.mknod(one, "old", 0o100644).unwrap(),
            format!("new{round}"),
        );
        match by_host {
            true => fs::remove_file(client.path("one/old")).unwrap(),
            false => _ = client.number(Opcode::Unlink, one, &[], &["old"]).unwrap(),
        }
        fs::write(client.path("one").join(&new), "precious").unwrap();
        assert_ne!(client.lookup(one, &new).unwrap(), old);
        assert_eq!(client.open(old, WRITE_ONLY), Err(Errno::STALE));
    }
}
