//! Playing sound through ALSA's kernel interface, without ever waiting.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use redline_images::SOUND_DEVICE;

use crate::avi::Sound;

const HW_PARAMS: libc::Ioctl = 0xc260_4111_u32 as _;
const PREPARE: libc::Ioctl = 0x4140;
const RATE: u32 = 48_000;
/// In frames. The silence at a start is how late the player may be, and makes up for its reading ahead.
const BUFFER: u32 = RATE / 4;
const CUSHION: usize = RATE as usize * 60 / 1000;

/// `struct snd_pcm_hw_params`.
#[repr(C)]
struct Parameters {
    flags: u32,
    masks: [[u32; 8]; 8],
    /// The least, the most, and flags.
    intervals: [[u32; 3]; 21],
    requested: u32,
    rest: [u32; 23],
}

pub struct Speaker {
    device: File,
    /// The last sample, from which the next ones are reached in a straight line.
    last: [i32; 2],
}

impl Speaker {
    pub fn open() -> io::Result<Self> {
        let device = File::options()
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(SOUND_DEVICE)?;
        let mut parameters = Parameters {
            flags: 0,
            masks: [[!0; 8]; 8],
            intervals: [[0, !0, 0]; 21],
            requested: !0,
            rest: [0; 23],
        };
        // Interleaved writes of S16_LE, and then the channels, the rate and the buffer's size.
        for (index, bit) in [(0, 3), (1, 2)] {
            parameters.masks[index] = [1 << bit, 0, 0, 0, 0, 0, 0, 0];
        }
        for (index, least, most) in [(2, 2, 2), (3, RATE, RATE), (9, BUFFER / 2, BUFFER)] {
            parameters.intervals[index] = [least, most, 0];
        }
        // SAFETY: the request reads and writes one `snd_pcm_hw_params`, which `Parameters` mirrors in integers.
        if unsafe { libc::ioctl(device.as_raw_fd(), HW_PARAMS, &raw mut parameters) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(Self {
            device,
            last: [0; 2],
        })
    }

    /// What does not fit is dropped. A device that has run dry is started again.
    pub fn play(&mut self, sound: &Sound) {
        let (samples, mut bytes) = (sound.bytes.as_chunks::<2>().0, Vec::new());
        let made = |frames: usize| (frames * RATE as usize / sound.rate) as i32;
        for (index, frame) in samples
            .chunks_exact(sound.channels)
            .enumerate()
            .take(sound.rate)
        {
            let next = [0, sound.channels - 1]
                .map(|channel| i32::from(i16::from_le_bytes(frame[channel])));
            let steps = made(index + 1) - made(index);
            for step in 1..=steps {
                let between = |side: usize| {
                    (self.last[side] as i64
                        + i64::from(next[side] - self.last[side]) * i64::from(step)
                            / i64::from(steps)) as i16
                };
                bytes.extend([0, 1].map(between).map(i16::to_le_bytes).as_flattened());
            }
            self.last = next;
        }
        if self
            .device
            .write(&bytes)
            .is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock)
        {
            // SAFETY: the request takes no argument.
            unsafe { libc::ioctl(self.device.as_raw_fd(), PREPARE) };
            // If this fails too, the next frame tries again.
            _ = self.device.write(&[vec![0; CUSHION * 4], bytes].concat());
        }
    }
}
