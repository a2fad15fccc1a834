//! An open file, which descriptors share.

use super::locks::{self, Owner};
use super::{
    Caller, Channel, Exchange, FileType, Metadata, Path, PseudoInode, Purpose, Transfer, notify,
};
use crate::memory::cache::CachedFile;
use crate::memory::{Backing, PageSource};
use crate::prelude::*;
use crate::sched::{Listener, Mutex, WaitQueue};

bitflags::bitflags! {
    /// What a file was opened for. With neither, it only marks a place.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Access: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

impl Access {
    pub fn from_open_flags(flags: u32) -> Self {
        match flags & (linux::O_ACCMODE | linux::O_PATH) {
            linux::O_RDONLY => Self::READ,
            linux::O_WRONLY => Self::WRITE,
            linux::O_RDWR => Self::all(),
            _ => Self::empty(),
        }
    }

    fn open_flags(self) -> u32 {
        [
            linux::O_PATH,
            linux::O_RDONLY,
            linux::O_WRONLY,
            linux::O_RDWR,
        ][usize::from(self.bits())]
    }
}

/// The status flags that `fcntl` can change.
const CHANGEABLE: u32 =
    linux::O_APPEND | linux::O_NONBLOCK | linux::O_NOATIME | linux::O_DIRECT | linux::FASYNC;
/// The flags of `open` that last.
const LASTING: u32 = CHANGEABLE
    | linux::O_SYNC
    | linux::O_LARGEFILE
    | linux::O_DIRECTORY
    | linux::O_NOFOLLOW
    | linux::__O_TMPFILE;

bitflags::bitflags! {
    /// What `poll` tells.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Events: u32 {
        const READABLE = linux::POLLIN | linux::POLLRDNORM;
        const WRITABLE = linux::POLLOUT | linux::POLLWRNORM;
        const URGENT = linux::POLLPRI;
        const ERROR = linux::POLLERR;
        const HANG_UP = linux::POLLHUP;
        const INVALID = linux::POLLNVAL;
        const PEER_DONE = linux::POLLRDHUP;
    }
}

impl Events {
    pub fn when(readable: bool, writable: bool) -> Self {
        Self::from_bits_retain(
            flag_if(readable, Self::READABLE.bits()) | flag_if(writable, Self::WRITABLE.bits()),
        )
    }
}

/// What `fallocate` does to some bytes of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Allocation {
    /// Gives them room, and makes the file long enough to have them.
    Fill,
    /// Makes them a hole.
    Punch,
}

/// What an open file can be asked. The defaults fail as Linux does for a file that cannot.
pub trait FileOps: Any {
    /// Whether reads and writes have a position.
    fn is_seekable(&self) -> bool {
        false
    }

    /// The position that `SEEK_END` counts from, if that is not the size of the file.
    fn end(&self) -> Option<u64> {
        None
    }

    /// Brings its size up to date, if someone outside the guest can change that.
    fn follow_size(&self) -> Boxed<'_> {
        ready(Ok(()))
    }

    fn read<'a>(&'a self, _transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        ready(Err(EINVAL))
    }

    fn write<'a>(&'a self, _transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        ready(Err(EINVAL))
    }

    fn allocate<'a>(
        &'a self,
        _caller: &'a dyn Caller,
        _change: Allocation,
        _bytes: Range<u64>,
    ) -> Boxed<'a> {
        ready(Err(EOPNOTSUPP))
    }

    /// What `FIONREAD` tells: how many bytes wait to be read.
    fn readable(&self) -> Option<usize> {
        None
    }

    /// The bytes of the kernel's memory that it keeps from reclaim.
    fn buffered(&self) -> usize {
        0
    }

    /// What can be done now without waiting.
    fn poll(&self) -> Events {
        Events::READABLE | Events::WRITABLE
    }

    /// The queue that is woken when [`poll`](Self::poll) may have changed.
    fn changed(&self) -> Option<&WaitQueue> {
        None
    }

    /// The way to another process that a read or a write takes, as `direction` says.
    fn channel(&self, _direction: Access) -> Option<Channel> {
        None
    }

    /// `flags` are the status flags of its file.
    fn ioctl<'a>(
        &'a self,
        _caller: &'a dyn Caller,
        _flags: u32,
        _request: u32,
        _argument: u64,
    ) -> Boxed<'a, usize> {
        ready(Err(ENOTTY))
    }

    /// Its pages, for mapping.
    fn pages(&self) -> Result<Rc<dyn PageSource>> {
        Err(ENODEV)
    }

    /// A mapping must start before this page.
    fn mappable_pages(&self) -> u64 {
        u64::MAX
    }

    /// Whether it is sealed against new mappings that can write to it.
    fn is_sealed(&self) -> bool {
        false
    }

    /// Its part of the page cache, for a program's advice about that.
    fn cache(&self) -> Option<&Rc<CachedFile>> {
        None
    }
}

