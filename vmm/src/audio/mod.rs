//! Where the guest's sound goes. All that waits for the host is on a thread of its own.

mod server;
mod wav;

use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use std::{mem, thread};

use redline_devices::sound::{Backlog, Block, Counts, Speaker, sound};
use redline_devices::{Device, Duty};

use crate::cli::AudioMode;
use crate::failure::{Context, Result, shown};
use crate::mailbox::{Event, Mailbox};
use crate::output_file::OutputFile;
use crate::sandbox::{self, Role};

/// How many blocks wait for a host that lags, which is ten seconds. Later ones become silence.
const BACKLOG: usize = 2000;
/// How long the end of a run waits for a file to be completed.
const PATIENCE: Duration = Duration::from_secs(10);

/// A block and the pause before it, or `None` at the end of the run.
type Message = Option<(Duration, Block)>;

/// The blocks, up to the end of the run.
fn blocks(messages: &Receiver<Message>) -> impl Iterator<Item = (Duration, Block)> {
    messages.iter().map_while(|message| message)
}

/// What the thread knows of the sound that has yet to be heard.
#[derive(Clone, Default)]
struct SharedBacklog(Arc<Mutex<Backlog>>);

impl SharedBacklog {
    fn with<T>(&self, access: impl FnOnce(&mut Backlog) -> T) -> T {
        access(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

struct Forwarder {
    messages: SyncSender<Message>,
    backlog: SharedBacklog,
    /// The length of what could not be passed on.
    lost: Duration,
}

impl Speaker for Forwarder {
    fn play(&mut self, pause: Duration, block: &Block) -> Backlog {
        let pause = pause + mem::take(&mut self.lost);
        if self.messages.try_send(Some((pause, *block))).is_err() {
            self.lost = pause + redline_devices::sound::BLOCK_TIME;
        }
        self.backlog.with(|backlog| *backlog)
    }
}

/// The place that the user has named.
pub enum Output {
    Server,
    File(OutputFile),
}

/// A file that is being written.
pub struct Recording {
    messages: SyncSender<Message>,
    result: Receiver<Result<()>>,
}

impl Output {
    /// A file that cannot be written is refused here, and keeps its contents until the guest starts.
    pub fn open(mode: &AudioMode) -> Result<Option<Self>> {
        Ok(match mode {
            AudioMode::None => None,
            AudioMode::Auto => Some(Self::Server),
            AudioMode::File(path) => Some(Self::File(OutputFile::open(path)?)),
        })
    }

    pub fn into_device(
        self,
        counts: Arc<Counts>,
        mailbox: Mailbox,
    ) -> Result<(Device, Option<Recording>)> {
        let ((messages, receiver), backlog) =
            (mpsc::sync_channel(BACKLOG), SharedBacklog::default());
        let (confine, mut recording) = (sandbox::for_role(Role::Audio)?, None);
        let work: Box<dyn FnOnce() + Send> = match self {
            Self::Server => {
                let backlog = backlog.clone();
                backlog.with(|it| it.delay = server::LATENCY);
                Box::new(move || {
                    // Under `--realtime`, whoever raises threads has started by the time that the guest plays.
                    let confine = || {
                        redline_devices::announce(Duty::Interactive);
                        confine();
                    };
                    if let Err(cause) = server::play(&receiver, &backlog, confine) {
                        backlog.with(mem::take);
                        mailbox.send(Event::Warning(format!(
                            "the guest's sound is not heard: {cause}; start PulseAudio or PipeWire, or give --audio FILE.wav"
                        )));
                    }
                })
            }
            Self::File(output) => {
                let ((path, file), (sender, result)) = (output.take()?, mpsc::channel());
                let messages = messages.clone();
                recording = Some(Recording { messages, result });
                Box::new(move || {
                    confine();
                    let written = wav::record(&file, blocks(&receiver));
                    _ = sender.send(written.cannot(format_args!("write {}", shown(&path))));
                })
            }
        };
        let spawned = thread::Builder::new().name("audio".into()).spawn(work);
        spawned.cannot("start the thread for sound")?;
        let lost = Duration::ZERO;
        Ok((
            sound(
                Box::new(Forwarder {
                    messages,
                    backlog,
                    lost,
                }),
                counts,
            ),
            recording,
        ))
    }
}

impl Recording {
    /// Waits until all that has been played is in the file.
    pub fn finish(self) -> Result<()> {
        // This fails if the thread has ended, and then its result says why.
        _ = self.messages.send(None);
        self.result
            .recv_timeout(PATIENCE)
            .cannot("complete the sound file")?
    }
}
