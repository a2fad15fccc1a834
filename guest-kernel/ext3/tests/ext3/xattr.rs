//! Extended attributes, against debugfs and e2fsck.

use std::collections::BTreeMap;
use std::fs;

use redline_ext3::{Attributes, Error, NewNode, Timestamp};
use tempfile::NamedTempFile;

use crate::building::{built, folder};
use crate::image::{Image, number_after};
use crate::machine::{FILE, Machine, NOW, ROOT, SYMLINK, run};

/// Too long for the body of an inode of 256 bytes.
const LONG: &[u8] = &[b'v'; 301];

fn owned<const N: usize>(pairs: [(&str, &[u8]); N]) -> BTreeMap<Vec<u8>, Vec<u8>> {
    (pairs.map(|(name, value)| (name.into(), value.into()))).into()
}

/// A value as debugfs reads it.
fn debugfs_value(image: &Image, path: &str, name: &str) -> Vec<u8> {
    let out = NamedTempFile::new().unwrap();
    image.debugfs(&format!("ea_get -f {} {path} {name}", out.path().display()));
    fs::read(out).unwrap()
}

fn debugfs_set(image: &Image, path: &str, name: &str, value: &[u8]) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, value).unwrap();
    image.debugfs(&format!(
        "ea_set -f {} {path} {name}",
        file.path().display()
    ));
}

/// Where the block of a file is, in an image of 1 KiB blocks.
fn block_offset(image: &Image, path: &str) -> u64 {
    number_after(&image.debugfs(&format!("stat {path}")), "File ACL: ") * 1024
}

fn has_feature(image: &Image) -> bool {
    image.debugfs("features").contains("ext_attr")
}

#[test]
fn e2fsprogs_reads_what_we_set_and_the_feature_is_set_on_first_use() {
    let pairs = [
        ("user.short", &b"abcde"[..]),
        ("user.empty", b""),
        ("trusted.long", LONG),
        ("security.é", &[0xff, 0, 0x80]),
    ];
    for image in [
        Image::formatted("-b 1024 -I 128 -O ^ext_attr", 4 << 20),
        Image::formatted("-b 2048 -I 1024 -O ^ext_attr", 8 << 20),
        built(&folder::<&str>([]), Some(16 << 20)),
    ] {
        let machine = Machine::mount(&image);
        let link = NewNode {
            mode: SYMLINK,
            target: b"target",
            ..NewNode::default()
        };
        let link = run(machine.volume().create(&machine, ROOT, b"link", link)).unwrap();
        machine.unmount_and_check();
        assert!(!has_feature(&image));

        let machine = Machine::mount(&image);
        for number in [ROOT, link] {
            for (name, value) in pairs {
                machine.set_attribute(number, name, Some(value)).unwrap();
            }
            assert_eq!(machine.attributes(number), Ok(owned(pairs)));
        }
        assert_eq!(
            run(machine.volume().read_link(&machine, link)).unwrap(),
            b"target"
        );
        run(machine.volume().commit(&machine)).unwrap();
        let crashed = image.copy();
        crashed.recover();
        machine.unmount_and_check();
        for image in [&image, &crashed] {
            assert!(has_feature(image));
            for (name, value) in pairs {
                assert_eq!(debugfs_value(image, "/", name), value);
                assert_eq!(debugfs_value(image, "link", name), value);
            }
        }
    }
}