pub struct File {
    pub path: Path,
    pub ops: Rc<dyn FileOps>,
    pub access: Access,
    /// Keeps a file that is open for writing from being run, and a program from being written to.
    pub purpose: RefCell<Option<Rc<Purpose>>>,
    flags: Cell<u32>,
    pub position: Cell<u64>,
    /// Held through a transfer that uses the position of a regular file.
    moving: Mutex,
    /// Whom it sends signals, once that has been set. `process` says what it is.
    pub owner: OnceCell<Rc<dyn Any>>,
    /// Keeps its mount from being made read-only.
    _writer: Option<Rc<()>>,
    listeners: RefCell<Vec<Weak<dyn Listener>>>,
}

impl Path {
    /// For a new file outside the tree, which belongs to `caller`. In `description`, `{}` stands
    /// for its inode number.
    pub fn anonymous(caller: &dyn Caller, file_type: FileType, description: &str) -> Self {
        let (vfs, who) = (caller.fs().vfs, caller.credentials());
        let permissions = if file_type == FileType::Socket {
            0o777
        } else {
            0o600
        };
        let new = Metadata::new(vfs.serial.next(), file_type, permissions, now());
        let inode = PseudoInode(Cell::new(Metadata {
            uid: who.uid.fs,
            gid: who.gid.fs,
            ..new
        }));
        let description = description.replace("{}", &format!("{}", new.inode));
        vfs.anonymous()
            .unnamed(Rc::new(inode), description.as_bytes())
    }
}

impl File {
    pub fn new(path: Path, ops: Rc<dyn FileOps>, access: Access, flags: u32) -> Rc<Self> {
        let (purpose, position, moving, owner, listeners) = Default::default();
        let writes = access.contains(Access::WRITE) && path.file_type() == FileType::Regular;
        let _writer = writes.then(|| path.mount.writers.clone());
        let flags = Cell::new(flags & LASTING);
        Rc::new(Self {
            path,
            ops,
            access,
            purpose,
            flags,
            position,
            moving,
            owner,
            _writer,
            listeners,
        })
    }

    /// What it is, if that is a `T`.
    pub fn ops_as<T: FileOps>(&self) -> Option<Rc<T>> {
        (self.ops.clone() as Rc<dyn Any>).downcast().ok()
    }

    pub fn is_regular(&self) -> bool {
        self.path.file_type() == FileType::Regular
    }

    /// The position that `SEEK_END` counts from.
    pub fn end(&self) -> u64 {
        self.ops.end().unwrap_or_else(|| self.path.metadata().size)
    }

    /// What `FIONREAD` tells.
    pub fn readable(&self) -> Option<usize> {
        let left = || self.end().wrapping_sub(self.position.get()) as usize;
        self.ops.readable().or(self.is_regular().then(left))
    }

    pub async fn allocate(
        &self,
        caller: &dyn Caller,
        change: Allocation,
        bytes: Range<u64>,
    ) -> Result {
        if change == Allocation::Fill && bytes.end > self.end() {
            super::check_file_size(caller, bytes.end)?;
        }
        self.path.drop_set_id(caller).await?;
        self.ops.allocate(caller, change, bytes).await?;
        notify::touched(&self.path, linux::IN_MODIFY);
        Ok(())
    }

    /// What an area has behind it that maps the file from page `first` on.
    pub fn backing(self: &Rc<Self>, first: u64, shared: bool) -> Result<Backing> {
        ensure(first < self.ops.mappable_pages(), ENXIO)?;
        let may_write = !shared || self.access.contains(Access::WRITE) && !self.ops.is_sealed();
        let (source, object) = (self.ops.pages()?, Some(self.clone() as Rc<dyn Any>));
        let _writer = (shared && may_write).then(|| self.path.vnode().writable_mappings.clone());
        Ok(Backing {
            _writer,
            source,
            first,
            shared,
            may_write,
            is_code: false,
            object,
        })
    }

