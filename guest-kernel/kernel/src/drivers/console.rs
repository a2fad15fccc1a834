//! The virtio-console driver. Each direction of a console has one request at a time.

use redline_abi::console::FEATURE_END_OF_INPUT;
use redline_abi::layout;
use redline_machine::virtio::{Buffer, Device, Queue, Request};

use crate::prelude::*;

/// One direction of a console.
pub struct Channel {
    queue: RefCell<Queue<()>>,
    busy: Cell<bool>,
}

/// Sets up a console, and returns its input and its output.
pub fn open(which: layout::Device) -> [Channel; 2] {
    let device = Device::open(which, FEATURE_END_OF_INPUT);
    let channels = [0, 1].map(|index| Channel {
        queue: RefCell::new(device.queue(index)),
        busy: Cell::new(false),
    });
    device.start();
    channels
}

impl Channel {
    /// Whether the device has a request.
    pub fn is_busy(&self) -> bool {
        self.busy.get()
    }

    pub fn submit(&self, readable: Vec<Buffer>, writable: Vec<Buffer>) {
        self.busy.set(true);
        let tag = ();
        self.queue.borrow_mut().submit([Request {
            readable,
            writable,
            tag,
        }]);
    }

    /// If the device has finished the request: the buffers that it has filled. At the end of input
    /// there are none.
    pub fn finished(&self) -> Option<Vec<Buffer>> {
        let (mut request, mut len) = self.queue.borrow_mut().finished()?;
        self.busy.set(false);
        request.writable.retain_mut(|buffer| {
            buffer.range.end = len.min(buffer.range.end);
            len -= buffer.range.end;
            buffer.range.end > 0
        });
        Some(request.writable)
    }
}
