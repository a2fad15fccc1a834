//! The picture: hills that scroll past at dusk, a bouncing ball, and a lamp for each frame of the
//! second. Steady motion at several speeds makes a single lost frame easy to see.

use std::f32::consts::{PI, TAU};

use super::{FRAME_RATE, FRAMES, HEIGHT, WIDTH};

type Colour = [u8; 3];

const RED: Colour = [240, 40, 52];
const CREAM: Colour = [255, 236, 190];
const NIGHT: Colour = [14, 10, 30];
/// The row of the red line, on which the ball bounces.
const GROUND: usize = 240;
const BALL_RADIUS: f32 = 14.0;

/// A range of hills. Its outline repeats after `length` pixels, which pass once in each loop.
struct Ridge {
    colour: Colour,
    length: usize,
    mean_row: f32,
    /// The number of waves in `length`, and their height, for each part of the outline.
    waves: [(f32, f32); 3],
}

const RIDGES: [Ridge; 3] = [
    Ridge {
        colour: [150, 66, 110],
        length: 2 * FRAMES,
        mean_row: 160.0,
        waves: [(2.0, 15.0), (5.0, 8.0), (13.0, 2.5)],
    },
    Ridge {
        colour: [88, 40, 92],
        length: 4 * FRAMES,
        mean_row: 188.0,
        waves: [(3.0, 13.0), (8.0, 8.0), (23.0, 2.5)],
    },
    Ridge {
        colour: [42, 22, 62],
        length: 8 * FRAMES,
        mean_row: 216.0,
        waves: [(7.0, 9.0), (17.0, 6.0), (41.0, 2.0)],
    },
];

impl Ridge {
    fn top(&self, column: usize, frame: usize) -> f32 {
        let angle = TAU * (column + frame * self.length / FRAMES) as f32 / self.length as f32;
        let waves = self
            .waves
            .iter()
            .map(|&(count, height)| height * (count * (angle + 1.0)).sin());
        self.mean_row + waves.sum::<f32>()
    }
}

/// What is the same in every frame.
pub struct Scene {
    backdrop: Vec<Colour>,
}

impl Scene {
    pub fn new() -> Self {
        let mut backdrop: Vec<_> = (0..HEIGHT)
            .flat_map(|row| [backdrop_colour(row); WIDTH])
            .collect();
        for star in 1..60 {
            let place = ((star * star * 37 % WIDTH) as f32, (star * 53 % 90) as f32);
            disc(&mut backdrop, place, 0.4, 1.2, CREAM);
        }
        disc(&mut backdrop, (370.0, 128.0), 0.0, 105.0, [255, 176, 104]);
        disc(&mut backdrop, (370.0, 128.0), 34.0, 1.5, CREAM);
        Self { backdrop }
    }

    /// The pixels of one frame, row by row.
    pub fn draw(&self, frame: usize) -> Vec<Colour> {
        let mut picture = self.backdrop.clone();
        draw_hills(&mut picture, frame);
        draw_ball(&mut picture, frame);
        for lamp in 0..FRAME_RATE {
            let place = (
                (lamp + 1) as f32 * WIDTH as f32 / (FRAME_RATE + 1) as f32,
                259.0,
            );
            let age = (frame + FRAME_RATE - lamp) % FRAME_RATE;
            let colour = mix(CREAM, [56, 44, 84], age as f32 / 3.0);
            disc(&mut picture, place, 4.5, 1.0, colour);
        }
        picture
    }
}

fn backdrop_colour(row: usize) -> Colour {
    const DUSK: Colour = [140, 56, 124];
    match row {
        0..100 => mix([20, 18, 66], DUSK, row as f32 / 100.0),
        100..GROUND => mix(DUSK, [255, 140, 92], (row - 100) as f32 / 70.0),
        _ if row < GROUND + 4 => RED,
        _ => NIGHT,
    }
}

fn draw_hills(picture: &mut [Colour], frame: usize) {
    for column in 0..WIDTH {
        for ridge in &RIDGES {
            let top = ridge.top(column, frame);
            let edge = &mut picture[top as usize * WIDTH + column];
            *edge = mix(ridge.colour, *edge, top.fract());
            for row in top as usize + 1..GROUND {
                picture[row * WIDTH + column] = ridge.colour;
            }
        }
    }
}

/// The ball bounces once a second, and crosses the picture and comes back once in each loop.
fn draw_ball(picture: &mut [Colour], frame: usize) {
    let across = 1.0 - (2.0 * frame as f32 / FRAMES as f32 - 1.0).abs();
    let up = (PI * (frame % FRAME_RATE) as f32 / FRAME_RATE as f32).sin();
    let x = 30.0 + across * (WIDTH as f32 - 60.0);
    let y = GROUND as f32 - BALL_RADIUS - up * 150.0;
    disc(picture, (x, y), BALL_RADIUS, 1.2, RED);
    disc(picture, (x + 4.0, y - 5.0), 1.0, 7.0, [255, 200, 180]);
}

/// Draws a disc whose edge fades out over `fade` pixels.
fn disc(picture: &mut [Colour], (x, y): (f32, f32), radius: f32, fade: f32, colour: Colour) {
    let reach = radius + fade;
    let around = |centre: f32, limit: usize| {
        (centre - reach) as usize..limit.min((centre + reach) as usize + 1)
    };
    for row in around(y, HEIGHT) {
        for column in around(x, WIDTH) {
            let distance = (column as f32 - x).hypot(row as f32 - y);
            let cover = ((reach - distance) / fade).clamp(0.0, 1.0);
            let pixel = &mut picture[row * WIDTH + column];
            *pixel = mix(*pixel, colour, cover * cover);
        }
    }
}

fn mix(from: Colour, to: Colour, part: f32) -> Colour {
    let part = part.clamp(0.0, 1.0);
    [0, 1, 2].map(|i| (f32::from(from[i]) * (1.0 - part) + f32::from(to[i]) * part).round() as u8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loop_has_no_seam() {
        let scene = Scene::new();
        let difference = |a: usize, b: usize| -> u32 {
            let (a, b) = (scene.draw(a), scene.draw(b));
            let pairs = a.as_flattened().iter().zip(b.as_flattened());
            pairs.map(|(a, b)| u32::from(a.abs_diff(*b))).sum()
        };
        assert!(difference(0, FRAMES) * 1000 < difference(0, 1));
    }
}
