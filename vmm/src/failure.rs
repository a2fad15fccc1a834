//! Messages for the user, and the exit statuses that go with them.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::{panic, process, thread};

use crate::terminal;

/// The exit statuses that are the monitor's own. They are those of `timeout` and `env`.
pub mod status {
    pub const TIMEOUT: u8 = 124;
    pub const FAULT: u8 = 125;
    pub const CANNOT_RUN: u8 = 126;
    pub const NOT_FOUND: u8 = 127;

    pub fn after_signal(signal: u8) -> u8 {
        signal.saturating_add(128)
    }
}

pub type Result<T> = std::result::Result<T, Failure>;

/// Why the monitor gives up: the cause, then the remedy.
#[derive(Debug)]
pub struct Failure {
    pub status: u8,
    pub message: String,
}

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self {
            status: status::FAULT,
            message: message.into(),
        }
    }

    /// The guest kernel did something that it never should.
    pub fn kernel(did: impl Display) -> Self {
        Self::new(format!(
            "the guest kernel {did}; leave out --kernel if you gave it, or else please report this bug"
        ))
    }

    pub fn with_status(self, status: u8) -> Self {
        Self { status, ..self }
    }

    /// Tells the user, and returns the exit status.
    pub fn report(self) -> u8 {
        say(self.message);
        self.status
    }
}

/// Returns a [`Failure`] with a formatted message.
macro_rules! fail {
    ($($format:tt)*) => {
        return Err($crate::failure::Failure::new(format!($($format)*)))
    };
}
pub(crate) use fail;

/// Turns any error into a [`Failure`].
pub trait Context<T> {
    /// The message is `cannot ACTION: ERROR`.
    fn cannot(self, action: impl Display) -> Result<T>;

    /// The message is `cannot ACTION: ERROR; REMEDY`.
    fn cannot_so(self, action: impl Display, remedy: &str) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn cannot(self, action: impl Display) -> Result<T> {
        self.map_err(|error| Failure::new(format!("cannot {action}: {}", describe(error))))
    }

    fn cannot_so(self, action: impl Display, remedy: &str) -> Result<T> {
        self.cannot(action)
            .map_err(|failure| Failure::new(format!("{}; {remedy}", failure.message)))
    }
}

/// An error's text, without the number that follows one from the operating system.
pub fn describe(error: impl Display) -> String {
    let text = error.to_string();
    match text.rsplit_once(" (os error ") {
        Some((words, _)) => words.to_owned(),
        None => text,
    }
}

/// Writes a message to standard error.
pub fn say(message: impl Display) {
    let end = if terminal::stderr_is_raw() {
        "\r\n"
    } else {
        "\n"
    };
    let line = format!("redline-vmm: {message}{end}");
    // There is nowhere to say that this failed.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Writes a line of a subcommand's result to standard output.
pub fn print(line: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{line}").cannot("write to standard output")
}

/// Text from the guest, with nothing in it that a terminal would act on.
pub fn printable(bytes: &[u8]) -> String {
    let harmless = |c: char| match c {
        '\n' => ' ',
        _ if c.is_control() => char::REPLACEMENT_CHARACTER,
        _ => c,
    };
    let text = String::from_utf8_lossy(bytes);
    text.chars().map(harmless).collect()
}

/// The same for a path.
pub fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_encoded_bytes())
}

/// Makes a panic on any thread end the monitor with one line, so that none leaves it hanging.
pub fn report_panics() {
    panic::set_hook(Box::new(|panic| {
        // That thread catches its own.
        if thread::current().name() != Some(crate::display::WINDOW_THREAD) {
            terminal::restore();
            let text = printable(panic.to_string().as_bytes());
            say(format_args!("the monitor {text}; please report this bug"));
            process::exit(status::FAULT.into());
        }
    }));
}
