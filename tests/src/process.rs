//! Host processes that cannot hang a test or outlive it.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use rustix::process::{Pid, Signal, kill_process};

use crate::patience;

/// Polls `probe` until it gives a value.
#[track_caller]
pub fn wait_until<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    poll(patience(), probe).unwrap_or_else(|| panic!("gave up waiting until {what}"))
}

fn poll<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let end = Instant::now() + limit;
    loop {
        match probe() {
            None if Instant::now() < end => thread::sleep(Duration::from_millis(20)),
            result => return result,
        }
    }
}

/// A child process, which is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    /// Starts `command` in a process group of its own.
    pub fn start(command: &mut Command) -> Self {
        let child = command.process_group(0).spawn();
        Self(
            child.unwrap_or_else(|error| {
                panic!("cannot run {command:?}: {error}; is it installed?")
            }),
        )
    }

    /// Waits for the end, and returns the status as a shell gives it.
    pub fn status(&mut self) -> i32 {
        shell_status(wait_until("the process ends", || {
            self.0.try_wait().unwrap()
        }))
    }

    /// Sends SIGTERM.
    pub fn terminate(&mut self) {
        self.signal(Signal::TERM);
    }

    /// Sends a signal, unless the process has ended.
    pub fn signal(&mut self, signal: Signal) {
        if let Ok(None) = self.0.try_wait() {
            kill_process(Pid::from_child(&self.0), signal).unwrap();
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // A display server removes its socket only if it is asked to go.
        self.terminate();
        if poll(Duration::from_secs(5), || self.0.try_wait().ok().flatten()).is_none() {
            let _ = self.0.kill();
            let _ = self.0.wait();
        }
    }
}

fn shell_status(status: ExitStatus) -> i32 {
    status
        .code()
        .or(status.signal().map(|signal| 128 + signal))
        .expect("the process has ended")
}

/// What a process left behind.
pub struct Finished {
    /// Its exit status, or 128 plus its signal.
    pub status: i32,
    /// Its standard output.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub stderr: String,
}

impl Finished {
    /// Standard output as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    /// Asserts the exit status.
    #[track_caller]
    pub fn expect(self, status: i32) -> Self {
        assert!(
            self.status == status,
            "expected status {status}, got {self}"
        );
        self
    }

    /// The last line of standard output that is JSON of type `T`.
    #[track_caller]
    pub fn json<T: serde::de::DeserializeOwned>(&self) -> T {
        let found = self
            .text()
            .lines()
            .rev()
            .find_map(|line| serde_json::from_str(line).ok());
        found.unwrap_or_else(|| panic!("no {} in {self}", std::any::type_name::<T>()))
    }
}

impl fmt::Display for Finished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tail = &self.stdout[self.stdout.len().saturating_sub(3000)..];
        let tail = String::from_utf8_lossy(tail);
        write!(
            f,
            "status {}\n-- end of stdout:\n{tail}\n-- stderr:\n{}",
            self.status, self.stderr
        )
    }
}

/// Runs `command` to its end with `input` on standard input.
pub fn run(command: &mut Command, input: &[u8]) -> Finished {
    run_within(command, input, patience())
}

pub(crate) fn run_within(command: &mut Command, input: &[u8], limit: Duration) -> Finished {
    let [mut stdin, stdout, stderr] = [(); 3].map(|()| tempfile::tempfile().unwrap());
    stdin
        .write_all(input)
        .and_then(|()| stdin.rewind())
        .unwrap();
    command
        .stdin(stdin)
        .stdout(stdout.try_clone().unwrap())
        .stderr(stderr.try_clone().unwrap());
    let mut process = Running::start(command);
    let status = poll(limit, || process.0.try_wait().unwrap());
    drop(process);
    let finished = Finished {
        status: status.map_or(-1, shell_status),
        stdout: contents(stdout),
        stderr: String::from_utf8_lossy(&contents(stderr)).into(),
    };
    assert!(status.is_some(), "{command:?} hung: {finished}");
    finished
}

fn contents(mut file: File) -> Vec<u8> {
    let mut bytes = Vec::new();
    file.rewind()
        .and_then(|()| file.read_to_end(&mut bytes))
        .unwrap();
    bytes
}
