use redline_devices::input::{AXIS_MAX, Button, Keyboard, Pointer};
use virtio_drivers::device::input::VirtIOInput;

use crate::guest::{Bounce, Bus, wait_until};

type Driver = VirtIOInput<Bounce, Bus>;

fn next(driver: &mut Driver) -> (u16, u16, i32) {
    let mut event = None;
    wait_until(|| {
        event = driver.pop_pending_event();
        event.is_some()
    });
    let event = event.unwrap();
    (event.event_type, event.code, event.value as i32)
}

#[test]
fn a_standard_driver_learns_what_the_devices_are() {
    let mut keyboard = Driver::new(Bus::new(Keyboard::new().1)).unwrap();
    assert_eq!(keyboard.name().unwrap(), "Redline keyboard");
    assert_eq!(keyboard.ev_bits(1).unwrap().len(), 32);
    assert!(keyboard.ev_bits(3).unwrap().is_empty());

    let mut pointer = Driver::new(Bus::new(Pointer::new().1)).unwrap();
    assert_eq!(*pointer.ev_bits(3).unwrap(), [0b11]);
    assert_eq!(pointer.abs_info(1).unwrap().max, u32::from(AXIS_MAX));
}

#[test]
fn a_driver_that_lags_gets_whole_reports_and_stalls_nobody() {
    let (pointer, device) = Pointer::new();
    pointer.button(Button::Left, true);
    let mut driver = Driver::new(Bus::new(device)).unwrap();
    let bursts = |count| (0..count).for_each(|_| pointer.move_to(7, u16::MAX));
    wait_until(|| {
        bursts(1);
        let first = driver.pop_pending_event();
        first.is_some_and(|first| {
            assert_eq!(first.event_type, 3, "the early click is dropped");
            true
        })
    });
    bursts(100_000);
    for _ in 0..500 {
        let events = [(); 3].map(|()| next(&mut driver));
        assert_eq!(events, [(3, 1, AXIS_MAX.into()), (0, 0, 0), (3, 0, 7)]);
    }
}
