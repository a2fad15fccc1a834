//! The part of virtio-snd (virtio 1.2, section 5.14) that the sound device has: streams for output,
//! all in one format, which it mixes.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Frames a second.
pub const RATE: u32 = 48_000;
/// Samples in a frame, each a signed 16-bit number.
pub const CHANNELS: usize = 2;
/// Bytes in a frame.
pub const FRAME_BYTES: usize = 2 * CHANNELS;
/// How many streams there are.
pub const STREAMS: usize = 4;
/// `VIRTIO_SND_PCM_FMT_S16`.
pub const FORMAT_CODE: u8 = 5;
/// `VIRTIO_SND_PCM_RATE_48000`.
pub const RATE_CODE: u8 = 7;

/// The queue for requests.
pub const CONTROL_QUEUE: u16 = 0;
/// The queue for notifications, of which this device sends none.
pub const EVENT_QUEUE: u16 = 1;
/// The queue for sound. A message is a stream's number, frames, and room for a [`Status`].
pub const TRANSMIT_QUEUE: u16 = 2;

/// The first word of a request or of a reply.
#[expect(missing_docs, reason = "these are the specification's names")]
pub mod code {
    pub const PCM_INFO: u32 = 0x100;
    pub const PCM_SET_PARAMS: u32 = 0x101;
    pub const PCM_PREPARE: u32 = 0x102;
    pub const PCM_RELEASE: u32 = 0x103;
    pub const PCM_START: u32 = 0x104;
    pub const PCM_STOP: u32 = 0x105;
    pub const OK: u32 = 0x8000;
    pub const BAD_MSG: u32 = 0x8001;
    pub const NOT_SUPP: u32 = 0x8002;
    pub const IO_ERR: u32 = 0x8003;
}

/// What follows the stream's number in [`code::PCM_SET_PARAMS`].
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Parameters {
    /// The size of the driver's buffer.
    pub buffer_bytes: u32,
    /// A divisor of that.
    pub period_bytes: u32,
    /// None is offered.
    pub features: u32,
    /// The count of channels, the format's code, the rate's code and a zero.
    pub format: [u8; 4],
}

impl Parameters {
    /// The only format.
    pub const FORMAT: [u8; 4] = [CHANNELS as u8, FORMAT_CODE, RATE_CODE, 0];
}

/// How a message of sound has fared.
#[derive(Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Status {
    /// One of [`code`].
    pub code: u32,
    /// How many bytes will be heard before its last one has been.
    pub latency_bytes: u32,
}
