//! An open file, which descriptors share.

use core::any::Any;

use super::pipe::Pipe;
use super::{Kind, Node, Place, Segment, Transfer};
use crate::ipc::inotify;
use crate::ipc::locks::{self, Owner};
use crate::prelude::*;
use crate::process::Thread;
use crate::sched::{Listener, Lock};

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
const CHANGEABLE: u32 = linux::O_APPEND | linux::O_NONBLOCK | linux::O_NOATIME | linux::O_DIRECT;
/// The flags of `open` that last.
const LASTING: u32 =
    CHANGEABLE | linux::O_SYNC | linux::O_LARGEFILE | linux::O_DIRECTORY | linux::O_NOFOLLOW;

pub struct File {
    pub place: Rc<Place>,
    /// What reads and writes go to. It is the place's node unless opening gave another.
    pub node: Rc<dyn Node>,
    pub access: Access,
    /// Keeps a file that is open for writing from being run.
    pub writing: RefCell<Option<Rc<super::Purpose>>>,
    flags: Cell<u32>,
    pub position: Cell<u64>,
    /// Held through a transfer that uses the position of a regular file.
    moving: Lock,
    listeners: RefCell<Vec<Weak<dyn Listener>>>,
}

impl File {
    pub async fn open(opener: &Thread, place: Rc<Place>, flags: u32) -> Result<Rc<Self>> {
        let access = Access::from_open_flags(flags);
        let opened = if access.is_empty() {
            None
        } else {
            place.node.open(opener, flags).await?
        };
        let node = opened.unwrap_or_else(|| place.node.clone());
        if !access.is_empty() {
            inotify::touched(&place, linux::IN_OPEN);
        }
        Ok(Self::new(place, node, access, flags))
    }

    pub fn pipe_end(pipe: &Rc<Pipe>, access: Access, flags: u32) -> Rc<Self> {
        let node = pipe.end(access);
        let description = format!("pipe:[{}]", node.metadata().inode);
        Self::new(
            Place::unnamed(node.clone(), description.into()),
            node,
            access,
            flags,
        )
    }

    /// For a file outside the tree, open for reading and writing.
    pub fn anonymous(node: Rc<dyn Node>, description: &str, flags: u32) -> Rc<Self> {
        Self::new(
            Place::unnamed(node.clone(), description.into()),
            node,
            Access::all(),
            flags,
        )
    }

    fn new(place: Rc<Place>, node: Rc<dyn Node>, access: Access, flags: u32) -> Rc<Self> {
        let (position, moving, listeners) = Default::default();
        Rc::new(Self {
            place,
            node,
            access,
            flags: Cell::new(flags & LASTING),
            writing: RefCell::new(None),
            position,
            moving,
            listeners,
        })
    }

    /// Its node, if that is a `T`.
    pub fn node_as<T: Node>(&self) -> Option<Rc<T>> {
        (self.node.clone() as Rc<dyn Any>).downcast().ok()
    }

    pub fn is_regular(&self) -> bool {
        self.node.metadata().mode & linux::S_IFMT == linux::S_IFREG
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

    /// Reads into or writes from `segments`, as `direction` says, at `position` or else at the
    /// file's own.
    pub async fn transfer(
        &self,
        thread: &Thread,
        direction: Access,
        segments: &[Segment],
        position: Option<u64>,
    ) -> Result<usize> {
        self.carry_out(
            Transfer::new(thread, segments, 0, self.flags())?,
            direction,
            position,
        )
        .await
    }

    /// The same, for a transfer that has been set up but for its position.
    pub async fn carry_out(
        &self,
        mut transfer: Transfer<'_>,
        direction: Access,
        position: Option<u64>,
    ) -> Result<usize> {
        ensure(position.is_none() || self.node.is_seekable(), ESPIPE)?;
        ensure(self.access.contains(direction), EBADF)?;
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
        let (result, event) = match direction {
            Access::READ => (self.node.read(&mut transfer).await, linux::IN_ACCESS),
            _ => (self.node.write(&mut transfer).await, linux::IN_MODIFY),
        };
        if transfer.done() > 0 {
            inotify::touched(&self.place, event);
        }
        if position.is_none() {
            self.position.set(transfer.position);
        }
        transfer.outcome(result)
    }

    pub fn seek(&self, offset: i64, whence: u32) -> Result<u64> {
        ensure(self.node.is_seekable(), ESPIPE)?;
        let end = self.node.end();
        let endless = end == 0 && self.node.metadata().kind() == Kind::CharacterDevice;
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
            inotify::touched(&self.place, linux::IN_CLOSE_WRITE);
        } else if !self.access.is_empty() {
            inotify::touched(&self.place, linux::IN_CLOSE_NOWRITE);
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
