//! A disk that yields, records and fails, and tasks that interleave at random.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use fastrand::Rng;
use redline_ext3::{DirEntry, Disk, Error, InodeNo, NewNode, Timestamp, Volume};

use crate::image::Image;
use crate::model::{Model, Tree};

pub const ROOT: InodeNo = InodeNo::ROOT;
pub const FILE: u16 = 0o100_644;
pub const FOLDER: u16 = 0o040_755;
pub const SYMLINK: u16 = 0o120_777;
pub const LARGE_CACHE: usize = 8 << 20;
pub const NOW: Timestamp = Timestamp {
    seconds: 1_700_000_000,
    nanos: 123,
};
const MAX_TRANSFER: usize = 256 << 10;

pub enum Event {
    Write(u64, Vec<u8>),
    /// The writes among so many first events are durable.
    Flush(usize),
    /// A commit began while the model looked like this.
    Snapshot(Tree),
    Committed,
}

/// An image with a volume on it.
pub struct Machine<'a> {
    pub image: &'a Image,
    volume: Option<Volume>,
    pub model: RefCell<Model>,
    /// Kept only once it is `Some`.
    pub events: RefCell<Option<Vec<Event>>>,
    pub requests: Cell<u64>,
    pub pauses: Cell<u64>,
    pub writes_fail: Cell<bool>,
    committing: Cell<bool>,
}

impl<'a> Machine<'a> {
    pub fn try_mount(image: &'a Image, cache_bytes: usize) -> Result<Self, Error> {
        let mut machine = Self {
            image,
            volume: None,
            model: RefCell::default(),
            events: RefCell::default(),
            requests: Cell::default(),
            pauses: Cell::default(),
            writes_fail: Cell::default(),
            committing: Cell::default(),
        };
        machine.volume = Some(run(Volume::mount(&machine, cache_bytes))?);
        Ok(machine)
    }

    pub fn mount(image: &'a Image) -> Self {
        Self::try_mount(image, LARGE_CACHE).unwrap()
    }

    #[track_caller]
    pub fn unmount_and_check(&self) {
        run(self.volume().unmount(self)).unwrap();
        assert!(!self.volume().needs_check());
        self.image.assert_clean();
    }

    pub fn volume(&self) -> &Volume {
        self.volume.as_ref().expect("a mount requests no commit")
    }

    pub fn block_size(&self) -> u64 {
        self.volume().usage().block_size.into()
    }

    fn record(&self, event: impl FnOnce() -> Event) {
        if let Some(events) = &mut *self.events.borrow_mut() {
            events.push(event());
        }
    }

    async fn request(&self) {
        self.requests.update(|count| count + 1);
        yield_now().await;
    }

    pub fn create(&self, dir: InodeNo, name: &str, mode: u16) -> Result<InodeNo, Error> {
        let node = NewNode {
            mode,
            ..NewNode::default()
        };
        run(self.volume().create(self, dir, name.as_bytes(), node))
    }

    pub fn create_unnamed(&self, near: InodeNo) -> Result<InodeNo, Error> {
        let node = NewNode {
            mode: FILE,
            ..NewNode::default()
        };
        run(self.volume().create_unnamed(self, near, node))
    }

    /// Gives a file 200 blocks of 1 KiB with holes between, which take several steps to free.
    pub fn fragment(&self, number: InodeNo) {
        (0..200).for_each(|at| self.extend(number, at * 2048, 1024).unwrap());
    }

    pub fn open(&self, path: &str) -> InodeNo {
        let lookup = |dir, name: &str| run(self.volume().lookup(self, dir, name.as_bytes()));
        path.split('/').try_fold(ROOT, lookup).unwrap()
    }

    /// Unlinks and releases a file.
    pub fn delete(&self, dir: InodeNo, name: &str) {
        let number = run(self.volume().unlink(self, dir, name.as_bytes())).unwrap();
        run(self.volume().release(self, number)).unwrap();
    }

    pub fn list(&self, dir: InodeNo) -> Result<Vec<DirEntry>, Error> {
        let (mut all, mut offset) = (Vec::new(), 0);
        loop {
            let (entries, next) = run(self.volume().read_dir(self, dir, offset))?;
            if next == offset {
                return Ok(all);
            }
            all.extend(entries);
            offset = next;
        }
    }

    /// Every extended attribute that an inode lists.
    pub fn attributes(&self, number: InodeNo) -> Result<BTreeMap<Vec<u8>, Vec<u8>>, Error> {
        let with_value = |name: Vec<u8>| {
            let value = run(self.volume().attribute(self, number, &name))?;
            Ok((name, value.expect("a listed name has a value")))
        };
        let names = run(self.volume().attribute_names(self, number))?;
        names.into_iter().map(with_value).collect()
    }

