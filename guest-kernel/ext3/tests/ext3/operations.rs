//! Calls on a healthy volume.

use redline_ext3::{Attributes, Error, NewNode, RenameMode, Timestamp};

use crate::building::{built, folder};
use crate::image::{Image, number_after};
use crate::machine::{FILE, FOLDER, LARGE_CACHE, Machine, NOW, ROOT, SYMLINK, poll, run};
use crate::workload::exercise;

fn follows_the_model(image: &Image, cache_bytes: usize, seed: u64, tasks: u32) {
    let machine = Machine::try_mount(image, cache_bytes).unwrap();
    exercise(&machine, seed, tasks, 3000 / tasks);
    let expected = machine.model.borrow().tree();
    assert!(expected.len() > 50 && machine.tree() == expected);
    machine.unmount_and_check();
    assert_eq!(machine.create(ROOT, "late", FILE), Err(Error::Io));
    assert!(Machine::mount(image).tree() == expected);
}

const FORMATS: [&str; 4] = [
    "-b 1024 -I 128",
    "-b 1024 -g 256 -N 512 -O ^resize_inode,^filetype,^sparse_super",
    "-b 2048 -g 1024 -O ^large_file",
    "-b 4096",
];

#[test]
fn one_task_follows_the_model() {
    for (seed, options) in (0..).zip(FORMATS) {
        follows_the_model(&Image::formatted(options, 16 << 20), LARGE_CACHE, seed, 1);
    }
    follows_the_model(
        &built(&folder::<&str>([]), Some(40 << 20)),
        LARGE_CACHE,
        9,
        1,
    );
}

#[test]
fn interleaved_tasks_follow_the_model_in_a_tiny_cache() {
    for (seed, options) in (10..).zip(FORMATS) {
        follows_the_model(&Image::formatted(options, 10 << 20), 0, seed, 6);
    }
}

#[test]
fn a_read_that_lands_late_is_not_believed() {
    let image = Image::formatted("-b 1024 -N 1024", 8 << 20);
    let machine = Machine::try_mount(&image, 0).unwrap();
    let volume = machine.volume();
    let create = |name: u32| machine.create(ROOT, &name.to_string(), FILE).unwrap();
    let file = (0..100).map(create).last().unwrap();
    let mut names = 100..;
    let mut push_out = || {
        while volume.cached_inode(file).is_some() {
            names.by_ref().take(200).for_each(|name| _ = create(name));
        }
    };
    push_out();
    let mut slow = Box::pin(volume.inode(&machine, file));
    assert!(poll(slow.as_mut()).is_pending());
    run(volume.set_size(&machine, file, 77)).unwrap();
    push_out();
    assert_eq!(run(slow).unwrap().size, 77);
}

#[test]
fn keeps_attributes_and_special_files() {
    let late = Timestamp {
        seconds: 5_000_000_000,
        nanos: 999_999_999,
    };
    let clamped = Timestamp {
        seconds: i32::MAX.into(),
        nanos: 0,
    };
    for (options, kept) in [("-I 256", late), ("-I 128", clamped)] {
        let image = Image::formatted(options, 4 << 20);
        let machine = Machine::mount(&image);
        let volume = machine.volume();
        for (name, mode, device) in [
            ("fifo", 0o010_600, (0, 0)),
            ("socket", 0o140_600, (0, 0)),
            ("narrow", 0o020_600, (1, 3)),
            ("wide", 0o060_600, (259, 70_000)),
        ] {
            let node = NewNode {
                mode,
                device,
                ..NewNode::default()
            };
            let number = run(volume.create(&machine, ROOT, name.as_bytes(), node)).unwrap();
            let inode = volume.cached_inode(number).unwrap();
            assert_eq!((inode.mode, inode.device()), (mode, device));
        }
        machine.delete(ROOT, "narrow");
        assert_eq!(
            volume.cached_inode(ROOT).unwrap().mtime.seconds,
            NOW.seconds
        );

        let fifo = machine.open("fifo");
        let new = Attributes {
            permissions: Some(0o4711),
            uid: Some(100_000),
            mtime: Some(late),
            ..Attributes::default()
        };
        run(volume.set_attributes(&machine, fifo, new)).unwrap();
        let inode = volume.cached_inode(fifo).unwrap();
        assert_eq!((inode.mode, inode.uid, inode.gid), (0o014_711, 100_000, 0));
        assert_eq!((inode.mtime, inode.atime.seconds), (kept, NOW.seconds));
        machine.unmount_and_check();
        assert!(image.debugfs("stat wide").contains("259:70000"));
    }
}

