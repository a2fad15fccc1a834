//! The registers of the MMIO transport (virtio 1.2, section 4.2.2).

use core::sync::atomic::{Ordering, fence};

use redline_abi::layout::{self, DEVICE_SIZE};

/// The values are offsets. The high half of an address follows its low half.
#[derive(Clone, Copy)]
pub enum Register {
    Magic = 0x00,
    Version = 0x04,
    DriverFeatures = 0x20,
    DriverFeaturesSelect = 0x24,
    QueueSelect = 0x30,
    QueueSizeMax = 0x34,
    QueueSize = 0x38,
    QueueReady = 0x44,
    QueueNotify = 0x50,
    Status = 0x70,
    QueueDescriptors = 0x80,
    QueueAvailable = 0x90,
    QueueUsed = 0xa0,
}

const CONFIG: usize = 0x100;

/// The registers of one device. They can make it write anywhere, so they stay in this module's parent.
#[derive(Clone, Copy)]
pub struct Registers(pub layout::Device);

impl Registers {
    fn at<T>(self, offset: usize) -> *mut T {
        crate::assert_in_guest();
        let fits = offset < DEVICE_SIZE as usize && offset.is_multiple_of(size_of::<T>());
        assert!(fits, "no such register");
        (crate::mapped(self.0.base()) as usize + offset) as *mut T
    }

    pub fn get(self, register: Register) -> u32 {
        // SAFETY: the register is mapped and aligned, and reading it changes nothing.
        unsafe { self.at::<u32>(register as usize).read_volatile() }
    }

    /// # Safety
    ///
    /// The device must not come to use memory that is not a ring's, or to misread a ring.
    pub unsafe fn set(self, register: Register, value: u32) {
        // SAFETY: the caller vouches for the value.
        unsafe { self.write(register as usize, value) }
    }

    /// # Safety
    ///
    /// As for [`set`](Self::set).
    pub unsafe fn set_address(self, register: Register, address: u64) {
        // SAFETY: the caller vouches for the value.
        unsafe {
            self.write(register as usize, address as u32);
            self.write(register as usize + 4, (address >> 32) as u32);
        }
    }

    unsafe fn write<T>(self, offset: usize, value: T) {
        // The device must see all that was written for it.
        fence(Ordering::Release);
        // SAFETY: the register is mapped and aligned, and the caller vouches for the value.
        unsafe { self.at::<T>(offset).write_volatile(value) }
    }

    pub fn config<T: zerocopy::FromBytes>(self, offset: usize) -> T {
        // SAFETY: as in `get`, and any bytes make a `T`.
        unsafe { self.at::<T>(CONFIG.saturating_add(offset)).read_volatile() }
    }

    pub fn set_config(self, offset: usize, value: u8) {
        // SAFETY: no device's configuration holds an address.
        unsafe { self.write(CONFIG.saturating_add(offset), value) }
    }
}
