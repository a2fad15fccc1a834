//! The built-in clip: a Motion-JPEG AVI with sound, which loops without a seam.

mod avi;
mod music;
mod scene;

use std::thread;

use jpeg_encoder::{ColorType, Encoder, SamplingFactor};

/// The clip's width in pixels. Its size and rate are those of the paper's video (§8).
pub const WIDTH: usize = 520;
/// The clip's height in pixels.
pub const HEIGHT: usize = 274;
/// The clip's frames a second.
pub const FRAME_RATE: usize = 25;
/// The clip's length in frames.
pub const FRAMES: usize = 10 * FRAME_RATE;

const QUALITY: u8 = 75;

/// Draws and encodes the clip, on every core.
pub fn generate() -> Vec<u8> {
    let scene = scene::Scene::new();
    let mut frames = vec![Vec::new(); FRAMES];
    let batch = FRAMES.div_ceil(thread::available_parallelism().map_or(1, usize::from));
    thread::scope(|scope| {
        for (first, frames) in (0..).step_by(batch).zip(frames.chunks_mut(batch)) {
            let scene = &scene;
            scope.spawn(move || {
                for (number, frame) in (first..).zip(frames) {
                    encode(scene.draw(number).as_flattened(), frame);
                }
            });
        }
    });
    avi::wrap(&frames)
}

fn encode(rgb: &[u8], jpeg: &mut Vec<u8>) {
    let mut encoder = Encoder::new(jpeg, QUALITY);
    encoder.set_sampling_factor(SamplingFactor::R_4_2_0);
    encoder
        .encode(rgb, WIDTH as u16, HEIGHT as u16, ColorType::Rgb)
        .expect("the picture has the stated size, and a Vec takes any write");
}
