//! The virtio-snd driver. The device reads each stream straight from a ring of frames.
//!
//! Nothing waits for a reply, and no task has to run for sound that has been written to be played.

use redline_abi::layout;
use redline_abi::sound::{self, FRAME_BYTES, Parameters, STREAMS, Status, code};
use redline_machine::virtio::{Buffer, Device, Queue, Request};

use super::{blank_buffer, message};
use crate::prelude::*;
use crate::sched::WaitQueue;

/// The most frames in a message, which are about 10 ms. A position is known no more finely.
pub const CHUNK: u64 = 512;
/// How many messages of a stream the device has at most. Those of all streams fit in the queue.
const MOST_IN_FLIGHT: usize = 20;
/// With this many in flight, a message that is not yet full can wait for more frames.
const ENOUGH_IN_FLIGHT: usize = 4;

/// A ring of frames of sound, and positions in the endless stream that passes through it.
#[derive(Default)]
pub struct Ring {
    pub pages: Vec<Frame>,
    /// In frames, like all that follows.
    pub size: u64,
    pub written: u64,
    /// What lies before this is the device's, and can no longer be changed.
    pub sent: u64,
    pub played: u64,
    /// Waiters are woken once no more than this is left to play.
    pub low_water: u64,
}

impl Ring {
    /// The bytes of up to `most` frames from `position` on, as far as they lie in one chunk.
    pub fn part(&self, position: u64, most: u64) -> Buffer {
        let at = position % self.size;
        let len = most.min(CHUNK - at % CHUNK).min(self.size - at) as usize * FRAME_BYTES;
        let start = at as usize * FRAME_BYTES;
        Buffer {
            frame: self.pages[start / PAGE_SIZE].clone(),
            range: start % PAGE_SIZE..start % PAGE_SIZE + len,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Released,
    /// It is to start once the device has answered the requests for it.
    Starting,
    Running,
}

#[derive(Default)]
pub struct Stream {
    pub ring: RefCell<Ring>,
    pub changed: WaitQueue,
    phase: Cell<Phase>,
    is_prepared: Cell<bool>,
    unanswered: Cell<usize>,
    in_flight: Cell<usize>,
    /// Counts stops. A message from before one moves no position.
    run: Cell<u64>,
    /// How many frames had left the device but not been heard, and when.
    latency: Cell<(u64, Instant)>,
}

impl Stream {
    /// How many frames will be heard before one that is written now.
    pub fn delay(&self) -> u64 {
        let (ring, (latency, since)) = (self.ring.borrow(), self.latency.get());
        let passed = match self.phase.get() {
            Phase::Running => (now() - since).0 / 1000 * u64::from(sound::RATE) / 1_000_000,
            _ => 0,
        };
        (ring.written - ring.played + latency).saturating_sub(passed.min(latency + CHUNK))
    }
}

/// Which stream a message is of, in which run, and its frames.
type Tag = (usize, u64, u64);

pub struct Sound {
    control: RefCell<Queue<usize, 64>>,
    transmit: RefCell<Queue<Tag>>,
    /// Virtio requires a driver to offer room for an event, even if it asks for none.
    _events: Queue<(), 2>,
    pub streams: [Stream; STREAMS],
}

impl Sound {
    pub fn open() -> Self {
        let device = Device::open(layout::Device::Sound, 0);
        let control = RefCell::new(device.queue(sound::CONTROL_QUEUE));
        let transmit = RefCell::new(device.queue(sound::TRANSMIT_QUEUE));
        let mut events = device.queue(sound::EVENT_QUEUE);
        device.start();
        events.submit([Request {
            readable: Vec::new(),
            writable: vec![blank_buffer(size_of::<[u32; 2]>())],
            tag: (),
        }]);
        Self {
            _events: events,
            control,
            transmit,
            streams: Default::default(),
        }
    }

    fn request(&self, index: usize, code: u32, body: &[u8]) {
        let (readable, reply) = message(
            &[[code, index as u32].as_bytes(), body].concat(),
            size_of::<u32>(),
        );
        self.streams[index].unanswered.update(|count| count + 1);
        self.control.borrow_mut().submit([Request {
            readable,
            writable: vec![reply],
            tag: index,
        }]);
    }

    pub fn start(&self, index: usize) {
        self.streams[index].phase.set(Phase::Starting);
        self.feed(index);
    }

    /// What has not been played is dropped.
    pub fn stop(&self, index: usize) {
        let stream = &self.streams[index];
        if stream.phase.take() == Phase::Running {
            for code in [code::PCM_STOP, code::PCM_RELEASE] {
                self.request(index, code, &[]);
            }
            stream.is_prepared.set(false);
        }
        stream.run.update(|run| run + 1);
        let played = stream.ring.borrow().played;
        stream.ring.borrow_mut().sent = played;
        stream.changed.wake_all();
    }

    /// Gives the device what has been written, as far as it should have that yet.
    pub fn feed(&self, index: usize) {
        let stream = &self.streams[index];
        // Sound must not overtake the requests that come before it on the other queue.
        if stream.phase.get() == Phase::Released
            || stream.phase.get() == Phase::Starting && stream.unanswered.get() > 0
        {
            return;
        }
        if !stream.is_prepared.replace(true) {
            let period_bytes = CHUNK as u32 * FRAME_BYTES as u32;
            let parameters = Parameters {
                buffer_bytes: period_bytes * MOST_IN_FLIGHT as u32,
                period_bytes,
                features: 0,
                format: Parameters::FORMAT,
            };
            self.request(index, code::PCM_SET_PARAMS, parameters.as_bytes());
            return self.request(index, code::PCM_PREPARE, &[]);
        }
        let (mut ring, mut requests) = (stream.ring.borrow_mut(), Vec::new());
        while ring.sent < ring.written && stream.in_flight.get() < MOST_IN_FLIGHT {
            let part = ring.part(ring.sent, ring.written - ring.sent);
            let is_full = part.range == ring.part(ring.sent, CHUNK).range;
            if !is_full && stream.in_flight.get() >= ENOUGH_IN_FLIGHT {
                break;
            }
            let frames = (part.range.len() / FRAME_BYTES) as u64;
            let (mut readable, status) = message((index as u32).as_bytes(), size_of::<Status>());
            readable.push(part);
            requests.push(Request {
                readable,
                writable: vec![status],
                tag: (index, stream.run.get(), frames),
            });
            ring.sent += frames;
            stream.in_flight.update(|count| count + 1);
        }
        self.transmit.borrow_mut().submit(requests);
        if stream.phase.replace(Phase::Running) == Phase::Starting {
            stream.latency.update(|(latency, _)| (latency, now()));
            self.request(index, code::PCM_START, &[]);
        }
    }

    pub fn poll(&self) {
        let take_reply = || self.control.borrow_mut().finished();
        while let Some((
            Request {
                tag: index,
                writable,
                ..
            },
            _,
        )) = take_reply()
        {
            let mut answer = 0_u32;
            writable[0]
                .frame
                .read(writable[0].range.start, answer.as_mut_bytes());
            assert!(answer == code::OK, "the sound device answered {answer:#x}");
            self.streams[index].unanswered.update(|count| count - 1);
            self.feed(index);
        }
        let take_played = || self.transmit.borrow_mut().finished();
        while let Some((
            Request {
                tag: (index, run, frames),
                writable,
                ..
            },
            _,
        )) = take_played()
        {
            let (stream, mut status) = (&self.streams[index], Status::default());
            writable[0]
                .frame
                .read(writable[0].range.start, status.as_mut_bytes());
            stream.in_flight.update(|count| count - 1);
            if run == stream.run.get() {
                stream
                    .latency
                    .set((u64::from(status.latency_bytes) / FRAME_BYTES as u64, now()));
                let mut ring = stream.ring.borrow_mut();
                ring.played += frames;
                let is_low = ring.written - ring.played <= ring.low_water;
                drop(ring);
                if is_low {
                    stream.changed.wake_all();
                }
            }
            self.feed(index);
        }
    }
}
