//! Copying to and from a process's memory.

use core::marker::PhantomData;

use redline_machine::Page;
use redline_machine::virtio::Buffer;

use super::{AccessKind, AddressSpace};
use crate::prelude::*;
use crate::sched::checkpoint;

/// The thread whose memory a [`UserPtr`] points into.
pub trait UserMemory {
    fn space(&self) -> Rc<AddressSpace>;
}

impl AddressSpace {
    /// The memory at `address`, for up to `len` bytes or the end of its page.
    pub async fn buffer(
        self: &Rc<Self>,
        address: u64,
        len: usize,
        touch: AccessKind,
    ) -> Result<Buffer> {
        let frame = self.frame_for(Page::containing(address), touch).await?;
        let offset = address as usize % PAGE_SIZE;
        Ok(Buffer {
            frame,
            range: offset..offset + len.min(PAGE_SIZE - offset),
        })
    }

    pub async fn read(self: &Rc<Self>, address: u64, bytes: &mut [u8]) -> Result {
        self.copy(address, bytes.len(), AccessKind::Read, |buffer, part| {
            buffer.frame.read(buffer.range.start, &mut bytes[part]);
        })
        .await
    }

    pub async fn write(self: &Rc<Self>, address: u64, bytes: &[u8]) -> Result {
        self.copy(address, bytes.len(), AccessKind::Write, |buffer, part| {
            buffer.frame.write(buffer.range.start, &bytes[part]);
        })
        .await
    }

    /// Calls `visit` with each page's worth of the memory, and its place in the whole.
    async fn copy(
        self: &Rc<Self>,
        address: u64,
        len: usize,
        touch: AccessKind,
        mut visit: impl FnMut(&Buffer, Range<usize>),
    ) -> Result {
        let mut done = 0;
        while done < len {
            if done > PAGE_SIZE {
                checkpoint().await;
            }
            let buffer = self
                .buffer(address + done as u64, len - done, touch)
                .await?;
            visit(&buffer, done..done + buffer.range.len());
            done += buffer.range.len();
        }
        Ok(())
    }
}

/// A task's claim that there is a `T` at an address. Using it may fail with `EFAULT`.
pub struct UserPtr<T> {
    pub address: u64,
    target: PhantomData<T>,
}

impl<T> Clone for UserPtr<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for UserPtr<T> {}

impl<T> UserPtr<T> {
    pub fn new(address: u64) -> Self {
        Self {
            address,
            target: PhantomData,
        }
    }

    pub fn is_null(self) -> bool {
        self.address == 0
    }

    /// Element `index` of an array that starts here.
    pub fn at(self, index: usize) -> Self {
        Self::new(self.address.saturating_add((index * size_of::<T>()) as u64))
    }
}

impl<T: FromBytes + IntoBytes + Immutable> UserPtr<T> {
    pub async fn read(self, caller: &dyn UserMemory) -> Result<T> {
        let mut value = T::new_zeroed();
        caller
            .space()
            .read(self.address, value.as_mut_bytes())
            .await?;
        Ok(value)
    }

    /// Reads unless the pointer is null.
    pub async fn read_optional(self, caller: &dyn UserMemory) -> Result<Option<T>> {
        if self.is_null() {
            Ok(None)
        } else {
            self.read(caller).await.map(Some)
        }
    }

    /// Reads an array. The caller must have limited `count`.
    pub async fn read_array(self, caller: &dyn UserMemory, count: usize) -> Result<Vec<T>> {
        super::make_room_for_buffer(count * size_of::<T>()).await?;
        let mut values: Vec<T> = (0..count).map(|_| T::new_zeroed()).collect();
        caller
            .space()
            .read(self.address, values.as_mut_bytes())
            .await?;
        Ok(values)
    }

    pub async fn write(self, caller: &dyn UserMemory, value: T) -> Result {
        caller.space().write(self.address, value.as_bytes()).await
    }

    /// Writes unless the pointer is null.
    pub async fn write_optional(self, caller: &dyn UserMemory, value: T) -> Result {
        if self.is_null() {
            Ok(())
        } else {
            self.write(caller, value).await
        }
    }

    pub async fn write_array(self, caller: &dyn UserMemory, values: &[T]) -> Result {
        caller.space().write(self.address, values.as_bytes()).await
    }
}

impl UserPtr<u8> {
    /// Reads up to a zero byte, which is left out, or else `limit` bytes.
    pub async fn read_string(self, caller: &dyn UserMemory, limit: usize) -> Result<Vec<u8>> {
        /// Most strings are short, and copying a whole page for each would be the main cost.
        const CHUNK: usize = 256;
        let space = caller.space();
        let mut string = Vec::new();
        while string.len() < limit {
            let done = string.len();
            let buffer = space
                .buffer(
                    self.address + done as u64,
                    CHUNK.min(limit - done),
                    AccessKind::Read,
                )
                .await?;
            let chunk = &mut [0; CHUNK][..buffer.range.len()];
            buffer.frame.read(buffer.range.start, chunk);
            let end = chunk.iter().position(|&byte| byte == 0);
            string.extend_from_slice(&chunk[..end.unwrap_or(chunk.len())]);
            if end.is_some() {
                break;
            }
        }
        Ok(string)
    }

    pub async fn read_path(self, caller: &dyn UserMemory) -> Result<Vec<u8>> {
        let path = self.read_string(caller, linux::PATH_MAX as usize).await?;
        ensure(path.len() < linux::PATH_MAX as usize, ENAMETOOLONG)?;
        Ok(path)
    }
}
