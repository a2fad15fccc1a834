//! A console with one port (virtio 1.2, section 5.3).

use std::io::{self, Read, Write};

use redline_abi::console::FEATURE_END_OF_INPUT;
use virtio_bindings::virtio_ids::VIRTIO_ID_CONSOLE;

use crate::queue::{Request, Server};
use crate::{Config, Device, Service};

const BUFFER_SIZE: usize = 64 << 10;
/// Columns, rows, ports and the emergency register, none of which is offered.
const CONFIG_SIZE: usize = 12;

/// A console that joins the guest to two streams, either of which may block.
///
/// `input` is read only into a buffer that the driver has posted. At its end, or if it fails, the
/// buffer is returned empty if the driver has accepted [`FEATURE_END_OF_INPUT`], and is otherwise
/// kept. With no `input`, nothing ever arrives. A transmit buffer is returned once `output` has
/// taken its bytes or has failed.
pub fn console(input: Option<Box<dyn Read + Send>>, output: Box<dyn Write + Send>) -> Device {
    let receiver = input.map(|input| -> Box<dyn Server> {
        let pending = Vec::new();
        Box::new(Receiver { input, pending })
    });
    let buffer = vec![0; BUFFER_SIZE];
    Device {
        name: "console",
        id: VIRTIO_ID_CONSOLE,
        features: FEATURE_END_OF_INPUT,
        config: Config::Fixed(vec![0; CONFIG_SIZE]),
        service: Service::InOrder(vec![
            receiver,
            Some(Box::new(Transmitter { output, buffer })),
        ]),
    }
}

struct Receiver {
    input: Box<dyn Read + Send>,
    /// Read but not delivered. Input outlives a reset here.
    pending: Vec<u8>,
}

impl Server for Receiver {
    fn serve(&mut self, request: &mut Request) -> io::Result<()> {
        if self.pending.is_empty() && request.writable() > 0 {
            self.pending.resize(request.writable().min(BUFFER_SIZE), 0);
            let count = loop {
                match self.input.read(&mut self.pending) {
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    result => break result.unwrap_or(0),
                }
            };
            self.pending.truncate(count);
            request.is_kept = count == 0 && request.features() & FEATURE_END_OF_INPUT == 0;
        }
        let delivered = request.write(&self.pending)?;
        self.pending.drain(..delivered);
        Ok(())
    }
}

struct Transmitter {
    output: Box<dyn Write + Send>,
    buffer: Vec<u8>,
}

impl Server for Transmitter {
    fn serve(&mut self, request: &mut Request) -> io::Result<()> {
        while let count @ 1.. = request.read(&mut self.buffer)? {
            self.output.write_all(&self.buffer[..count])?;
        }
        self.output.flush()
    }
}
