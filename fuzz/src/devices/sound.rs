//! The sound card.

use std::sync::Arc;
use std::time::Duration;

use arbitrary::Arbitrary;
use redline_abi::sound::{Parameters, STREAMS, TRANSMIT_QUEUE, code};
use redline_devices::sound::{Backlog, Block, Speaker};
use zerocopy::IntoBytes;

use super::driver::{Driver, Request};
use crate::Number;

/// The first number of each chooses a stream.
#[derive(Arbitrary, Debug)]
enum Message {
    Describe(u8, [Number; 2]),
    Set(u8, Option<[Number; 4]>),
    Change(u8, u8),
    Frames(u8, u8, u8),
    Other(Vec<Number>),
}

impl Request for Message {
    fn encode(&self) -> (Vec<u8>, usize) {
        let words = |head: &[u32], rest: &[Number]| {
            let rest = rest.iter().take(16).map(|it| it.get() as u32);
            head.iter()
                .copied()
                .chain(rest)
                .collect::<Vec<_>>()
                .as_bytes()
                .to_vec()
        };
        let stream = |choice: u8| {
            if choice < 200 {
                0
            } else {
                u32::from(choice) % (STREAMS as u32 + 1)
            }
        };
        let bytes = match *self {
            Self::Describe(first, ref sizes) => words(&[code::PCM_INFO, stream(first)], sizes),
            Self::Set(which, Some(ref odd)) => words(&[code::PCM_SET_PARAMS, stream(which)], odd),
            Self::Set(which, None) => words(
                &[
                    code::PCM_SET_PARAMS,
                    stream(which),
                    8,
                    4,
                    0,
                    u32::from_le_bytes(Parameters::FORMAT),
                ],
                &[],
            ),
            Self::Change(which, step) => words(
                &[code::PCM_PREPARE + u32::from(step % 6 % 4), stream(which)],
                &[],
            ),
            Self::Frames(which, len, fill) => {
                [stream(which).as_bytes(), &vec![fill; usize::from(len) * 6]].concat()
            }
            Self::Other(ref any) => words(&[], any),
        };
        (bytes, 200)
    }
}

struct Nowhere;

impl Speaker for Nowhere {
    fn play(&mut self, _: Duration, _: &Block) -> Backlog {
        Backlog::default()
    }
}

/// Drives a sound card. Frames come back only when they have been played, so no one waits for those.
pub fn sound(bytes: &[u8]) {
    let device = redline_devices::sound::sound(Box::new(Nowhere), Arc::default());
    let mut driver = Driver::with_second_queue(device, [true, false], TRANSMIT_QUEUE.into());
    driver.follow::<Message>(bytes);
    // After a reset no stream has parameters, so none can be prepared.
    assert_eq!(
        driver.call(&Message::Change(0, 0)),
        code::BAD_MSG.as_bytes()
    );
    assert_eq!(driver.call(&Message::Set(0, None)), code::OK.as_bytes());
}
