//! The virtio-console driver. Each direction of each console is one end of a pipe, so the first
//! program's standard streams behave as pipes do.

use redline_abi::boot::WindowSize;
use redline_abi::control::Output;
use redline_abi::layout;
use redline_machine::virtio::{Buffer, Device, Queue, Request};

use crate::fs::pipe::{End, Pipe};
use crate::fs::{Access, File};
use crate::memory;
use crate::prelude::*;
use crate::sched::{self, Stop, WaitQueue};

/// The most pages that one request carries.
const BURST: usize = 16;

/// One direction of a console.
struct Stream {
    pipe: Rc<Pipe>,
    /// The device's end of the pipe, until the monitor closes its side.
    end: RefCell<Option<Rc<End>>>,
    queue: RefCell<Queue<()>>,
    /// The device has a request.
    busy: Cell<bool>,
}

struct Consoles {
    stdin: Stream,
    stdout: Stream,
    stderr: Stream,
    commands: Stream,
    records: Stream,
}

static CONSOLES: Late<Consoles> = Late::unset();

pub(super) fn init() {
    let [stdio, stderr, control] = [
        layout::Device::Stdio,
        layout::Device::Stderr,
        layout::Device::Control,
    ]
    .map(|which| Device::open(which, 0));
    let input = |device: &Device| Stream::new(device.queue(0), Access::WRITE);
    let output = |device: &Device| Stream::new(device.queue(1), Access::READ);
    CONSOLES.init(Consoles {
        stdin: input(&stdio),
        stdout: output(&stdio),
        stderr: output(&stderr),
        commands: input(&control),
        records: output(&control),
    });
    [stdio, stderr, control].iter().for_each(Device::start);
}

impl Stream {
    fn new(queue: Queue<()>, device_access: Access) -> Self {
        let pipe = Pipe::new();
        let end = RefCell::new(Some(pipe.end(device_access)));
        Self {
            pipe,
            end,
            queue: RefCell::new(queue),
            busy: Cell::new(false),
        }
    }

    fn submit(&self, readable: Vec<Buffer>, writable: Vec<Buffer>) {
        self.busy.set(true);
        self.queue.borrow_mut().submit([Request {
            readable,
            writable,
            tag: (),
        }]);
    }

    fn finished(&self) -> Option<(Request<()>, usize)> {
        self.queue
            .borrow_mut()
            .finished()
            .inspect(|_| self.busy.set(false))
    }

    fn transmit(&self) {
        if self.finished().is_some() {
            self.pipe.changed.wake_all();
        }
        if !self.busy.get() && !self.pipe.is_empty() {
            self.submit(self.pipe.take(BURST), Vec::new());
        }
    }

    /// Input is asked for only when it is `wanted`, so a program that never reads takes none.
    fn receive(&self, wanted: bool, pages: usize) {
        match self.finished() {
            Some((_, 0)) => drop(self.end.take()),
            Some((request, mut len)) => {
                for Buffer { frame, .. } in request.writable {
                    let filled = len.min(PAGE_SIZE);
                    self.pipe.append(Buffer {
                        frame,
                        range: 0..filled,
                    });
                    len -= filled;
                }
            }
            None => {}
        }
        if wanted && !self.busy.get() && self.pipe.is_empty() && self.end.borrow().is_some() {
            let page = |_| Buffer {
                frame: memory::reserved_frame(),
                range: 0..PAGE_SIZE,
            };
            self.submit(Vec::new(), (0..pages).map(page).collect());
        }
    }

    fn is_drained(&self) -> bool {
        !self.busy.get() && self.pipe.is_empty()
    }
}

pub(super) fn poll() {
    let Consoles {
        stdin,
        stdout,
        stderr,
        commands,
        records,
    } = &*CONSOLES;
    stdin.receive(stdin.pipe.is_starved(), BURST);
    commands.receive(true, 1);
    [stdout, stderr, records]
        .into_iter()
        .for_each(Stream::transmit);
}

/// The first program's standard input, output and error. They are a terminal if it has a size.
pub fn standard_streams(merge_output: bool, terminal: Option<WindowSize>) -> [Rc<File>; 3] {
    let Consoles {
        stdin,
        stdout,
        stderr,
        ..
    } = &*CONSOLES;
    let plain = |stream: &Stream, access| File::pipe_end(&stream.pipe, access, 0);
    let [input, output] = match terminal {
        Some(size) => {
            let console =
                crate::terminal::console::start(size, stdin.pipe.clone(), stdout.pipe.clone());
            let file = File::anonymous(console.open(), "/dev/console", 0);
            [file.clone(), file]
        }
        None => [plain(stdin, Access::READ), plain(stdout, Access::WRITE)],
    };
    let errors = if merge_output {
        output.clone()
    } else {
        plain(stderr, Access::WRITE)
    };
    [input, output, errors]
}

/// Makes writing to `output` a broken pipe.
pub fn close(output: Output) {
    match output {
        Output::Stdout => CONSOLES.stdout.end.take(),
        Output::Stderr => CONSOLES.stderr.end.take(),
    };
}

pub fn send_control(bytes: &[u8]) {
    CONSOLES.records.pipe.push(bytes);
}

/// How many pages of records wait for the monitor.
pub fn unsent_control() -> usize {
    CONSOLES.records.pipe.pages()
}

/// The bytes that have come from the monitor.
pub fn receive_control() -> Vec<u8> {
    let commands = &CONSOLES.commands;
    if commands.pipe.is_empty() {
        return Vec::new();
    }
    let bytes = commands.pipe.take_bytes();
    commands.receive(true, 1);
    bytes
}

/// Waits until the monitor has written all output, or until `give_up`, which `changed` announces.
pub async fn drain_outputs(changed: &WaitQueue, give_up: impl Fn() -> bool) {
    crate::terminal::console::flush();
    for stream in [&CONSOLES.stdout, &CONSOLES.stderr] {
        while !stream.is_drained() && !give_up() {
            let _tickets = (changed.join(), stream.pipe.changed.join());
            sched::suspend(Stop::Slept).await;
        }
    }
}

/// Waits until the monitor has taken all records.
pub async fn drain_control() {
    let records = &CONSOLES.records;
    records
        .pipe
        .changed
        .sleep_until(|| records.is_drained())
        .await;
}
