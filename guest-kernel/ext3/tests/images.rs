//! The reader against images from `mke2fs`, and the builder against `e2fsck` and the reader.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::process::{Command, Output};

use pollster::block_on;
use redline_ext3::build::{Content, Node, Plan, Sink, Unfit};
use redline_ext3::{DirEntry, Disk, Error, Inode, InodeNo, PAGE_SIZE, Volume};
use tempfile::{NamedTempFile, TempDir};

struct Image(NamedTempFile);

impl Disk for Image {
    async fn with_page<R>(
        &self,
        page: u64,
        read: impl FnOnce(&[u8; PAGE_SIZE]) -> R,
    ) -> Result<R, Error> {
        let mut bytes = [0; PAGE_SIZE];
        let result = self
            .file()
            .read_exact_at(&mut bytes, page * PAGE_SIZE as u64);
        result.map(|()| read(&bytes)).map_err(|_| Error::Io)
    }
}

/// A source is the end of its file. Zeros come before it.
struct Tail {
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
        self.write(offset + first - from, bytes)
    }
}

fn e2fsprogs(tool: &str, options: &str, paths: &[&Path]) -> Output {
    Command::new(tool)
        .env("PATH", "/usr/sbin:/sbin:/usr/bin:/bin")
        .args(options.split(' '))
        .args(paths)
        .output()
        .expect("e2fsprogs is installed")
}

impl Image {
    fn empty(size: u64) -> Self {
        let image = Self(NamedTempFile::new().unwrap());
        image.file().set_len(size).unwrap();
        image
    }

    fn from_mke2fs(options: &str, folder: &Path, size: u64) -> Self {
        let image = Self::empty(size);
        let options = format!("-qF {options} -d");
        let made = e2fsprogs("mke2fs", &options, &[folder, image.0.path()]);
        assert!(made.status.success(), "{made:?}");
        image
    }

    /// Builds an image, and has `e2fsck` check it.
    fn built(root: &Node<Tail>) -> Self {
        let plan = Plan::new(root).unwrap();
        let mut image = Self::empty(plan.size());
        plan.write(&mut image, [7; 16]).unwrap();
        let checked = e2fsprogs("e2fsck", "-fn", &[image.0.path()]);
        let said = String::from_utf8_lossy(&checked.stdout);
        assert!(checked.status.success() && !said.contains('?'), "{said}");
        image
    }

    fn file(&self) -> &File {
        self.0.as_file()
    }

    fn volume(&self) -> Volume {
        block_on(Volume::mount(self)).unwrap()
    }

    fn list(&self, volume: &Volume, dir: &Inode) -> Result<Vec<DirEntry>, Error> {
        let (mut all, mut offset) = (Vec::new(), 0);
        while offset < dir.size {
            let (entries, next) = block_on(volume.read_dir(self, dir, offset))?;
            all.extend(entries);
            offset = next;
        }
        Ok(all)
    }

    fn open(&self, path: &str) -> Inode {
        let volume = self.volume();
        let inode = |number| block_on(volume.inode(self, number)).unwrap();
        path.split('/').fold(inode(InodeNo::ROOT), |dir, name| {
            let entries = self.list(&volume, &dir).unwrap();
            let entry = entries.iter().find(|e| e.name == name.as_bytes()).unwrap();
            let found = inode(entry.inode);
            assert_eq!(u16::from(entry.file_type), found.mode >> 12);
            found
        })
    }

    fn read(&self, path: &str, from: u64) -> Vec<u8> {
        let (volume, inode) = (self.volume(), self.open(path));
        let mut bytes = vec![0; (inode.size - from) as usize];
        let mut done = 0;
        while done < bytes.len() {
            let (offset, left) = (from + done as u64, bytes.len() - done);
            let run = block_on(volume.map(self, &inode, offset, left as u64)).unwrap();
            let part = &mut bytes[done..][..left.min(run.len as usize)];
            if let Some(offset) = run.disk_offset {
                self.file().read_exact_at(part, offset).unwrap();
            }
            done += part.len();
        }
        bytes
    }

