use std::sync::mpsc::{self, Receiver, Sender};

use redline_devices::{Display, Frame};
use virtio_drivers::device::gpu::VirtIOGpu;
use zerocopy::IntoBytes;

use crate::guest::{Bounce, Bus, RawQueue, store};

// The numbers of the specification, kept apart from the device's own.
const CREATE: u32 = 0x101;
const UNREF: u32 = 0x102;
const SET_SCANOUT: u32 = 0x103;
const FLUSH: u32 = 0x104;
const TRANSFER: u32 = 0x105;
const ATTACH: u32 = 0x106;
const DETACH: u32 = 0x107;
const OK: u32 = 0x1100;
const UNSPECIFIED: u32 = 0x1200;
const NO_MEMORY: u32 = 0x1201;
const BAD_SCANOUT: u32 = 0x1202;
const BAD_RESOURCE: u32 = 0x1203;
const BAD_PARAMETER: u32 = 0x1205;
const BGRX: u32 = 2;

struct Recorder(Sender<Frame>);

impl Display for Recorder {
    fn show(&mut self, frame: Frame) {
        self.0.send(frame).unwrap();
    }
}

fn gpu() -> (Bus, Receiver<Frame>) {
    let (sender, frames) = mpsc::channel();
    let device = redline_devices::gpu(64, 48, Box::new(Recorder(sender)));
    (Bus::new(device), frames)
}

struct Driver {
    bus: Bus,
    queue: RawQueue,
    frames: Receiver<Frame>,
}

impl Driver {
    fn new() -> Self {
        let (mut bus, frames) = gpu();
        let [queue] = RawQueue::start(&mut bus);
        Self { bus, queue, frames }
    }

    /// Returns the type of the reply.
    fn send(&mut self, kind: u32, body: &[u32]) -> u32 {
        let (fenced, fence) = (1, 77);
        let words = [&[kind, fenced, fence, 0, 0, 0], body].concat();
        let reply = self.queue.call(&mut self.bus, words.as_bytes(), 24);
        assert_eq!(reply[4..], words.as_bytes()[4..24]);
        u32::from_le_bytes(*reply.first_chunk().unwrap())
    }

    /// Backs a resource with pages that do not follow each other.
    fn attach(&mut self, resource: u32, pixels: &[u32]) -> u32 {
        let pages = pixels.as_bytes().chunks(4096);
        let stored: Vec<_> = pages.rev().map(|page| (store(page), page.len())).collect();
        let mut body = vec![resource, stored.len() as u32];
        for &(address, len) in stored.iter().rev() {
            body.extend([address as u32, (address >> 32) as u32, len as u32, 0]);
        }
        self.send(ATTACH, &body)
    }
}

#[test]
fn a_standard_driver_draws_on_it() {
    let (bus, frames) = gpu();
    let mut driver = VirtIOGpu::<Bounce, _>::new(bus).unwrap();
    assert_eq!(driver.resolution(), Ok((64, 48)));
    let pixels: Vec<u32> = (0..64 * 48).map(|n| n * 4099).collect();
    let framebuffer = driver.setup_framebuffer().unwrap();
    framebuffer.copy_from_slice(pixels.as_bytes());
    assert!(frames.try_recv().is_err(), "nothing shows before a flush");
    driver.flush().unwrap();
    assert!(frames.try_recv().unwrap().pixels == pixels);

    driver.move_cursor(1, 1).unwrap();
    driver.change_resolution(32, 32).unwrap();
    driver.flush().unwrap();
    let frame = frames.try_recv().unwrap();
    assert_eq!((frame.width, frame.height), (32, 32));
}

