//! The block device with a driver that has a queue for each class.

use std::os::unix::fs::FileExt;
use std::sync::{Mutex, mpsc};

use redline_abi::block::{FEATURE_CLASSES, PROMOTE, Tag};
use redline_devices::block::{Discipline, Disk, Ledger};
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;
use virtio_drivers::transport::{DeviceStatus, Transport};

use crate::block::{blank, header, noise, over};
use crate::guest::{Bus, RawQueue, VERSION_1, WRITE, allocate, load, store, wait_until};

const PLAIN: u64 =
    VERSION_1 | 1 << VIRTIO_RING_F_INDIRECT_DESC | 1 << VIRTIO_BLK_F_FLUSH | 1 << VIRTIO_BLK_F_MQ;
const CLASSES: u64 = PLAIN | FEATURE_CLASSES;

fn tag(owner: u32, priority: u8) -> Tag {
    Tag {
        owner,
        priority,
        background: false,
    }
}

/// Offers a request with these data buffers, and returns the address of its status.
fn offer(
    queue: &mut RawQueue,
    kind: u32,
    tag: Tag,
    sector: u64,
    data: &[(u64, usize, u16)],
) -> u64 {
    let header = header(u64::from(tag.to_word()) << 32 | u64::from(kind), sector);
    let status = store(&[0xee]);
    queue.offer(&[&[(store(&header), 16, 0)], data, &[(status, 1, WRITE)]].concat());
    status
}

fn read(queue: &mut RawQueue, tag: Tag, sector: u64) -> u64 {
    offer(
        queue,
        VIRTIO_BLK_T_IN,
        tag,
        sector,
        &[(allocate(512), 512, WRITE)],
    )
}

fn finish(bus: &mut Bus, queue: &mut RawQueue) {
    queue.advance(bus, 0);
    wait_until(|| queue.is_idle());
}

/// A disk whose sectors from 1,000 on fail. The thread that meets the first failure says so on
/// the receiver, and is held until the sender is dropped.
fn disk_with_a_trap(discipline: Discipline) -> (Bus, mpsc::Receiver<()>, mpsc::Sender<()>) {
    let named = tempfile::NamedTempFile::new().unwrap();
    named.as_file().set_len(512).unwrap();
    let ((tell, caught), (release, held)) = (mpsc::channel(), mpsc::channel());
    let held = Mutex::new(held);
    let disk = Disk {
        discipline,
        on_failure: Box::new(move |_| {
            tell.send(()).unwrap();
            held.lock().unwrap().recv().unwrap_err();
        }),
        ..over(&[&blank(1000), &std::fs::File::open(named.path()).unwrap()])
    };
    let bus = Bus::new(disk.into_device().unwrap().0);
    named.as_file().set_len(0).unwrap();
    (bus, caught, release)
}

#[test]
fn tags_and_promotions_set_the_order_unless_switched_off() {
    for (discipline, features, best_effort_order, interactive_order) in [
        (Discipline::Redline, CLASSES, [0, 3, 2, 1], [2, 1, 0]),
        (Discipline::Conventional, CLASSES, [0, 2, 1, 3], [2, 0, 1]),
        (Discipline::Redline, PLAIN, [0, 2, 1, 3], [2, 0, 1]),
    ] {
        let (mut bus, caught, release) = disk_with_a_trap(discipline);
        let [mut best_effort, mut interactive] = RawQueue::start_with(&mut bus, features);
        read(&mut best_effort, tag(1, 0), 1000);
        best_effort.advance(&mut bus, 0);
        caught.recv().unwrap();

        for sector in [20, 10, 30] {
            read(&mut best_effort, tag(1, 0), sector);
        }
        read(&mut interactive, tag(2, 5), 40);
        read(&mut interactive, tag(3, 1), 50);
        let range = store(&[30u64, 1].map(u64::to_le_bytes).concat());
        let promoted = offer(&mut interactive, PROMOTE, tag(3, 1), 0, &[(range, 16, 0)]);
        best_effort.advance(&mut bus, 0);
        interactive.advance(&mut bus, 0);
        drop(release);
        wait_until(|| best_effort.is_idle() && interactive.is_idle());
        assert_eq!(best_effort.returned(), best_effort_order);
        assert_eq!(interactive.returned(), interactive_order);
        assert_eq!(load(promoted, 1), [if features == PLAIN { 2 } else { 0 }]);
    }
}

#[test]
fn reads_and_flushes_pass_a_full_queue_of_writes_that_the_host_holds_up() {
    let (mut bus, caught, release) = disk_with_a_trap(Discipline::Redline);
    let [mut best_effort, mut interactive] = RawQueue::start_with(&mut bus, CLASSES);
    for _ in 0..16 {
        let data = [(allocate(512), 512, 0)];
        offer(&mut best_effort, VIRTIO_BLK_T_OUT, tag(1, 0), 1000, &data);
    }
    best_effort.advance(&mut bus, 0);
    caught.recv().unwrap();
    let status = read(&mut interactive, tag(2, 0), 0);
    offer(&mut interactive, VIRTIO_BLK_T_FLUSH, tag(2, 0), 0, &[]);
    finish(&mut bus, &mut interactive);
    assert_eq!((load(status, 1), best_effort.returned()), (vec![0], vec![]));

    // A seventeenth chain can only be one that is still in flight.
    best_effort.advance(&mut bus, 1);
    wait_until(|| bus.get_status().contains(DeviceStatus::DEVICE_NEEDS_RESET));
    drop(release);
}

#[test]
fn scattered_buffers_are_moved_and_counted() {
    let (image, ledger) = (blank(4000), Ledger::default());
    let disk = Disk {
        ledger: Some(ledger.clone()),
        ..over(&[&image])
    };
    let mut bus = Bus::new(disk.into_device().unwrap().0);
    let [mut best_effort, mut interactive] = RawQueue::start_with(&mut bus, CLASSES);
    // Nearly as many buffers as a chain may have, and more sectors than one transfer does.
    let bytes = noise(3000 * 512);
    let from: Vec<_> = bytes.chunks(6144).map(|s| (store(s), 6144, 0)).collect();
    offer(&mut best_effort, VIRTIO_BLK_T_OUT, tag(7, 0), 5, &from);
    finish(&mut bus, &mut best_effort);
    let mut stored = vec![0; bytes.len()];
    image.read_exact_at(&mut stored, 5 * 512).unwrap();
    assert!(stored == bytes);

    let to: Vec<_> = (0..200).map(|_| (allocate(7680), 7680, WRITE)).collect();
    offer(&mut interactive, VIRTIO_BLK_T_IN, tag(8, 0), 5, &to);
    finish(&mut bus, &mut interactive);
    assert!(to.iter().flat_map(|&(at, len, _)| load(at, len)).eq(bytes));
    let counted = [7, 8, 8]
        .map(|pid| ledger.take(pid))
        .map(|u| (u.read, u.written, u.requests));
    assert_eq!(counted, [(0, 1_536_000, 1), (1_536_000, 0, 1), (0, 0, 0)]);
}
