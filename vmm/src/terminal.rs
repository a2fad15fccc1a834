//! The host's terminal. It is raw while the guest runs, whose kernel has a line discipline of its own.

use std::io::{self, IsTerminal, Read};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use redline_abi::boot::WindowSize;
use rustix::process::getpgrp;
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetpgrp, tcgetwinsize, tcsetattr};
use signal_hook::consts::signal::*;
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use crate::failure::{Context, Result};
use crate::input::read_unbuffered;
use crate::mailbox::{Event, Mailbox};

/// Ctrl-].
const ESCAPE: u8 = 0x1d;
/// These end or stop the monitor as usual, once the terminal is restored.
const LEAVING: [i32; 9] = [
    SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGVTALRM, SIGPROF, SIGXCPU, SIGTSTP,
];

/// The settings to go back to, while the terminal is raw.
static SAVED: Mutex<Option<Termios>> = Mutex::new(None);

fn saved() -> MutexGuard<'static, Option<Termios>> {
    SAVED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A terminal that the guest can have.
pub struct Terminal {
    keys: Sender<Vec<u8>>,
}

/// What has been typed, for the guest to read when it likes.
pub struct Typed {
    keys: Receiver<Vec<u8>>,
    rest: io::Cursor<Vec<u8>>,
}

/// Restores the terminal when dropped.
pub struct Raw(());

impl Terminal {
    /// Finds one if standard input and output are terminals, and the monitor is in the foreground.
    pub fn find() -> Option<(Self, Typed)> {
        (io::stdin().is_terminal() && io::stdout().is_terminal() && !is_in_background()).then(
            || {
                let (sender, keys) = mpsc::channel();
                let rest = io::Cursor::default();
                (Self { keys: sender }, Typed { keys, rest })
            },
        )
    }

    /// Makes it raw. The mailbox is told of the escape key and of each new size.
    pub fn take_over(self, mailbox: &Mailbox) -> Result<Raw> {
        const ACTION: &str = "set up the terminal";
        let signals = Signals::new(LEAVING.iter().chain(&[SIGWINCH])).cannot(ACTION)?;
        let (for_keys, for_signals) = (mailbox.clone(), mailbox.clone());
        let raw = Raw(());
        {
            let mut saved = saved();
            make_raw(saved.insert(tcgetattr(io::stdin()).cannot(ACTION)?)).cannot(ACTION)?;
        }
        let thread = |name: &str| thread::Builder::new().name(name.into());
        (thread("terminal-keys").spawn(move || self.relay_keys(&for_keys))).cannot(ACTION)?;
        (thread("terminal-signals").spawn(move || relay_signals(signals, &for_signals)))
            .cannot(ACTION)?;
        Ok(raw)
    }

    /// Never waits for the guest, so the escape key is always seen.
    fn relay_keys(self, mailbox: &Mailbox) {
        let mut buffer = [0; 4096];
        while let Ok(count @ 1..) = read_unbuffered(&mut buffer) {
            let keys = &buffer[..count];
            if keys.contains(&ESCAPE) {
                mailbox.send(Event::Escape);
            } else if self.keys.send(keys.into()).is_err() {
                return;
            }
        }
    }
}

/// A terminal that is not the controlling one has no background to be in.
pub fn is_in_background() -> bool {
    tcgetpgrp(io::stdin()).is_ok_and(|group| group != getpgrp())
}

fn relay_signals(mut signals: Signals, mailbox: &Mailbox) {
    // The size may have changed before there was a handler.
    mailbox.send(Event::Resized(size()));
    for signal in &mut signals {
        if signal != SIGWINCH {
            let saved = saved();
            saved.iter().for_each(apply);
            // This returns only after a stop. Failures leave nothing better to do than go on.
            let _ = emulate_default_handler(signal);
            let _ = saved.as_ref().map(make_raw);
        }
        mailbox.send(Event::Resized(size()));
    }
}

fn make_raw(settings: &Termios) -> rustix::io::Result<()> {
    let mut raw = settings.clone();
    raw.make_raw();
    rustix::io::retry_on_intr(|| tcsetattr(io::stdin(), OptionalActions::Now, &raw))
}

fn apply(settings: &Termios) {
    // This fails only if the terminal has hung up.
    let _ = tcsetattr(io::stdin(), OptionalActions::Now, settings);
}

/// All zero if it is unknown.
pub fn size() -> WindowSize {
    let size = tcgetwinsize(io::stdout());
    size.map_or([0; 4], |size| {
        [size.ws_row, size.ws_col, size.ws_xpixel, size.ws_ypixel]
    })
}

/// Whether a line on standard error needs a carriage return.
pub fn stderr_is_raw() -> bool {
    saved().is_some() && io::stderr().is_terminal()
}

/// Gives the terminal its settings back for good, if it is raw.
pub fn restore() {
    saved().take().iter().for_each(apply);
}

impl Drop for Raw {
    fn drop(&mut self) {
        restore();
    }
}

impl Read for Typed {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        if self.rest.position() == self.rest.get_ref().len() as u64 {
            self.rest = io::Cursor::new(self.keys.recv().unwrap_or_default());
        }
        self.rest.read(bytes)
    }
}
