//! The streams to and from the monitor. Each is a console's channel joined to a pipe, so the first
//! program's standard streams behave as pipes do.

use redline_abi::boot::WindowSize;
use redline_abi::control::{Command, Decoder, Outcome, Output};
use redline_abi::layout::Device;

use super::console::Console;
use crate::drivers::blank_buffer;
use crate::drivers::console::{self, Channel};
use crate::pipe::{End, Pipe};
use crate::prelude::*;
use crate::process::{System, Thread};
use crate::records;
use crate::sched::{self, Stop};
use crate::vfs::{self, Access, Caller};

/// The most pages that one request carries.
const BURST: usize = 16;

struct Stream {
    channel: Channel,
    pipe: Rc<Pipe>,
    /// The device's end of the pipe, until the monitor closes its side.
    end: RefCell<Option<Rc<End>>>,
    /// How many bytes have arrived.
    received: Cell<u64>,
}

impl Stream {
    fn new(channel: Channel, device_access: Access) -> Self {
        let pipe = Pipe::new();
        pipe.is_polled.set(true);
        let end = RefCell::new(Some(pipe.end(device_access)));
        let received = Cell::new(0);
        Self {
            channel,
            pipe,
            end,
            received,
        }
    }

    fn transmit(&self) {
        if self.channel.finished().is_some() {
            self.pipe.changed.wake_all();
        }
        if !self.channel.is_busy() && !self.pipe.is_empty() {
            self.channel.submit(self.pipe.take(BURST), Vec::new());
        }
    }

    /// Input is asked for only when it is `wanted`, so a program that never reads takes none.
    fn receive(&self, wanted: bool, pages: usize) {
        match self.channel.finished() {
            Some(buffers) if buffers.is_empty() => drop(self.end.take()),
            buffers => buffers.into_iter().flatten().for_each(|it| {
                self.received.update(|total| total + it.range.len() as u64);
                self.pipe.append(it);
            }),
        }
        if wanted && self.is_drained() && self.end.borrow().is_some() {
            let pages = (0..pages).map(|_| blank_buffer(PAGE_SIZE));
            self.channel.submit(Vec::new(), pages.collect());
        }
    }

    fn is_drained(&self) -> bool {
        !self.channel.is_busy() && self.pipe.is_empty()
    }
}

pub(super) struct Monitor {
    system: &'static System,
    stdin: Stream,
    stdout: Stream,
    stderr: Stream,
    commands: Stream,
    records: Stream,
    decoder: RefCell<Decoder>,
    console: OnceCell<Rc<Console>>,
    /// It will not wait for a slow reader of our output.
    is_impatient: Cell<bool>,
}

impl Monitor {
    pub fn open(system: &'static System) -> Self {
        let [[stdin, stdout], [_, stderr], [commands, records]] =
            [Device::Stdio, Device::Stderr, Device::Control].map(console::open);
        let [stdin, commands] = [stdin, commands].map(|it| Stream::new(it, Access::WRITE));
        let [stdout, stderr, records] =
            [stdout, stderr, records].map(|it| Stream::new(it, Access::READ));
        let (decoder, console, is_impatient) = Default::default();
        Self {
            system,
            stdin,
            stdout,
            stderr,
            commands,
            records,
            decoder,
            console,
            is_impatient,
        }
    }

    /// Moves bytes both ways, and carries out the commands that have arrived.
    pub fn poll(&self) {
        self.stdin.receive(self.stdin.pipe.is_starved(), BURST);
        self.commands.receive(true, 1);
        if !self.commands.pipe.is_empty() {
            self.commands
                .pipe
                .take_bytes()
                .into_iter()
                .for_each(|byte| self.obey(byte));
            self.commands.receive(true, 1);
        }
        self.collect_records();
        [&self.stdout, &self.stderr, &self.records]
            .into_iter()
            .for_each(Stream::transmit);
    }

    fn collect_records(&self) {
        self.records
            .pipe
            .push(&records::take(self.records.pipe.pages()));
    }

    fn obey(&self, byte: u8) {
        let command = self.decoder.borrow_mut().push(byte);
        match command.expect("the monitor sent a malformed command") {
            Some(Command::Shutdown) => {
                self.is_impatient.set(true);
                self.system.finish(Outcome::ShutDown);
            }
            Some(Command::OutputClosed(Output::Stdout)) => drop(self.stdout.end.take()),
            Some(Command::OutputClosed(Output::Stderr)) => drop(self.stderr.end.take()),
            Some(Command::Resize(size)) => drop(self.console.get().map(|it| it.resize(size))),
            None => {}
        }
    }

    /// Gives the first process its standard streams. They are a terminal if it has a size.
    pub async fn open_streams(
        &self,
        thread: &Thread,
        merge_output: bool,
        terminal: Option<WindowSize>,
    ) -> Result {
        let plain = |stream: &Stream, access| stream.pipe.files(thread, [access], 0)[0].clone();
        let [input, output] = match terminal {
            Some(size) => {
                let (keyboard, screen) = (self.stdin.pipe.clone(), self.stdout.pipe.clone());
                self.console
                    .get_or_init(|| Console::start(self.system.terminals, size, keyboard, screen));
                thread.process.session.set(thread.pid());
                let file = vfs::open(
                    thread,
                    thread.fs().root(),
                    b"/dev/console",
                    linux::O_RDWR,
                    0,
                )
                .await?;
                [file.clone(), file]
            }
            None => [
                plain(&self.stdin, Access::READ),
                plain(&self.stdout, Access::WRITE),
            ],
        };
        let errors = if merge_output {
            output.clone()
        } else {
            plain(&self.stderr, Access::WRITE)
        };
        [input, output, errors].into_iter().try_for_each(|file| {
            thread
                .process
                .files
                .insert(thread, 0, file, false)
                .map(drop)
        })
    }

    /// How many bytes of standard input programs have read. The monitor leaves the rest for others.
    pub fn input_taken(&self) -> u64 {
        self.stdin
            .received
            .get()
            .saturating_sub(self.stdin.pipe.len() as u64)
    }

    /// Waits until it has written all output, or asks for the run to end.
    pub async fn drain_outputs(&self) {
        self.console.get().inspect(|console| console.flush());
        for stream in [&self.stdout, &self.stderr] {
            while !stream.is_drained() && !self.is_impatient.get() {
                let _entries = (
                    self.system.state.finished.join(),
                    stream.pipe.changed.join(),
                );
                sched::suspend(Stop::Slept).await;
            }
        }
    }

    /// Waits until it has taken all records.
    pub async fn drain_records(&self) {
        self.collect_records();
        self.records
            .pipe
            .changed
            .sleep_until(|| self.records.is_drained())
            .await;
    }
}
