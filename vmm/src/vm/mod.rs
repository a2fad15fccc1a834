//! The virtual machine: memory, interrupts, devices and vCPUs, on KVM.

mod backing;
mod bus;
mod cpuid;
mod host;
mod kernel;
mod page_tables;
mod ram;
mod realtime;
mod registers;
mod topology;
mod vcpu;
mod words;

use std::sync::Arc;
use std::thread;
use std::time::SystemTime;

use kvm_bindings::{
    KVM_CAP_SPLIT_IRQCHIP, KVM_IRQ_ROUTING_MSI, KVMIO, KvmIrqRouting, kvm_enable_cap,
    kvm_irq_routing_entry, kvm_irq_routing_msi, kvm_userspace_memory_region,
};
use kvm_ioctls::VmFd;
use redline_abi::boot::{BootBlock, Config};
use redline_abi::layout::{
    self, BOOT_BLOCK, DEVICE_VECTOR, HIGH_RAM_START, LOW_RAM, MIN_MEMORY, PAGE_TABLES,
};
use redline_devices::Device;
use vm_memory::{
    Address, Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion,
};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};
use vmm_sys_util::ioctl::ioctl_with_val;
use vmm_sys_util::ioctl_io_nr;

use self::bus::Bus;
pub use self::host::Host;
pub use self::kernel::Kernel;
use self::page_tables::LARGE_PAGE;
use self::realtime::Governor;
pub use self::realtime::check as check_realtime;
use self::topology::Position;
use self::vcpu::Vcpu;
use crate::failure::{Context, Result, fail};
use crate::mailbox::Mailbox;
use crate::sandbox;

/// Three pages that KVM needs for itself on Intel CPUs, clear of RAM and devices.
const KVM_TSS: usize = 0xfffb_d000;
/// An MSI with this address goes to the local APIC of CPU 0.
const MSI_TO_CPU_0: u32 = 0xfee0_0000;
/// Without hardware paging, KVM shadows each guest page table, and by default keeps too few for
/// thousands of address spaces. This is a limit; nothing is allocated ahead.
const SHADOW_PAGES: u64 = 1 << 18;
/// What each further CPU takes for its stacks and tables, with room to spare.
const MEMORY_PER_CPU: u64 = 1 << 20;

ioctl_io_nr!(KVM_SET_NR_MMU_PAGES, KVMIO, 0x44);

/// A VM that has not started.
pub struct Vm {
    vcpus: Vec<Vcpu>,
    machine: Machine,
    high_ram_size: u64,
}

/// What all vCPUs share. Each keeps it alive, and so keeps the guest's memory mapped.
struct Machine {
    _fd: VmFd,
    bus: Bus,
    memory: GuestMemoryMmap,
    /// The host has fewer CPUs than the guest, so vCPUs must make way for each other.
    is_crowded: bool,
    governor: Option<Arc<Governor>>,
}