#[test]
fn we_read_what_debugfs_sets_and_keep_its_acls_unlisted() {
    const ACL_NAME: &str = "system.posix_acl_access";
    let entry = |tag: u8| [tag, 0, 6, 0, 0, 0, 0, 0];
    let acl = [&[2, 0, 0, 0][..], &entry(1), &entry(4), &entry(0x20)].concat();
    for options in ["-b 1024 -I 128", "-b 1024 -I 256"] {
        let image = Image::formatted(options, 4 << 20);
        image.debugfs("write /dev/null file");
        let pairs = [("user.a", &b"1"[..]), ("trusted.b", LONG)];
        for (name, value) in [(ACL_NAME, &acl[..])].into_iter().chain(pairs) {
            debugfs_set(&image, "file", name, value);
        }
        let stored_acl = debugfs_value(&image, "file", ACL_NAME);
        assert_eq!(stored_acl.len(), acl.len());

        let machine = Machine::mount(&image);
        let file = machine.open("file");
        assert_eq!(machine.attributes(file), Ok(owned(pairs)));
        assert_eq!(
            run(machine
                .volume()
                .attribute(&machine, file, ACL_NAME.as_bytes())),
            Ok(None)
        );
        assert_eq!(
            machine.set_attribute(file, ACL_NAME, None),
            Err(Error::Invalid)
        );
        for (name, _) in pairs {
            machine.set_attribute(file, name, None).unwrap();
        }
        assert_eq!(machine.attributes(file), Ok(owned([])));
        machine.unmount_and_check();
        assert_eq!(debugfs_value(&image, "file", ACL_NAME), stored_acl);
    }
}

/// e2fsck checks the hashes of entries, but neither their order nor the hash of the block.
#[test]
fn a_block_is_sorted_and_hashed_as_linux_needs() {
    let image = Image::formatted("-b 1024 -I 128", 4 << 20);
    let machine = Machine::mount(&image);
    for name in ["trusted.a", "user.aa", "user.c", "user.b"] {
        machine.set_attribute(ROOT, name, Some(b"value")).unwrap();
    }
    machine.unmount_and_check();
    let block = image.read(block_offset(&image, "/"), 1024);
    let entries = block[32..].chunks(20).take(4);
    let names = entries.clone().map(|entry| (entry[1], &entry[16..18]));
    assert!(names.eq([(1, &b"b\0"[..]), (1, b"c\0"), (1, b"aa"), (4, b"a\0")]));
    let hash = |bytes: &[u8]| u32::from_le_bytes(bytes[12..16].try_into().unwrap());
    let combined = entries.fold(0, |sum, entry| sum << 16 ^ sum >> 16 ^ hash(entry));
    assert_eq!(hash(&block), combined);
}

#[test]
fn a_shared_block_is_copied_on_write_and_freed_by_its_last_user() {
    let image = Image::formatted("-b 1024 -I 128", 4 << 20);
    image.debugfs("write /dev/null a\nea_set a user.k v");
    let offset = block_offset(&image, "a");
    for name in ["b", "c", "d"] {
        image.debugfs(&format!(
            "write /dev/null {name}\nsif {name} file_acl {}\nsif {name} blocks 2",
            offset / 1024
        ));
    }
    image.write(offset + 4, &4u32.to_le_bytes());
    image.assert_clean();
    let blocks_freed_by = |change: &dyn Fn(&Machine)| {
        let machine = Machine::mount(&image);
        assert_eq!(
            machine.attributes(machine.open("d")),
            Ok(owned([("user.k", b"v")]))
        );
        let before = machine.volume().usage().free_blocks;
        change(&machine);
        machine.unmount_and_check();
        machine.volume().usage().free_blocks as i64 - before as i64
    };
    let set = |machine: &Machine, path, value| {
        (machine.set_attribute(machine.open(path), "user.k", value)).unwrap();
    };
    assert_eq!(
        blocks_freed_by(&|machine| set(machine, "a", Some(b"new"))),
        -1
    );
    assert_eq!(blocks_freed_by(&|machine| set(machine, "b", None)), 0);
    assert_eq!(blocks_freed_by(&|machine| machine.delete(ROOT, "c")), 0);
    assert_eq!(blocks_freed_by(&|machine| machine.delete(ROOT, "d")), 1);
    assert_eq!(debugfs_value(&image, "a", "user.k"), b"new");
}

