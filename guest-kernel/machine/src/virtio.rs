//! virtio devices and their queues.
//!
//! Only the MMIO transport is the `virtio-drivers` crate's. Its drivers spin until the device
//! answers, or take one buffer a request, and the kernel may do neither. Its ring takes buffers as
//! slices, which must not point into memory that a device or a task can write.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::Range;
use core::ptr::NonNull;

use redline_abi::layout::{self, DEVICE_SIZE};
use virtio_drivers::transport::mmio::MmioTransport;
use virtio_drivers::transport::{DeviceStatus, Transport};

use self::ring::Ring;
use crate::{Frame, Global};

mod ring;

/// The feature that lets a whole request take one descriptor of its queue.
pub const INDIRECT_DESCRIPTORS: u64 = 1 << 28;
const VERSION_1: u64 = 1 << 32;
/// The features whose meaning depends on the type of device. Others change how it reads a ring.
const DEVICE_FEATURES: u64 = (1 << 24) - 1;

/// A device that is being set up.
pub struct Device {
    transport: Rc<RefCell<MmioTransport<'static>>>,
    indirect: bool,
}

impl Device {
    /// Takes a device, once, and agrees on `features`, which it must offer.
    pub fn open(which: layout::Device, features: u64) -> Self {
        static OPENED: Global<RefCell<Vec<layout::Device>>> = Global::new(RefCell::new(Vec::new()));
        assert!(
            features & !(DEVICE_FEATURES | INDIRECT_DESCRIPTORS) == 0,
            "the rings do not have that feature"
        );
        crate::assert_in_guest();
        assert!(
            !OPENED.borrow().contains(&which),
            "the {which:?} device was opened twice"
        );
        OPENED.borrow_mut().push(which);

        let registers = NonNull::new(which.base() as *mut _).expect("no device is at address 0");
        // SAFETY: the device's registers are mapped there, and this is their only transport.
        let transport = unsafe { MmioTransport::new(registers, DEVICE_SIZE as usize) };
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

    /// Sets up a queue whose requests each carry a `T`. Its size is a power of two, up to 256.
    pub fn queue<T, const SIZE: usize>(&self, index: u16) -> Queue<T, SIZE> {
        let mut transport = self.transport.borrow_mut();
        assert!(
            !transport.queue_used(index) && transport.max_queue_size(index) as usize >= SIZE,
            "virtqueue {index} is in use, or too small"
        );
        let ring = Ring::new(self.indirect);
        let [table, available, used] = ring.addresses();
        transport.queue_set(index, SIZE as u32, table, available, used);
        Queue {
            transport: self.transport.clone(),
            index,
            ring,
            waiting: VecDeque::new(),
        }
    }

    /// Reads a word of the device's configuration.
    pub fn config(&self, offset: usize) -> u32 {
        self.transport
            .borrow()
            .read_config_space(checked(offset))
            .expect("the offset is inside the registers")
    }

    /// Writes a byte of the device's configuration.
    pub fn set_config(&self, offset: usize, value: u8) {
        self.transport
            .borrow_mut()
            .write_config_space(checked(offset), value)
            .expect("the offset is inside the registers");
    }

    /// Tells the device that its queues are ready.
    pub fn start(&self) {
        self.transport.borrow_mut().finish_init();
    }
}

/// The transport's own check of an offset wraps around.
fn checked(offset: usize) -> usize {
    assert!(offset < DEVICE_SIZE as usize, "no such register");
    offset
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

/// A virtqueue that never refuses a request: those that do not fit wait their turn.
pub struct Queue<T, const SIZE: usize = 256> {
    transport: Rc<RefCell<MmioTransport<'static>>>,
    index: u16,
    ring: Ring<T, SIZE>,
    waiting: VecDeque<Request<T>>,
}

impl<T, const SIZE: usize> Queue<T, SIZE> {
    /// Sends requests to the device, with one notification.
    pub fn submit(&mut self, requests: impl IntoIterator<Item = Request<T>>) {
        self.waiting.extend(requests);
        let mut added = false;
        while let Some(request) = self.waiting.pop_front() {
            if let Err(request) = self.ring.add(request) {
                self.waiting.push_front(request);
                break;
            }
            added = true;
        }
        if added && self.ring.needs_notification() {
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
        let finished = self.ring.pop_used()?;
        if !self.waiting.is_empty() {
            self.submit([]);
        }
        Some(finished)
    }

    /// Says whether the device should interrupt when it finishes a request.
    pub fn set_interrupts(&mut self, wanted: bool) {
        self.ring.set_interrupts(wanted);
    }
}
