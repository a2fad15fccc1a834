//! virtio devices and their queues, over the `virtio-drivers` crate's transport and rings.
//!
//! That crate's block, console and GPU drivers spin until the device answers, or take one buffer
//! a request. The kernel may do neither, so its drivers are built on these queues.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{Ordering, fence};

use redline_abi::layout::{self, DEVICE_SIZE};
use virtio_drivers::queue::VirtQueue;
use virtio_drivers::transport::mmio::MmioTransport;
use virtio_drivers::transport::{DeviceStatus, Transport};
use virtio_drivers::{BufferDirection, Hal, PhysAddr};

use crate::{Frame, Global, frame, heap};

/// The feature that lets a whole request take one descriptor of its queue.
pub const INDIRECT_DESCRIPTORS: u64 = 1 << 28;
const VERSION_1: u64 = 1 << 32;

/// Physical memory is mapped one to one, and buffers are frames. The ring's indirect tables are on
/// the heap, which is not, so the device gets a copy of each in a frame.
struct OneToOne;

// SAFETY: `dma_alloc` returns zeroed, aligned frames that nothing else gets, and the address of
// any byte of a frame or of a register is its physical address. A copy lives until `unshare`.
unsafe impl Hal for OneToOne {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        let address = frame::take_adjacent(pages).expect("no memory for a virtqueue");
        (address, pointer(address))
    }

    /// A device may still know the rings, so they are never reused.
    unsafe fn dma_dealloc(_: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        0
    }

    unsafe fn mmio_phys_to_virt(address: PhysAddr, _: usize) -> NonNull<u8> {
        pointer(address)
    }

    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        if !heap::contains(buffer.addr().get()) {
            return buffer.addr().get() as u64;
        }
        let copy = Frame::stale().expect("the kernel ran out of memory");
        // SAFETY: the caller lends a valid buffer.
        copy.write(0, unsafe { buffer.as_ref() });
        copy.into_address()
    }

    unsafe fn unshare(address: PhysAddr, buffer: NonNull<[u8]>, _: BufferDirection) {
        if heap::contains(buffer.addr().get()) {
            // SAFETY: `address` is what `share` returned for this buffer.
            drop(unsafe { Frame::from_address(address) });
        }
    }
}

fn pointer<T>(address: u64) -> NonNull<T> {
    NonNull::new(address as *mut T).expect("nothing is at address 0")
}

/// A device that is being set up.
pub struct Device {
    transport: Rc<RefCell<MmioTransport<'static>>>,
    indirect: bool,
}

impl Device {
    /// Resets a device, once, and agrees on `features`, which it must offer.
    pub fn open(which: layout::Device, features: u64) -> Self {
        static OPENED: Global<RefCell<Vec<layout::Device>>> = Global::new(RefCell::new(Vec::new()));
        assert!(
            !OPENED.borrow().contains(&which),
            "the {which:?} device was opened twice"
        );
        OPENED.borrow_mut().push(which);

        // SAFETY: the device's registers are mapped there, and this is their only transport.
        let transport = unsafe { MmioTransport::new(pointer(which.base()), DEVICE_SIZE as usize) };
        let mut transport = transport.unwrap_or_else(|why| panic!("no {which:?} device: {why}"));
        let found = DeviceStatus::ACKNOWLEDGE | DeviceStatus::DRIVER;
        transport.set_status(found);
        transport.write_driver_features(features | VERSION_1);
        transport.set_status(found | DeviceStatus::FEATURES_OK);
        let agreed = transport.get_status().contains(DeviceStatus::FEATURES_OK);
        assert!(agreed, "the {which:?} device lacks a feature");
        Self {
            transport: Rc::new(RefCell::new(transport)),
            indirect: features & INDIRECT_DESCRIPTORS != 0,
        }
    }

    /// Sets up a queue whose requests each carry a `T`. After boot its size may be at most 128.
    pub fn queue<T, const SIZE: usize>(&self, index: u16) -> Queue<T, SIZE> {
        let ring = VirtQueue::new(
            &mut *self.transport.borrow_mut(),
            index,
            self.indirect,
            false,
        );
        Queue {
            transport: self.transport.clone(),
            index,
            ring: Box::new(ring.unwrap_or_else(|why| panic!("no virtqueue {index}: {why}"))),
            in_flight: (0..SIZE).map(|_| None).collect(),
            waiting: VecDeque::new(),
        }
    }

    /// Reads a word of the device's configuration.
    pub fn config(&self, offset: usize) -> u32 {
        self.transport
            .borrow()
            .read_config_space(offset)
            .expect("the offset is inside the registers")
    }

