//! Images and journals that e2fsprogs wrote.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, symlink};

use redline_ext3::{Error, NewNode, RenameMode};
use tempfile::{NamedTempFile, TempDir};

use crate::building::{FAR, noise};
use crate::image::Image;
use crate::machine::{FILE, Machine, ROOT, SYMLINK, run};

const JOURNAL_MAGIC: [u8; 4] = [0xc0, 0x3b, 0x39, 0x98];

pub fn sample_folder() -> TempDir {
    let dir = TempDir::new().unwrap();
    let at = |name: &str| dir.path().join(name);
    fs::write(at("dense"), noise(600_001)).unwrap();
    let sparse = File::create(at("sparse")).unwrap();
    sparse.write_all_at(b"far", FAR).unwrap();
    symlink("s".repeat(59), at("short")).unwrap();
    symlink("l".repeat(60), at("long")).unwrap();
    fs::create_dir(at("many")).unwrap();
    for n in 0..300 {
        fs::write(at(&format!("many/a-rather-long-name-{n}")), n.to_string()).unwrap();
    }
    dir
}

#[test]
fn reads_and_changes_what_mke2fs_writes() {
    let dir = sample_folder();
    for options in ["-b 1024 -I 128", "-b 2048 -g 512", "-b 4096"] {
        let image = Image::from_folder(&format!("-N 1024 {options}"), 16 << 20, dir.path());
        image.tool("e2fsck", &["-fyD"]);
        let is_hashed = || image.debugfs("stat many").contains("Flags: 0x1000");
        assert!(is_hashed());

        let machine = Machine::mount(&image);
        assert!(machine.read_file("dense", 0) == noise(600_001));
        assert_eq!(machine.read_file("sparse", FAR), b"far");
        assert!(
            machine
                .read_file("sparse", FAR - 8192)
                .starts_with(&[0; 8192])
        );
        let link = |path| run(machine.volume().read_link(&machine, machine.open(path))).unwrap();
        assert_eq!(link("short"), [b's'; 59]);
        assert_eq!(link("long"), [b'l'; 60]);
        assert_eq!(machine.read_file("many/a-rather-long-name-299", 0), b"299");
        let many = machine.open("many");
        assert_eq!(machine.list(many).unwrap().len(), 302);

        for name in ["dense", "sparse", "short", "long"] {
            machine.delete(ROOT, name);
        }
        (0..100).for_each(|n| machine.delete(many, &format!("a-rather-long-name-{n}")));
        let (to, mode) = (machine.open("lost+found"), RenameMode::Replace);
        run(machine
            .volume()
            .rename(&machine, ROOT, b"many", to, b"many", mode))
        .unwrap();
        run(machine
            .volume()
            .rename(&machine, to, b"many", ROOT, b"many", mode))
        .unwrap();
        machine.unmount_and_check();
        assert!(is_hashed());

        let machine = Machine::mount(&image);
        for n in 0..400 {
            machine
                .create(many, &format!("another-long-name-{n}"), FILE)
                .unwrap();
        }
        assert_eq!(machine.list(many).unwrap().len(), 602);
        machine.unmount_and_check();
    }
}

/// Where each block of a journal of 1024 blocks of 1 KiB is, in bytes.
pub fn journal_offsets(image: &Image) -> Vec<u64> {
    let script: String = (0..1024).map(|at| format!("bmap <8> {at}\n")).collect();
    let said = image.debugfs(&script);
    said.lines()
        .filter_map(|line| Some(line.parse::<u64>().ok()? * 1024))
        .collect()
}

#[test]
fn names_the_features_that_it_lacks_and_writes_nothing() {
    let refuses = |image: &Image, names: &str| {
        let before = image.bytes();
        assert_eq!(
            Machine::try_mount(image, 0).err(),
            Some(Error::Unsupported(names.into()))
        );
        assert!(image.bytes() == before);
    };
    for (options, names) in [
        ("-O extent,64bit", "extent, 64bit"),
        ("-O huge_file,metadata_csum", "huge_file, metadata_csum"),
        ("-O ^has_journal", "^has_journal (no journal)"),
    ] {
        refuses(&Image::formatted(options, 4 << 20), names);
    }
    let image = Image::formatted("-b 1024", 4 << 20);
    image.write(journal_offsets(&image)[0] + 40, &0x14u32.to_be_bytes());
    refuses(&image, "journal_async_commit, journal_checksum_v3");
}

