//! A file of the root file system.

use redline_ext3::{self as ext3, InodeNo};

use super::{CachedDisk, VOLUME};
use crate::fs::page_cache::{Extent, PageCache};
use crate::fs::{Access, Entry, Kind, Link, Metadata, Node, Transfer, Volume};
use crate::memory::PageSource;
use crate::prelude::*;
use crate::process::Process;
use crate::sched::checkpoint;

/// How many pages are read together.
const WINDOW: u64 = 64;

pub struct Inode {
    number: InodeNo,
    stored: ext3::Inode,
    cache: Rc<PageCache>,
    /// Of a folder: the names before position `indexed`.
    names: RefCell<BTreeMap<Vec<u8>, InodeNo>>,
    indexed: Cell<u64>,
}

static INODES: Global<RefCell<BTreeMap<InodeNo, Rc<Inode>>>> =
    Global::new(RefCell::new(BTreeMap::new()));

impl Inode {
    pub async fn get(number: InodeNo) -> Result<Rc<Self>, ext3::Error> {
        if let Some(inode) = INODES.borrow().get(&number) {
            return Ok(inode.clone());
        }
        let stored = VOLUME.inode(&CachedDisk, number).await?;
        let inode = Self {
            number,
            stored,
            cache: Rc::default(),
            names: RefCell::default(),
            indexed: Cell::new(0),
        };
        Ok(INODES
            .borrow_mut()
            .entry(number)
            .or_insert(Rc::new(inode))
            .clone())
    }

    fn page_count(&self) -> u64 {
        self.stored.size.div_ceil(PAGE)
    }

    /// Begins to read the window that holds page `index`.
    async fn load_window(&self, index: u64) -> Result {
        let first = index - index % WINDOW;
        let indices = first..self.page_count().min(first + WINDOW);
        let (mut offset, end) = (first * PAGE, (indices.end * PAGE).min(self.stored.size));
        let mut extents = Vec::new();
        while offset < end {
            let run = VOLUME
                .map(&CachedDisk, &self.stored, offset, end - offset)
                .await?;
            extents.extend(run.disk_offset.map(|disk_offset| Extent {
                in_file: offset..offset + run.len,
                disk_offset,
            }));
            offset += run.len;
            checkpoint().await;
        }
        self.cache.load(indices, &extents, self.stored.size).await
    }

    async fn page(&self, index: u64) -> Result<Frame> {
        ensure(index < self.page_count(), ENXIO)?;
        loop {
            match self.cache.wait_for(index).await? {
                Some(frame) => return Ok(frame),
                None => Box::pin(self.load_window(index)).await?,
            }
        }
    }

    /// The page at `position`, and its bytes from there to its end or the file's.
    async fn bytes_at(&self, position: u64) -> Result<(Frame, Range<usize>)> {
        let index = position / PAGE;
        let end = (self.stored.size - index * PAGE).min(PAGE);
        Ok((
            self.page(index).await?,
            (position % PAGE) as usize..end as usize,
        ))
    }

    async fn read_to_user(&self, transfer: &mut Transfer<'_>) -> Result {
        ensure(self.metadata().kind() != Kind::Folder, EISDIR)?;
        while transfer.remaining() > 0 && transfer.position < self.stored.size {
            let (frame, range) = self.bytes_at(transfer.position).await?;
            // A reader that reaches the start of a window will want the next one.
            let (index, ahead) = (transfer.position / PAGE, transfer.position / PAGE + WINDOW);
            if index % WINDOW == 1 && ahead < self.page_count() && !self.cache.contains(ahead) {
                _ = Box::pin(self.load_window(ahead)).await;
            }
            transfer.give(&frame, range).await?;
        }
        Ok(())
    }

    async fn find(&self, name: &[u8]) -> Result<InodeNo> {
        loop {
            if let Some(&number) = self.names.borrow().get(name) {
                return Ok(number);
            }
            ensure(self.indexed.get() < self.stored.size, ENOENT)?;
            crate::memory::make_room(0).await?;
            let (entries, next) = VOLUME
                .read_dir(&CachedDisk, &self.stored, self.indexed.get())
                .await?;
            self.names
                .borrow_mut()
                .extend(entries.into_iter().map(|entry| (entry.name, entry.inode)));
            self.indexed.update(|indexed| indexed.max(next));
            checkpoint().await;
        }
    }
}

impl PageSource for Inode {
    fn resident(&self, index: u64) -> Option<Frame> {
        self.cache.resident(index)
    }

    fn fetch(&self, index: u64) -> Boxed<'_, Frame> {
        Box::pin(self.page(index))
    }
}

impl Node for Inode {
    fn metadata(&self) -> Metadata {
        let stored = &self.stored;
        Metadata {
            volume: Volume::Root,
            inode: self.number.0.into(),
            mode: stored.mode.into(),
            links: stored.links.into(),
            uid: stored.uid,
            gid: stored.gid,
            size: stored.size,
            sectors: stored.sectors,
            device: stored.device(),
            accessed: stored.atime,
            modified: stored.mtime,
            changed: stored.ctime,
        }
    }

    fn open(&self, access: Access) -> Boxed<'_, Option<Rc<dyn Node>>> {
        ready(match self.metadata().kind() {
            Kind::File | Kind::Folder => ensure(access == Access::READ, EROFS).map(|()| None),
            _ => Err(ENXIO),
        })
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.read_to_user(transfer))
    }

    fn read_at<'a>(&'a self, position: u64, bytes: &'a mut [u8]) -> Boxed<'a, usize> {
        Box::pin(async move {
            let total = self
                .stored
                .size
                .saturating_sub(position)
                .min(bytes.len() as u64) as usize;
            let mut done = 0;
            while done < total {
                let (frame, range) = self.bytes_at(position + done as u64).await?;
                let len = range.len().min(total - done);
                frame.read(range.start, &mut bytes[done..done + len]);
                done += len;
            }
            Ok(done)
        })
    }

    fn pages(self: Rc<Self>) -> Result<Rc<dyn PageSource>> {
        ensure(self.metadata().kind() == Kind::File, ENODEV)?;
        Ok(self)
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Node>> {
        Box::pin(async { Ok(Self::get(self.find(name).await?).await? as Rc<dyn Node>) })
    }

    fn entries(&self, mut position: u64) -> Boxed<'_, Vec<Entry>> {
        Box::pin(async move {
            while position < self.stored.size {
                let (entries, next) = VOLUME.read_dir(&CachedDisk, &self.stored, position).await?;
                if !entries.is_empty() {
                    let convert = |ext3::DirEntry {
                                       inode,
                                       file_type,
                                       name,
                                       next,
                                   }| Entry {
                        name,
                        inode: inode.0.into(),
                        kind: file_type,
                        next,
                    };
                    return Ok(entries.into_iter().map(convert).collect());
                }
                position = next;
                checkpoint().await;
            }
            Ok(Vec::new())
        })
    }

    fn read_link<'a>(&'a self, _: &'a Process) -> Boxed<'a, Link> {
        Box::pin(async {
            Ok(Link::Path(
                VOLUME.read_link(&CachedDisk, &self.stored).await?,
            ))
        })
    }
}
