//! The ring against a device that follows the specification's layout, or lies.

use std::vec::Vec;

use super::Ring;
use crate::hosted::with_machine;
use crate::virtio::{Buffer, Request};
use crate::{Frame, free_frames};

const SIZE: usize = 8;

/// A buffer's address and length, and whether the device may write it.
type Segment = (u64, u32, bool);

/// It knows the ring only by its addresses, and shares no constant with it.
struct Device {
    addresses: [u64; 3],
    taken: u16,
    returned: u16,
}

fn peek<T>(address: u64) -> T {
    // SAFETY: the tests read aligned integers from the pool, which stays mapped.
    unsafe { (address as *const T).read_volatile() }
}

fn poke<T>(address: u64, value: T) {
    // SAFETY: the tests write aligned integers to the used ring, which is never freed.
    unsafe { (address as *mut T).write_volatile(value) }
}

impl Device {
    fn take(&mut self) -> Option<(u16, Vec<Segment>)> {
        let [mut table, available, _] = self.addresses;
        if peek::<u16>(available + 2) == self.taken {
            return None;
        }
        let head: u16 = peek(available + 4 + 2 * (u64::from(self.taken) % SIZE as u64));
        self.taken = self.taken.wrapping_add(1);
        let (mut index, mut table_len, mut segments) = (head, 16 * SIZE as u32, Vec::new());
        loop {
            assert!(16 * u32::from(index) < table_len && segments.len() < SIZE);
            let at = table + 16 * u64::from(index);
            let (address, len, flags) = (peek(at), peek(at + 8), peek::<u16>(at + 12));
            if flags == 4 {
                (table, table_len, index) = (address, len, 0);
                continue;
            }
            segments.push((address, len, flags & 2 != 0));
            if flags & 1 == 0 {
                return Some((head, segments));
            }
            index = peek(at + 14);
        }
    }

    fn give_back(&mut self, head: u32, written: u32) {
        let used = self.addresses[2];
        let at = used + 4 + 8 * (u64::from(self.returned) % SIZE as u64);
        poke(at, head);
        poke(at + 4, written);
        self.returned = self.returned.wrapping_add(1);
        poke(used + 2, self.returned);
    }
}

fn connect(indirect: bool) -> (Ring<u32, SIZE>, Device) {
    let ring = Ring::new(indirect);
    let device = Device {
        addresses: ring.addresses(),
        taken: 0,
        returned: 0,
    };
    (ring, device)
}

/// Its buffers have ten bytes each, all in one frame, and only the last is writable.
fn request(tag: u32, buffers: usize) -> (Request<u32>, Vec<Segment>) {
    let frame = Frame::stale().unwrap();
    let buffer = |index| Buffer {
        frame: frame.clone(),
        range: 10 * index..10 * index + 10,
    };
    let segment = |index| {
        (
            frame.address() + 10 * index as u64,
            10,
            index == buffers - 1,
        )
    };
    let request = Request {
        readable: (0..buffers - 1).map(buffer).collect(),
        writable: [buffer(buffers - 1)].into(),
        tag,
    };
    (request, (0..buffers).map(segment).collect())
}

#[test]
fn chains_stay_whole_when_returned_out_of_order_and_the_indices_wrap() {
    with_machine(|| {
        for indirect in [false, true] {
            let (mut ring, mut device) = connect(indirect);
            let free = free_frames();
            for round in 0..22_000 {
                let lengths = [1 + round % 3, 1 + round % 2, 3];
                let sent = [0, 1, 2].map(|tag| {
                    let (request, segments) = request(tag, lengths[tag as usize]);
                    assert!(ring.add(request).is_ok());
                    segments
                });
                let taken = [(); 3].map(|()| device.take().unwrap());
                for tag in [0, 2, 1].map(|tag| (tag + round) % 3) {
                    assert_eq!(taken[tag].1, sent[tag]);
                    device.give_back(taken[tag].0.into(), 7);
                    let (request, written) = ring.pop_used().unwrap();
                    assert_eq!((request.tag, written), (tag as u32, 7));
                }
                assert!(ring.pop_used().is_none());
            }
            assert_eq!(free_frames(), free);
        }
    });
}

#[test]
fn a_request_takes_a_descriptor_for_each_buffer_or_one_for_its_table() {
    with_machine(|| {
        for (indirect, room) in [(false, SIZE / 3), (true, SIZE)] {
            let (mut ring, _) = connect(indirect);
            let added = (0..20).filter(|&tag| ring.add(request(tag, 3).0).is_ok());
            assert_eq!(added.count(), room);
        }
    });
}

#[test]
fn a_request_goes_out_though_no_frame_is_free() {
    with_machine(|| {
        let (mut ring, mut device) = connect(true);
        let (request, segments) = request(0, 3);
        let _all: Vec<_> = core::iter::from_fn(Frame::stale).collect();
        assert!(ring.add(request).is_ok());
        assert_eq!(device.take().unwrap().1, segments);
    });
}

#[test]
fn what_the_device_has_outlives_the_ring() {
    with_machine(|| {
        let (mut ring, _) = connect(true);
        assert!(ring.add(request(0, 2).0).is_ok());
        let free = free_frames();
        drop(ring);
        assert_eq!(free_frames(), free);
    });
}

#[test]
fn each_side_can_ask_not_to_be_notified() {
    with_machine(|| {
        let (mut ring, device) = connect(false);
        let [_, available, used] = device.addresses;
        for wanted in [false, true] {
            ring.set_interrupts(wanted);
            assert_eq!(peek::<u16>(available), u16::from(!wanted));
            poke(used, u16::from(!wanted));
            assert_eq!(ring.needs_notification(), wanted);
        }
    });
}

/// Sends one request of two buffers, whose head is 0, and takes these answers.
fn answer_with(answers: &[(u32, u32)]) {
    with_machine(|| {
        let (mut ring, mut device) = connect(false);
        assert!(ring.add(request(0, 2).0).is_ok());
        for &(head, written) in answers {
            device.give_back(head, written);
            ring.pop_used();
        }
    });
}

#[test]
#[should_panic(expected = "did not have")]
fn a_head_outside_the_table_is_refused() {
    answer_with(&[(1 << 16, 0)]);
}

#[test]
#[should_panic(expected = "did not have")]
fn a_request_that_is_returned_twice_is_refused() {
    answer_with(&[(0, 0), (0, 0)]);
}

#[test]
#[should_panic(expected = "wrote more")]
fn a_length_beyond_the_writable_buffers_is_refused() {
    answer_with(&[(0, 11)]);
}
