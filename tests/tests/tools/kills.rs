//! `kill -9` of the monitor in the middle of a mixed write load. `$REDLINE_KILLS` says how often.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;
use std::{env, fs, thread};

use fastrand::Rng;
use redline_test_programs::pattern;
use redline_tests::{Guest, Running, program};
use rustix::process::Signal;

use crate::e2fsprogs::{assert_clean, assert_fsck, debugfs};

#[derive(PartialEq)]
enum Entry {
    Folder,
    File(Vec<u8>),
    Symlink(PathBuf),
}

#[test]
fn nothing_synced_is_lost() {
    let rounds = env::var("REDLINE_KILLS").map_or(5, |text| text.parse().expect("a number"));
    let home = tempfile::tempdir().unwrap();
    let image = home.path().join("image");
    let guest = || {
        Guest::with_busybox()
            .file(&program("churn"), "/churn")
            .option("--disk", &image)
            .option("--disk-size", "64M")
    };
    for seed in 0..rounds {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let model = random.choice(["none", "none", "ssd", "hdd"]).unwrap();
        // The timeout only turns a hang into a failure.
        let victim = guest()
            .option("--disk-model", model)
            .option("--timeout", "80s");
        let most = if model == "hdd" { 10 } else { 300 };
        let promises =
            kill_during_churn(&victim, seed, random.usize(1..most), random.u64(..20_000));

        let (copy, theirs) = (victim.scratch("copy"), victim.scratch("data"));
        fs::copy(&image, &copy).unwrap();
        let allowed = [
            "recovering journal",
            "orphaned inode",
            "FILE SYSTEM WAS MODIFIED",
        ];
        assert_fsck(&copy, "-y", &allowed);
        debugfs(
            &copy,
            &format!("rdump /data {}", victim.scratch("").display()),
        );

        let ours = victim.scratch("ours");
        let survivor = guest().option("--copy-out", format!("/data:{}", ours.display()));
        survivor.shell("true").expect(0);
        assert_clean(&image);

        let files = read_tree(&ours);
        assert!(
            files == read_tree(&theirs),
            "our replay and e2fsck's differ"
        );
        check(&files, &promises);
    }
}

/// Kills the monitor so long after so many promises, and returns all that were made.
fn kill_during_churn(guest: &Guest, seed: u64, promises: usize, micros: u64) -> String {
    let script = format!("rm -rf /data; mkdir /data; cd /data; exec /churn {seed}");
    let mut command = guest.command(&["/bin/busybox", "sh", "-c", &script]);
    let mut running = Running::start(command.stdin(Stdio::null()).stdout(Stdio::piped()));
    let mut output = BufReader::new(running.0.stdout.take().unwrap());
    let mut text = String::new();
    for _ in 0..promises {
        assert!(
            output.read_line(&mut text).unwrap() > 0,
            "the load ended early"
        );
    }
    thread::sleep(Duration::from_micros(micros));
    running.signal(Signal::KILL);
    output.read_to_string(&mut text).unwrap();
    assert_eq!(running.status(), 137);
    text.truncate(text.rfind('\n').unwrap());
    text
}

fn check(files: &BTreeMap<PathBuf, Entry>, promises: &str) {
    let lengths = promises.lines().map(|line| line.split_once(' ').unwrap());
    for (name, len) in lengths.collect::<BTreeMap<_, _>>() {
        let Some(Entry::File(bytes)) = files.get(Path::new(name)) else {
            panic!("{name} was synced, and is gone");
        };
        let synced = pattern(name, 0..len.parse().unwrap());
        assert!(
            bytes.starts_with(&synced),
            "{name} lacks some of {len} synced bytes"
        );
    }
    for (path, entry) in files {
        if let Entry::File(bytes) = entry {
            let own = pattern(path.file_stem().unwrap().to_str().unwrap(), 0..bytes.len());
            let stale = bytes
                .iter()
                .zip(own)
                .position(|(&byte, own)| byte != 0 && byte != own);
            assert_eq!(
                stale,
                None,
                "{} shows what was never written to it",
                path.display()
            );
        }
    }
}

fn read_tree(top: &Path) -> BTreeMap<PathBuf, Entry> {
    let (mut tree, mut folders) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
        {
            let entry = if let Ok(target) = fs::read_link(&path) {
                Entry::Symlink(target)
            } else if path.is_dir() {
                folders.push(path.clone());
                Entry::Folder
            } else {
                Entry::File(fs::read(&path).unwrap())
            };
            tree.insert(path.strip_prefix(top).unwrap().into(), entry);
        }
    }
    tree
}
