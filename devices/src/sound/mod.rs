//! A sound card (virtio 1.2, section 5.14) that mixes its streams and plays them in real time.
//!
//! One thread answers requests and keeps the beat. It never waits for the speaker, so a speaker that
//! hangs holds up no guest.

mod stream;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use redline_abi::sound::*;
use virtio_bindings::virtio_ids::VIRTIO_ID_SOUND;
use zerocopy::{FromZeros, IntoBytes};

use self::stream::{Stream, finish};
use crate::chain::{HeldChain, Side};
use crate::queue::Queue;
use crate::{Config, Device, Duty, Service, host, threads};

/// The frames that are mixed at a time.
pub const BLOCK_FRAMES: usize = RATE as usize / 200;
/// How long they last.
pub const BLOCK_TIME: Duration = Duration::from_millis(5);
/// Silence goes on for so many blocks after the last stream has stopped, to push its end out of the speaker.
const TRAILING_BLOCKS: u32 = 40;
/// If the host has held the thread up for longer than this, it does not catch up.
const MOST_BEHIND: Duration = Duration::from_millis(100);

/// The samples of one block, left and right in turn.
pub type Block = [i16; BLOCK_FRAMES * CHANNELS];

/// Where the sound goes.
pub trait Speaker: Send {
    /// Takes the next block, without waiting. Before it the device has been silent for `pause`.
    fn play(&mut self, pause: Duration, block: &Block) -> Backlog;
}

/// What a speaker has yet to play.
#[derive(Clone, Copy, Default)]
pub struct Backlog {
    /// How long it is until the latest block begins to be heard.
    pub delay: Duration,
    /// By how many seconds that is more than the speaker wants. The device changes its pace by up to 0.1%
    /// to follow a speaker with a clock of its own.
    pub excess: f64,
}

/// What has been played.
#[derive(Default)]
pub struct Counts {
    /// The frames in which any stream had sound.
    pub frames: AtomicU64,
    /// How often a running stream fell silent for lack of frames, and then went on.
    pub gaps: AtomicU64,
}

/// A sound card that plays on `speaker`.
pub fn sound(speaker: Box<dyn Speaker>, counts: Arc<Counts>) -> Device {
    let start = move |queues: Vec<Arc<Queue>>| {
        let mixer = Mixer {
            control: queues[usize::from(CONTROL_QUEUE)].clone(),
            transmit: queues[usize::from(TRANSMIT_QUEUE)].clone(),
            speaker,
            counts,
            streams: Default::default(),
            epoch: 0,
        };
        threads::spawn("sound", Duty::Interactive, || mixer.run())
    };
    Device {
        name: "sound",
        id: VIRTIO_ID_SOUND,
        features: 0,
        // There are no jacks and no channel maps.
        config: Config::Fixed([0, STREAMS as u32, 0].as_bytes().into()),
        // The queues for events and for recording stay unused.
        service: Service::Joint(4, Box::new(start)),
    }
}

struct Mixer {
    control: Arc<Queue>,
    transmit: Arc<Queue>,
    speaker: Box<dyn Speaker>,
    counts: Arc<Counts>,
    streams: [Stream; STREAMS],
    /// How many resets came before the streams' state.
    epoch: u64,
}

impl Mixer {
    fn run(mut self) {
        let (mut due, mut blocks_left) = (None::<Instant>, 0);
        while !self.control.device.removed.load(SeqCst) {
            let limit = due
                .filter(|_| blocks_left > 0)
                .map(|due| due.saturating_duration_since(Instant::now()));
            host::take_events([&self.control.kick, &self.transmit.kick], limit);
            self.serve();
            let (now, was_resting) = (Instant::now(), blocks_left == 0);
            if self.streams.iter().any(Stream::is_running) {
                blocks_left = TRAILING_BLOCKS;
            }
            let Some(late) = now
                .checked_duration_since(due.unwrap_or(now))
                .filter(|_| blocks_left > 0)
            else {
                continue;
            };
            let pause = if was_resting || late > MOST_BEHIND {
                late
            } else {
                Duration::ZERO
            };
            if !was_resting && !pause.is_zero() && self.streams.iter().any(Stream::is_running) {
                self.counts.gaps.fetch_add(1, Relaxed);
            }
            let Backlog { excess, .. } = self.play(pause);
            let pace = 1.0 + (excess / 20.0).clamp(-0.001, 0.001);
            due = Some(now - late + pause + BLOCK_TIME.mul_f64(pace));
            blocks_left -= 1;
        }
    }

