//! Negotiating a stream's buffer. A program offers a range for each parameter, and the kernel narrows
//! the ranges to what is possible. The format is fixed, so only the periods' size and count are free.

use redline_abi::sound::{CHANNELS, FRAME_BYTES, RATE};

use crate::drivers::sound::CHUNK;
use crate::prelude::*;

/// In frames, which makes 0.68 s.
const LARGEST_BUFFER: u64 = 32768;
const MOST_PERIODS: u64 = LARGEST_BUFFER / CHUNK;

/// The accesses, formats and subformats, as bits: interleaved by `mmap` or by `write`, `S16_LE`, standard.
const MASKS: [u32; 3] = [1 | 1 << 3, 1 << 2, 1];
/// `MMAP`, `MMAP_VALID`, `BATCH`, `SYNC_APPLPTR`, `INTERLEAVED` and `BLOCK_TRANSFER`.
const INFO: u32 = 0x1_0133;

/// The order of the intervals, which start with the fixed ones. Each length comes in µs, in frames and in bytes.
const FIXED: [u64; 4] = [16, 8 * FRAME_BYTES as u64, CHANNELS as u64, RATE as u64];
const PERIOD: usize = 4;
const PERIODS: usize = 7;
const BUFFER: usize = 8;
const TICK_TIME: usize = 11;
/// How much of each unit a frame is, as a fraction.
const UNITS: [(u64, u64); 3] = [(1_000_000, RATE as u64), WHOLE, (FRAME_BYTES as u64, 1)];
const WHOLE: (u64, u64) = (1, 1);

/// `struct snd_interval`.
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, PartialEq)]
#[repr(C)]
pub struct Interval {
    pub min: u32,
    pub max: u32,
    pub flags: u32,
}

/// The least and the most.
type Bounds = (u64, u64);

fn meet(a: Bounds, b: Bounds) -> Bounds {
    (a.0.max(b.0), a.1.min(b.1))
}

impl Interval {
    const OPEN_MIN: u32 = 1;
    const OPEN_MAX: u32 = 2;
    const INTEGER: u32 = 4;
    const EMPTY: u32 = 8;

    /// The whole numbers that lie in it when each is multiplied by `unit`.
    fn counts(self, (times, per): (u64, u64)) -> Bounds {
        let [open_min, open_max, empty] =
            [Self::OPEN_MIN, Self::OPEN_MAX, Self::EMPTY].map(|it| u64::from(self.flags & it != 0));
        match (u64::from(self.max) * per).checked_sub(open_max) {
            Some(max) if empty == 0 => (
                (u64::from(self.min) * per + open_min).div_ceil(times),
                max / times,
            ),
            _ => (1, 0),
        }
    }

    /// The narrowest that holds these numbers times `unit`.
    fn around((least, most): Bounds, (times, per): (u64, u64)) -> Self {
        let (min, max) = (least * times, most * times);
        Self {
            min: (min / per) as u32,
            max: max.div_ceil(per) as u32,
            flags: flag_if(min % per != 0, Self::OPEN_MIN)
                | flag_if(max % per != 0, Self::OPEN_MAX)
                | flag_if(per == 1, Self::INTEGER),
        }
    }
}

/// `struct snd_pcm_hw_params`.
#[derive(Clone, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Offer {
    flags: u32,
    pub masks: [[u32; 8]; 8],
    pub intervals: [Interval; 21],
    requested: u32,
    changed: u32,
    info: u32,
    significant_bits: u32,
    rate: [u32; 2],
    reserved: [u32; 18],
}

impl Offer {
    fn frames(&self, first: usize) -> Bounds {
        let each = self.intervals[first..]
            .iter()
            .zip(UNITS)
            .map(|(it, unit)| it.counts(unit));
        each.fold((CHUNK, LARGEST_BUFFER), meet)
    }

    fn set(&mut self, index: usize, interval: Interval) {
        /// The number of the first interval among all parameters.
        const FIRST: usize = 8;
        let old = core::mem::replace(&mut self.intervals[index], interval);
        self.changed |= flag_if(old != interval, 1 << (FIRST + index));
    }

    fn set_frames(&mut self, first: usize, frames: Bounds) {
        for (index, unit) in (first..).zip(UNITS) {
            self.set(index, Interval::around(frames, unit));
        }
    }

    /// Takes out what is impossible. Fails if nothing is left.
    pub fn refine(&mut self) -> Result {
        for (index, (mask, allowed)) in self.masks.iter_mut().zip(MASKS).enumerate() {
            let old = core::mem::take(mask);
            mask[0] = old[0] & allowed;
            ensure(mask[0] != 0, EINVAL)?;
            self.changed |= flag_if(*mask != old, 1 << index);
        }
        for (index, value) in FIXED.into_iter().enumerate().chain([(TICK_TIME, 0)]) {
            let (least, most) = self.intervals[index].counts(WHOLE);
            ensure((least..=most).contains(&value), EINVAL)?;
            self.set(index, Interval::around((value, value), WHOLE));
        }
        let (period, buffer) = (self.frames(PERIOD), self.frames(BUFFER));
        let (fewest, most) = meet(self.intervals[PERIODS].counts(WHOLE), (2, MOST_PERIODS));
        let possible = (fewest..=most).filter_map(|count| {
            let (least, most) = meet(period, (buffer.0.div_ceil(count), buffer.1 / count));
            (least <= most).then_some([
                (least, most),
                (count, count),
                (least * count, most * count),
            ])
        });
        let hull = |a: [Bounds; 3], b: [Bounds; 3]| {
            core::array::from_fn(|it| (a[it].0.min(b[it].0), a[it].1.max(b[it].1)))
        };
        let [period, periods, buffer] = possible.reduce(hull).ok_or(EINVAL)?;
        self.set_frames(PERIOD, period);
        self.set(PERIODS, Interval::around(periods, WHOLE));
        self.set_frames(BUFFER, buffer);
        (self.requested, self.info, self.significant_bits, self.rate) = (0, INFO, 16, [RATE, 1]);
        Ok(())
    }

    /// Settles on the shortest period and then the largest buffer, as Linux does. Returns their frames.
    pub fn choose(&mut self) -> Result<(u64, u64)> {
        self.refine()?;
        self.masks[0][0] = 1 << self.masks[0][0].trailing_zeros();
        let period = self.frames(PERIOD).0;
        self.set_frames(PERIOD, (period, period));
        self.refine()?;
        let buffer = self.frames(BUFFER).1;
        self.set_frames(BUFFER, (buffer, buffer));
        self.refine().and(Ok((period, buffer)))
    }
}
