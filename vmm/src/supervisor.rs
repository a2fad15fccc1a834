//! Watches a running VM, and decides when and why the run is over.

use std::io::{self, Read};
use std::mem;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use redline_abi::control::{Command, Outcome, Output, Record, StartStep};
use redline_abi::report::Exit;
use rustix::io::Errno;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::cli::DisplayMode;
use crate::display::Viewer;
use crate::failure::{Context, Failure, Result, describe, printable, say, status};
use crate::mailbox::{Event, Inbox};
use crate::records::Records;
use crate::streams::{self, Commands};

/// How long a guest that should be stopping may stay silent.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long it may take in all, not counting a sync that is getting on.
const STOP_LIMIT: Duration = Duration::from_secs(120);

/// Why a run ended.
pub enum Ending {
    Exited(Exit),
    Timeout,
    /// The monitor got this signal.
    Signal(u8),
    WindowClosed,
    Failed(Failure),
}

impl Ending {
    pub fn status(&self) -> u8 {
        match *self {
            Self::Exited(Exit::Status(status)) => status,
            Self::Exited(Exit::Signal(n)) | Self::Signal(n) => status::after_signal(n),
            Self::Timeout => status::TIMEOUT,
            Self::WindowClosed => 0,
            Self::Failed(ref failure) => failure.status,
        }
    }
}

/// All that is known of a run when it is over.
pub struct Summary {
    pub ending: Ending,
    pub records: Records,
    /// For the user, once the guest's own output is out of the way.
    pub warnings: Vec<String>,
}

impl Summary {
    /// Makes the run a failure. An earlier one is still told.
    pub fn fail(&mut self, failure: Failure) {
        if let Ending::Failed(earlier) = mem::replace(&mut self.ending, Ending::Failed(failure)) {
            self.warnings.push(earlier.message);
        }
    }
}

/// The kernel keeps to this too, but is not trusted to.
const MOST_NOTICES: usize = 8;

pub struct Supervisor {
    inbox: Inbox,
    commands: Commands,
    viewer: Viewer,
    /// Each signal, and a socket that its handler writes to.
    signals: Vec<(u8, UnixStream)>,
    /// The first program, for messages.
    program: String,
    records: Records,
    warnings: Vec<String>,
    /// How often it has said that a line was not kept.
    notices: usize,
    phase: Phase,
    /// Why the monitor ended the run, if it did.
    cause: Option<Ending>,
}

#[derive(Clone, Copy)]
enum Phase {
    Running { timeout: Option<Instant> },
    Stopping { since: Instant, heard: Instant },
    Over,
}

impl Supervisor {
    /// From here on, a signal asks the guest to shut down.
    pub fn new(
        inbox: Inbox,
        commands: Commands,
        viewer: Viewer,
        records: Records,
        program: &[u8],
    ) -> Result<Self> {
        let catch = |signal| -> io::Result<_> {
            let (ours, handlers) = UnixStream::pair()?;
            signal_hook::low_level::pipe::register(signal, handlers)?;
            Ok((signal as u8, ours))
        };
        let signals = [SIGINT, SIGTERM].into_iter().map(catch);
        Ok(Self {
            inbox,
            commands,
            viewer,
            signals: signals.collect::<io::Result<_>>().cannot("catch signals")?,
            program: printable(program),
            records,
            warnings: Vec::new(),
            notices: 0,
            phase: Phase::Running { timeout: None },
            cause: None,
        })
    }

    /// Returns when the run is over. A vCPU that has not stopped by then ends with the process.
    pub fn watch(mut self, timeout: Option<Duration>) -> Result<Summary> {
        const WAIT: &str = "wait for the guest";
        let timeout = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        self.phase = Phase::Running { timeout };
        let mut manager = EventManager::<&mut Self>::new().cannot(WAIT)?;
        let id = manager.add_subscriber(&mut self);
        while let Some(millis) = manager.subscriber_mut(id).cannot(WAIT)?.next_wait() {
            manager.run_with_timeout(millis).cannot(WAIT)?;
        }
        drop(manager);
        Ok(self.summarise())
    }

    /// Acts on a deadline that has passed. Then gives the milliseconds to the next, or `None` if
    /// the run is over.
    fn next_wait(&mut self) -> Option<i32> {
        let deadline = match self.phase {
            Phase::Running { timeout: None } => return Some(i32::MAX),
            Phase::Running { timeout: Some(at) } => at,
            Phase::Stopping { since, heard } => (heard + PATIENCE).min(since + STOP_LIMIT),
            Phase::Over => return None,
        };
        if let Some(left) = deadline.checked_duration_since(Instant::now()) {
            return Some((left.as_millis() + 1).try_into().unwrap_or(i32::MAX));
        }
        match self.phase {
            Phase::Running { .. } => self.stop(Ending::Timeout),
            _ => self.phase = Phase::Over,
        }
        self.next_wait()
    }

