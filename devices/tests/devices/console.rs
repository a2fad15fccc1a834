use std::io::{self, PipeReader, PipeWriter, Read, Write};

use redline_abi::console::FEATURE_END_OF_INPUT;
use virtio_drivers::device::console::VirtIOConsole;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress};

use crate::guest::{
    Bounce, Bus, NEXT, RAM, RawQueue, VERSION_1, WRITE, allocate, load, store, wait_until,
};

/// The device, and the host's ends of its input and output.
fn console() -> (Bus, PipeWriter, PipeReader) {
    let (input, keyboard) = io::pipe().unwrap();
    let (screen, output) = io::pipe().unwrap();
    let device = redline_devices::console(Some(Box::new(input)), Box::new(output));
    (Bus::new(device), keyboard, screen)
}

fn receive(bus: &mut Bus, queue: &mut RawQueue, room: u32) -> Vec<u8> {
    let buffer = allocate(room as usize);
    queue.post(bus, &[Descriptor::new(buffer, room, WRITE, 0)]);
    load(buffer, queue.wait() as usize)
}

#[test]
fn a_standard_driver_talks_through_it() {
    let (bus, mut keyboard, mut screen) = console();
    let mut driver = VirtIOConsole::<Bounce, _>::new(bus).unwrap();
    driver.send_bytes(b"\0out\r\n").unwrap();
    let mut shown = [0; 6];
    screen.read_exact(&mut shown).unwrap();
    assert_eq!(&shown, b"\0out\r\n");

    keyboard.write_all(b"in").unwrap();
    let mut typed = Vec::new();
    wait_until(|| {
        typed.extend(driver.recv(true).unwrap());
        typed == b"in"
    });
}

#[test]
fn input_is_taken_only_as_asked_for_and_ends_with_an_empty_buffer() {
    let (input, mut keyboard) = io::pipe().unwrap();
    let mut next_reader = input.try_clone().unwrap();
    keyboard.write_all(b"first second").unwrap();
    drop(keyboard);
    let device = redline_devices::console(Some(Box::new(input)), Box::new(io::sink()));
    let mut bus = Bus::new(device);
    let [mut queue] = RawQueue::start_with(&mut bus, VERSION_1 | FEATURE_END_OF_INPUT);

    assert_eq!(receive(&mut bus, &mut queue, 6), b"first ");
    assert_eq!(io::read_to_string(&mut next_reader).unwrap(), "second");
    assert_eq!(receive(&mut bus, &mut queue, 6), b"");
}

#[test]
fn a_standard_driver_gets_no_empty_buffer_at_the_end_of_input() {
    let (mut bus, keyboard, _screen) = console();
    drop(keyboard);
    let [mut queue] = RawQueue::start(&mut bus);
    queue.post(&mut bus, &[Descriptor::new(allocate(4), 4, WRITE, 0)]);
    // This one has no room, so it comes back, and after the first has been looked at.
    let roomless = Descriptor::new(allocate(4), 0, WRITE, 0);
    RAM.write_obj(roomless, GuestAddress(queue.table + 16))
        .unwrap();
    RAM.write_obj(1_u16, GuestAddress(queue.available + 6))
        .unwrap();
    queue.advance(&mut bus, 1);
    wait_until(|| queue.returned().contains(&1));
    assert_eq!(queue.returned(), [1]);
}

#[test]
fn buffers_of_no_length_are_passed_over_and_lose_nothing() {
    let (mut bus, mut keyboard, mut screen) = console();
    let [mut input, mut output] = RawQueue::start(&mut bus);
    let (text, room) = (store(b"out"), allocate(2));
    output.post(&mut bus, &[Descriptor::new(text, 0, 0, 0)]);
    output.wait();
    output.post(
        &mut bus,
        &[
            Descriptor::new(text, 0, NEXT, 1),
            Descriptor::new(text, 3, 0, 0),
        ],
    );
    let mut shown = [0; 3];
    screen.read_exact(&mut shown).unwrap();
    assert_eq!(&shown, b"out");

    keyboard.write_all(b"in").unwrap();
    assert_eq!(receive(&mut bus, &mut input, 0), b"");
    input.post(
        &mut bus,
        &[
            Descriptor::new(room, 0, WRITE | NEXT, 1),
            Descriptor::new(room, 2, WRITE, 0),
        ],
    );
    assert_eq!((input.wait(), load(room, 2)), (2, b"in".into()));
}

#[test]
fn a_blocked_output_keeps_its_buffer_and_stalls_nothing_else() {
    let (mut bus, mut keyboard, mut screen) = console();
    let [mut input, mut output] = RawQueue::start(&mut bus);
    // Far more than a pipe holds.
    let sent: Vec<u8> = (0..4 << 20).map(|n: u32| (n % 251) as u8).collect();
    let buffer = Descriptor::new(store(&sent), sent.len() as u32, 0, 0);
    output.post(&mut bus, &[buffer]);
    let mut shown = vec![0; sent.len()];
    screen.read_exact(&mut shown[..1]).unwrap();

    keyboard.write_all(b"x").unwrap();
    assert_eq!(receive(&mut bus, &mut input, 1), b"x");
    assert!(!output.is_idle());

    screen.read_exact(&mut shown[1..]).unwrap();
    output.wait();
    assert!(shown == sent);
}

/// Says when the device has begun to wait for it.
struct Announced(PipeReader, PipeWriter);

impl Read for Announced {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.1.write_all(b"!")?;
        self.0.read(bytes)
    }
}

#[test]
fn a_reset_takes_buffers_back_and_loses_no_input() {
    let (input, mut keyboard) = io::pipe().unwrap();
    let (mut announcements, announce) = io::pipe().unwrap();
    let input = Box::new(Announced(input, announce));
    let mut bus = Bus::new(redline_devices::console(Some(input), Box::new(io::sink())));
    let [mut old] = RawQueue::start(&mut bus);
    let taken_back = allocate(4);
    old.post(&mut bus, &[Descriptor::new(taken_back, 4, WRITE, 0)]);
    announcements.read_exact(&mut [0]).unwrap();

    let [mut new] = RawQueue::start(&mut bus);
    keyboard.write_all(b"late").unwrap();
    assert_eq!(receive(&mut bus, &mut new, 4), b"late");
    assert_eq!(load(taken_back, 4), [0; 4]);
    assert!(!old.is_idle());
}
