//! The virtio-gpu driver: one 2D resource on one scanout.
//!
//! The device serves commands in order, so nothing waits for a reply. Replies are collected when
//! the kernel next runs anyway, and cost no interrupt.

use redline_abi::layout::{self, DISPLAY_HEIGHT, DISPLAY_WIDTH};
use redline_machine::virtio::{Device, Queue, Request};

use crate::prelude::*;

const RESOURCE_CREATE_2D: u32 = 0x101;
const SET_SCANOUT: u32 = 0x103;
const RESOURCE_FLUSH: u32 = 0x104;
const TRANSFER_TO_HOST_2D: u32 = 0x105;
const RESOURCE_ATTACH_BACKING: u32 = 0x106;
const OK_NODATA: u32 = 0x1100;
const FORMAT_B8G8R8X8: u32 = 2;
const HEADER_WORDS: usize = 6;
const RESOURCE: u32 = 1;

/// A size in pixels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Size {
    pub width: u32,
    pub height: u32,
}

pub struct Gpu {
    /// Each request carries its command.
    queue: RefCell<Queue<u32>>,
    unanswered: Cell<usize>,
    scanout: Cell<Option<Size>>,
}

impl Gpu {
    pub fn open() -> Self {
        let device = Device::open(layout::Device::Gpu, 0);
        let mut queue = device.queue(0);
        queue.set_interrupts(false);
        device.start();
        Self {
            queue: RefCell::new(queue),
            unanswered: Cell::new(0),
            scanout: Cell::new(None),
        }
    }

    fn command(&self, kind: u32, body: &[u32]) -> Request<u32> {
        let mut words = vec![0; HEADER_WORDS];
        words[0] = kind;
        words.extend(body);
        let (readable, reply) = super::message(words.as_bytes(), 4 * HEADER_WORDS);
        self.unanswered.update(|count| count + 1);
        Request {
            readable,
            writable: vec![reply],
            tag: kind,
        }
    }

    /// Makes `frames`, which must never be freed, the memory of the whole display.
    pub fn attach(&self, frames: &[Frame]) {
        let mut backing = vec![RESOURCE, frames.len() as u32];
        for address in frames.iter().map(Frame::address) {
            backing.extend([address as u32, (address >> 32) as u32, PAGE as u32, 0]);
        }
        self.queue.borrow_mut().submit([
            self.command(
                RESOURCE_CREATE_2D,
                &[RESOURCE, FORMAT_B8G8R8X8, DISPLAY_WIDTH, DISPLAY_HEIGHT],
            ),
            self.command(RESOURCE_ATTACH_BACKING, &backing),
        ]);
    }

    /// Shows the top left corner of that memory, of this size.
    pub fn present(&self, size: Size) {
        let Size { width, height } = size;
        let resized = self.scanout.replace(Some(size)) != Some(size);
        let mode = resized.then(|| self.command(SET_SCANOUT, &[0, 0, width, height, 0, RESOURCE]));
        self.queue.borrow_mut().submit(mode.into_iter().chain([
            self.command(
                TRANSFER_TO_HOST_2D,
                &[0, 0, width, height, 0, 0, RESOURCE, 0],
            ),
            self.command(RESOURCE_FLUSH, &[0, 0, width, height, RESOURCE, 0]),
        ]));
    }

    /// How many commands the device has yet to finish.
    pub fn unanswered(&self) -> usize {
        self.unanswered.get()
    }

    pub fn poll(&self) {
        while let Some((request, _)) = self.queue.borrow_mut().finished() {
            let (reply, mut answer) = (&request.writable[0], 0_u32);
            reply.frame.read(reply.range.start, answer.as_mut_bytes());
            assert!(
                answer == OK_NODATA,
                "the GPU answered command {:#x} with {answer:#x}",
                request.tag
            );
            self.unanswered.update(|count| count - 1);
        }
    }
}
