//! Records for the monitor, and commands from it.

use alloc::collections::BTreeSet;

use redline_abi::control::{self, Command, Decoder, Record};

use crate::drivers::console;
use crate::prelude::*;
use crate::process::Pid;

/// A program that makes up system call numbers fills neither our memory nor the report.
const MOST_UNKNOWN_SYSCALLS: usize = 1024;

#[derive(Default)]
struct Link {
    reporting: bool,
    commands: RefCell<Decoder>,
    unknown_syscalls: RefCell<BTreeSet<u64>>,
}

static LINK: Late<Link> = Late::unset();

pub fn init(reporting: bool) {
    LINK.init(Link {
        reporting,
        ..Link::default()
    });
}

pub fn send(record: &Record) {
    console::send_control(&control::encode(record));
}

/// Sends a record that only a report needs, if the user asked for one.
pub fn report(record: impl FnOnce() -> Record) {
    if LINK.reporting {
        send(&record());
    }
}

/// Tells of a system call that the kernel lacks, once.
pub fn unknown_syscall(number: u64, caller: Pid) {
    let mut seen = LINK.unknown_syscalls.borrow_mut();
    if seen.len() < MOST_UNKNOWN_SYSCALLS && seen.insert(number) {
        send(&Record::UnknownSyscall {
            number,
            pid: caller.0,
        });
    }
}

/// Carries out the commands that have arrived.
pub fn obey() {
    for byte in console::receive_control() {
        let command = LINK.commands.borrow_mut().push(byte);
        match command.expect("the monitor sent a malformed command") {
            Some(Command::Shutdown) => crate::init::shut_down(),
            Some(Command::OutputClosed(output)) => console::close(output),
            Some(Command::Resize(size)) => crate::terminal::console::resize(size),
            None => {}
        }
    }
}
