//! One stream: its state, and the messages that wait to be played. They stay in the guest's memory.

use std::collections::VecDeque;

use redline_abi::sound::{CHANNELS, FRAME_BYTES, Parameters, Status, code};
use zerocopy::{FromZeros, IntoBytes};

use super::{BLOCK_FRAMES, Block};
use crate::chain::{HeldChain, Side};

/// A message starts with its stream's number.
const HEADER: usize = size_of::<u32>();

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    New,
    /// It has parameters, or has been released.
    Set,
    Prepared,
    Running,
    Stopped,
}

#[derive(Default)]
pub struct Stream {
    state: State,
    messages: VecDeque<HeldChain>,
    /// The frames of the first message that have been played.
    done: usize,
    /// Since it was started: `None` before its first frame, and then whether it has run dry since its last.
    is_dry: Option<bool>,
}

/// Returns a message to the driver.
pub fn finish(message: &HeldChain, code: u32, latency_bytes: usize) {
    let latency_bytes = latency_bytes.try_into().unwrap_or(u32::MAX);
    message.write(
        0,
        Status {
            code,
            latency_bytes,
        }
        .as_bytes(),
    );
    message.give_back(size_of::<Status>().min(message.len(Side::Writable)));
}

impl Stream {
    pub fn is_running(&self) -> bool {
        self.state == State::Running
    }

    pub fn set_parameters(&mut self, parameters: &Parameters) -> Result<(), u32> {
        let Parameters {
            buffer_bytes,
            period_bytes,
            features,
            format,
        } = *parameters;
        if matches!(self.state, State::Running | State::Stopped)
            || buffer_bytes.checked_rem(period_bytes) != Some(0)
        {
            return Err(code::BAD_MSG);
        }
        if features != 0 || format != Parameters::FORMAT {
            return Err(code::NOT_SUPP);
        }
        self.release();
        Ok(())
    }

    fn release(&mut self) {
        self.messages
            .iter()
            .for_each(|message| finish(message, code::OK, 0));
        *self = Self {
            state: State::Set,
            ..Self::default()
        };
    }

    /// Carries out a request that has nothing but its code.
    pub fn change(&mut self, request: u32) -> Result<(), u32> {
        match (request, self.state) {
            (code::PCM_PREPARE, State::Set | State::Prepared) => self.state = State::Prepared,
            (code::PCM_START, State::Prepared | State::Stopped) => {
                (self.state, self.is_dry) = (State::Running, None)
            }
            (code::PCM_STOP, State::Running) => self.state = State::Stopped,
            (code::PCM_RELEASE, State::Prepared | State::Stopped) => self.release(),
            _ => return Err(code::BAD_MSG),
        }
        Ok(())
    }

    pub fn accept(&mut self, message: HeldChain) {
        let has_whole_frames = (message.len(Side::Readable) - HEADER).is_multiple_of(FRAME_BYTES);
        match self.state {
            State::Prepared | State::Running | State::Stopped if has_whole_frames => {
                self.messages.push_back(message)
            }
            _ => finish(&message, code::IO_ERR, 0),
        }
    }

    /// Adds its next frames to `sums`. Each message that ends goes into `finished`, with the frame at which it
    /// does. Returns how many frames it had, and whether they end a gap.
    pub fn mix(
        &mut self,
        sums: &mut [i32],
        finished: &mut Vec<(HeldChain, usize)>,
    ) -> (usize, bool) {
        let (mut block, mut filled) = (Block::new_zeroed(), 0);
        while let Some(message) = self.messages.front().filter(|_| filled < BLOCK_FRAMES) {
            let left = (message.len(Side::Readable) - HEADER) / FRAME_BYTES - self.done;
            let count = left.min(BLOCK_FRAMES - filled);
            let part = &mut block[filled * CHANNELS..][..count * CHANNELS];
            message.read(HEADER + self.done * FRAME_BYTES, part.as_mut_bytes());
            (filled, self.done) = (filled + count, self.done + count);
            if count == left {
                finished.extend(self.messages.pop_front().map(|message| (message, filled)));
                self.done = 0;
            }
        }
        sums.iter_mut()
            .zip(block)
            .for_each(|(sum, sample)| *sum += i32::from(sample));
        let ends_gap = filled > 0 && self.is_dry == Some(true);
        if filled > 0 || self.is_dry.is_some() {
            self.is_dry = Some(filled < BLOCK_FRAMES);
        }
        (filled, ends_gap)
    }
}