#[test]
fn replays_escapes_revokes_and_a_log_that_wraps() {
    let escaped = [&JOURNAL_MAGIC[..], &[1; 1020]].concat();
    let data = NamedTempFile::new().unwrap();
    fs::write(
        &data,
        [escaped.clone(), vec![2; 1024], vec![3; 1024]].concat(),
    )
    .unwrap();
    let data = data.path().display();
    for start in [1, 1021] {
        let image = Image::formatted("-b 1024", 4 << 20);
        image.debugfs(&format!(
            "jo\njw -b 4000,4001,4002 {data}\njc\njo\njw -r 4001,4002\njc\n\
             jo\njw -b 4003,4002 {data}\njc\njo\njw -b 4004 -c {data}\njc"
        ));
        let offsets = journal_offsets(&image);
        let mut log: Vec<_> = offsets[1..]
            .iter()
            .map(|&at| image.read(at, 1024))
            .collect();
        log.rotate_right(start - 1);
        offsets[1..]
            .iter()
            .zip(log)
            .for_each(|(&at, block)| image.write(at, &block));
        image.write(offsets[0] + 28, &(start as u32).to_be_bytes());

        Machine::mount(&image).unmount_and_check();
        let expected = [&escaped[..], &[0; 1024], &[2; 1024], &escaped, &[0; 1024]];
        assert!(image.read(4000 * 1024, 5 * 1024) == expected.concat());
    }
}

#[test]
fn replays_long_transactions_at_every_block_size_as_e2fsck_does() {
    // They take several descriptors, and at the smallest size several revoke records.
    const BLOCKS: Range<usize> = 7000..7600;
    const REVOKED: Range<usize> = 7100..7400;
    for size in [1024, 2048, 4096] {
        let mut written = noise(BLOCKS.len() * size);
        for block in written.chunks_mut(size).step_by(7) {
            block[..4].copy_from_slice(&JOURNAL_MAGIC);
        }
        let data = NamedTempFile::new().unwrap();
        fs::write(&data, &written).unwrap();
        let image = Image::formatted(&format!("-b {size}"), 8000 * size as u64);
        let list = |blocks: Range<usize>| format!("{}-{}", blocks.start, blocks.end - 1);
        image.debugfs(&format!(
            "jo\njw -b {} {}\njw -r {}\njc",
            list(BLOCKS),
            data.path().display(),
            list(REVOKED)
        ));
        let theirs = image.copy();
        theirs.recover();
        Machine::mount(&image).unmount_and_check();

        written[(REVOKED.start - BLOCKS.start) * size..][..REVOKED.len() * size].fill(0);
        for image in [image, theirs] {
            assert!(image.read((BLOCKS.start * size) as u64, written.len()) == written);
        }
    }
}

#[test]
fn escapes_a_block_that_looks_like_the_journals_own() {
    let image = Image::formatted("-b 1024", 4 << 20);
    let machine = Machine::mount(&image);
    let target = &[&JOURNAL_MAGIC[..], &[b'l'; 100]].concat();
    let node = NewNode {
        mode: SYMLINK,
        target,
        ..NewNode::default()
    };
    let link = run(machine.volume().create(&machine, ROOT, b"link", node)).unwrap();
    run(machine.volume().commit(&machine)).unwrap();
    let log = journal_offsets(&image.copy());
    assert!(
        log.iter()
            .all(|&at| image.read(at, target.len()) != *target)
    );
    image.recover();
    let next = Machine::mount(&image);
    assert_eq!(
        run(next.volume().read_link(&next, link)).as_ref(),
        Ok(target)
    );
}
