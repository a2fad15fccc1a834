//! Seeded random file operations, each printed with its result.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use fastrand::Rng;
use libc::*;

use crate::scratch::*;
use crate::support::*;

pub const CASES: &[Case] = &[
    ("first", || run(1)),
    ("second", || run(2)),
    ("third", || run(3)),
];

const STEPS: usize = 1500;

fn run(seed: u64) {
    enter(&format!("random-{seed}"));
    let mut random = Rng::with_seed(seed);
    let mut files = ["a", "b", "c", "x"].map(|name| file_with(name, b""));
    let mut log = String::new();
    for step in 0..STEPS {
        let slot = random.usize(..files.len());
        let result = match random.bool() {
            true => change_data(&mut random, files[slot], step),
            false => change_names(&mut random, &mut files[slot]),
        };
        log += &format!("{step}: slot {slot}: {result}\n");
    }
    print!("{log}");
    show!(files.map(|fd| get_at(fd, 8 << 20, 0)));
    print_tree(".");
}

/// Few names, so that operations meet.
fn path(random: &mut Rng) -> String {
    let depth = random.choice([1, 1, 1, 2, 2, 3]).unwrap();
    let names = (0..depth).map(|_| random.choice(["a", "b", "c", "d"]).unwrap());
    names.collect::<Vec<_>>().join("/")
}

/// Often at the edge of a page, and sometimes beyond the direct or the singly indirect blocks.
fn position(random: &mut Rng) -> usize {
    match random.u8(..16) {
        0 => random.usize(..5 << 20),
        1..6 => (random.usize(..16) * PAGE + random.usize(..3)).saturating_sub(1),
        _ => random.usize(..70_000),
    }
}

fn change_data(random: &mut Rng, fd: i32, step: usize) -> String {
    let (at, len) = (position(random), position(random) % 70_000);
    let bytes = vec![b'a' + (step % 26) as u8; len];
    match random.u8(..13) {
        0..3 => format!("pwrite {at} {len} {:?}", put_at(fd, &bytes, at as i64)),
        3..5 => format!("write {len} {:?}", put(fd, &bytes)),
        5..8 => format!("pread {at} {len} {:?}", get_at(fd, len, at as i64)),
        8 => format!("ftruncate {at} {:?}", sys!(SYS_ftruncate, fd, at)),
        9 => format!("size {:?}", sys!(SYS_lseek, fd, 0, SEEK_END)),
        10 if step.is_multiple_of(4) => format!("fsync {:?}", sys!(SYS_fsync, fd)),
        _ => format!(
            "store {at} {:?}",
            store(fd, at, bytes.first().copied().unwrap_or(1))
        ),
    }
}

/// Changes a byte through a mapping, and returns what it was.
fn store(fd: i32, at: usize, byte: u8) -> Result<Option<u8>, Errno> {
    if at >= sys!(SYS_lseek, fd, 0, SEEK_END)? {
        return Ok(None);
    }
    let base = sys!(
        SYS_mmap,
        0,
        at + 1,
        PROT_READ | PROT_WRITE,
        MAP_SHARED,
        fd,
        0
    )?;
    let old = peek(base + at);
    poke(base + at, byte);
    sys!(SYS_munmap, base, at + 1).map(|_| Some(old))
}

fn change_names(random: &mut Rng, fd: &mut i32) -> String {
    let (one, two) = (path(random), path(random));
    let (name, result) = match random.u8(..13) {
        0..3 => {
            let flags = random.choice([0, 0, O_EXCL, O_TRUNC, O_APPEND]).unwrap();
            let opened = create(&one, O_RDWR | flags, 0o666);
            let replaced = opened.map(|new| shut(std::mem::replace(fd, new)));
            return format!("open {one} {flags:o} {replaced:?}");
        }
        3 => return format!("stat {one} {:?}", describe(&one)),
        4..6 => ("mkdir", fs::create_dir(&one)),
        6 => ("rmdir", fs::remove_dir(&one)),
        7 => ("unlink", fs::remove_file(&one)),
        8..10 => ("rename", fs::rename(&one, &two)),
        10 => ("link", fs::hard_link(&one, &two)),
        11 => ("symlink", symlink(&one, &two)),
        // The owner keeps every right, so it does not matter whether the host's user is root.
        _ => (
            "chmod",
            fs::set_permissions(&one, Permissions::from_mode(0o700 | random.u32(..64))),
        ),
    };
    format!(
        "{name} {one} {two} {:?}",
        result.map_err(|error| error.raw_os_error())
    )
}

fn print_tree(folder: &str) {
    for name in listing(folder) {
        let path = format!("{folder}/{name}");
        show!((
            &path,
            describe(&path),
            fs::read_link(&path).ok(),
            contents(&path)
        ));
        if fs::symlink_metadata(&path).unwrap().is_dir() {
            print_tree(&path);
        }
    }
}
