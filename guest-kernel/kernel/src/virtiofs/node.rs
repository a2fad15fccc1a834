//! What is known of one of the host's files, and how old that knowledge is.

use redline_abi::fuse::{Attr, AttrOut, GetattrIn, Opcode, ReleaseIn};

use super::{Share, TRUST};
use crate::clock::Timestamp;
use crate::drivers::block::IoPriority;
use crate::drivers::fuse::{FuseDevice, Message};
use crate::memory::cache::CachedFile;
use crate::prelude::*;
use crate::sched::Mutex;
use crate::vfs::{DeviceNumber, FileType, Metadata};

/// Changes whenever a file's data does: its size, and the times of the last modification and change.
type Version = (u64, Timestamp, Timestamp);

/// One use of a descriptor on the host.
pub(super) struct Handle {
    device: &'static FuseDevice,
    node: u64,
    pub fh: u64,
}

impl Drop for Handle {
    fn drop(&mut self) {
        let body = ReleaseIn {
            fh: self.fh,
            ..ReleaseIn::default()
        };
        let message = Message::new(Opcode::Release, self.node, &[body.as_bytes()]);
        self.device
            .start(vec![message], IoPriority::current(), None);
    }
}

pub(super) struct Node {
    pub share: Rc<Share>,
    pub id: u64,
    this: Weak<Self>,
    pub state: State,
}

#[derive(Default)]
pub(super) struct State {
    /// How often the device has named it.
    pub lookups: Cell<u64>,
    pub metadata: Cell<Metadata>,
    /// When that was asked for.
    fetched: Cell<Instant>,
    /// When the guest last changed the file. It lies in the future during a change of size.
    changed: Cell<Instant>,
    /// By access mode.
    handles: [RefCell<Weak<Handle>>; 3],
    /// The handle that came with making it, until that is taken.
    pub created: Cell<Option<Rc<Handle>>>,
    cache: RefCell<Weak<CachedFile>>,
    /// What the cached pages are of, if that is certain.
    cached_version: Cell<Option<Version>>,
    /// Held to find that out. A writer does not hold it, so it keeps no reader waiting.
    validating: Mutex,
    /// Of a symbolic link.
    pub target: RefCell<Option<Vec<u8>>>,
    /// Where its listing ended, and when that was found.
    pub end: Cell<Option<(u64, Instant)>>,
    pub locks: super::locks::Unlocks,
}

impl core::ops::Deref for Node {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl Node {
    pub fn new(share: &Rc<Share>, id: u64) -> Rc<Self> {
        Rc::new_cyclic(|this| {
            share.nodes.borrow_mut().insert(id, this.clone());
            Self {
                share: share.clone(),
                id,
                this: this.clone(),
                state: State::default(),
            }
        })
    }

    pub fn message(&self, opcode: Opcode, body: &[&[u8]]) -> Message {
        Message::new(opcode, self.id, body)
    }

    pub async fn call<T: FromBytes>(&self, opcode: Opcode, body: &[&[u8]]) -> Result<T> {
        self.share.call(self.message(opcode, body)).await
    }

    /// Takes in attributes that were `asked` for at that time, as far as nothing newer is known.
    pub fn learn(&self, attr: Attr, asked: Instant) {
        if asked < self.fetched.get() {
            return;
        }
        let [accessed, modified, changed] = [0, 1, 2].map(|which| Timestamp {
            seconds: attr.seconds[which],
            nanos: attr.nanos[which],
        });
        let old = self.metadata.get();
        if changed != old.changed {
            self.target.take();
        }
        self.fetched.set(asked);
        self.metadata.set(Metadata {
            inode: attr.ino,
            file_type: FileType::from_mode(attr.mode),
            permissions: attr.mode & 0o7777,
            links: attr.nlink,
            uid: Uid(attr.uid),
            gid: Gid(attr.gid),
            size: if asked > self.changed.get() {
                attr.size
            } else {
                old.size
            },
            sectors: attr.blocks,
            device: DeviceNumber::decode(attr.rdev),
            accessed,
            modified,
            changed,
        });
    }

    /// Whether the host may have changed it unseen for too long.
    pub fn is_old(&self) -> bool {
        now() >= self.fetched.get() + TRUST
    }

    /// Whether the guest has changed it since `time`.
    pub fn has_changed_since(&self, time: Instant) -> bool {
        self.changed.get() >= time
    }