    fn link(&self, path: &str) -> Vec<u8> {
        block_on(self.volume().read_link(self, &self.open(path))).unwrap()
    }
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

fn node(content: Content<Tail>) -> Node<Tail> {
    Node {
        permissions: 0o750,
        mtime: 5_000_000_000,
        content,
    }
}

fn file(start: u64, bytes: Vec<u8>) -> Node<Tail> {
    let size = start + bytes.len() as u64;
    let source = Tail { start, bytes };
    node(Content::File { size, source })
}

fn folder<N: Into<Vec<u8>>>(children: impl IntoIterator<Item = (N, Node<Tail>)>) -> Node<Tail> {
    let children = children.into_iter().map(|(name, n)| (name.into(), n));
    node(Content::Folder(children.collect::<BTreeMap<_, _>>()))
}

const FAR: u64 = 5 << 30;

fn sample_folder() -> TempDir {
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
fn reads_what_mke2fs_writes() {
    let dir = sample_folder();
    for options in ["-b 1024 -I 128", "-b 2048 -g 512", "-b 4096"] {
        let options = format!("-t ext3 -N 512 {options}");
        let image = Image::from_mke2fs(&options, dir.path(), 16 << 20);
        // This gives the large folder a hashed index.
        let indexed = e2fsprogs("e2fsck", "-fyD", &[image.0.path()]);
        assert!(matches!(indexed.status.code(), Some(0 | 1)), "{indexed:?}");

        assert!(image.read("dense", 0) == noise(600_001));
        assert_eq!(image.read("sparse", FAR), b"far");
        assert!(image.read("sparse", FAR - 8192).starts_with(&[0; 8192]));
        assert_eq!(image.link("short"), [b's'; 59]);
        assert_eq!(image.link("long"), [b'l'; 60]);
        assert_eq!(image.read("many/a-rather-long-name-299", 0), b"299");

        let (volume, many) = (image.volume(), image.open("many"));
        let entries = image.list(&volume, &many).unwrap();
        assert_eq!(entries.len(), 302);
        let (resumed, _) = block_on(volume.read_dir(&image, &many, entries[4].next)).unwrap();
        assert_eq!(resumed[0], entries[5]);
    }
}

#[test]
fn names_the_features_that_it_lacks() {
    let dir = TempDir::new().unwrap();
    let image = Image::from_mke2fs("-t ext3 -O extent,64bit", dir.path(), 8 << 20);
    let error = block_on(Volume::mount(&image)).unwrap_err();
    assert_eq!(error, Error::Unsupported("extent, 64bit".into()));
}

#[test]
fn built_images_are_clean_and_read_back() {
    // Each side of every step in the depth of tables.
    let sizes = [0, 1, 12 * 4096, 12 * 4096 + 1, 1036 * 4096, 1036 * 4096 + 1];
    let files = sizes.map(|size| (size.to_string(), file(0, noise(size))));
    let image = Image::built(&folder([
        ("sizes", folder(files)),
        ("huge", file(FAR, noise(10_000))),
        ("short", node(Content::Symlink(vec![b's'; 59]))),
        ("long", node(Content::Symlink(vec![b'l'; 4095]))),
    ]));
    for size in sizes {
        assert!(image.read(&format!("sizes/{size}"), 0) == noise(size));
    }
    assert!(image.read("huge", FAR) == noise(10_000));
    assert_eq!(image.link("short"), [b's'; 59]);
    assert_eq!(image.link("long"), [b'l'; 4095]);

    let inode = image.open(&format!("sizes/{}", sizes[5]));
    assert_eq!((inode.mode, inode.mtime), (0o100_750, 5_000_000_000));
    let run = block_on(image.volume().map(&image, &inode, 0, u64::MAX)).unwrap();
    assert_eq!(run.len, 1037 * 4096, "the data is in one piece");
}

#[test]
fn builds_from_no_files_to_a_hundred_thousand() {
    assert_eq!(Image::built(&folder::<&str>([])).open(".").links, 3);

    let files = || folder((0..1000).map(|n| (n.to_string(), file(0, Vec::new()))));
    let image = Image::built(&folder((0..100).map(|n| (n.to_string(), files()))));
    assert_eq!(image.open("99/999").size, 0);
    let usage = image.volume().usage();
    assert_eq!(usage.inodes - usage.free_inodes, 11 + 100 + 100_000);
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

/// Reads all that a kernel might, to a fixed depth since a corrupt tree can have cycles.
fn explore(image: &Image, volume: &Volume, number: InodeNo, depth: u32) -> Result<(), Error> {
    let inode = block_on(volume.inode(image, number))?;
    match inode.mode >> 12 {
        0o04 if depth > 0 => (image.list(volume, &inode)?.iter().skip(2).take(8))
            .try_for_each(|entry| explore(image, volume, entry.inode, depth - 1)),
        0o12 => block_on(volume.read_link(image, &inode)).map(drop),
        _ => [0, 20 << 10, 400 << 10, FAR, u64::MAX - 1023]
            .into_iter()
            .try_for_each(|offset| {
                let run = block_on(volume.map(image, &inode, offset, u64::MAX))?;
                let usage = volume.usage();
                let end = run.disk_offset.map_or(0, |start| start + run.len);
                assert!(run.len > 0 && end <= usage.blocks * u64::from(usage.block_size));
                Ok(())
            }),
    }
}

#[test]
fn corruption_gives_errors() {
    let dir = sample_folder();
    fs::write(dir.path().join("dense"), vec![b'x'; 600_001]).unwrap();
    let image = Image::from_mke2fs("-t ext3 -b 1024 -N 512", dir.path(), 4 << 20);
    let original = fs::read(image.0.path()).unwrap();
    let metadata = (0..original.len()).filter(|&at| ![0, b'x', 0xff].contains(&original[at]));
    let metadata: Vec<usize> = metadata.collect();

    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for round in 0..1500 {
        // The superblock and the first inodes come first, and get most of the damage.
        let pool = &metadata[..[100, 600, metadata.len()][round % 3]];
        let mut pick = || pool[random.usize(..pool.len())] + random.usize(..3);
        let places = [pick(), pick(), pick()];
        let put = |at: usize, byte: u8| image.file().write_all_at(&[byte], at as u64).unwrap();
        places.iter().for_each(|&at| put(at, random.u8(..)));
        let result = block_on(Volume::mount(&image))
            .and_then(|volume| explore(&image, &volume, InodeNo::ROOT, 2));
        refused += usize::from(result.is_err());
        places.iter().for_each(|&at| put(at, original[at]));
    }
    assert!(refused > 100, "only {refused} were refused");
    assert_eq!(explore(&image, &image.volume(), InodeNo::ROOT, 2), Ok(()));

    image.file().set_len(4096).unwrap();
    let truncated = explore(&image, &image.volume(), InodeNo::ROOT, 2);
    assert_eq!(truncated, Err(Error::Io));
}