    /// Asks the guest to shut down. The first cause is the one that counts.
    fn stop(&mut self, cause: Ending) {
        self.cause.get_or_insert(cause);
        if let Phase::Running { .. } = self.phase {
            self.commands.send(Command::Shutdown);
            let now = Instant::now();
            self.phase = Phase::Stopping {
                since: now,
                heard: now,
            };
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Record(Record::LineNotKept { path, change }) => {
                if self.notices < MOST_NOTICES {
                    self.notices += 1;
                    self.handle(Event::Warning(crate::hints::line_not_kept(&path, &change)));
                }
            }
            Event::Record(record) => {
                if let Phase::Stopping { since, heard } = &mut self.phase {
                    *heard = Instant::now();
                    if record == Record::Syncing {
                        *since = *heard;
                    }
                }
                self.records.add(record);
            }
            Event::Warning(message) if streams::stderr_is_stuck() => self.warnings.push(message),
            Event::Warning(message) => say(message),
            Event::PoweredOff => self.phase = Phase::Over,
            Event::Fault(failure) => {
                if !matches!(self.cause, Some(Ending::Failed(_))) {
                    self.cause = Some(Ending::Failed(failure));
                }
                self.phase = Phase::Over;
            }
            Event::OutputFailed(output, error) => self.output_failed(output, &error),
            Event::Escape => self.stop(Ending::Signal(SIGINT as u8)),
            Event::Resized(size) => self.commands.send(Command::Resize(size)),
            Event::FirstFrame => self.viewer.start(),
            Event::WindowClosed => self.stop(Ending::WindowClosed),
            Event::WindowFailed(cause) if self.viewer.mode() == DisplayMode::Window => {
                self.stop(Ending::Failed(Viewer::failure(&cause)));
            }
            Event::WindowFailed(cause) => self.warnings.push(Viewer::failure(&cause).message),
        }
    }

    fn output_failed(&mut self, output: Output, error: &io::Error) {
        if error.kind() == io::ErrorKind::BrokenPipe {
            return self.commands.send(Command::OutputClosed(output));
        }
        let name = match output {
            Output::Stdout => "output",
            Output::Stderr => "error",
        };
        let message = format!("cannot write to standard {name}: {}", describe(error));
        self.stop(Ending::Failed(Failure::new(message)));
    }

    fn summarise(mut self) -> Summary {
        self.records.close();
        let outcome = self.records.finish.as_ref().map(|finish| &finish.outcome);
        let ending = match (self.cause, outcome) {
            (Some(failed @ Ending::Failed(_)), _) => failed,
            (Some(cause), None) => {
                let warning = "the guest did not shut down, and was stopped by force";
                self.warnings.push(warning.into());
                cause
            }
            (Some(cause), Some(_)) => cause,
            (None, Some(Outcome::Exited(exit))) => Ending::Exited(*exit),
            (
                None,
                Some(Outcome::NotStarted {
                    step,
                    errno,
                    reason,
                }),
            ) => Ending::Failed(not_started(&self.program, *step, *errno, reason)),
            (None, Some(Outcome::ShutDown) | None) => {
                Ending::Failed(Failure::kernel("powered off without saying why"))
            }
        };
        let unsynced = self.records.sync_failure.take();
        let mut summary = Summary {
            ending,
            records: self.records,
            warnings: self.warnings,
        };
        if let Some(reason) = unsynced {
            summary.fail(Failure::new(format!(
                "the guest could not sync its disk: {}; its last changes are lost, so check the \
                 host's disk and run it again",
                printable(reason.as_bytes())
            )));
        }
        summary
    }
}

fn not_started(program: &str, step: StartStep, errno: u16, reason: &str) -> Failure {
    let reason = printable(reason.as_bytes());
    let exec = |status, remedy| {
        Failure::new(format!("cannot run {program}: {reason}; {remedy}")).with_status(status)
    };
    match (
        step,
        Errno::from_raw_os_error(i32::from(errno).clamp(1, 4095)),
    ) {
        (_, Errno::NOMEM) => Failure::new(format!(
            "the guest has too little memory to start {program}: {reason}; raise --memory"
        )),
        (StartStep::Mount, _) => Failure::kernel(format!("cannot mount its root: {reason}")),
        (StartStep::Share, _) => Failure::new(format!(
            "cannot mount a shared folder: {reason}; check --share, --root and their permissions"
        )),
        (StartStep::Workdir, _) => Failure::new(format!(
            "cannot enter the working folder: {reason}; check --workdir"
        )),
        (StartStep::Exec, Errno::NOENT) => exec(status::NOT_FOUND, "add what it needs with --add"),
        (StartStep::Exec, Errno::TOOBIG) => exec(status::CANNOT_RUN, "give it fewer arguments"),
        (StartStep::Exec, _) => exec(
            status::CANNOT_RUN,
            "it must be an x86-64 Linux program, or a script that starts with #!",
        ),
    }
}

impl MutEventSubscriber for &mut Supervisor {
    fn init(&mut self, ops: &mut EventOps) {
        let sockets = self.signals.iter().map(|(_, socket)| socket.as_raw_fd());
        for fd in sockets.chain([self.inbox.bell.as_raw_fd()]) {
            let added = ops.add(Events::new_raw(fd, EventSet::IN));
            added.expect("epoll takes sockets and eventfds");
        }
    }

    fn process(&mut self, events: Events, _: &mut EventOps) {
        let mut signals = self.signals.iter_mut();
        if let Some((signal, socket)) = signals.find(|(_, s)| s.as_raw_fd() == events.fd()) {
            let cause = Ending::Signal(*signal);
            if socket.read(&mut [0]).is_ok() {
                self.stop(cause);
            }
        } else {
            for event in self.inbox.take() {
                self.handle(event);
            }
        }
    }
}