    /// Sets or removes an extended attribute, whether or not it exists.
    pub fn set_attribute(
        &self,
        number: InodeNo,
        name: &str,
        value: Option<&[u8]>,
    ) -> Result<(), Error> {
        run((self.volume()).set_attribute(self, number, name.as_bytes(), value, None))
    }

    /// Reads a file from the start of a block to its end.
    pub fn read_file(&self, path: &str, mut offset: u64) -> Vec<u8> {
        let number = self.open(path);
        let size = run(self.volume().inode(self, number)).unwrap().size;
        let mut bytes = Vec::new();
        while offset < size {
            let found = run(self.volume().map(self, number, offset, size - offset)).unwrap();
            let len = found.len.min(size - offset) as usize;
            bytes.extend(
                found
                    .disk_offset
                    .map_or(vec![0; len], |at| self.image.read(at, len)),
            );
            offset += found.len;
        }
        bytes
    }

    /// Gives blocks to a hole, without writing them.
    pub fn extend(&self, number: InodeNo, mut offset: u64, len: u64) -> Result<(), Error> {
        let (volume, end) = (self.volume(), offset + len);
        while offset < end {
            let allocation = run(volume.allocate(self, number, offset, end - offset))?;
            let next = offset + allocation.bytes();
            run(volume.attach(self, number, offset, allocation, next.min(end)))
                .expect("an allocation keeps room for its tables");
            offset = next;
        }
        Ok(())
    }
}

impl Disk for Machine<'_> {
    fn size(&self) -> u64 {
        self.image.file().metadata().unwrap().len()
    }

    async fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), Error> {
        assert!(into.len() <= MAX_TRANSFER && (offset | into.len() as u64).is_multiple_of(512));
        // The bytes are taken first, so they may be stale when they land.
        self.image
            .file()
            .read_exact_at(into, offset)
            .expect("reads stay within the disk");
        self.request().await;
        Ok(())
    }

    async fn write(&self, pieces: &[(u64, &[u8])]) -> Result<(), Error> {
        assert!(pieces.iter().map(|piece| piece.1.len()).sum::<usize>() <= MAX_TRANSFER);
        self.request().await;
        if self.writes_fail.get() {
            return Err(Error::Io);
        }
        let size = self.size();
        for &(offset, bytes) in pieces {
            let len = bytes.len() as u64;
            assert!((offset | len).is_multiple_of(512) && offset + len <= size);
            self.image.write(offset, bytes);
            self.record(|| Event::Write(offset, bytes.to_vec()));
        }
        Ok(())
    }

    async fn flush(&self) -> Result<(), Error> {
        let finished = self.events.borrow().as_ref().map_or(0, Vec::len);
        self.request().await;
        self.record(|| Event::Flush(finished));
        Ok(())
    }

    async fn pause(&self) {
        self.pauses.update(|count| count + 1);
        yield_now().await;
    }

    async fn request_commit(&self) -> Result<(), Error> {
        while self.committing.replace(true) {
            yield_now().await;
        }
        self.record(|| Event::Snapshot(self.model.borrow().tree()));
        let result = self.volume().commit(self).await;
        self.record(|| Event::Committed);
        self.committing.set(false);
        result
    }

    fn now(&self) -> Timestamp {
        NOW
    }
}

async fn yield_now() {
    let mut yielded = false;
    poll_fn(|_| {
        if std::mem::replace(&mut yielded, true) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
    .await;
}

pub fn poll<T>(future: Pin<&mut (impl Future<Output = T> + ?Sized)>) -> Poll<T> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// Runs a future alone. One that seems to loop fails the test.
pub fn run<T>(future: impl Future<Output = T>) -> T {
    let mut future = std::pin::pin!(future);
    for _ in 0..1_000_000 {
        if let Poll::Ready(value) = poll(future.as_mut()) {
            return value;
        }
    }
    panic!("a call does not end");
}

/// Runs tasks in a random order, in which one is now and then left waiting for a long time.
pub fn interleave(seed: u64, tasks: impl Iterator<Item = impl Future<Output = ()>>) {
    let mut random = Rng::with_seed(seed);
    let mut tasks: Vec<_> = tasks.map(Box::pin).collect();
    while !tasks.is_empty() {
        if random.u32(..300) == 0 {
            random.shuffle(&mut tasks);
        }
        let at = random.usize(..(tasks.len() - 1).max(1));
        if poll(tasks[at].as_mut()).is_ready() {
            drop(tasks.remove(at));
        }
    }
}
