//! Drivers that try to use up the device. `fuzz/` has many more kinds of malformed chain.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use virtio_bindings::virtio_blk::{VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT};
use virtio_drivers::transport::{DeviceStatus, Transport};
use vm_memory::{Bytes, GuestAddress};

use crate::block::{disk, header};
use crate::guest::{Bus, RAM, RawQueue, WRITE, allocate, load, store, wait_until};

struct Counter(Arc<AtomicUsize>);

impl Write for Counter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.fetch_add(bytes.len(), SeqCst);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_chain_of_more_than_256_buffers_comes_back_unused() {
    let (mut bus, ..) = disk();
    let [mut queue] = RawQueue::start(&mut bus);
    let (request, sector) = (store(&header(0, 0)), allocate(512));
    for (count, written) in [(256, 254 * 512 + 1), (257, 0), (65_535, 0)] {
        let mut buffers = vec![(sector, 512, WRITE); count];
        (buffers[0], buffers[count - 1]) = ((request, 16, 0), (sector, 1, WRITE));
        queue.offer(&buffers);
        queue.advance(&mut bus, 0);
        assert_eq!(queue.wait(), written);
    }

    let taken = Arc::<AtomicUsize>::default();
    let output = Box::new(Counter(taken.clone()));
    let mut bus = Bus::new(redline_devices::console(None, output));
    let [_, mut queue] = RawQueue::start(&mut bus);
    for (count, expected) in [(256, 256), (257, 0)] {
        queue.offer(&vec![(sector, 1, 0); count]);
        queue.advance(&mut bus, 0);
        queue.wait();
        assert_eq!(taken.swap(0, SeqCst), expected);
    }
}

#[test]
fn floods_cut_short_by_resets_touch_nothing_afterwards() {
    const LEN: usize = 64 << 10;
    let (mut bus, ..) = disk();
    let kinds = [VIRTIO_BLK_T_IN, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_OUT];
    let requests = kinds.map(|kind| store(&header(kind.into(), 0)));
    let reply = allocate(LEN + 1);
    for round in 0..200 {
        let [mut queue] = RawQueue::start(&mut bus);
        for &request in requests.iter().cycle().take(15) {
            queue.offer(&[(request, 16, 0), (reply, LEN + 1, WRITE)]);
        }
        queue.advance(&mut bus, 0);
        wait_until(|| queue.returned().len() >= round % 8);
        bus.set_status(DeviceStatus::empty());
        let returned = queue.returned();
        RAM.write_slice(&[0xee; LEN], GuestAddress(reply)).unwrap();

        let [mut next] = RawQueue::start(&mut bus);
        assert_eq!(next.call(&mut bus, &header(0, 0), 1), [0]);
        assert!(load(reply, LEN) == [0xee; LEN]);
        assert_eq!(queue.returned(), returned);
    }
}

#[test]
fn a_failed_read_has_written_every_byte_that_it_reports() {
    let (mut bus, ..) = disk();
    let [mut queue] = RawQueue::start(&mut bus);
    let reply = queue.call(&mut bus, &header(0, 1 << 40), 5121);
    assert_eq!(
        (queue.wait(), reply),
        (5121, [&[0; 5120][..], &[1]].concat())
    );
}
