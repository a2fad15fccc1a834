//! The ext3 reader: mounting, replaying, reading and changing a damaged image.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::LazyLock;

use pollster::block_on;
use redline_ext3::build::{Content, Node, Owner, Plan, Sink};
use redline_ext3::{Disk, Error, InodeNo, NewNode, RenameMode, Timestamp, Volume};

use crate::{Number, values};

const SECTOR: usize = 512;
const SIZE: u64 = 16 << 20;
const ROOT: InodeNo = InodeNo::ROOT;
const FOLDER: NewNode = NewNode {
    mode: 0o040_755,
    uid: 0,
    gid: 0,
    device: (0, 0),
    target: b"",
};
const FILE: NewNode = NewNode {
    mode: 0o100_644,
    ..FOLDER
};

/// By offset. Those that are missing are zero.
type Sectors = BTreeMap<u64, [u8; SECTOR]>;

#[derive(Default)]
struct Image {
    sectors: RefCell<Sectors>,
    volume: OnceCell<Volume>,
}

impl Image {
    fn store(&self, mut offset: u64, mut bytes: &[u8]) {
        assert!(offset + bytes.len() as u64 <= SIZE);
        while !bytes.is_empty() {
            let within = offset as usize % SECTOR;
            let part = bytes.split_off(..bytes.len().min(SECTOR - within)).unwrap();
            let mut sectors = self.sectors.borrow_mut();
            let sector = sectors.entry(offset - within as u64).or_insert([0; SECTOR]);
            sector[within..][..part.len()].copy_from_slice(part);
            offset += part.len() as u64;
        }
    }

    async fn mount(&self) -> Result<&Volume, Error> {
        let volume = Volume::mount(self, 1 << 20).await?;
        Ok(self.volume.get_or_init(|| volume))
    }
}

impl Sink<()> for Image {
    type Error = Infallible;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Infallible> {
        self.store(offset, bytes);
        Ok(())
    }

    /// Files hold zeros.
    fn copy(&mut self, _: u64, (): &(), _: u64, _: u64) -> Result<(), Infallible> {
        Ok(())
    }
}

impl Disk for Image {
    fn size(&self) -> u64 {
        SIZE
    }

    async fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), Error> {
        let end = offset + into.len() as u64;
        assert!(end <= SIZE);
        into.fill(0);
        for (at, sector) in self.sectors.borrow().range(offset..end) {
            into[(at - offset) as usize..][..SECTOR].copy_from_slice(sector);
        }
        Ok(())
    }

    async fn write(&self, pieces: &[(u64, &[u8])]) -> Result<(), Error> {
        pieces.iter().for_each(|&(at, bytes)| self.store(at, bytes));
        Ok(())
    }

    async fn flush(&self) -> Result<(), Error> {
        Ok(())
    }

    async fn pause(&self) {}

    async fn request_commit(&self) -> Result<(), Error> {
        block_on(self.volume.get().ok_or(Error::Io)?.commit(self))
    }

    fn now(&self) -> Timestamp {
        Timestamp {
            seconds: 1,
            nanos: 0,
        }
    }
}

/// A small tree, with extended attributes, a journal to replay and an orphan.
async fn sample() -> Result<Sectors, Error> {
    let node = |content| Node {
        permissions: 0o755,
        owner: Owner::default(),
        mtime: 1,
        content,
    };
    let file = |size| node(Content::File { size, source: () });
    let folder = |nodes: Vec<_>| {
        node(Content::Folder(
            (b'a'..).map(|n| vec![n]).zip(nodes).collect(),
        ))
    };
    let link = |len| node(Content::Symlink(vec![b'x'; len]));
    let inner = folder(vec![file(1), link(5), folder(vec![])]);
    let root = folder(vec![file(70_000), file(4300 << 10), link(100), inner]);
    let mut image = Image::default();
    let Ok(()) = Plan::with_size(&root, SIZE)
        .unwrap()
        .write(&mut image, [7; 16]);
    let volume = image.mount().await?;
    for owner in [ROOT, volume.lookup(&image, ROOT, b"b").await?] {
        for (name, len) in [(b"user.a", 9), (b"user.b", 200), (b"user.c", 150)] {
            let value = Some(&[b'x'; 200][..len]);
            (volume.set_attribute(&image, owner, name, value, None)).await?;
        }
    }
    volume.unlink(&image, ROOT, b"a").await?;
    volume.commit(&image).await?;
    let mut sectors = image.sectors.take();
    sectors.retain(|_, sector| *sector != [0; SECTOR]);
    Ok(sectors)
}

