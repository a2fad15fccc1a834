//! Counts frames by when they reached the monitor's display.

use std::ops::Range;

/// When a player's frames are due: each has the slot from then until the next is due.
#[derive(Clone, Copy)]
pub struct FrameSchedule {
    pub start: f64,
    pub interval: f64,
    pub frames: usize,
}

impl FrameSchedule {
    /// For each frame, whether a new picture arrived in its slot.
    ///
    /// The monitor's clock starts a few milliseconds before the guest's. So the slots are moved, by
    /// at most half of one, to begin with the promptest arrival of an early second: the one that
    /// follows the longest part of the cycle in which none came.
    pub fn filled(&self, arrivals: &[f64]) -> Vec<bool> {
        /// In seconds. The player has settled, and no load has begun.
        const EARLY: Range<f64> = 0.5..1.4;
        /// In slots, for a later frame that is prompter still.
        const LEEWAY: f64 = 0.05;
        let slots = || (arrivals.iter()).map(|time| (time - self.start) / self.interval);
        let early = slots().filter(|slot| EARLY.contains(&(slot * self.interval)));
        let mut phases: Vec<f64> = early.map(|slot| slot - slot.round()).collect();
        phases.sort_by(f64::total_cmp);
        let before = phases.last().map(|last| last - 1.0).into_iter();
        let pairs = before.chain(phases.iter().copied()).zip(&phases);
        let widest = pairs.max_by(|a, b| (a.1 - a.0).total_cmp(&(b.1 - b.0)));
        let shift = widest.map_or(0.0, |(_, &phase)| phase) - LEEWAY;

        let mut filled = vec![false; self.frames];
        for slot in slots() {
            // The first frame is shown before the schedule starts.
            if let Some(slot) = filled.get_mut((slot - shift).max(0.0) as usize) {
                *slot = true;
            }
        }
        filled
    }

    /// How many of `frames` are set, in each whole second.
    pub fn by_second(&self, frames: &[bool]) -> Vec<u32> {
        let count = |second: &[bool]| second.iter().map(|&frame| u32::from(frame)).sum();
        let seconds = frames.chunks_exact((1.0 / self.interval).round() as usize);
        seconds.map(count).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: FrameSchedule = FrameSchedule {
        start: 7.0,
        interval: 0.04,
        frames: 75,
    };

    fn count(skew: f64, delay: impl Fn(usize) -> Option<f64>) -> Vec<u32> {
        let arrival = |frame| Some(7.0 + skew + frame as f64 * 0.04 + delay(frame)?);
        let arrivals: Vec<_> = (0..75).filter_map(arrival).collect();
        TABLE.by_second(&TABLE.filled(&arrivals))
    }

    #[test]
    fn the_skew_of_the_clocks_does_not_matter() {
        for skew in [-0.015, 0.0, 0.015] {
            let delay = |frame| Some(if frame == 60 { 0.035 } else { 0.001 });
            assert_eq!(count(skew, delay), [25, 25, 25]);
        }
    }

    #[test]
    fn late_and_lost_frames_leave_their_slots_empty() {
        let delay = |frame| match frame {
            30 => Some(0.045),
            60..63 => None,
            _ => Some(0.0),
        };
        assert_eq!(count(0.005, delay), [25, 24, 22]);
    }

    #[test]
    fn catching_up_in_a_burst_fills_one_slot() {
        let delay = |frame| {
            Some(if (30..40).contains(&frame) {
                (40 - frame) as f64 * 0.04
            } else {
                0.0
            })
        };
        assert_eq!(count(0.0, delay), [25, 15, 25]);
    }
}
