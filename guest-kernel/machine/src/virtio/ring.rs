//! The driver's side of a split virtqueue (virtio 1.2, section 2.7).
//!
//! A device reads and writes the rings and the buffers at any time, so no reference ever points
//! into them. Of all that memory only the used ring is read, and what it says is checked: the
//! record of which descriptors are in use is kept on the heap.

use alloc::vec::Vec;
use core::mem::ManuallyDrop;
use core::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use core::sync::atomic::fence;

use redline_abi::layout::PAGE_SIZE;
use zerocopy::FromBytes;

use super::{Buffer, Request};
use crate::Frame;

#[cfg(test)]
mod tests;

/// The flags of a descriptor.
const NEXT: u16 = 1;
const WRITE: u16 = 2;
const INDIRECT: u16 = 4;
/// In the flags of either ring: its writer does not want to be told of changes to the other.
const SUPPRESS_NOTIFICATIONS: u16 = 1;

/// Where the fields of either ring lie.
const FLAGS: usize = 0;
const INDEX: usize = 2;
const ENTRIES: usize = 4;

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Descriptor {
    address: u64,
    len: u32,
    flags: u16,
    next: u16,
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct UsedElement {
    head: u32,
    written: u32,
}

/// An array of `T` in a frame that a device shares, from `start` on.
fn element<T>(frame: &Frame, start: usize, index: usize) -> *mut T {
    let offset = start + index * size_of::<T>();
    assert!(offset.is_multiple_of(align_of::<T>()));
    frame.pointer(offset, size_of::<T>()).cast()
}

fn load<T: FromBytes>(frame: &Frame, start: usize, index: usize) -> T {
    // SAFETY: the element is aligned and in a live frame, and any bytes are a valid `T`.
    unsafe { element::<T>(frame, start, index).read_volatile() }
}

fn store<T: Copy>(frame: &Frame, start: usize, index: usize, value: T) {
    // SAFETY: the element is aligned and in a live frame, into which no reference points.
    unsafe { element::<T>(frame, start, index).write_volatile(value) }
}

/// A request that the device has.
struct Chain<T> {
    request: Request<T>,
    /// How many of the ring's descriptors it takes, and the last of them.
    descriptors: usize,
    tail: u16,
    /// The most that the device may say it wrote.
    writable_bytes: usize,
    _indirect_table: Option<Frame>,
}

/// The descriptor table and the two rings. The device may go on using them, and the buffers that it
/// has, after this is dropped, so none of those is freed then.
pub struct Ring<T, const SIZE: usize> {
    table: ManuallyDrop<Frame>,
    available: ManuallyDrop<Frame>,
    used: ManuallyDrop<Frame>,
    indirect: bool,
    /// By the index of their first descriptor.
    chains: ManuallyDrop<Vec<Option<Chain<T>>>>,
    /// For each descriptor, the next in its chain or in the free list.
    links: Vec<u16>,
    first_free: u16,
    free_count: usize,
    /// How many chains have been added, and how many taken back. Both wrap.
    available_index: u16,
    used_index: u16,
}

impl<T, const SIZE: usize> Ring<T, SIZE> {
    /// An empty ring, which uses indirect tables if the device has agreed to them.
    pub fn new(indirect: bool) -> Self {
        const { assert!(SIZE.is_power_of_two() && SIZE * size_of::<Descriptor>() <= PAGE_SIZE) };
        let area = || ManuallyDrop::new(Frame::zeroed().expect("no memory for a virtqueue"));
        Self {
            table: area(),
            available: area(),
            used: area(),
            indirect,
            chains: ManuallyDrop::new((0..SIZE).map(|_| None).collect()),
            links: (1..=SIZE as u16).collect(),
            first_free: 0,
            free_count: SIZE,
            available_index: 0,
            used_index: 0,
        }
    }

    /// The physical addresses of the descriptor table, the available ring and the used ring.
    pub fn addresses(&self) -> [u64; 3] {
        [&self.table, &self.available, &self.used].map(|area| area.address())
    }

    /// Offers a request to the device, or gives it back if there is no room for it yet.
    pub fn add(&mut self, request: Request<T>) -> Result<(), Request<T>> {
        let buffers = request.readable.len() + request.writable.len();
        assert!(buffers > 0, "a request has no buffers");
        assert!(buffers <= SIZE, "a request is longer than its queue");
        // With no frame for a table, the request goes as a plain chain.
        let indirect_table = (self.indirect && buffers > 1).then(Frame::stale).flatten();
        let descriptors = if indirect_table.is_some() { 1 } else { buffers };
        if descriptors > self.free_count {
            return Err(request);
        }

        let head = self.first_free;
        let tail = if let Some(table) = &indirect_table {
            write_chain(table, &request, 0, |index| index + 1);
            let descriptor = Descriptor {
                address: table.address(),
                len: (buffers * size_of::<Descriptor>()) as u32,
                flags: INDIRECT,
                next: 0,
            };
            store(&self.table, 0, head.into(), descriptor);
            head
        } else {
            write_chain(&self.table, &request, head, |index| {
                self.links[usize::from(index)]
            })
        };
        self.first_free = self.links[usize::from(tail)];
        self.free_count -= descriptors;
        self.chains[usize::from(head)] = Some(Chain {
            writable_bytes: request.writable.iter().map(|it| it.range.len()).sum(),
            request,
            descriptors,
            tail,
            _indirect_table: indirect_table,
        });

        let slot = usize::from(self.available_index) % SIZE;
        store(&self.available, ENTRIES, slot, head);
        self.available_index = self.available_index.wrapping_add(1);
        // The device may take the request as soon as it sees the index.
        fence(Release);
        store(&self.available, INDEX, 0, self.available_index);
        Ok(())
    }

    /// Whether the device wants to be told of the requests that have been added.
    pub fn needs_notification(&self) -> bool {
        // The device clears the flag and then looks at the index; this is the mirror image.
        fence(SeqCst);
        load::<u16>(&self.used, FLAGS, 0) & SUPPRESS_NOTIFICATIONS == 0
    }

    pub fn has_used(&self) -> bool {
        load::<u16>(&self.used, INDEX, 0) != self.used_index
    }

    /// Takes back a finished request, with the number of bytes that the device wrote.
    pub fn pop_used(&mut self) -> Option<(Request<T>, usize)> {
        if !self.has_used() {
            return None;
        }
        // The device wrote the element and the buffers before the index.
        fence(Acquire);
        let slot = usize::from(self.used_index) % SIZE;
        let UsedElement { head, written } = load(&self.used, ENTRIES, slot);
        let chain = self.chains.get_mut(head as usize).and_then(Option::take);
        let chain = chain.expect("a device returned a request that it did not have");
        assert!(
            written as usize <= chain.writable_bytes,
            "a device wrote more than a request had room for"
        );
        self.used_index = self.used_index.wrapping_add(1);
        self.links[usize::from(chain.tail)] = self.first_free;
        self.first_free = head as u16;
        self.free_count += chain.descriptors;
        Some((chain.request, written as usize))
    }

    /// Says whether the device should interrupt when it finishes a request.
    pub fn set_interrupts(&mut self, wanted: bool) {
        let flags = if wanted { 0 } else { SUPPRESS_NOTIFICATIONS };
        store(&self.available, FLAGS, 0, flags);
        // What the device finishes without seeing the flag, the next `pop_used` must see.
        fence(SeqCst);
    }
}

/// Describes a request's buffers in `table`, from `head` on, and returns the last index used.
fn write_chain<T>(
    table: &Frame,
    request: &Request<T>,
    head: u16,
    link: impl Fn(u16) -> u16,
) -> u16 {
    let count = request.readable.len() + request.writable.len();
    let buffers = request.readable.iter().chain(&request.writable);
    let mut index = head;
    for (position, Buffer { frame, range }) in buffers.enumerate() {
        assert!(!range.is_empty(), "a buffer is empty");
        assert!(range.end <= PAGE_SIZE, "a range leaves its frame");
        let mut descriptor = Descriptor {
            address: frame.address() + range.start as u64,
            len: range.len() as u32,
            flags: 0,
            next: 0,
        };
        if position >= request.readable.len() {
            descriptor.flags |= WRITE;
        }
        let at = index;
        if position + 1 < count {
            index = link(at);
            descriptor.flags |= NEXT;
            descriptor.next = index;
        }
        store(table, 0, at.into(), descriptor);
    }
    index
}
