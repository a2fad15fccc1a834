//! Counting what became of each frame.

use std::time::Duration;

use redline_images::stats::{Playback, Shown};

use crate::avi::Format;

pub enum FrameOutcome {
    /// Its presentation was over at this time.
    Shown(Duration),
    Dropped,
    Damaged,
}

/// The clip's timetable, and how well it has been kept.
pub struct Score {
    format: Format,
    start: Duration,
    stats: Playback,
}

impl Score {
    pub fn new(format: Format, start: Duration) -> Self {
        let stats = Playback {
            started: start.as_secs_f64(),
            frame_rate: format.frame_rate(),
            ..Playback::default()
        };
        Self {
            format,
            start,
            stats,
        }
    }

    /// When the current frame is due.
    pub fn due(&self) -> Duration {
        self.start + self.format.time_of(self.stats.frames)
    }

    /// When the current frame can no longer be on time, because the next is due.
    pub fn expiry(&self) -> Duration {
        self.start + self.format.time_of(self.stats.frames + 1)
    }

    /// Counts the current frame, and moves to the next. Describes it, if it was shown.
    pub fn record(&mut self, outcome: FrameOutcome) -> Option<Shown> {
        let (due, expiry) = (self.due(), self.expiry());
        let second = (due - self.start).as_secs() as usize;
        let stats = &mut self.stats;
        stats.on_time_by_second.resize(second + 1, 0);
        stats.frames += 1;
        match outcome {
            FrameOutcome::Dropped => stats.dropped += 1,
            FrameOutcome::Damaged => stats.damaged += 1,
            FrameOutcome::Shown(at) => {
                let delay_ms = at.saturating_sub(due).as_secs_f64() * 1e3;
                stats.max_delay_ms = stats.max_delay_ms.max(delay_ms);
                if at < expiry {
                    stats.on_time += 1;
                    stats.on_time_by_second[second] += 1;
                } else {
                    stats.late += 1;
                }
                return Some(Shown {
                    number: stats.frames - 1,
                    due: due.as_secs_f64(),
                    on_time: at < expiry,
                });
            }
        }
        None
    }

    pub fn finish(mut self) -> Playback {
        let whole_seconds = (self.due() - self.start).as_secs() as usize;
        self.stats.on_time_by_second.resize(whole_seconds, 0);
        self.stats
    }
}

/// The figures as a sentence.
pub fn summary(stats: &Playback) -> String {
    let Playback {
        frames,
        on_time,
        late,
        dropped,
        damaged,
        ..
    } = *stats;
    let part = |count: u64| count as f64 / frames.max(1) as f64;
    let mut text = format!(
        "{:.1} frames a second: {on_time} of {frames} on time ({:.1}%), {late} late, {dropped} dropped",
        part(on_time + late) * stats.frame_rate,
        part(on_time) * 100.0,
    );
    if damaged > 0 {
        text += &format!(", {damaged} damaged");
    }
    if let Some(worst) = stats.on_time_by_second.iter().min() {
        text += &format!("; {worst} on time in the worst second");
    }
    text
}
