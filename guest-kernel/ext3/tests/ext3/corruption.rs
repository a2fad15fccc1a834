//! Damaged images give errors: never a panic, a loop, or a request outside the disk.

use std::fs;

use fastrand::Rng;
use redline_ext3::{Error, InodeNo, RenameMode};

use crate::building::FAR;
use crate::foreign::{journal_offsets, sample_folder};
use crate::image::Image;
use crate::machine::{FILE, FOLDER, Machine, ROOT, run};

/// Reads, changes and removes what it can, to a fixed depth since a corrupt tree can have loops.
fn explore(machine: &Machine, number: InodeNo, depth: u32) -> Result<(), Error> {
    let volume = machine.volume();
    machine.attributes(number)?;
    machine.set_attribute(number, "user.small", None)?;
    machine.set_attribute(number, "user.new", Some(&[1; 100]))?;
    match run(volume.inode(machine, number))?.mode >> 12 {
        0o04 if depth > 0 => {
            for entry in machine.list(number)?.iter().skip(2).take(8) {
                explore(machine, entry.inode, depth - 1)?;
                if entry.file_type != 0o04 {
                    let removed = run(volume.unlink(machine, number, &entry.name))?;
                    run(volume.release(machine, removed))?;
                }
            }
            machine.create(number, "new", FOLDER)?;
            let unnamed = machine.create_unnamed(number)?;
            run(volume.link(machine, number, b"named", unnamed))?;
            let name = &number.0.to_string().into_bytes();
            run(volume.rename(machine, number, b"new", ROOT, name, RenameMode::Replace)).map(drop)
        }
        0o12 => run(volume.read_link(machine, number)).map(drop),
        0o10 => {
            for offset in [0, 20 << 10, 400 << 10, FAR, u64::MAX] {
                let found = run(volume.map(machine, number, offset, u64::MAX))?;
                let end = found.disk_offset.map_or(0, |start| start + found.len);
                assert!(found.len > 0 && end <= volume.usage().blocks * machine.block_size());
            }
            run(volume.punch_hole(machine, number, 5000..280 << 10))?;
            run(volume.set_size(machine, number, 300 << 10))?;
            let allocation = run(volume.allocate(machine, number, 1 << 30, 4096))?;
            run(volume.attach(machine, number, 1 << 30, allocation, 2 << 30))
        }
        _ => Ok(()),
    }
}

fn use_fully(image: &Image) -> Result<(), Error> {
    let machine = Machine::try_mount(image, 0)?;
    let explored = explore(&machine, ROOT, 2);
    run(machine.volume().unmount(&machine)).and(explored)
}

#[test]
fn random_damage_gives_errors() {
    let dir = sample_folder();
    fs::write(dir.path().join("dense"), vec![b'x'; 600_001]).unwrap();
    let image = Image::from_folder("-b 1024 -N 512 -O ^resize_inode", 3 << 20, dir.path());
    // Leave a log to replay, and an orphan.
    let machine = Machine::mount(&image);
    for number in ["dense", "short", "many"].map(|name| machine.open(name)) {
        for (name, len) in [("user.small", 9), ("user.large", 200), ("trusted.x", 99)] {
            (machine.set_attribute(number, name, Some(&vec![b'x'; len]))).unwrap();
        }
    }
    let orphan = machine.create(ROOT, "orphan", FILE).unwrap();
    machine.extend(orphan, 0, 20_000).unwrap();
    run(machine.volume().unlink(&machine, ROOT, b"orphan")).unwrap();
    run(machine.volume().commit(&machine)).unwrap();
    let original = image.bytes();
    assert_eq!(use_fully(&image), Ok(()));

    // Each block that holds metadata is as likely as any other, but the first get the most.
    let telling = |at: &usize| ![0, b'x', 0xff].contains(&original[*at]);
    let blocks = (0..original.len()).step_by(1024);
    let blocks = blocks.map(|start| (start..start + 1024).filter(telling).collect::<Vec<_>>());
    let blocks: Vec<_> = blocks.filter(|places| places.len() > 3).collect();
    let mut random = Rng::with_seed(1);
    let mut refused = 0;
    for round in 0..1000 {
        image.write(0, &original);
        for _ in 0..3 {
            let places = &blocks[random.usize(..[10, blocks.len()][round % 2])];
            let at = places[random.usize(..places.len())] + random.usize(..3);
            let byte = [0, 0xff, random.u8(..), random.u8(..16)][random.usize(..4)];
            image.write(at as u64, &[byte]);
        }
        refused += usize::from(use_fully(&image).is_err());
    }
    assert!(refused > 100, "only {refused} were refused");
}

