//! virtio devices and their queues.
//!
//! The `virtio-drivers` crate does not fit. Its drivers spin until the device answers, its ring takes
//! buffers as slices, which must not point into memory that a device or a task can write, and its
//! transport refuses a file system device.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::Range;

use redline_abi::layout;

use self::mmio::{Register, Registers};
use self::ring::Ring;
use crate::{Frame, Global};

mod mmio;
mod ring;

/// The feature that lets a whole request take one descriptor of its queue.
pub const INDIRECT_DESCRIPTORS: u64 = 1 << 28;
const VERSION_1: u64 = 1 << 32;
/// The features whose meaning depends on the type of device. Others change how it reads a ring.
const DEVICE_FEATURES: u64 = (1 << 24) - 1;

/// The statuses that a device goes through: `ACKNOWLEDGE` with `DRIVER`, `FEATURES_OK` and `DRIVER_OK`.
const FOUND: u32 = 1 | 2;
const AGREED: u32 = FOUND | 8;
const STARTED: u32 = AGREED | 4;

/// A device that is being set up.
pub struct Device {
    registers: Registers,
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

        let registers = Registers(which);
        let identity = [Register::Magic, Register::Version].map(|it| registers.get(it));
        assert!(
            identity == [u32::from_le_bytes(*b"virt"), 2],
            "there is no {which:?} device"
        );
        // SAFETY: it has no queue yet, and these features leave the format of the rings as it is.
        unsafe {
            registers.set(Register::Status, 0);
            while registers.get(Register::Status) != 0 {
                core::hint::spin_loop();
            }
            registers.set(Register::Status, FOUND);
            for word in 0..2 {
                registers.set(Register::DriverFeaturesSelect, word);
                registers.set(
                    Register::DriverFeatures,
                    ((features | VERSION_1) >> (32 * word)) as u32,
                );
            }
            registers.set(Register::Status, AGREED);
        }
        assert!(
            registers.get(Register::Status) == AGREED,
            "the {which:?} device lacks a feature"
        );
        Self {
            registers,
            indirect: features & INDIRECT_DESCRIPTORS != 0,
        }
    }

    /// Sets up a queue whose requests each carry a `T`. Its size is a power of two, up to 256.
    pub fn queue<T, const SIZE: usize>(&self, index: u16) -> Queue<T, SIZE> {
        let (registers, ring) = (self.registers, Ring::new(self.indirect));
        let [table, available, used] = ring.addresses();
        // SAFETY: a queue that is not in use gets a ring of this size, whose frames are never freed.
        unsafe {
            registers.set(Register::QueueSelect, index.into());
            assert!(
                registers.get(Register::QueueReady) == 0
                    && registers.get(Register::QueueSizeMax) as usize >= SIZE,
                "virtqueue {index} is in use, or too small"
            );
            registers.set(Register::QueueSize, SIZE as u32);
            registers.set_address(Register::QueueDescriptors, table);
            registers.set_address(Register::QueueAvailable, available);
            registers.set_address(Register::QueueUsed, used);
            registers.set(Register::QueueReady, 1);
        }
        Queue {
            registers,
            index,
            ring,
            waiting: VecDeque::new(),
        }
    }

    /// Reads a field of the device's configuration, with an access of the field's own width.
    pub fn config<T: zerocopy::FromBytes>(&self, offset: usize) -> T {
        self.registers.config(offset)
    }

    /// Writes a byte of the device's configuration.
    pub fn set_config(&self, offset: usize, value: u8) {
        self.registers.set_config(offset, value);
    }

    /// Tells the device that its queues are ready.
    pub fn start(&self) {
        // SAFETY: each of its queues has a ring.
        unsafe { self.registers.set(Register::Status, STARTED) };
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

/// A virtqueue that never refuses a request: those that do not fit wait their turn.
pub struct Queue<T, const SIZE: usize = 256> {
    registers: Registers,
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
            // SAFETY: this only makes it look at the ring.
            unsafe { self.registers.set(Register::QueueNotify, self.index.into()) };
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

    /// Whether the device has finished a request that has not been taken.
    pub fn has_finished(&self) -> bool {
        self.ring.has_used()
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
