//! Starting and stopping the bombs, without ever waiting for one.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread::{self, JoinHandle};

/// How many processes each bomb has.
const SPINNERS: u32 = 100;
const MEMORY_TASKS: u32 = 4;
/// The memory bombs want this many times the guest's memory between them.
const APPETITE: f64 = 1.25;
/// A bomb that is forgotten ends by itself.
const DURATION: &str = "--duration=600";

#[derive(Clone, Copy)]
pub enum Kind {
    Fork,
    Memory,
    Disk,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Fork, Self::Memory, Self::Disk];
}

enum State {
    Off,
    /// `spawn` returns only once the child, which is best-effort, has had the CPU for its `exec`.
    Starting(JoinHandle<io::Result<Child>>),
    Running(Child),
}

pub struct Bomb {
    command: String,
    /// What it does, in a few words.
    pub summary: String,
    state: State,
    wanted: bool,
    /// It could not start, or ended with an error.
    failed: bool,
}

impl Bomb {
    /// For a guest with so many bytes of memory.
    pub fn new(kind: Kind, memory: f64) -> Self {
        let mib = (APPETITE * memory / f64::from(MEMORY_TASKS << 20)) as u64;
        let (command, summary) = match kind {
            Kind::Fork => (
                format!("fork-bomb --tasks={SPINNERS}"),
                format!("{SPINNERS} spinners"),
            ),
            Kind::Memory => (
                format!("memory-bomb --tasks={MEMORY_TASKS} --size={mib}"),
                format!("{MEMORY_TASKS} x {mib} MiB"),
            ),
            Kind::Disk => (
                "disk-hog --size=64 --write=/tmp/hog-1 --write=/tmp/hog-2".into(),
                "2 writers".into(),
            ),
        };
        Self {
            command: format!("/usr/bin/{command} {DURATION}"),
            summary,
            state: State::Off,
            wanted: false,
            failed: false,
        }
    }

    pub fn is_running(&self) -> bool {
        matches!(self.state, State::Running(_))
    }

    /// Its state in a word.
    pub fn status(&self) -> &str {
        match (&self.state, self.wanted) {
            (State::Off, false) if self.failed => "failed",
            (State::Off, false) => "off",
            (State::Running(_), true) => "running",
            (_, true) => "starting",
            (_, false) => "stopping",
        }
    }

    pub fn toggle(&mut self) {
        self.wanted = !self.wanted;
        self.failed = false;
        self.reap();
    }

    pub fn stop(&mut self) {
        self.wanted = false;
        self.reap();
    }

    /// Notices what has become of it, and takes the next step towards what is wanted.
    pub fn reap(&mut self) {
        self.state = match std::mem::replace(&mut self.state, State::Off) {
            State::Off if self.wanted => {
                let mut words = self.command.split(' ');
                let mut command = Command::new(words.next().unwrap_or_default());
                command.args(words).process_group(0);
                command.stdin(Stdio::null()).stdout(Stdio::null());
                match thread::Builder::new().spawn(move || command.spawn()) {
                    Ok(thread) => State::Starting(thread),
                    Err(error) => self.fail(&error),
                }
            }
            State::Starting(thread) if thread.is_finished() => {
                match thread.join().expect("spawning does not panic") {
                    Ok(child) => State::Running(child),
                    Err(error) => self.fail(&error),
                }
            }
            State::Running(mut child) => {
                let ended = child.try_wait().ok().flatten();
                if ended.is_some() || !self.wanted {
                    // SAFETY: `kill` has no preconditions. The group is the bomb's own.
                    unsafe { libc::kill(-(child.id() as i32), libc::SIGKILL) };
                }
                match ended {
                    None => State::Running(child),
                    Some(status) => {
                        // One that was killed and then asked for again starts afresh.
                        self.wanted &= status.code().is_none();
                        self.failed = status.code().is_some_and(|code| code != 0);
                        State::Off
                    }
                }
            }
            unchanged => unchanged,
        };
    }

    fn fail(&mut self, error: &io::Error) -> State {
        eprintln!("demo: cannot run {}: {error}", self.command);
        (self.wanted, self.failed) = (false, true);
        State::Off
    }
}
