//! Frames and their references.

use redline_abi::layout::PAGE_SIZE;
use redline_machine::hosted::with_machine;
use redline_machine::{Frame, free_frames};

#[test]
fn a_frame_is_freed_with_its_last_reference() {
    with_machine(|| {
        let free = free_frames();
        let frame = Frame::zeroed().unwrap();
        let other = frame.clone();
        assert_eq!((other.references(), free_frames()), (2, free - 1));
        drop(frame);
        assert_eq!((other.references(), free_frames()), (1, free - 1));
        drop(other);
        assert_eq!(free_frames(), free);
    });
}

#[test]
fn a_reused_frame_keeps_nothing_of_its_last_use() {
    with_machine(|| {
        let old = Frame::zeroed().unwrap();
        let address = old.address();
        let mut bytes = [0xff; PAGE_SIZE];
        old.write(0, &bytes);
        drop(old);
        let new = Frame::zeroed().unwrap();
        new.read(0, &mut bytes);
        assert_eq!((new.address(), bytes), (address, [0; PAGE_SIZE]));
    });
}

#[test]
fn every_free_frame_is_handed_out_once() {
    with_machine(|| {
        let free = free_frames();
        let frames: Vec<_> = std::iter::from_fn(Frame::zeroed).collect();
        let distinct: std::collections::BTreeSet<_> = frames.iter().map(Frame::address).collect();
        assert_eq!((frames.len(), distinct.len()), (free, free));
        assert_eq!(free_frames(), 0);
    });
}

#[test]
#[should_panic(expected = "leaves its frame")]
fn a_write_cannot_leave_its_frame() {
    with_machine(|| Frame::zeroed().unwrap().write(PAGE_SIZE - 1, &[0; 2]));
}