    /// Reads a regular file for the kernel. It comes short only at the end of the file.
    pub async fn read_at(&self, position: u64, bytes: &mut [u8]) -> Result<usize> {
        let source = self.ops.pages().map_err(|_| EACCES)?;
        let total = self.end().saturating_sub(position).min(bytes.len() as u64) as usize;
        let mut done = 0;
        while done < total {
            let at = position + done as u64;
            let len = (PAGE_SIZE - (at % PAGE) as usize).min(total - done);
            source
                .page(at / PAGE)
                .await?
                .read((at % PAGE) as usize, &mut bytes[done..done + len]);
            done += len;
        }
        Ok(done)
    }

    pub fn tell_of_close(&self, listener: Weak<dyn Listener>) {
        let mut listeners = self.listeners.borrow_mut();
        listeners.retain(|listener| listener.strong_count() > 0);
        listeners.push(listener);
    }

    /// The access mode and the status flags.
    pub fn flags(&self) -> u32 {
        self.access.open_flags() | self.flags.get()
    }

    pub fn set_flags(&self, new: u32) {
        self.flags
            .update(|old| old & !CHANGEABLE | new & CHANGEABLE);
    }

    /// Reads or writes, as `direction` says, at `position` or else at the file's own.
    pub async fn transfer(
        &self,
        mut transfer: Transfer<'_>,
        direction: Access,
        position: Option<u64>,
    ) -> Result<usize> {
        ensure(position.is_none() || self.ops.is_seekable(), ESPIPE)?;
        ensure(self.access.contains(direction), EBADF)?;
        ensure(!self.path.is_directory(), EISDIR)?;
        transfer.flags |= self.flags() & !flag_if(transfer.is_kernels(), linux::O_DIRECT);
        if direction == Access::WRITE && self.is_regular() && transfer.remaining() > 0 {
            self.path.drop_set_id(transfer.caller).await?;
        }
        let _moving = match position.is_none() && self.is_regular() {
            true => Some(self.moving.acquire().await),
            false => None,
        };
        transfer.position = position.unwrap_or(self.position.get());
        ensure(
            transfer
                .position
                .saturating_add(transfer.remaining() as u64)
                <= i64::MAX as u64,
            EINVAL,
        )?;
        let exchange = self.begin_exchange(transfer.caller, direction);
        let (result, event) = match direction {
            Access::READ => (self.ops.read(&mut transfer).await, linux::IN_ACCESS),
            _ => (self.ops.write(&mut transfer).await, linux::IN_MODIFY),
        };
        Exchange::end(exchange, transfer.done());
        if transfer.done() > 0 {
            notify::touched(&self.path, event);
        }
        if position.is_none() {
            self.position.set(transfer.position);
        }
        transfer.outcome(result)
    }

    pub fn seek(&self, offset: i64, whence: u32) -> Result<u64> {
        ensure(self.ops.is_seekable(), ESPIPE)?;
        let end = self.end();
        let endless = end == 0 && self.path.file_type() == FileType::CharacterDevice;
        let position = match whence {
            ..=linux::SEEK_MAX if endless => Some(0),
            linux::SEEK_SET => 0_u64.checked_add_signed(offset),
            linux::SEEK_CUR => self.position.get().checked_add_signed(offset),
            linux::SEEK_END => end.checked_add_signed(offset),
            // Linux lets a file system call the whole file data.
            linux::SEEK_DATA | linux::SEEK_HOLE if offset as u64 >= end => return Err(ENXIO),
            linux::SEEK_DATA => Some(offset as u64),
            linux::SEEK_HOLE => Some(end),
            _ => None,
        };
        let position = position
            .filter(|&position| position <= i64::MAX as u64)
            .ok_or(EINVAL)?;
        self.position.set(position);
        Ok(position)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if self.access.contains(Access::WRITE) {
            notify::touched(&self.path, linux::IN_CLOSE_WRITE);
        } else if !self.access.is_empty() {
            notify::touched(&self.path, linux::IN_CLOSE_NOWRITE);
        }
        for owner in [Owner::OpenFile(self), Owner::Flock(self)] {
            locks::release(self, owner, 0..u64::MAX);
        }
        self.listeners
            .take()
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(Listener::file_closed);
    }
}
