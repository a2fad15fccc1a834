//! A mixed write load for crash tests: `churn SEED` works in the current folder until it is killed.
//!
//! Every byte that it writes follows [`pattern`]. Once a sync has returned it prints `NAME LENGTH`:
//! from then on that file must have at least so many bytes, all of them right.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, symlink};
use std::{env, process};

use fastrand::Rng;
use libc::*;
use redline_test_programs::{PAGE, pattern, poke, sys};

type Worker = fn(&mut Rng) -> io::Result<()>;
const WORKERS: [Worker; 6] = [create, append, replace, map, litter, litter];

fn main() {
    let seed: u64 = env::args().nth(1).expect("a seed").parse().unwrap();
    for (index, worker) in (0..).zip(WORKERS) {
        if sys!(SYS_fork).unwrap() == 0 {
            return worker(&mut Rng::with_seed(seed << 8 | index)).unwrap();
        }
    }
    while let Ok(status) = wait() {
        if status != 0 {
            process::exit(1);
        }
    }
}

fn wait() -> Result<i32, redline_test_programs::Errno> {
    let mut status = 0;
    sys!(SYS_wait4, -1i32, &raw mut status, 0, 0).map(|_| status)
}

fn promise(name: &str, len: usize) -> io::Result<()> {
    io::stdout().write_all(format!("{name} {len}\n").as_bytes())
}

fn sync_folder() -> io::Result<()> {
    File::open(".")?.sync_all()
}

fn create(random: &mut Rng) -> io::Result<()> {
    (0..200).try_for_each(|number| {
        let (name, len) = (format!("new-{number}"), random.usize(..80_000));
        let mut file = File::create(&name)?;
        file.write_all(&pattern(&name, 0..len))?;
        file.sync_all().and_then(|()| sync_folder())?;
        promise(&name, len)
    })
}

fn append(random: &mut Rng) -> io::Result<()> {
    let open = |name, flags| {
        File::options()
            .append(true)
            .create(true)
            .custom_flags(flags)
            .open(name)
    };
    let mut logs = [
        ("log", open("log", 0)?, 0),
        ("sync-log", open("sync-log", O_SYNC)?, 0),
    ];
    sync_folder()?;
    (0..2000).try_for_each(|turn| {
        let (name, file, len) = &mut logs[turn % 2];
        let more = random.usize(1..6000);
        file.write_all(&pattern(name, *len..*len + more))?;
        *len += more;
        if *name == "log" {
            file.sync_data()?;
        }
        promise(name, *len)
    })
}

/// Each version is longer than the last, so a promise rules out the older ones.
fn replace(_: &mut Rng) -> io::Result<()> {
    (1..2000).try_for_each(|version| {
        let mut draft = File::create("document.new")?;
        draft.write_all(&pattern("document", 0..version * 100))?;
        draft.sync_all()?;
        fs::rename("document.new", "document").and_then(|()| sync_folder())?;
        promise("document", version * 100)
    })
}

fn map(_: &mut Rng) -> io::Result<()> {
    const LEN: usize = 500 * PAGE;
    let file = File::create_new("mapped")?;
    file.set_len(LEN as u64)?;
    file.sync_all().and_then(|()| sync_folder())?;
    let fd = file.as_raw_fd();
    let base = sys!(SYS_mmap, 0, LEN, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0).unwrap();
    (3000..LEN).step_by(3000).try_for_each(|end| {
        let bytes = pattern("mapped", end - 3000..end);
        (base + end - 3000..)
            .zip(bytes)
            .for_each(|(address, byte)| poke(address, byte));
        sys!(SYS_msync, base, end, MS_SYNC).unwrap();
        promise("mapped", end)
    })
}

/// Never syncs, and keeps freeing blocks and making orphans.
fn litter(random: &mut Rng) -> io::Result<()> {
    let (own, mut held) = (random.u32(..), Vec::new());
    loop {
        let name = format!("litter-{own}-{}", random.u8(..6));
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(&name)?;
        let start = random.usize(..400_000);
        let bytes = pattern(&name, start..start + random.usize(..200_000));
        file.write_all_at(&bytes, start as u64)?;
        match random.u8(..6) {
            0 => file.set_len(random.u64(..300_000))?,
            1 => {
                fs::remove_file(&name)?;
                held.insert(0, file);
                held.truncate(3);
            }
            2 => {
                let folder = format!("{name}.folder");
                fs::create_dir(&folder).or_else(|_| fs::remove_dir_all(&folder))?;
                if fs::exists(&folder)? {
                    fs::hard_link(&name, format!("{folder}/{name}"))?;
                    symlink("x".repeat(random.usize(1..200)), format!("{folder}/link"))?;
                }
            }
            _ => {}
        }
    }
}