impl Vm {
    pub fn new(
        host: &Host,
        memory_size: u64,
        cpus: u8,
        realtime: bool,
        devices: Vec<(layout::Device, Device)>,
    ) -> Result<Self> {
        let least = MIN_MEMORY + u64::from(cpus.saturating_sub(2)) * MEMORY_PER_CPU;
        if memory_size < least {
            fail!(
                "the guest has too little memory for {cpus} CPUs; raise --memory to {}M, or lower --cpus",
                least >> 20
            );
        }
        let low_ram_size = LOW_RAM.end - LOW_RAM.start;
        let high_ram_size = (memory_size - low_ram_size) / LARGE_PAGE * LARGE_PAGE;
        if HIGH_RAM_START + high_ram_size > host.cpu.address_space {
            fail!("this CPU cannot address so much guest memory; lower --memory");
        }
        let memory = ram::map(&[
            (LOW_RAM.start, low_ram_size),
            (HIGH_RAM_START, high_ram_size),
        ])
        .cannot_so("reserve the guest's memory", "lower --memory")?;

        sandbox::prepare()?;
        let fd = host.create_vm()?;
        fd.set_tss_address(KVM_TSS).cannot("place KVM's TSS")?;
        give_memory(&fd, &memory)?;
        backing::start(&fd, memory.clone()).cannot("start the thread that backs memory")?;
        let governor = realtime
            .then(|| Governor::start(&fd, &memory, cpus))
            .transpose()?;
        let interrupt = EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK).cannot("make an eventfd")?;
        let bus = Bus::new(&fd, &memory, &interrupt, devices).cannot("start the devices")?;
        wire_interrupt(&fd, &interrupt)?;
        // KVM keeps the time-stamp counters of vCPUs in step as long as nobody writes them.
        let vcpus = (0..cpus).map(|index| Vcpu::new(&fd, &host.cpu, Position { index, cpus }));
        let vcpus = vcpus.collect::<Result<_>>()?;
        Ok(Self {
            vcpus,
            machine: Machine {
                _fd: fd,
                governor,
                bus,
                memory,
                is_crowded: thread::available_parallelism()
                    .is_ok_and(|host| host.get() < cpus.into()),
            },
            high_ram_size,
        })
    }

    /// Loads the kernel and starts it. The mailbox is told when it stops.
    pub fn boot(self, kernel: &Kernel, config: &Config, mailbox: Mailbox) -> Result<()> {
        let memory = &self.machine.memory;
        let entry = kernel.load(memory)?;
        let (unikernel, config) = (config.unikernel.into(), config.encode());
        // The kernel needs room to decode it, and to run something afterwards.
        if config.len() as u64 > self.high_ram_size / 4 {
            fail!(
                "the guest has too little memory for this spec table and command; raise --memory"
            );
        }
        let counter = self.vcpus[0].counter()?;
        let unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let boot_block = BootBlock {
            high_ram_size: self.high_ram_size,
            config_size: config.len() as u64,
            tsc_khz: self.vcpus[0].tsc_khz()?.into(),
            unix_time: unix_time.as_nanos() as u64,
            counter,
            cpus: self.vcpus.len() as u64,
            unikernel,
        };
        for (address, bytes) in [
            (PAGE_TABLES.start, page_tables::build(self.high_ram_size)),
            (BOOT_BLOCK, boot_block.to_bytes()),
            (HIGH_RAM_START, config),
        ] {
            let written = memory.write_slice(&bytes, GuestAddress(address));
            written.cannot("write to the guest's memory")?;
        }
        let machine = Arc::new(self.machine);
        (self.vcpus.into_iter())
            .try_for_each(|vcpu| vcpu.start(entry, machine.clone(), mailbox.clone()))
    }
}

fn give_memory(vm: &VmFd, memory: &GuestMemoryMmap) -> Result<()> {
    for (slot, region) in (0..).zip(memory.iter()) {
        let region = kvm_userspace_memory_region {
            slot,
            flags: 0,
            guest_phys_addr: region.start_addr().raw_value(),
            memory_size: region.len(),
            userspace_addr: region.as_ptr() as u64,
        };
        // SAFETY: The region is a mapping of that size, which no other slot overlaps. Only a vCPU
        // makes KVM touch it, and each runs holding the `Machine` that owns the mapping.
        unsafe { vm.set_user_memory_region(region) }
            .cannot_so("give the guest its memory", "lower --memory")?;
    }
    // SAFETY: The argument is a plain number, so the call touches none of our memory.
    // Its result is ignored: a KVM that refuses is only slower.
    unsafe { ioctl_with_val(vm, KVM_SET_NR_MMU_PAGES(), SHADOW_PAGES) };
    Ok(())
}

/// Gives each vCPU a local APIC, with no PIC or I/O APIC, and makes `interrupt` send an MSI.
fn wire_interrupt(vm: &VmFd, interrupt: &EventFd) -> Result<()> {
    let local_apics_only = kvm_enable_cap {
        cap: KVM_CAP_SPLIT_IRQCHIP,
        ..Default::default()
    };
    vm.enable_cap(&local_apics_only)
        .cannot("make a local APIC")?;

    let mut route = kvm_irq_routing_entry {
        type_: KVM_IRQ_ROUTING_MSI,
        ..Default::default()
    };
    route.u.msi = kvm_irq_routing_msi {
        address_lo: MSI_TO_CPU_0,
        data: DEVICE_VECTOR.into(),
        ..Default::default()
    };
    const ROUTE: &str = "route the devices' interrupt";
    let routes = KvmIrqRouting::from_entries(&[route]).cannot(ROUTE)?;
    vm.set_gsi_routing(&routes).cannot(ROUTE)?;
    vm.register_irqfd(interrupt, route.gsi).cannot(ROUTE)
}
