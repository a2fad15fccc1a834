//! Stands in for a guest: memory, a bus to the registers, and a driver that sends any chain.

use std::io;
use std::ptr::NonNull;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use redline_devices::{Device, Mmio};
use virtio_bindings::virtio_mmio::*;
use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use virtio_drivers::transport::{DeviceStatus, DeviceType, InterruptStatus, Transport};
use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Above 4 GiB, so that both halves of an address matter.
const RAM_START: u64 = 1 << 32;
const RAM_SIZE: usize = 1 << 30;
pub const NEXT: u16 = VRING_DESC_F_NEXT as u16;
pub const WRITE: u16 = VRING_DESC_F_WRITE as u16;
const INDIRECT: u16 = VRING_DESC_F_INDIRECT as u16;
pub const VERSION_1: u64 = 1 << 32;

/// All tests share it, and none gives any back.
pub static RAM: LazyLock<GuestMemoryMmap> =
    LazyLock::new(|| GuestMemoryMmap::from_ranges(&[(GuestAddress(RAM_START), RAM_SIZE)]).unwrap());

/// Zeroed pages that nothing else uses.
pub fn allocate(len: usize) -> u64 {
    static NEXT_FREE: AtomicU64 = AtomicU64::new(RAM_START);
    let len = len.max(1).next_multiple_of(PAGE_SIZE) as u64;
    let address = NEXT_FREE.fetch_add(len, Ordering::Relaxed);
    assert!(address + len <= RAM_START + RAM_SIZE as u64);
    address
}

pub fn store(bytes: &[u8]) -> u64 {
    let address = allocate(bytes.len());
    RAM.write_slice(bytes, GuestAddress(address)).unwrap();
    address
}

pub fn load(address: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    RAM.read_slice(&mut bytes, GuestAddress(address)).unwrap();
    bytes
}

/// The limit only turns a hang into a failure.
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never came");
        std::thread::yield_now();
    }
}

/// Copies each of a driver's buffers through [`RAM`].
pub struct Bounce;

// SAFETY: `allocate` gives zeroed, page-aligned memory that is never given out again, and `RAM`
// is never unmapped.
unsafe impl Hal for Bounce {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        let address = allocate(pages * PAGE_SIZE);
        let pointer = RAM.get_host_address(GuestAddress(address)).unwrap();
        (address, NonNull::new(pointer).unwrap())
    }

    unsafe fn dma_dealloc(_: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        0
    }

    unsafe fn mmio_phys_to_virt(_: PhysAddr, _: usize) -> NonNull<u8> {
        unreachable!("only the PCI transport maps registers")
    }

    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        // SAFETY: The caller lends a valid buffer for the length of the call.
        store(unsafe { buffer.as_ref() })
    }

    unsafe fn unshare(address: PhysAddr, mut buffer: NonNull<[u8]>, direction: BufferDirection) {
        if direction != BufferDirection::DriverToDevice {
            // SAFETY: As in `share`, and a buffer for the device to write is a mutable one.
            unsafe { buffer.as_mut() }.copy_from_slice(&load(address, buffer.len()));
        }
    }
}

/// Reaches a device by the register accesses that an MMIO driver makes.
pub struct Bus {
    pub mmio: Mmio,
    interrupt: EventFd,
}

impl Bus {
    pub fn new(device: Device) -> Self {
        let interrupt = EventFd::new(EFD_NONBLOCK).unwrap();
        let mmio = Mmio::new(device, RAM.clone(), interrupt.try_clone().unwrap()).unwrap();
        Self { mmio, interrupt }
    }

    pub fn get(&self, register: u32) -> u32 {
        let mut word = [0; 4];
        self.mmio.read(register.into(), &mut word);
        u32::from_le_bytes(word)
    }

    pub fn set(&self, register: u32, value: u32) {
        self.mmio.write(register.into(), &value.to_le_bytes());
    }

    /// How many have come since the last call.
    pub fn interrupts(&self) -> u64 {
        self.interrupt.read().unwrap_or(0)
    }
}

impl Transport for Bus {
    fn device_type(&self) -> DeviceType {
        self.get(VIRTIO_MMIO_DEVICE_ID).try_into().unwrap()
    }