#[test]
fn a_scanout_shows_its_part_of_a_scattered_resource() {
    let mut driver = Driver::new();
    let pixels: Vec<u32> = (0..1280 * 720).map(|n| 0xff00_0000 | n).collect();
    assert_eq!(driver.send(CREATE, &[1, BGRX, 1280, 720]), OK);
    assert_eq!(driver.attach(1, &pixels), OK);
    assert_eq!(driver.send(SET_SCANOUT, &[700, 9, 520, 274, 0, 1]), OK);
    // All but the scanout's first row.
    let offset = (10 * 1280 + 700) * 4;
    assert_eq!(
        driver.send(TRANSFER, &[700, 10, 520, 273, offset, 0, 1, 0]),
        OK
    );
    assert_eq!(driver.send(FLUSH, &[700, 9, 520, 274, 1, 0]), OK);

    let frame = driver.frames.try_recv().unwrap();
    let transferred = (10..283).flat_map(|y| (700..1220).map(move |x| y * 1280 + x));
    assert_eq!((frame.width, frame.height), (520, 274));
    assert!(
        frame
            .pixels
            .into_iter()
            .eq([0; 520].into_iter().chain(transferred))
    );
}

#[test]
fn bad_commands_are_refused() {
    let mut driver = Driver::new();
    assert_eq!(driver.send(CREATE, &[1, BGRX, 8, 8]), OK);
    assert_eq!(driver.send(CREATE, &[2, BGRX, 8, 8]), OK);
    assert_eq!(driver.attach(1, &[0; 63]), OK);
    let max = u32::MAX;
    let cases: &[(u32, &[u32], u32)] = &[
        (0x999, &[], UNSPECIFIED),
        (CREATE, &[3, BGRX], UNSPECIFIED),
        (CREATE, &[0, BGRX, 8, 8], BAD_RESOURCE),
        (CREATE, &[1, BGRX, 8, 8], BAD_RESOURCE),
        (CREATE, &[3, 99, 8, 8], BAD_PARAMETER),
        (CREATE, &[3, BGRX, 0, 8], BAD_PARAMETER),
        (CREATE, &[3, BGRX, max, max], NO_MEMORY),
        (ATTACH, &[2, max], NO_MEMORY),
        (ATTACH, &[2, 1, 0, 0, 4096, 0], BAD_PARAMETER),
        (DETACH, &[2, 0], UNSPECIFIED),
        (SET_SCANOUT, &[0, 0, 8, 8, 1, 1], BAD_SCANOUT),
        (SET_SCANOUT, &[max, 0, 2, 8, 0, 1], BAD_PARAMETER),
        (SET_SCANOUT, &[0, 0, 0, 0, 0, 1], BAD_PARAMETER),
        (TRANSFER, &[0, 0, 8, 8, 0, 0, 1, 0], BAD_PARAMETER),
        (TRANSFER, &[0, 0, 1, 2, max, max, 1, 0], BAD_PARAMETER),
        (TRANSFER, &[0, 0, 1, 1, 0, 0, 2, 0], UNSPECIFIED),
        (FLUSH, &[0, 0, 8, 8, 3, 0], BAD_RESOURCE),
    ];
    for &(kind, body, error) in cases {
        assert_eq!(driver.send(kind, body), error, "{kind:#x} {body:?}");
    }
    assert!(driver.frames.try_recv().is_err());
}

#[test]
fn its_memory_is_bounded_and_comes_back() {
    let mut driver = Driver::new();
    let fill = |driver: &mut Driver, side| {
        (1..).find(|&id| driver.send(CREATE, &[id, BGRX, side, side]) != OK)
    };
    assert_eq!(fill(&mut driver, 2048), Some(5));
    assert_eq!(driver.send(UNREF, &[1, 0]), OK);
    assert_eq!(fill(&mut driver, 2048), Some(2));
    [driver.queue] = RawQueue::start(&mut driver.bus);
    assert_eq!(fill(&mut driver, 1), Some(65));
}

#[test]
fn random_commands_all_get_an_answer() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut driver = Driver::new();
    for _ in 0..3000 {
        driver.send(CREATE, &[1, BGRX, 2, 2]);
        driver.attach(1, &[7; 4]);
        let body = [(); 8].map(|()| random.choice([0, 0, 0, 1, 1, 1, 2, u32::MAX]).unwrap());
        let answer = driver.send(random.u32(CREATE..=DETACH), &body);
        assert!(answer == OK || (UNSPECIFIED..=BAD_PARAMETER).contains(&answer));
    }
}
