//! The stand-in itself.

use std::cell::Cell;
use std::{panic, thread};

use redline_abi::time::Nanos;
use redline_machine::hosted::{advance_to, with_machine};
use redline_machine::virtio::Device;
use redline_machine::{Context, Frame, Late, VectorState, clock};

static COUNT: Late<Cell<u32>> = Late::unset();

#[test]
fn only_the_thread_that_has_the_machine_can_use_a_static() {
    with_machine(|| {
        with_machine(|| COUNT.init(Cell::new(1)));
        assert_eq!(COUNT.get(), 1);
        assert!(thread::spawn(|| COUNT.get()).join().is_err());
    });
    assert!(panic::catch_unwind(|| COUNT.get()).is_err());
}

#[test]
fn the_machine_outlives_a_test_that_panics() {
    assert!(panic::catch_unwind(|| with_machine(|| panic!("a failure"))).is_err());
    assert!(panic::catch_unwind(redline_machine::free_frames).is_err());
    assert!(with_machine(redline_machine::free_frames) > 0);
}

#[test]
fn the_clock_moves_only_when_told_and_only_forward() {
    with_machine(|| {
        let start = clock::now();
        let later = start + Nanos::from_millis(5);
        assert_eq!(clock::now(), start);
        advance_to(later);
        advance_to(start);
        assert_eq!(clock::now(), later);
        assert!(clock::boot_time() > Nanos::ZERO);
    });
}

#[test]
fn there_is_one_cpu_and_a_task_has_registers() {
    with_machine(|| {
        redline_machine::let_others_in();
        assert_eq!(redline_machine::cpu_count(), 1);
        assert_eq!(redline_machine::current_cpu(), 0);
        assert!(redline_machine::heap_spare_frames() <= redline_machine::heap_frames());
        assert!(VectorState::from_bytes(Context::default().vectors.as_bytes()).is_ok());
    });
}

#[test]
#[should_panic(expected = "only the guest has devices")]
fn there_are_no_devices() {
    with_machine(|| _ = Device::open(redline_abi::layout::Device::Root, 0));
}

#[test]
#[should_panic(expected = "the rings do not have that feature")]
fn a_device_cannot_be_told_to_read_its_rings_in_another_format() {
    const PACKED_RING: u64 = 1 << 34;
    Device::open(redline_abi::layout::Device::Root, PACKED_RING);
}

#[test]
#[should_panic(expected = "no such CPU")]
fn only_a_cpu_that_exists_can_be_interrupted() {
    with_machine(|| redline_machine::interrupt(1));
}

#[test]
fn a_thread_local_keeps_nothing_of_the_machines() {
    thread_local!(static KEPT: Cell<Option<Frame>> = const { Cell::new(None) });
    with_machine(|| KEPT.set(Frame::zeroed()));
    assert!(KEPT.take().is_none());
}