    fn read_device_features(&mut self) -> u64 {
        let [low, high] = [0, 1].map(|word| {
            self.set(VIRTIO_MMIO_DEVICE_FEATURES_SEL, word);
            u64::from(self.get(VIRTIO_MMIO_DEVICE_FEATURES))
        });
        high << 32 | low
    }

    fn write_driver_features(&mut self, features: u64) {
        for word in [0, 1] {
            self.set(VIRTIO_MMIO_DRIVER_FEATURES_SEL, word);
            self.set(
                VIRTIO_MMIO_DRIVER_FEATURES,
                (features >> (32 * word)) as u32,
            );
        }
    }

    fn max_queue_size(&mut self, queue: u16) -> u32 {
        self.set(VIRTIO_MMIO_QUEUE_SEL, queue.into());
        self.get(VIRTIO_MMIO_QUEUE_NUM_MAX)
    }

    fn notify(&mut self, queue: u16) {
        self.set(VIRTIO_MMIO_QUEUE_NOTIFY, queue.into());
    }

    fn get_status(&self) -> DeviceStatus {
        DeviceStatus::from_bits_retain(self.get(VIRTIO_MMIO_STATUS))
    }

    fn set_status(&mut self, status: DeviceStatus) {
        self.set(VIRTIO_MMIO_STATUS, status.bits());
    }

    fn set_guest_page_size(&mut self, _: u32) {}

    fn requires_legacy_layout(&self) -> bool {
        self.get(VIRTIO_MMIO_VERSION) == 1
    }

    fn queue_set(&mut self, queue: u16, size: u32, table: u64, available: u64, used: u64) {
        self.set(VIRTIO_MMIO_QUEUE_SEL, queue.into());
        self.set(VIRTIO_MMIO_QUEUE_NUM, size);
        for (low, address) in [
            (VIRTIO_MMIO_QUEUE_DESC_LOW, table),
            (VIRTIO_MMIO_QUEUE_AVAIL_LOW, available),
            (VIRTIO_MMIO_QUEUE_USED_LOW, used),
        ] {
            self.set(low, address as u32);
            self.set(low + 4, (address >> 32) as u32);
        }
        self.set(VIRTIO_MMIO_QUEUE_READY, 1);
    }

    fn queue_unset(&mut self, queue: u16) {
        self.set(VIRTIO_MMIO_QUEUE_SEL, queue.into());
        self.set(VIRTIO_MMIO_QUEUE_READY, 0);
    }

    fn queue_used(&mut self, queue: u16) -> bool {
        self.set(VIRTIO_MMIO_QUEUE_SEL, queue.into());
        self.get(VIRTIO_MMIO_QUEUE_READY) != 0
    }

    fn ack_interrupt(&mut self) -> InterruptStatus {
        let status = self.get(VIRTIO_MMIO_INTERRUPT_STATUS);
        self.set(VIRTIO_MMIO_INTERRUPT_ACK, status);
        InterruptStatus::from_bits_retain(status)
    }

    fn read_config_generation(&self) -> u32 {
        self.get(VIRTIO_MMIO_CONFIG_GENERATION)
    }

    fn read_config_space<T: FromBytes + IntoBytes>(&self, at: usize) -> virtio_drivers::Result<T> {
        let mut value = T::new_zeroed();
        let offset = u64::from(VIRTIO_MMIO_CONFIG) + at as u64;
        self.mmio.read(offset, value.as_mut_bytes());
        Ok(value)
    }

    fn write_config_space<T: IntoBytes + Immutable>(
        &mut self,
        at: usize,
        value: T,
    ) -> virtio_drivers::Result {
        let offset = u64::from(VIRTIO_MMIO_CONFIG) + at as u64;
        self.mmio.write(offset, value.as_bytes());
        Ok(())
    }
}

/// A queue that makes no checks on its chains.
pub struct RawQueue {
    index: u16,
    pub table: u64,
    pub available: u64,
    used: u64,
    posted: u16,
}

impl RawQueue {
    const SIZE: u16 = 16;

    /// Resets the device, and starts it with its first `N` queues.
    pub fn start<const N: usize>(bus: &mut Bus) -> [Self; N] {
        Self::start_with(bus, VERSION_1)
    }

