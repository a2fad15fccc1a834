//! Full disks, huge folders and files, and what things cost.

use redline_ext3::{Error, InodeNo};

use crate::building::{built, folder};
use crate::image::Image;
use crate::machine::{FILE, FOLDER, Machine, ROOT, run};

#[test]
fn a_full_disk_keeps_its_promises_and_recovers() {
    let image = Image::formatted("-b 1024 -N 64", 4 << 20);
    let machine = Machine::mount(&image);
    let volume = machine.volume();
    let empty = volume.usage();
    let file = machine.create(ROOT, "file", FILE).unwrap();
    let promises: Vec<_> = std::iter::from_fn(|| volume.promise().ok()).collect();
    let folders = (0..).map(|name| machine.create(ROOT, &name.to_string(), FOLDER));
    let folders = folders.take_while(Result::is_ok).count();
    assert!(folders < 7, "folders took promised room");
    for (page, _promise) in (0..).zip(promises) {
        machine.extend(file, page << 24, 4096).unwrap();
    }

    let rest = machine.create(ROOT, "rest", FILE).unwrap();
    assert_eq!(machine.extend(rest, 0, 4 << 20), Err(Error::NoSpace));
    assert!(volume.usage().free_blocks <= 2);
    machine.delete(ROOT, "file");
    machine.delete(ROOT, "rest");
    assert_eq!(
        volume.usage().free_blocks,
        empty.free_blocks - folders as u64
    );

    // The freed blocks can be had, but only after a commit.
    let (again, freeing) = (
        machine.create(ROOT, "again", FILE).unwrap(),
        volume.running(),
    );
    machine.extend(again, 0, 2 << 20).unwrap();
    assert!(volume.is_durable(freeing));

    for name in 0..volume.usage().free_inodes {
        machine.create(ROOT, &format!("f{name}"), FILE).unwrap();
    }
    assert_eq!(machine.create(ROOT, "more", FILE), Err(Error::NoSpace));
    machine.unmount_and_check();
}

#[test]
fn a_folder_holds_fifty_thousand_names() {
    let image = built(&folder::<&str>([]), Some(1 << 30));
    let names = || (0..50_000).map(|name| format!("file-{name}"));
    let machine = Machine::mount(&image);
    let dir = machine.create(ROOT, "many", FOLDER).unwrap();
    let made: Vec<_> = names()
        .map(|name| machine.create(dir, &name, FILE).unwrap())
        .collect();
    machine.unmount_and_check();

    // The folder is far larger than this cache, so a scan for each name would show as reads.
    let machine = Machine::try_mount(&image, 0).unwrap();
    for (name, &number) in names().zip(&made) {
        assert_eq!(
            run(machine.volume().lookup(&machine, dir, name.as_bytes())),
            Ok(number)
        );
    }
    assert!(machine.requests.get() < 500 && machine.pauses.get() < 500);
    machine.unmount_and_check();

    let machine = Machine::mount(&image);
    names().for_each(|name| machine.delete(dir, &name));
    assert_eq!(
        run(machine.volume().remove_folder(&machine, ROOT, b"many")),
        Ok(dir)
    );
    machine.unmount_and_check();
}

#[test]
fn a_file_reaches_the_greatest_size() {
    for options in ["-b 1024", "-b 2048", "-b 4096"] {
        let image = Image::formatted(options, 16 << 20);
        let machine = Machine::mount(&image);
        let (file, max) = (
            machine.create(ROOT, "file", FILE).unwrap(),
            machine.volume().max_file_size(),
        );
        assert_eq!(machine.extend(file, max - 4096, 8192), Err(Error::TooLarge));
        assert_eq!(machine.volume().cached_inode(file).unwrap().size, max);
        machine.unmount_and_check();
    }
}

/// How many separate places on the disk a file is in.
fn pieces(machine: &Machine, file: InodeNo, size: u64) -> usize {
    let next = |offset: &u64| {
        Some(
            offset
                + run(machine.volume().map(machine, file, *offset, size))
                    .unwrap()
                    .len,
        )
    };
    std::iter::successors(Some(0), next)
        .take_while(|&offset| offset < size)
        .count()
}

#[test]
fn files_that_grow_together_stay_in_long_runs_and_a_save_stays_cheap() {
    const SIZE: u64 = 200 << 20;
    const CHUNK: u64 = 256 << 10;
    let image = built(&folder::<&str>([]), Some(1 << 30));
    let machine = Machine::mount(&image);
    let volume = machine.volume();
    let files = ["a", "b"].map(|name| machine.create(ROOT, name, FILE).unwrap());
    let (mut saves, mut requests) = (0, 0);
    for _ in 0..2 {
        files
            .iter()
            .for_each(|&file| run(volume.set_size(&machine, file, 0)).unwrap());
        for offset in (0..SIZE).step_by(CHUNK as usize) {
            files
                .iter()
                .for_each(|&file| machine.extend(file, offset, CHUNK).unwrap());
            if offset % (2 << 20) == 0 {
                let before = machine.requests.get();
                let saved = machine
                    .create(ROOT, &format!("save-{saves}"), FILE)
                    .unwrap();
                machine.extend(saved, 0, 30_000).unwrap();
                run(volume.commit(&machine)).unwrap();
                (saves, requests) = (saves + 1, requests + machine.requests.get() - before);
                assert_eq!(pieces(&machine, saved, 30_000), 1);
            }
        }
        for file in files {
            let pieces = pieces(&machine, file, SIZE);
            assert!(pieces <= 20, "{pieces} pieces");
        }
    }
    // Two writes and two flushes, and now and then a checkpoint.
    assert!(
        requests * 10 <= saves * 42,
        "{requests} requests for {saves} saves"
    );
    machine.unmount_and_check();
}
