//! The monitor's standard input, of which it takes no more than the guest's programs read.
//!
//! The guest asks for much at a time, and only when it has read all that it was given. So a pipe or
//! a socket is only peeked at until then, and a file's position is moved back at the end.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, SeekFrom, fstat, seek};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{RecvFlags, SocketType, recv, sockopt};
use rustix::pipe::{SpliceFlags, fcntl_getpipe_size, fcntl_setpipe_size, tee};
use signal_hook::consts::{SIGCONT, SIGINT, SIGTERM, SIGTTIN};
use vmm_sys_util::signal::{block_signal, unblock_signal};

use crate::streams::blocking;
use crate::terminal::is_in_background;

/// The most that the console asks for at a time.
const CHUNK: usize = 64 << 10;

enum Kind {
    File,
    /// With a pipe of our own, through which to peek.
    Pipe(PipeReader, PipeWriter),
    Socket,
    /// A terminal or a device. What is read from it is gone.
    Other,
}

#[derive(Default)]
struct Progress {
    /// How many bytes the guest has been given, and how many of them have left the input.
    given: u64,
    removed: u64,
    is_over: bool,
}

struct State {
    kind: Kind,
    progress: Mutex<Progress>,
    is_ending: Arc<AtomicBool>,
    has_continued: Arc<AtomicBool>,
}

/// Its clones share their state.
#[derive(Clone)]
pub struct StandardInput(Arc<State>);

fn is_readable(limit: Option<&Timespec>) -> bool {
    retry_on_intr(|| poll(&mut [PollFd::new(&io::stdin(), PollFlags::IN)], limit)) == Ok(1)
}

impl StandardInput {
    pub fn new() -> io::Result<Self> {
        let stdin = io::stdin();
        let kind = match FileType::from_raw_mode(fstat(&stdin)?.st_mode) {
            FileType::RegularFile => Kind::File,
            FileType::Fifo => {
                // What has only been peeked at still takes room, which the writer may count on.
                if fcntl_getpipe_size(&stdin).is_ok_and(|size| size <= CHUNK) {
                    _ = fcntl_setpipe_size(&stdin, 2 * CHUNK);
                }
                io::pipe().map(|(reader, writer)| Kind::Pipe(reader, writer))?
            }
            FileType::Socket if sockopt::socket_type(&stdin) == Ok(SocketType::STREAM) => {
                Kind::Socket
            }
            _ => Kind::Other,
        };
        let (progress, is_ending, has_continued) = Default::default();
        Ok(Self(Arc::new(State {
            kind,
            progress,
            is_ending,
            has_continued,
        })))
    }

    /// Call this once SIGINT and SIGTERM are being caught.
    pub fn watch_signals(&self) -> io::Result<()> {
        let State {
            is_ending,
            has_continued,
            ..
        } = &*self.0;
        let flags = [
            (SIGINT, is_ending),
            (SIGTERM, is_ending),
            (SIGCONT, has_continued),
        ];
        (flags.into_iter()).try_for_each(|(signal, flag)| {
            signal_hook::flag::register(signal, flag.clone()).map(drop)
        })
    }

    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.0
            .progress
            .lock()
            .expect("no holder of the lock panics")
    }

    /// Leaves the input just after its first `taken` bytes, for whoever reads it next.
    pub fn finish(&self, taken: Option<u64>) {
        let mut progress = self.progress();
        progress.is_over = true;
        let taken = taken.unwrap_or(u64::MAX).min(progress.given);
        match self.0.kind {
            // There is no one to tell if this fails, and nothing of the run's is lost.
            Kind::File => {
                _ = seek(
                    io::stdin(),
                    SeekFrom::Current(-((progress.given - taken) as i64)),
                )
            }
            Kind::Pipe(..) | Kind::Socket => progress.remove_up_to(taken),
            Kind::Other => {}
        }
    }

    /// `None` if there is nothing yet.
    fn try_read(&self, bytes: &mut [u8]) -> io::Result<Option<usize>> {
        let (stdin, mut progress) = (io::stdin(), self.progress());
        let given = progress.given;
        let count = match &self.0.kind {
            _ if progress.is_over => Ok(0),
            Kind::Pipe(copy, copy_in) => {
                progress.remove_up_to(given);
                let count = tee(&stdin, copy_in, bytes.len(), SpliceFlags::NONBLOCK);
                (&mut &*copy).read_exact(&mut bytes[..count.unwrap_or(0)])?;
                count
            }
            Kind::Socket => {
                progress.remove_up_to(given);
                recv(&stdin, bytes, RecvFlags::PEEK | RecvFlags::DONTWAIT).map(|(count, _)| count)
            }
            _ => rustix::io::read(&stdin, bytes),
        };
        match count {
            Err(Errno::AGAIN | Errno::INTR) => Ok(None),
            _ => {
                progress.given += count? as u64;
                Ok(Some(count?))
            }
        }
    }

    /// A terminal stops a reader in the background. If the kernel did that, it would do so again as
    /// soon as `kill` had let the monitor go on, and before the monitor could end.
    fn read_device(&self, bytes: &mut [u8]) -> io::Result<usize> {
        /// Time for the handlers of the signals that came with SIGCONT to run.
        const GRACE: Duration = Duration::from_millis(100);
        loop {
            // These fail only if the mask is as they would leave it.
            _ = block_signal(SIGTTIN);
            let result = read_unbuffered(bytes);
            _ = unblock_signal(SIGTTIN);
            let is_refused = result
                .as_ref()
                .is_err_and(|error| error.raw_os_error() == Some(libc::EIO));
            if !(is_refused && is_in_background()) || self.0.is_ending.load(Ordering::SeqCst) {
                return result;
            }
            self.0.has_continued.store(false, Ordering::SeqCst);
            signal_hook::low_level::raise(SIGTTIN)?;
            if is_in_background() {
                thread::sleep(GRACE);
                // A job that no shell could continue is not stopped either.
                if !self.0.has_continued.load(Ordering::SeqCst) {
                    return result;
                }
            }
        }
    }
}

impl Progress {
    /// Takes bytes that have been peeked at out of the input, unless someone else has.
    fn remove_up_to(&mut self, end: u64) {
        let mut buffer = vec![0; CHUNK.min(end.saturating_sub(self.removed) as usize)];
        while self.removed < end && is_readable(Some(&Timespec::default())) {
            let len = buffer.len().min((end - self.removed) as usize);
            match retry_on_intr(|| rustix::io::read(io::stdin(), &mut buffer[..len])) {
                Ok(count @ 1..) => self.removed += count as u64,
                _ => break,
            }
        }
        self.removed = self.removed.max(end);
    }
}

/// Reads standard input once.
pub fn read_unbuffered(bytes: &mut [u8]) -> io::Result<usize> {
    blocking(io::stdin(), PollFlags::IN, || {
        rustix::io::read(io::stdin(), &mut *bytes)
    })
}

impl Read for StandardInput {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        if let Kind::Other = self.0.kind {
            return self.read_device(bytes);
        }
        loop {
            if let Some(count) = self.try_read(bytes)? {
                return Ok(count);
            }
            is_readable(None);
        }
    }
}
