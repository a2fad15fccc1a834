//! The host's ends of the three consoles.
//!
//! The standard streams are shared with other processes, so their flags are left as they are.

use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;

use redline_abi::control::{self, Command, Decoder, Output};
use redline_abi::layout;
use redline_devices::{Device, console};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::failure::{Context, Failure, Result};
use crate::mailbox::{Event, Mailbox};

/// Sends commands to the guest kernel.
pub struct Commands(PipeWriter);

impl Commands {
    /// A run sends only a few bytes, so this never waits for the guest.
    pub fn send(&mut self, command: Command) {
        // If the device is gone, so is the guest.
        let _ = self.0.write_all(&control::encode(&command));
    }
}

/// `input` is the guest's standard input.
pub fn consoles(
    mailbox: &Mailbox,
    input: Box<dyn Read + Send>,
) -> Result<(Vec<(layout::Device, Device)>, Commands)> {
    let (commands_out, commands_in) = io::pipe().cannot("make a pipe")?;
    let sink = |output| {
        let mailbox = Some(mailbox.clone());
        Box::new(StandardOutput { output, mailbox })
    };
    let records = Box::new(Records {
        decoder: Decoder::default(),
        mailbox: mailbox.clone(),
    });
    let stdio = console(Some(input), sink(Output::Stdout));
    let stderr = console(None, sink(Output::Stderr));
    let control = console(Some(Box::new(commands_out)), records);
    let devices = vec![
        (layout::Device::Stdio, stdio),
        (layout::Device::Stderr, stderr),
        (layout::Device::Control, control),
    ];
    Ok((devices, Commands(commands_in)))
}

static CLOSED: OnceLock<[bool; 3]> = OnceLock::new();

/// Rust's runtime opens `/dev/null` in place of a closed stream before `main`, so this comes first.
#[used]
// SAFETY: The section holds pointers to functions that the C library calls before `main`, and this
// one needs nothing of Rust's runtime.
#[unsafe(link_section = ".init_array")]
static NOTE_CLOSED: extern "C" fn() = {
    extern "C" fn note() {
        // SAFETY: The arguments are plain numbers, and the call changes nothing.
        CLOSED.get_or_init(|| [0, 1, 2].map(|fd| unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0));
    }
    note
};

/// Which of standard input, output and error the monitor was started without.
pub fn closed() -> [bool; 3] {
    CLOSED.get().copied().unwrap_or_default()
}

/// Whether standard output and standard error are the same file.
pub fn outputs_are_merged() -> bool {
    match (
        rustix::fs::fstat(io::stdout()),
        rustix::fs::fstat(io::stderr()),
    ) {
        (Ok(out), Ok(err)) => (out.st_dev, out.st_ino) == (err.st_dev, err.st_ino),
        _ => false,
    }
}

/// Whether standard error stays full for a second.
pub fn stderr_is_stuck() -> bool {
    let second = Timespec {
        tv_sec: 1,
        tv_nsec: 0,
    };
    let stderr = io::stderr();
    poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], Some(&second)) == Ok(0)
}

/// Repeats a call until it has an answer, even if someone has made the file non-blocking.
pub fn blocking(
    file: impl AsFd,
    ready: PollFlags,
    mut call: impl FnMut() -> rustix::io::Result<usize>,
) -> io::Result<usize> {
    loop {
        match call() {
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => {
                rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&file, ready)], None))?;
            }
            result => return Ok(result?),
        }
    }
}

/// Reports its first failure, and discards everything from then on.
struct StandardOutput {
    output: Output,
    /// Taken by the failure.
    mailbox: Option<Mailbox>,
}

impl Write for StandardOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(mailbox) = &self.mailbox {
            let (stdout, stderr) = (io::stdout(), io::stderr());
            let file = match self.output {
                Output::Stdout => stdout.as_fd(),
                Output::Stderr => stderr.as_fd(),
            };
            match blocking(file, PollFlags::OUT, || rustix::io::write(file, bytes)) {
                Ok(count) => return Ok(count),
                Err(error) => mailbox.send(Event::OutputFailed(self.output, error)),
            }
            self.mailbox = None;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Decodes what the kernel sends on the control console.
struct Records {
    decoder: Decoder,
    mailbox: Mailbox,
}

impl Write for Records {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for &byte in bytes {
            match self.decoder.push(byte) {
                Ok(None) => {}
                Ok(Some(record)) => self.mailbox.send(Event::Record(record)),
                Err(_) => {
                    let fault = Failure::kernel("sent a malformed message");
                    self.mailbox.send(Event::Fault(fault));
                }
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