    fn follow_resets(&mut self) {
        let epoch = self.control.epoch();
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            self.streams = Default::default();
        }
    }

    /// Takes up to a queue's worth of requests. Sound that was sent before one is taken before it.
    fn serve(&mut self) {
        for _ in 0..crate::queue::MAX_SIZE {
            let request = HeldChain::take(&self.control);
            for _ in 0..crate::queue::MAX_SIZE {
                let Some(message) = HeldChain::take(&self.transmit) else {
                    break;
                };
                self.follow_resets();
                let mut index = 0_u32;
                let has_header = message.read(0, index.as_mut_bytes()).is_some();
                match self.streams.get_mut(index as usize).filter(|_| has_header) {
                    Some(stream) => stream.accept(message),
                    None => finish(&message, code::IO_ERR, 0),
                }
            }
            self.follow_resets();
            let Some(request) = request else { return };
            let reply = self
                .answer(&request)
                .unwrap_or_else(|code| code.as_bytes().into());
            request.write(0, &reply);
            request.give_back(reply.len().min(request.len(Side::Writable)));
        }
        self.control.notify();
    }

    fn answer(&mut self, request: &HeldChain) -> Result<Vec<u8>, u32> {
        let (mut head, mut reply) = ([0_u32; 2], code::OK.as_bytes().to_vec());
        request.read(0, head.as_mut_bytes()).ok_or(code::BAD_MSG)?;
        let body = |bytes: &mut [u8]| {
            request
                .read(size_of::<[u32; 2]>(), bytes)
                .ok_or(code::BAD_MSG)
        };
        let [kind, index] = head;
        let stream = self.streams.get_mut(index as usize).ok_or(code::BAD_MSG);
        match kind {
            code::PCM_INFO => {
                const SIZE: usize = 32;
                let mut sizes = [0_u32; 2];
                body(sizes.as_mut_bytes())?;
                let [count, size] = sizes.map(|it| it as usize);
                if index as usize + count > STREAMS || size > 8 * SIZE {
                    return Err(code::BAD_MSG);
                }
                // No node and no features, the formats, the rates, and then output with so many channels.
                let channels = CHANNELS as u64;
                let mut info = [
                    0,
                    1 << FORMAT_CODE,
                    1 << RATE_CODE,
                    channels << 8 | channels << 16,
                ]
                .as_bytes()
                .to_vec();
                info.resize(size, 0);
                reply.extend(info.repeat(count));
            }
            code::PCM_SET_PARAMS => {
                let mut parameters = Parameters::new_zeroed();
                body(parameters.as_mut_bytes())?;
                stream?.set_parameters(&parameters)?;
            }
            code::PCM_PREPARE..=code::PCM_STOP => stream?.change(kind)?,
            _ => return Err(code::NOT_SUPP),
        }
        Ok(reply)
    }

    fn play(&mut self, pause: Duration) -> Backlog {
        let (mut sums, mut finished, mut longest) = ([0; BLOCK_FRAMES * CHANNELS], Vec::new(), 0);
        for stream in self.streams.iter_mut().filter(|it| it.is_running()) {
            let (frames, ends_gap) = stream.mix(&mut sums, &mut finished);
            self.counts.gaps.fetch_add(ends_gap.into(), Relaxed);
            longest = longest.max(frames);
        }
        self.counts.frames.fetch_add(longest as u64, Relaxed);
        let block = sums.map(|sum: i32| sum.clamp(i16::MIN.into(), i16::MAX.into()) as i16);
        let backlog = self.speaker.play(pause, &block);
        let ahead = (backlog.delay.as_secs_f64() * f64::from(RATE)) as usize;
        for (message, end) in finished {
            finish(&message, code::OK, (ahead + end) * FRAME_BYTES);
        }
        backlog
    }
}