#[test]
fn a_truncated_image_is_refused() {
    let image = Image::formatted("-b 1024", 4 << 20);
    for size in [(4 << 20) - 512, 2048, 0] {
        image.file().set_len(size).unwrap();
        assert!(matches!(use_fully(&image), Err(Error::Corrupt(_))));
    }
}

#[test]
fn loops_and_stray_pointers_are_found() {
    for (damage, complaint) in [
        (
            "ssv last_orphan 12\nsif <12> dtime @12",
            "the orphan list has a loop",
        ),
        ("sif file block[0] 2", "a block number is out of range"),
        (
            "sif file block[IND] 4000\nsif file block[DIND] 4000\nsetb 4000",
            "a bitmap disagrees with what is in use",
        ),
        ("ln <8> journal", "a name leads to a reserved inode"),
    ] {
        let image = Image::formatted("-b 1024", 4 << 20);
        image.debugfs(&format!(
            "write /dev/null file\nsif file size 1000000\n{damage}"
        ));
        assert_eq!(use_fully(&image), Err(Error::Corrupt(complaint)));
    }

    let image = Image::formatted("-b 1024", 4 << 20);
    image.debugfs("mkdir a\nmkdir a/b\nmkdir c\nunlink a/..\ncd a\nln b ..");
    let machine = Machine::mount(&image);
    let (to, mode) = (machine.open("a/b"), RenameMode::Replace);
    let moved = run(machine
        .volume()
        .rename(&machine, ROOT, b"c", to, b"c", mode));
    assert_eq!(moved, Err(Error::Corrupt("a folder is its own ancestor")));
}

#[test]
fn a_folder_cannot_fill_memory_with_one_block_repeated() {
    let image = Image::formatted("-b 4096", 32 << 20);
    let record = [11, 0, 0, 0, 16, 0, 1, 2, b'x', 0, 0, 0, 0, 0, 0, 0];
    image.write(8000 * 4096, &record.repeat(256));
    image.write(8001 * 4096, &8000u32.to_le_bytes().repeat(1024));
    image.write(8002 * 4096, &8001u32.to_le_bytes().repeat(1024));
    let mut script: String = (0..12)
        .map(|at| format!("sif <2> block[{at}] 8000\n"))
        .collect();
    script += "sif <2> block[IND] 8001\nsif <2> block[DIND] 8002\nsif <2> size 0x2000000";
    image.debugfs(&script);
    let refusal = Error::Unsupported("a folder of over a million names".into());
    assert_eq!(
        Machine::mount(&image).create(ROOT, "new", FILE),
        Err(refusal)
    );
}

fn is_marked(image: &Image) -> bool {
    image.debugfs("stats -h").contains("with errors")
}

#[test]
fn damage_marks_the_image_until_e2fsck_has_run() {
    for crashes in [false, true] {
        let image = Image::formatted("-b 1024", 4 << 20);
        image.debugfs("write /dev/null file\nsif file size 1024\nsif file block[0] 2");
        let machine = Machine::mount(&image);
        let file = machine.open("file");
        assert!(!machine.volume().needs_check());
        run(machine.volume().map(&machine, file, 0, 1024)).unwrap_err();
        if !crashes {
            run(machine.volume().unmount(&machine)).unwrap();
            assert!(is_marked(&image));
        }

        let machine = Machine::mount(&image);
        assert!(machine.volume().needs_check());
        run(machine.volume().unmount(&machine)).unwrap();
        assert!(is_marked(&image));
        // Without -f, it checks only an image that is marked.
        assert_eq!(image.tool("e2fsck", &["-y"]).status.code(), Some(1));
        Machine::mount(&image).unmount_and_check();
    }
}

#[test]
fn the_marks_that_linux_leaves_are_read_and_outlast_a_replay() {
    const STATE: u64 = 1024 + 58;
    let sound = Image::formatted("-b 1024", 4 << 20);
    let journal_errno = journal_offsets(&sound)[0] + 32;
    // This leaves a copy of the superblock in the log.
    let machine = Machine::mount(&sound);
    machine.create(ROOT, "file", FILE).unwrap();
    run(machine.volume().commit(&machine)).unwrap();
    for (offset, byte) in [(STATE, 3), (STATE, 0), (journal_errno, 0xff)] {
        let image = sound.copy();
        image.write(offset, &[byte]);
        let machine = Machine::mount(&image);
        assert!(machine.volume().needs_check(), "{offset} {byte}");
        machine.delete(ROOT, "file");
    }
}

#[test]
fn a_file_that_was_deleted_after_its_look_up_is_no_damage() {
    let image = Image::formatted("-b 1024", 4 << 20);
    let machine = Machine::mount(&image);
    let file = machine.create(ROOT, "file", FILE).unwrap();
    machine.delete(ROOT, "file");
    run(machine.volume().inode(&machine, file)).unwrap_err();
    machine.unmount_and_check();
}
