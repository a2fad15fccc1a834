//! A shell in the guest that takes one command at a time, so that a test can act in between.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};

use crate::{Guest, Running, patience};

const PROMPT: &str = "-- done\n";

/// The running monitor, and the shell's output.
pub struct Dialogue {
    /// The monitor.
    pub monitor: Running,
    output: BufReader<ChildStdout>,
}

impl Dialogue {
    /// What a guest with busybox is to run. The timeout only turns a hang into a failure.
    pub fn command(guest: Guest) -> (Guest, Command) {
        let guest = guest.option("--timeout", format!("{}s", patience().as_secs()));
        let command = guest.command(&["/bin/busybox", "sh"]);
        (guest, command)
    }

    /// Starts such a command.
    pub fn start(mut command: Command) -> Self {
        let mut monitor = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let output = BufReader::new(monitor.0.stdout.take().unwrap());
        Self { monitor, output }
    }

    /// Runs `script`, and returns its output and its errors.
    #[track_caller]
    pub fn ask(&mut self, script: &str) -> String {
        let input = self.monitor.0.stdin.as_mut().unwrap();
        write!(input, "{{ {script}\n}} 2>&1; echo {PROMPT}").unwrap();
        let mut text = String::new();
        while !text.ends_with(PROMPT) {
            assert!(
                self.output.read_line(&mut text).unwrap() > 0,
                "the guest ended after {text:?}"
            );
        }
        text.trim_end_matches(PROMPT).into()
    }
}