#[test]
fn owners_have_32_bits() {
    for options in ["-I 256", "-I 128"] {
        let image = Image::formatted(options, 4 << 20);
        image.debugfs("write /dev/null theirs\nsif theirs uid 0xfedc1234\nsif theirs gid 0x10002");
        let machine = Machine::mount(&image);
        let (volume, theirs) = (machine.volume(), machine.open("theirs"));
        let inode = run(volume.inode(&machine, theirs)).unwrap();
        assert_eq!((inode.uid, inode.gid), (0xfedc_1234, 0x1_0002));

        let node = NewNode {
            mode: FILE,
            uid: 2_000_000_001,
            gid: 1_000_000_002,
            ..NewNode::default()
        };
        run(volume.create(&machine, ROOT, b"ours", node)).unwrap();
        let new = Attributes {
            uid: Some(7),
            gid: Some(70_000),
            ..Attributes::default()
        };
        run(volume.set_attributes(&machine, theirs, new)).unwrap();
        machine.unmount_and_check();
        for (name, owner) in [
            ("ours", [2_000_000_001, 1_000_000_002]),
            ("theirs", [7, 70_000]),
        ] {
            let said = image.debugfs(&format!("stat {name}"));
            assert_eq!(
                ["User:", "Group:"].map(|label| number_after(&said, label)),
                owner
            );
        }
    }
}

#[test]
fn refuses_bad_requests() {
    let image = Image::formatted("-b 1024", 4 << 20);
    let machine = &Machine::mount(&image);
    let volume = machine.volume();
    let file = machine.create(ROOT, "file", FILE).unwrap();
    let create = |dir, name: &str, mode| machine.create(dir, name, mode).unwrap_err();
    assert_eq!(create(ROOT, &"n".repeat(256), FILE), Error::NameTooLong);
    assert_eq!(create(ROOT, "a/b", FILE), Error::Invalid);
    assert_eq!(create(ROOT, "..", FILE), Error::Exists);
    assert_eq!(create(ROOT, "typeless", 0o644), Error::Invalid);
    assert_eq!(create(file, "below", FILE), Error::NotFolder);
    let link = NewNode {
        mode: SYMLINK,
        target: &[b'l'; 1024],
        ..NewNode::default()
    };
    assert_eq!(
        run(volume.create(machine, ROOT, b"link", link)),
        Err(Error::NameTooLong)
    );
    assert_eq!(
        run(volume.link(machine, ROOT, b"up", ROOT)),
        Err(Error::IsFolder)
    );
    assert_eq!(run(volume.release(machine, file)), Err(Error::Invalid));
    assert_eq!(run(volume.set_size(machine, ROOT, 0)), Err(Error::IsFolder));
    assert_eq!(
        run(volume.set_size(machine, file, u64::MAX)),
        Err(Error::TooLarge)
    );

    let deepest = (0..200).fold(ROOT, |dir, _| machine.create(dir, "d", FOLDER).unwrap());
    let into_itself = volume.rename(machine, ROOT, b"d", deepest, b"d", RenameMode::Replace);
    assert_eq!(run(into_itself), Err(Error::Invalid));
    machine.unmount_and_check();
}

#[test]
fn attaches_no_block_past_the_end() {
    let image = Image::formatted("-b 1024", 4 << 20);
    let machine = Machine::mount(&image);
    let (volume, file) = (
        machine.volume(),
        machine.create(ROOT, "file", FILE).unwrap(),
    );
    let free = volume.usage().free_blocks;
    let page = run(volume.allocate(&machine, file, 0, 4096)).unwrap();
    run(volume.attach(&machine, file, 0, page, 1025)).unwrap();
    assert_eq!(volume.usage().free_blocks, free - 2);
    machine.unmount_and_check();
}

#[test]
fn offsets_in_a_folder_outlast_changes() {
    let image = Image::formatted("-b 1024", 4 << 20);
    let machine = Machine::mount(&image);
    let dir = machine.create(ROOT, "dir", FOLDER).unwrap();
    for name in ["a", "b", "c", "d"] {
        machine.create(dir, name, FILE).unwrap();
    }
    let after_a = machine.list(dir).unwrap()[2].next;
    machine.delete(dir, "a");
    machine.delete(dir, "b");
    machine.create(dir, "over-them-both", FILE).unwrap();
    for offset in [after_a, after_a + 1] {
        let (entries, _) = run(machine.volume().read_dir(&machine, dir, offset)).unwrap();
        assert!(entries.iter().map(|entry| &entry.name).eq([b"c", b"d"]));
    }
}