    pub fn is_fresh(&self) -> bool {
        !self.is_old() && !self.has_changed_since(self.fetched.get())
    }

    pub async fn fetch(&self) -> Result {
        let asked = now();
        let reply: AttrOut = self
            .call(Opcode::Getattr, &[GetattrIn::default().as_bytes()])
            .await?;
        self.learn(reply.attr, asked);
        Ok(())
    }

    /// Notes that the guest has changed it, so that its attributes are fetched when next wanted.
    pub fn mark_changed(&self) {
        self.changed.update(|old| old.max(now()));
    }

    /// Makes a change that returns the file's new size. The caller holds the cache's `writing`.
    pub async fn resize(&self, change: impl Future<Output = Result<u64>>) -> Result {
        self.changed.set(Instant(u64::MAX));
        let result = change.await;
        self.changed.set(now());
        result.map(|size| self.metadata.update(|old| Metadata { size, ..old }))
    }

    /// Takes a handle that the device has just given. All users of one access mode share one.
    pub fn keep(&self, fh: u64, flags: u32) -> Rc<Handle> {
        let (device, node) = (self.share.device, self.id);
        let (new, slot) = (
            Rc::new(Handle { device, node, fh }),
            &self.handles[(flags & linux::O_ACCMODE) as usize],
        );
        let kept = slot.borrow().upgrade().unwrap_or(new);
        slot.replace(Rc::downgrade(&kept));
        kept
    }

    fn handle(&self, mode: u32) -> Result<Rc<Handle>> {
        let live = |mode: u32| self.handles[mode as usize].borrow().upgrade();
        live(mode).or_else(|| live(linux::O_RDWR)).ok_or(EBADF)
    }

    pub fn reader(&self) -> Result<Rc<Handle>> {
        self.handle(linux::O_RDONLY)
    }

    pub fn writer(&self) -> Result<Rc<Handle>> {
        self.handle(linux::O_WRONLY)
    }

    pub fn cached(&self) -> Option<Rc<CachedFile>> {
        self.cache.borrow().upgrade()
    }

    /// The cached data of a regular file.
    pub fn data(&self) -> Rc<CachedFile> {
        /// Sets its number apart from those of the disk's files.
        const SHARED: u64 = 1 << 62;
        let store = || self.this.upgrade().expect("it is in use");
        let data = (self.cached()).unwrap_or_else(|| {
            CachedFile::new(store(), SHARED | self.id, self.metadata.get().size)
        });
        self.cache.replace(Rc::downgrade(&data));
        data
    }

    pub async fn reload(&self, data: &Rc<CachedFile>) {
        data.reload(|| self.metadata.get().size).await;
    }

    /// Notices if the host has made the file longer or shorter.
    pub async fn follow_size(&self) {
        if self.is_old() {
            // The read or write itself will tell of any trouble.
            _ = self.fetch().await;
        }
        let differs = |data: &Rc<CachedFile>| data.size() != self.metadata.get().size;
        if let Some(data) = self.cached().filter(differs) {
            self.validate(&data).await;
        }
    }

    /// Makes the cached data agree with the attributes.
    pub async fn validate(&self, data: &Rc<CachedFile>) {
        let version = || {
            let file = self.metadata.get();
            (file.size, file.modified, file.changed)
        };
        let is_valid =
            || self.cached_version.get() == Some(version()) && data.size() == version().0;
        if !is_valid() {
            let _validating = self.validating.acquire().await;
            if !is_valid() {
                let (version, is_settled) = (version(), self.is_settled());
                self.cached_version.take();
                self.reload(data).await;
                self.cached_version.set(is_settled.then_some(version));
            }
        }
    }

    /// Whether another change would give it another time. The host's clock for files moves in
    /// ticks of up to 10 ms, and on some file systems of 2 s.
    fn is_settled(&self) -> bool {
        let changed = self.metadata.get().changed;
        let tick = Nanos::from_millis(if changed.nanos == 0 { 2000 } else { 20 });
        let nanos =
            |time: Timestamp| i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanos);
        nanos(changed).abs_diff(nanos(Timestamp::at(self.fetched.get()))) > tick.0.into()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.share.nodes.borrow_mut().remove(&self.id);
        self.share.device.forget(self.id, self.lookups.get());
    }
}
