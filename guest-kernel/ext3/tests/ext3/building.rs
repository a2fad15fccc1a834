//! The builder, against `e2fsck` and the volume.

use std::collections::BTreeMap;
use std::os::unix::fs::{FileExt, MetadataExt};

use redline_ext3::build::{Content, Node, Owner, Plan, Sink, Unfit};

use crate::image::Image;
use crate::machine::{Machine, ROOT, run};

pub const FAR: u64 = 5 << 30;

/// A source is the end of its file. Zeros come before it.
pub struct Tail {
    start: u64,
    bytes: Vec<u8>,
}

impl Sink<Tail> for Image {
    type Error = std::io::Error;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> std::io::Result<()> {
        self.file().write_all_at(bytes, offset)
    }

    fn copy(&mut self, offset: u64, tail: &Tail, from: u64, len: u64) -> std::io::Result<()> {
        let first = from.max(tail.start);
        let count = (from + len).saturating_sub(first) as usize;
        let bytes = &tail.bytes[(first - tail.start) as usize..][..count];
        Sink::write(self, offset + first - from, bytes)
    }
}

/// Builds an image, and has `e2fsck` check it.
pub fn built(root: &Node<Tail>, size: Option<u64>) -> Image {
    let plan = size
        .map_or_else(|| Plan::new(root), |size| Plan::with_size(root, size))
        .unwrap();
    let mut image = Image::empty(plan.size());
    plan.write(&mut image, [7; 16]).unwrap();
    image.assert_clean();
    image
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

fn node(content: Content<Tail>) -> Node<Tail> {
    Node {
        permissions: 0o750,
        owner: Owner {
            uid: 100_000,
            gid: 200_000,
        },
        mtime: 5_000_000_000,
        content,
    }
}

fn file(start: u64, bytes: Vec<u8>) -> Node<Tail> {
    let size = start + bytes.len() as u64;
    let source = Tail { start, bytes };
    node(Content::File { size, source })
}

pub fn folder<N: Into<Vec<u8>>>(children: impl IntoIterator<Item = (N, Node<Tail>)>) -> Node<Tail> {
    let children = children.into_iter().map(|(name, n)| (name.into(), n));
    node(Content::Folder(children.collect::<BTreeMap<_, _>>()))
}

#[test]
fn built_images_are_clean_and_read_back() {
    // Each side of every step in the depth of tables.
    let sizes = [0, 1, 12 * 4096, 12 * 4096 + 1, 1036 * 4096, 1036 * 4096 + 1];
    let files = sizes.map(|size| (size.to_string(), file(0, noise(size))));
    let root = folder([
        ("sizes", folder(files)),
        ("huge", file(FAR, noise(10_000))),
        ("short", node(Content::Symlink(vec![b's'; 59]))),
        ("long", node(Content::Symlink(vec![b'l'; 4095]))),
    ]);
    let image = built(&root, None);
    let machine = Machine::mount(&image);
    let volume = machine.volume();
    for size in sizes {
        assert!(machine.read_file(&format!("sizes/{size}"), 0) == noise(size));
    }
    assert!(machine.read_file("huge", FAR) == noise(10_000));
    let link = |path| run(volume.read_link(&machine, machine.open(path))).unwrap();
    assert_eq!(link("short"), [b's'; 59]);
    assert_eq!(link("long"), [b'l'; 4095]);

    let number = machine.open(&format!("sizes/{}", sizes[5]));
    let inode = run(volume.inode(&machine, number)).unwrap();
    assert_eq!(
        (inode.mode, inode.mtime.seconds),
        (0o100_750, 5_000_000_000)
    );
    assert_eq!((inode.uid, inode.gid), (100_000, 200_000));
    let first = run(volume.map(&machine, number, 0, u64::MAX)).unwrap();
    assert_eq!(first.len, 1037 * 4096, "the data is in one piece");
    machine.delete(ROOT, "huge");
    machine.unmount_and_check();
}

#[test]
fn builds_a_hundred_thousand_files() {
    let files = || folder((0..1000).map(|n| (n.to_string(), file(0, Vec::new()))));
    let root = folder((0..100).map(|n| (n.to_string(), files())));
    for size in [None, Some(512 << 20)] {
        let image = built(&root, size);
        let machine = Machine::mount(&image);
        assert_eq!(machine.read_file("99/999", 0), []);
        let usage = machine.volume().usage();
        assert_eq!(usage.inodes - usage.free_inodes, 11 + 100 + 100_000);
    }
}

#[test]
fn builds_sparse_images_of_any_size() {
    let root = folder([("file", file(0, noise(100_000)))]);
    for size in [5 << 20, (128 << 20) + 5000, 200_000_000, 64 << 30] {
        let image = built(&root, Some(size));
        let metadata = image.file().metadata().unwrap();
        assert!(metadata.len() == size && metadata.blocks() * 512 < 16 << 20);
        let machine = Machine::mount(&image);
        assert!(machine.read_file("file", 0) == noise(100_000));
        assert!(machine.volume().usage().blocks * 4096 > size / 100 * 99);
    }
    for size in [0, 4096, 4 << 20] {
        let refusal = Plan::with_size(&root, size).err();
        assert_eq!(
            refusal,
            Some(Unfit::ImageTooSmall {
                files: 12,
                mebibytes: 5
            })
        );
    }
    assert_eq!(
        Plan::with_size(&root, 2 << 40).err(),
        Some(Unfit::ImageTooLarge)
    );
}

#[test]
fn refuses_what_ext3_cannot_hold() {
    let refusal = |name: &str, child| Plan::new(&folder([(name, child)])).err();
    assert_eq!(
        refusal(&"n".repeat(256), file(0, vec![])),
        Some(Unfit::Name)
    );
    assert_eq!(refusal("big", file(u64::MAX, vec![])), Some(Unfit::Size));
    let link = node(Content::Symlink(vec![b'l'; 4096]));
    assert_eq!(refusal("link", link), Some(Unfit::Symlink));
}