#[test]
fn a_value_moves_between_the_inode_and_a_block_as_its_size_changes() {
    let image = Image::formatted("-b 1024 -I 256", 4 << 20);
    let machine = Machine::mount(&image);
    let (volume, file) = (
        machine.volume(),
        machine.create(ROOT, "file", FILE).unwrap(),
    );
    // 68 bytes fill the inode, and 968 the block.
    for (len, sectors) in [(68, 0), (69, 2), (968, 2), (0, 0)] {
        let value = vec![7; len];
        machine.set_attribute(file, "user.k", Some(&value)).unwrap();
        assert_eq!(volume.cached_inode(file).unwrap().sectors, sectors);
        let too_large = machine.set_attribute(file, "user.k", Some(&[8; 969]));
        assert_eq!(too_large, Err(Error::NoSpace));
        assert_eq!(machine.attributes(file), Ok(owned([("user.k", &value)])));
        run(volume.commit(&machine)).unwrap();
        image.copy().recover();
    }
}

#[test]
fn only_a_change_updates_ctime() {
    let image = Image::formatted("-b 1024 -I 256", 4 << 20);
    let machine = Machine::mount(&image);
    let volume = machine.volume();
    let too_long = format!("user.{}", "n".repeat(251));
    let (value, old) = (Some(&b"v"[..]), Timestamp::default());
    for (name, value, must_exist, outcome, ctime) in [
        ("user.k", value, Some(true), Err(Error::NotFound), old),
        ("user.k", None, None, Ok(()), old),
        ("user.k", value, Some(false), Ok(()), NOW),
        ("user.k", value, Some(false), Err(Error::Exists), old),
        ("user.k", None, Some(true), Ok(()), NOW),
        ("user.", value, None, Err(Error::Invalid), old),
        ("user.a\0b", value, None, Err(Error::Invalid), old),
        ("other.k", value, None, Err(Error::Invalid), old),
        (&too_long, value, None, Err(Error::NameTooLong), old),
        (&too_long[..255], value, None, Ok(()), NOW),
    ] {
        let reset = Attributes {
            ctime: Some(old),
            ..Attributes::default()
        };
        run(volume.set_attributes(&machine, ROOT, reset)).unwrap();
        let set = run(volume.set_attribute(&machine, ROOT, name.as_bytes(), value, must_exist));
        assert_eq!(
            (set, volume.cached_inode(ROOT).unwrap().ctime),
            (outcome, ctime),
            "{name}"
        );
    }
    machine.unmount_and_check();
}

#[test]
fn damaged_tables_give_errors() {
    let image = Image::formatted("-b 1024 -I 256", 4 << 20);
    let machine = Machine::mount(&image);
    for name in ["user.a", "user.b"] {
        machine.set_attribute(ROOT, name, Some(LONG)).unwrap();
    }
    machine.unmount_and_check();
    let block = block_offset(&image, "/");
    let refused = |damaged: &Image| {
        let machine = Machine::mount(damaged);
        let set = machine.set_attribute(ROOT, "user.a", None);
        matches!(
            (machine.attributes(ROOT), set),
            (Err(Error::Corrupt(_)), Err(Error::Corrupt(_)))
        )
    };
    for (offset, bytes, what) in [
        (3, &[0][..], "the magic"),
        (8, &[2], "the count of blocks"),
        (34, &[0xff, 0xff], "a value outside the block"),
        (34, &[40, 0], "a value among the entries"),
        (36, &[1], "a value in another inode"),
        (40, &[0xff; 4], "a value that is too long"),
        (54, &[100, 0, 0, 0, 0, 0, 0x80, 3], "values that overlap"),
        (72, &[0xff; 952], "entries with no end"),
    ] {
        let damaged = image.copy();
        damaged.write(block + offset, bytes);
        assert!(refused(&damaged), "{what}");
    }
    for field in ["file_acl 1", "extra_isize 30", "extra_isize 132"] {
        let damaged = image.copy();
        damaged.debugfs(&format!("sif <2> {field}"));
        assert!(refused(&damaged), "{field}");
    }
}
