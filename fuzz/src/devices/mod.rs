//! The virtio devices: the requests that each takes, and one that it must answer after any others.

mod driver;
mod files;
mod network;
mod sound;

use std::fs::File;
use std::io::{self, Read};

use arbitrary::Arbitrary;
use redline_abi::block::PROMOTE;
use redline_abi::console::FEATURE_END_OF_INPUT;
use redline_devices::block::{Backing, Discipline, Disk, Ledger, Model};
use redline_devices::input::{Button, Keyboard, Pointer};
use redline_devices::{Display, Frame};
use rustix::fs::{MemfdFlags, memfd_create};
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_gpu::*;
use zerocopy::IntoBytes;

use self::driver::{DATA, Driver, Request};
pub use self::files::files;
pub use self::network::network;
pub use self::sound::sound;
use crate::Number;

const SECTOR: usize = 512;
/// Of each of the disk's two files.
const FILE_SIZE: u64 = 64 << 10;

#[derive(Arbitrary, Debug)]
enum BlockRequest {
    Read(u8, u8),
    Write(u8, u8),
    Flush,
    Identify,
    Promote(Vec<[Number; 2]>),
    Other([Number; 2], u8, u8),
}

impl Request for (u32, BlockRequest) {
    fn encode(&self) -> (Vec<u8>, usize) {
        let sectors = |count: u8| usize::from(count % 9) * SECTOR;
        let (kind, sector, data, room) = match self.1 {
            BlockRequest::Read(at, count) => (VIRTIO_BLK_T_IN, at.into(), vec![], sectors(count)),
            BlockRequest::Write(at, count) => {
                (VIRTIO_BLK_T_OUT, at.into(), vec![at; sectors(count)], 0)
            }
            BlockRequest::Flush => (VIRTIO_BLK_T_FLUSH, 0, vec![], 0),
            BlockRequest::Identify => (VIRTIO_BLK_T_GET_ID, 0, vec![], 20),
            BlockRequest::Promote(ref ranges) => {
                let words = ranges.as_flattened().iter().take(64);
                let data = words.flat_map(|word| word.get().to_le_bytes());
                (PROMOTE, 0, data.collect(), 0)
            }
            BlockRequest::Other([kind, at], given, room) => {
                let data = vec![0; usize::from(given) * 16];
                (kind.get() as u32, at.get(), data, usize::from(room) * 16)
            }
        };
        let request = [[kind, self.0].as_bytes(), sector.as_bytes(), &data].concat();
        (request, room + 1)
    }
}

/// Drives a disk of two files, neither of which may change its size.
pub fn block(bytes: &[u8]) {
    let files = [(); 2].map(|()| File::from(memfd_create("disk", MemfdFlags::CLOEXEC).unwrap()));
    let backing = |file: &File| {
        file.set_len(FILE_SIZE).unwrap();
        let file = file.try_clone().unwrap();
        Backing {
            file,
            durable: true,
            deferred: Default::default(),
        }
    };
    let disk = Disk {
        backings: files.iter().map(backing).collect(),
        model: [Model::None, Model::Ssd][bytes.len() % 2],
        discipline: [Discipline::Redline, Discipline::Conventional][bytes.len() / 2 % 2],
        ledger: Some(Ledger::default()),
        on_failure: Box::new(|failure| panic!("{failure:?}")),
    };
    let mut driver = Driver::new(disk.into_device().unwrap().0, [true; 2]);
    driver.follow::<(u32, BlockRequest)>(bytes);
    let reply = driver.call(&(0, BlockRequest::Identify));
    assert!(reply.starts_with(b"redline\0") && reply.ends_with(&[0]));
    for file in files {
        assert_eq!(file.metadata().unwrap().len(), FILE_SIZE);
    }
}

/// A field of a GPU command, which is mostly small enough to fit with the others.
#[derive(Arbitrary, Clone, Copy, Debug)]
struct Field(u8, Number);

impl Field {
    fn get(self) -> u32 {
        match self.0 {
            small @ ..240 => u32::from(small % 5),
            _ => self.1.get() as u32,
        }
    }
}

/// The flag chooses one of two resources.
#[derive(Arbitrary, Debug)]
enum GpuCommand {
    Describe,
    Create(bool, u8, [Field; 2]),
    Destroy(bool),
    Attach(bool, Vec<(Field, Field)>),
    Detach(bool),
    Show(bool, [Field; 4]),
    Transfer(bool, [Field; 6]),
    Flush(bool, [Field; 4]),
    Other(u8, Vec<Number>),
}

