//! The clip's sound track: soft chords that never pause, so that a gap is easy to hear, under a tune.

use std::f64::consts::TAU;

use super::{FRAME_RATE, FRAMES};

/// Samples a second, in one channel.
pub const RATE: usize = 12_000;
const SECONDS: f64 = (FRAMES / FRAME_RATE) as f64;
/// Each is three notes, in semitones above 220 Hz.
const CHORDS: [[i32; 3]; 4] = [[0, 3, 7], [0, 3, 8], [-2, 3, 7], [-2, 2, 5]];
const NOTES_PER_CHORD: f64 = 8.0;

/// A tone with a whole number of waves in the clip, so that it loops without a click.
fn tone(semitones: i32, time: f64) -> f64 {
    let waves = (220.0 * (f64::from(semitones) / 12.0).exp2() * SECONDS).round();
    (TAU * waves * time / SECONDS).sin()
}

fn level(time: f64) -> f64 {
    let bar = time / SECONDS * CHORDS.len() as f64;
    let [chord, next] = [0, 1].map(|step| CHORDS[(bar as usize + step) % CHORDS.len()]);
    let held = |chord: [i32; 3]| chord.map(|note| tone(note, time)).iter().sum::<f64>();
    let fade = (bar.fract() * 10.0 - 9.0).max(0.0);
    let beat = bar * NOTES_PER_CHORD;
    let pluck = (beat.fract() * 50.0).min(1.0) * (1.0 - beat.fract()).powi(2);
    let tune = tone(chord[[0, 1, 2, 1][beat as usize % 4]] + 12, time);
    0.06 * (held(chord) * (1.0 - fade) + held(next) * fade) + 0.12 * pluck * tune
}

/// The signed 16-bit samples that go with this frame.
pub fn for_frame(frame: usize) -> Vec<u8> {
    let samples = frame * RATE / FRAME_RATE..(frame + 1) * RATE / FRAME_RATE;
    let sample = |index| (level(index as f64 / RATE as f64) * f64::from(i16::MAX)) as i16;
    samples
        .flat_map(|index| sample(index).to_le_bytes())
        .collect()
}