    pub fn start_with<const N: usize>(bus: &mut Bus, features: u64) -> [Self; N] {
        bus.set_status(DeviceStatus::empty());
        bus.write_driver_features(features);
        let queues = std::array::from_fn(|index| {
            let [table, available, used] = [PAGE_SIZE; 3].map(allocate);
            bus.queue_set(index as u16, Self::SIZE.into(), table, available, used);
            Self {
                index: index as u16,
                table,
                available,
                used,
                posted: 0,
            }
        });
        bus.finish_init();
        queues
    }

    /// Every slot of the available ring stays zero, so the chain starts at its first descriptor.
    pub fn post(&mut self, bus: &mut Bus, chain: &[Descriptor]) {
        for (slot, &descriptor) in (self.table..).step_by(16).zip(chain) {
            RAM.write_obj(descriptor, GuestAddress(slot)).unwrap();
        }
        self.advance(bus, 1);
    }

    /// Offers buffers, each an address, a length and flags, through an indirect table. It does not
    /// kick, and any number of these up to the queue's size can be in flight.
    pub fn offer(&mut self, buffers: &[(u64, usize, u16)]) {
        let table = allocate(16 * buffers.len());
        for (index, &(address, len, flags)) in buffers.iter().enumerate() {
            let more = if index + 1 < buffers.len() { NEXT } else { 0 };
            let descriptor = Descriptor::new(address, len as u32, flags | more, index as u16 + 1);
            RAM.write_obj(descriptor, GuestAddress(table + 16 * index as u64))
                .unwrap();
        }
        let slot = self.posted % Self::SIZE;
        let head = Descriptor::new(table, 16 * buffers.len() as u32, INDIRECT, 0);
        RAM.write_obj(head, GuestAddress(self.table + 16 * u64::from(slot)))
            .unwrap();
        RAM.write_obj(slot, GuestAddress(self.available + 4 + 2 * u64::from(slot)))
            .unwrap();
        self.posted += 1;
    }

    /// The heads of the first chains that came back, in that order.
    pub fn returned(&self) -> Vec<u32> {
        let count: u16 = RAM
            .load(GuestAddress(self.used + 2), Ordering::SeqCst)
            .unwrap();
        let head = |slot: u64| {
            RAM.read_obj(GuestAddress(self.used + 4 + 8 * slot))
                .unwrap()
        };
        (0..count.min(Self::SIZE).into()).map(head).collect()
    }

    pub fn advance(&mut self, bus: &mut Bus, count: u16) {
        self.posted += count;
        let index = GuestAddress(self.available + 2);
        RAM.store(self.posted, index, Ordering::SeqCst).unwrap();
        bus.notify(self.index);
    }

    pub fn is_idle(&self) -> bool {
        let index = GuestAddress(self.used + 2);
        RAM.load::<u16>(index, Ordering::SeqCst).unwrap() == self.posted
    }

    /// Waits for the chain to come back, and gives the length that the device reports.
    pub fn wait(&self) -> u32 {
        wait_until(|| self.is_idle());
        let slot = u64::from((self.posted - 1) % Self::SIZE);
        RAM.read_obj(GuestAddress(self.used + 8 + slot * 8))
            .unwrap()
    }

    /// Sends `request` in pieces, and returns all of a reply buffer that was full of 0xee.
    pub fn call(&mut self, bus: &mut Bus, request: &[u8], reply_len: usize) -> Vec<u8> {
        let pieces = request.chunks(request.len() / 7 + 1);
        let mut chain: Vec<_> = (1..)
            .zip(pieces)
            .map(|(next, piece)| Descriptor::new(store(piece), piece.len() as u32, NEXT, next))
            .collect();
        let reply = store(&vec![0xee; reply_len]);
        chain.push(Descriptor::new(reply, reply_len as u32, WRITE, 0));
        self.post(bus, &chain);
        self.wait();
        load(reply, reply_len)
    }
}

/// A console whose output goes nowhere.
pub fn quiet_console() -> Bus {
    Bus::new(redline_devices::console(None, Box::new(io::sink())))
}