impl Request for GpuCommand {
    fn encode(&self) -> (Vec<u8>, usize) {
        let id = |second: bool| 1 + u32::from(second);
        let then = |fields: &[Field], rest: &[u32]| -> Vec<u32> {
            let fields = fields.iter().map(|field| field.get());
            fields.chain(rest.iter().copied()).collect()
        };
        // Counted from `GET_DISPLAY_INFO`.
        let (kind, body) = match *self {
            Self::Describe => (0, vec![]),
            Self::Create(which, format, size) => {
                let [width, height] = size.map(|side| side.get().wrapping_mul(3));
                (1, vec![id(which), (format % 5).into(), width, height])
            }
            Self::Destroy(which) => (2, vec![id(which), 0]),
            Self::Show(which, rect) => (3, then(&rect, &[0, id(which)])),
            Self::Flush(which, rect) => (4, then(&rect, &[id(which), 0])),
            Self::Transfer(which, rect_and_offset) => (5, then(&rect_and_offset, &[id(which), 0])),
            Self::Attach(which, ref entries) => {
                let mut body = vec![id(which), entries.len() as u32];
                for (at, len) in entries.iter().take(64) {
                    let at = at.get().wrapping_add(DATA.start as u32);
                    body.extend([at, 0, len.get().wrapping_mul(99), 0]);
                }
                (6, body)
            }
            Self::Detach(which) => (7, vec![id(which), 0]),
            Self::Other(kind, ref words) => {
                let words = words.iter().take(64).map(|word| word.get() as u32);
                (u32::from(kind % 16), words.collect())
            }
        };
        let kind = virtio_gpu_ctrl_type_VIRTIO_GPU_CMD_GET_DISPLAY_INFO + kind;
        let header = [kind, body.len() as u32, 0, 0, 0, 0];
        ([header.as_bytes(), body.as_bytes()].concat(), 408)
    }
}

struct CheckedDisplay;

impl Display for CheckedDisplay {
    fn show(&mut self, frame: Frame) {
        let count = frame.width as usize * frame.height as usize;
        assert!(count > 0 && count == frame.pixels.len());
    }
}

/// Drives a GPU.
pub fn gpu(bytes: &[u8]) {
    let device = redline_devices::gpu(64, 48, Box::new(CheckedDisplay));
    let mut driver = Driver::new(device, [true; 2]);
    driver.follow::<GpuCommand>(bytes);
    let reply = driver.call(&GpuCommand::Describe);
    assert_eq!(&reply[32..40], [64u32, 48].as_bytes());
}

/// So many bytes for the device to read, and room for so many.
#[derive(Arbitrary, Debug)]
struct Buffers(u8, u8);

impl Request for Buffers {
    fn encode(&self) -> (Vec<u8>, usize) {
        (vec![b'o'; self.0.into()], self.1.into())
    }
}

/// Drives a console, whose input is endless or soon ends.
pub fn console(bytes: &[u8]) {
    let input = io::repeat(b'i').take([u64::MAX, 100][bytes.len() % 2]);
    let device = redline_devices::console(Some(Box::new(input)), Box::new(io::sink()));
    let mut driver = Driver::new(device, [true; 2]);
    driver.needed_features = FEATURE_END_OF_INPUT;
    driver.follow::<Buffers>(bytes);
    let reply = driver.call(&Buffers(0, 4));
    assert!(reply.iter().all(|&byte| byte == b'i'));
    assert!(!reply.is_empty() || bytes.len() % 2 == 1);
}

/// Drives a keyboard or a pointer that is in use all the while.
pub fn input(bytes: &[u8]) {
    let ((keyboard, keys), (pointer, moves)) = (Keyboard::new(), Pointer::new());
    let device = if bytes.len().is_multiple_of(2) {
        keys
    } else {
        moves
    };
    let mut driver = Driver::new(device, [true, false]);
    driver.meanwhile = Box::new(move || {
        keyboard.key(30, true);
        pointer.move_to(1, u16::MAX);
        pointer.button(Button::Left, true);
        pointer.scroll(0, -1);
    });
    driver.follow::<Buffers>(bytes);
    let event = driver.call(&Buffers(0, 8));
    assert!(event.len() == 8 && event[0] <= 3);
}
