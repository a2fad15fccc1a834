//! The devices, by guest address.

use std::io;

use kvm_ioctls::{IoEventAddress, VmFd};
use redline_abi::layout::{self, DEVICE_SIZE};
use redline_devices::{Device, Mmio};
use vm_memory::GuestMemoryMmap;
use vmm_sys_util::eventfd::EventFd;

pub struct Bus {
    devices: Vec<(u64, Mmio)>,
}

impl Bus {
    /// Starts the devices. KVM passes their kicks on without leaving the host kernel.
    pub fn new(
        vm: &VmFd,
        memory: &GuestMemoryMmap,
        interrupt: &EventFd,
        devices: Vec<(layout::Device, Device)>,
    ) -> io::Result<Self> {
        let attach = |(slot, device): (layout::Device, Device)| {
            let mmio = Mmio::new(device, memory.clone(), interrupt.try_clone()?)?;
            let notify = IoEventAddress::Mmio(slot.base() + Mmio::NOTIFY);
            for (queue, kick) in (0u32..).zip(mmio.kicks()) {
                vm.register_ioevent(kick, &notify, queue)?;
            }
            Ok((slot.base(), mmio))
        };
        let devices = devices.into_iter().map(attach).collect::<io::Result<_>>()?;
        Ok(Self { devices })
    }

    /// The device at `address`, and the offset into its registers.
    pub fn find(&self, address: u64) -> Option<(&Mmio, u64)> {
        self.devices.iter().find_map(|(base, device)| {
            let offset = address.checked_sub(*base)?;
            (offset < DEVICE_SIZE).then_some((device, offset))
        })
    }
}
