//! The file server, with a writable share that holds a read-only one, and a folder beside them.
//!
//! All names and links stay within a scratch folder, so that a bug can do no harm to the host.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use arbitrary::Arbitrary;
use redline_abi::fuse::*;
use redline_devices::fs::{FileServer, Share};
use zerocopy::{FromBytes, IntoBytes};

use super::driver::{Driver, Request};
use crate::Number;

const NAMES: [&str; 12] = [
    "0",
    "1",
    "a",
    "b",
    "file",
    "kept",
    "out",
    "secret",
    "..",
    ".",
    "",
    "../outside/secret",
];
const TARGETS: [&str; 4] = ["../outside", "../outside/secret", "kept", "a"];
const MODES: [u32; 8] = [
    0o100644, 0o104755, 0o102755, 0o040755, 0o020666, 0o060666, 0o010644, 0o140755,
];
const SECRET: &[u8] = b"what lies outside";

/// Any opcode, with arguments that mostly suit it.
#[derive(Arbitrary, Debug)]
struct Call {
    opcode: u8,
    nodes: [u8; 2],
    names: [u8; 2],
    small: u8,
    number: Number,
    /// Where the request breaks off, one time in sixteen.
    cut: (u8, u8),
}

impl Call {
    fn body(&self, opcode: Opcode, other: u64) -> Vec<u8> {
        let [name, second] = self
            .names
            .map(|it| format!("{}\0", NAMES[usize::from(it) % NAMES.len()]));
        let (small, number) = (u32::from(self.small), self.number.get());
        let (mode, fh) = (MODES[small as usize % MODES.len()], u64::from(small % 4));
        // Files stay small.
        let (offset, size) = (number % 100_000, small * 8);
        let with_name = |head: &[u8]| [head, name.as_bytes()].concat();
        match opcode {
            Opcode::Lookup | Opcode::Unlink | Opcode::Rmdir => with_name(&[]),
            Opcode::Mknod => with_name(
                MknodIn {
                    mode,
                    rdev: 0x103,
                    ..MknodIn::default()
                }
                .as_bytes(),
            ),
            Opcode::Mkdir => with_name(
                MkdirIn {
                    mode: mode | 0o700,
                    umask: 0,
                }
                .as_bytes(),
            ),
            Opcode::Create => with_name(
                CreateIn {
                    flags: number as u32,
                    mode,
                    ..CreateIn::default()
                }
                .as_bytes(),
            ),
            Opcode::Link => with_name(other.as_bytes()),
            Opcode::Symlink => [&name, TARGETS[small as usize % TARGETS.len()], "\0"]
                .concat()
                .into(),
            Opcode::Rename2 => {
                let head = Rename2In {
                    newdir: other,
                    flags: small % 8,
                    padding: 0,
                };
                [with_name(head.as_bytes()), second.into()].concat()
            }
            Opcode::Setattr => {
                let new = SetattrIn {
                    valid: number as u32,
                    size: offset,
                    mode: mode | 0o700,
                    ..SetattrIn::default()
                };
                new.as_bytes().into()
            }
            Opcode::Read | Opcode::Write | Opcode::Readdir => {
                let head = IoIn {
                    fh,
                    offset,
                    size,
                    flags: number as u32,
                    ..IoIn::default()
                };
                [head.as_bytes(), &vec![b'x'; size as usize]].concat()
            }
            Opcode::Fallocate => FallocateIn {
                fh,
                offset,
                length: size.into(),
                mode: small,
                padding: 0,
            }
            .as_bytes()
            .into(),
            Opcode::Getlk | Opcode::Setlk => {
                let lock = FileLock {
                    start: fh,
                    end: number,
                    kind: small % 4,
                    pid: 0,
                };
                LockIn {
                    owner: other,
                    lock,
                    flags: small / 128,
                    ..LockIn::default()
                }
                .as_bytes()
                .into()
            }
            Opcode::Init => [VERSION[0] + small % 8, 0, 0, 0].as_bytes().into(),
            _ => [fh, other, number].as_bytes().into(),
        }
    }
}