    /// Writes a byte of the device's configuration.
    pub fn set_config(&self, offset: usize, value: u8) {
        self.transport
            .borrow_mut()
            .write_config_space(offset, value)
            .expect("the offset is inside the registers");
    }

    /// Tells the device that its queues are ready.
    pub fn start(&self) {
        self.transport.borrow_mut().finish_init();
    }
}

/// Part of a frame, lent to a device.
#[derive(Clone, Debug)]
pub struct Buffer {
    /// The frame.
    pub frame: Frame,
    /// Which of its bytes. There must be some.
    pub range: Range<usize>,
}

/// A chain of buffers. It keeps their frames alive for as long as the device has them.
pub struct Request<T> {
    /// What the device reads.
    pub readable: Vec<Buffer>,
    /// What the device writes.
    pub writable: Vec<Buffer>,
    /// The driver's own note.
    pub tag: T,
}

impl<T> Request<T> {
    /// Lends the buffers as slices, from which the ring takes only addresses and lengths.
    fn with_slices<R>(
        &self,
        lend: impl for<'a> FnOnce(&'a [&'a [u8]], &'a mut [&'a mut [u8]]) -> R,
    ) -> R {
        let raw = |Buffer { frame, range }: &Buffer| {
            core::ptr::slice_from_raw_parts_mut(
                frame.pointer(range.start, range.len()),
                range.len(),
            )
        };
        // SAFETY: each slice lies in a live frame, and no byte is accessed through it.
        let readable: Vec<_> = self
            .readable
            .iter()
            .map(|buffer| unsafe { &*raw(buffer) })
            .collect();
        // SAFETY: as above.
        let mut writable: Vec<_> = self
            .writable
            .iter()
            .map(|buffer| unsafe { &mut *raw(buffer) })
            .collect();
        lend(&readable, &mut writable)
    }
}

/// A virtqueue that never refuses a request: those that do not fit wait their turn.
pub struct Queue<T, const SIZE: usize = 256> {
    transport: Rc<RefCell<MmioTransport<'static>>>,
    index: u16,
    ring: Box<VirtQueue<OneToOne, SIZE>>,
    /// By the index of their first descriptor.
    in_flight: Vec<Option<Request<T>>>,
    waiting: VecDeque<Request<T>>,
}

impl<T, const SIZE: usize> Queue<T, SIZE> {
    /// Sends requests to the device, with one notification.
    pub fn submit(&mut self, requests: impl IntoIterator<Item = Request<T>>) {
        self.waiting.extend(requests);
        let mut added = false;
        while let Some(request) = self.waiting.front() {
            let buffers = request.readable.len() + request.writable.len();
            assert!(buffers <= SIZE, "a request is longer than its queue");
            if buffers > self.ring.available_desc() {
                break;
            }
            // SAFETY: `in_flight` keeps the frames until the device returns them.
            let token = request
                .with_slices(|readable, writable| unsafe { self.ring.add(readable, writable) });
            let token = token.expect("the ring has room, and the request has buffers");
            self.in_flight[usize::from(token)] = self.waiting.pop_front();
            added = true;
        }
        // The device must see the new requests before we look at whether it wants to hear of them.
        fence(Ordering::SeqCst);
        if added && self.ring.should_notify() {
            self.transport.borrow_mut().notify(self.index);
        }
    }

    /// Takes back those that `wanted` chooses among the requests that the device has not seen.
    pub fn withdraw(&mut self, wanted: impl Fn(&T) -> bool) -> VecDeque<Request<T>> {
        let (taken, left) = self
            .waiting
            .drain(..)
            .partition(|request| wanted(&request.tag));
        self.waiting = left;
        taken
    }

    /// Takes a finished request, with the number of bytes that the device wrote.
    pub fn finished(&mut self) -> Option<(Request<T>, usize)> {
        let token = self.ring.peek_used()?;
        let request = self.in_flight[usize::from(token)].take();
        let request = request.expect("a device returned a request that it did not have");
        // SAFETY: these are the buffers that were added under this token.
        let written = request.with_slices(|readable, writable| unsafe {
            self.ring.pop_used(token, readable, writable)
        });
        if !self.waiting.is_empty() {
            self.submit([]);
        }
        Some((request, written.expect("the token was just seen") as usize))
    }

    /// Says whether the device should interrupt when it finishes a request.
    pub fn set_interrupts(&mut self, wanted: bool) {
        self.ring.set_dev_notify(wanted);
        fence(Ordering::SeqCst);
    }
}

impl<T, const SIZE: usize> Drop for Queue<T, SIZE> {
    /// The device may yet write to what it was lent.
    fn drop(&mut self) {
        core::mem::forget(core::mem::take(&mut self.in_flight));
    }
}