async fn change_attributes(image: &Image, volume: &Volume, node: InodeNo) -> Result<(), Error> {
    for name in volume.attribute_names(image, node).await?.iter().take(2) {
        assert!(volume.attribute(image, node, name).await?.is_some());
        (volume.set_attribute(image, node, name, None, Some(true))).await?;
    }
    for value in [&[1; 5][..], &[2; 300]] {
        (volume.set_attribute(image, node, b"trusted.x", Some(value), None)).await?;
    }
    Ok(())
}

/// Reads, changes and removes what it can, to a fixed depth since a damaged tree can have loops.
async fn visit(image: &Image, volume: &Volume, node: InodeNo, depth: u32) -> Result<(), Error> {
    change_attributes(image, volume, node).await?;
    match volume.inode(image, node).await?.mode >> 12 {
        0o04 if depth > 0 => {
            let (entries, _) = volume.read_dir(image, node, 0).await?;
            for entry in entries.iter().skip(2).take(6) {
                // One damaged file must not hide the others.
                let _ = Box::pin(visit(image, volume, entry.inode, depth - 1)).await;
                let removed = match entry.file_type {
                    0o04 => volume.remove_folder(image, node, &entry.name).await,
                    _ => volume.unlink(image, node, &entry.name).await,
                };
                if let Ok(removed) = removed {
                    volume.release(image, removed).await?;
                }
            }
            volume.create(image, node, b"new", FOLDER).await?;
            let unnamed = volume.create_unnamed(image, node, FILE).await?;
            volume.link(image, node, b"named", unnamed).await?;
            let (name, mode) = (node.0.to_string(), RenameMode::Replace);
            let moved = volume.rename(image, node, b"new", ROOT, name.as_bytes(), mode);
            moved.await.map(drop)
        }
        0o12 => volume.read_link(image, node).await.map(drop),
        0o10 => {
            for offset in [0, 60 << 10, 4200 << 10, 5 << 30] {
                let run = volume.map(image, node, offset, u64::MAX).await?;
                assert!(run.len > 0 && run.disk_offset.is_none_or(|at| at + run.len <= SIZE));
            }
            let room = volume.allocate(image, node, 5 << 30, 4096).await?;
            assert!(room.disk_offset() + room.bytes() <= SIZE);
            volume.attach(image, node, 5 << 30, room, 6 << 30).await?;
            volume.punch_hole(image, node, 9000..4250 << 10).await?;
            volume.set_size(image, node, 50 << 10).await
        }
        _ => Ok(()),
    }
}

/// Uses an image whose metadata is damaged. It may give errors, but never leave the disk.
pub fn ext3(bytes: &[u8]) {
    static SAMPLE: LazyLock<Sectors> = LazyLock::new(|| block_on(sample()).unwrap());
    let image = Image::default();
    image.sectors.replace(SAMPLE.clone());
    for (sector, within, width, number) in values::<(u8, u16, u8, Number)>(bytes) {
        let start = SAMPLE.keys().nth(usize::from(sector) % SAMPLE.len());
        let width = 1 << (width % 3);
        let within = usize::from(within) % SECTOR / width * width;
        let field = &number.get().to_le_bytes()[..width];
        image.store(start.unwrap() + within as u64, field);
    }
    let outcome = block_on(async {
        let volume = image.mount().await?;
        let visited = visit(&image, volume, ROOT, 3).await;
        volume.unmount(&image).await.and(visited)
    });
    assert!(outcome.is_ok() || !bytes.is_empty(), "{outcome:?}");
}