impl Request for Call {
    fn encode(&self) -> (Vec<u8>, usize) {
        // Lookups come often, since they lead to all else. A sync of the host's disk is too slow.
        let opcode = Opcode::ALL
            .get(usize::from(self.opcode % 40))
            .filter(|&&it| it != Opcode::Syncfs);
        let opcode = *opcode.unwrap_or(&Opcode::Lookup);
        let [nodeid, other] = self
            .nodes
            .map(|it| u64::from(if it < 128 { 2 + it % 2 } else { it % 12 }));
        let header = InHeader {
            opcode: opcode as u32,
            nodeid,
            ..InHeader::default()
        };
        let mut bytes = [header.as_bytes(), &self.body(opcode, other)].concat();
        if self.cut.0.is_multiple_of(16) {
            bytes.truncate(self.cut.1.into());
        }
        (bytes, 600)
    }
}

/// Every file below `top`, with its mode and what it holds.
fn survey(top: &Path, with_data: bool) -> BTreeMap<PathBuf, (u32, u64, Vec<u8>)> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(path) = pending.pop() {
        // A request that a reset has cut loose may still be at work in the writable share.
        let Ok(file) = path.symlink_metadata() else {
            continue;
        };
        let (kind, mode) = (file.file_type(), file.permissions().mode());
        assert!(
            !kind.is_char_device() && !kind.is_block_device(),
            "{path:?}"
        );
        assert!(kind.is_dir() || mode & 0o6000 == 0, "{path:?}");
        if kind.is_dir() {
            pending.extend(
                fs::read_dir(&path)
                    .into_iter()
                    .flatten()
                    .flatten()
                    .map(|it| it.path()),
            );
        }
        let bytes = if with_data && kind.is_file() {
            fs::read(&path).unwrap()
        } else {
            Vec::new()
        };
        found.insert(path, (mode, file.nlink(), bytes));
    }
    found
}

/// Drives a file server, which may change nothing outside its writable share.
pub fn files(bytes: &[u8]) {
    let scratch = tempfile::tempdir().unwrap();
    let top = scratch.path().join("far/down/from/the/rest");
    let [share, kept, outside] = ["share", "share/kept", "outside"].map(|name| top.join(name));
    for (folder, name, text) in [
        (&kept, "file", &b"kept"[..]),
        (&share, "file", b"own"),
        (&outside, "secret", SECRET),
    ] {
        fs::create_dir_all(folder).unwrap();
        fs::write(folder.join(name), text).unwrap();
    }
    symlink(&outside, share.join("out")).unwrap();
    let before = [&kept, &outside].map(|folder| survey(folder, true));

    let mut shares = [&share, &kept].map(|folder| Share::open(folder).unwrap());
    shares[0].writable = true;
    let server = FileServer {
        shares: shares.into(),
        most_open: 8,
        most_known: 12,
        classes: true,
        limits_dirty_data: true,
        confine: Box::new(|| ()),
    };
    let mut driver = Driver::new(server.into_device(), [true; 2]);
    driver.follow::<Call>(bytes);
    assert!(!driver.has_seen(SECRET));
    let lookup_of_share = Call {
        opcode: 0,
        nodes: [12 * 11 + ROOT_ID as u8; 2],
        names: [1; 2],
        small: 0,
        number: Number::Zero,
        cut: (1, 0),
    };
    let reply = driver.call(&lookup_of_share);
    assert_eq!(OutHeader::read_from_prefix(&reply).unwrap().0.error, 0);

    drop(driver);
    assert!(before == [&kept, &outside].map(|folder| survey(folder, true)));
    assert_eq!(fs::read_dir(&top).unwrap().count(), 2);
    survey(&share, false);
}
