use std::io::{Read, Write};
use std::sync::mpsc::{Sender, channel};

use virtio_bindings::virtio_mmio::*;
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_drivers::transport::{DeviceStatus, Transport};
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress};

use crate::block::{disk, header};
use crate::guest::{
    Bus, NEXT, RAM, RawQueue, VERSION_1, WRITE, allocate, load, quiet_console, store, wait_until,
};

#[test]
fn only_offered_features_with_version_1_are_accepted() {
    let mut bus = quiet_console();
    assert_eq!(&bus.get(VIRTIO_MMIO_MAGIC_VALUE).to_le_bytes(), b"virt");
    for (features, accepted) in [(0, false), (VERSION_1 | 1, false), (VERSION_1, true)] {
        bus.set_status(DeviceStatus::empty());
        bus.write_driver_features(features);
        bus.finish_init();
        let started = DeviceStatus::FEATURES_OK | DeviceStatus::DRIVER_OK;
        assert_eq!(bus.get_status().intersects(started), accepted);
    }
}

#[test]
fn it_interrupts_without_acknowledgement_unless_asked_not_to() {
    let (mut bus, ..) = disk();
    let [mut queue] = RawQueue::start(&mut bus);
    for _ in 0..3 {
        queue.call(&mut bus, &header(0, 0), 1);
        wait_until(|| bus.interrupts() == 1);
    }
    let quiet = VRING_AVAIL_F_NO_INTERRUPT as u16;
    RAM.write_obj(quiet, GuestAddress(queue.available)).unwrap();
    // An interrupt for the first would come before the second is served.
    queue.call(&mut bus, &header(0, 0), 1);
    queue.call(&mut bus, &header(0, 0), 1);
    assert_eq!(bus.interrupts(), 0);
}

#[test]
fn malformed_chains_come_back_unused() {
    let (mut bus, ..) = disk();
    let [mut queue] = RawQueue::start(&mut bus);
    let (request, reply) = (store(&header(0, 0)), allocate(513));
    for second in [
        Descriptor::new(reply, 513, WRITE | NEXT, 1),
        Descriptor::new(reply, 513, WRITE | NEXT, 999),
        Descriptor::new(0, 513, WRITE, 0),
        Descriptor::new(u64::MAX, 513, WRITE, 0),
        Descriptor::new(reply, u32::MAX, WRITE, 0),
        Descriptor::new(reply, 513, 0, 0),
    ] {
        queue.post(&mut bus, &[Descriptor::new(request, 16, NEXT, 1), second]);
        assert_eq!(queue.wait(), 0, "{second:?}");
    }
    assert_eq!(queue.call(&mut bus, &header(0, 0), 1), [0]);
}

#[test]
fn a_corrupt_ring_needs_a_reset() {
    let (mut bus, ..) = disk();
    let [mut queue] = RawQueue::start(&mut bus);
    queue.advance(&mut bus, 1000);
    wait_until(|| bus.get_status().contains(DeviceStatus::DEVICE_NEEDS_RESET));

    let [mut queue] = RawQueue::start(&mut bus);
    assert_eq!(queue.call(&mut bus, &header(0, 0), 1), [0]);
    assert!(!bus.get_status().contains(DeviceStatus::DEVICE_NEEDS_RESET));
}

#[test]
fn it_works_after_random_register_accesses() {
    let mut random = fastrand::Rng::with_seed(3);
    let (mut bus, ..) = disk();
    for _ in 0..50_000 {
        let offset = random.u64(..0x48) * 4;
        // None of these makes an address in memory that other tests use.
        let value = random.choice([0, 2, 4, 15, 256, u32::MAX]).unwrap();
        bus.mmio
            .write(offset, &value.to_le_bytes()[random.usize(..2)..]);
        bus.mmio.read(offset, &mut [0; 8][random.usize(..8)..]);
    }
    let [mut queue] = RawQueue::start(&mut bus);
    assert_eq!(queue.call(&mut bus, &header(0, 0), 1), [0]);
}

#[test]
fn a_queue_that_is_taken_out_of_use_is_not_touched() {
    /// Tells when it is read.
    struct Watched(std::io::PipeReader, Sender<()>);

    impl Read for Watched {
        fn read(&mut self, bytes: &mut [u8]) -> std::io::Result<usize> {
            self.1.send(()).unwrap();
            self.0.read(bytes)
        }
    }

    let ((reader, mut writer), (sender, reading)) = (std::io::pipe().unwrap(), channel());
    let input = Box::new(Watched(reader, sender));
    let mut bus = Bus::new(redline_devices::console(
        Some(input),
        Box::new(std::io::sink()),
    ));
    let ([mut queue], buffer) = (RawQueue::start(&mut bus), store(b"old"));
    queue.post(&mut bus, &[Descriptor::new(buffer, 3, WRITE, 0)]);
    reading.recv().unwrap();
    bus.set(VIRTIO_MMIO_QUEUE_READY, 0);
    writer.write_all(b"new").unwrap();
    std::thread::sleep(std::time::Duration::from_millis(50));
    assert_eq!((load(buffer, 3), queue.returned()), (b"old".into(), vec![]));
}
