//! Fitting a frame into a window of another size.

use redline_devices::Frame;

/// The top byte of a pixel is meant to be ignored, but Weston's screenshots take it for alpha.
const OPAQUE: u32 = 0xff00_0000;

/// A part of the window, in pixels.
#[derive(Clone, Copy)]
pub struct Area {
    pub left: usize,
    pub top: usize,
    pub width: usize,
    pub height: usize,
}

/// Draws `frame` as large as it fits in the middle of `target`, with black beside it, and says where.
pub fn letterbox(frame: &Frame, target: &mut [u32], target_width: usize) -> Area {
    let target_height = target.len() / target_width;
    let (frame_width, frame_height) = (frame.width as usize, frame.height as usize);
    let width = (target_height * frame_width / frame_height).clamp(1, target_width);
    let height = (target_width * frame_height / frame_width).clamp(1, target_height);
    let (left, top) = ((target_width - width) / 2, (target_height - height) / 2);

    // Each pixel takes the colour under its centre.
    let nearest = |index: usize, of: usize, onto: usize| (2 * index + 1) * onto / (2 * of);
    let columns: Vec<usize> = (0..width).map(|x| nearest(x, width, frame_width)).collect();
    target.fill(OPAQUE);
    let rows = target.chunks_exact_mut(target_width).skip(top).take(height);
    for (y, row) in rows.enumerate() {
        let source = &frame.pixels[nearest(y, height, frame_height) * frame_width..];
        for (pixel, &column) in row[left..].iter_mut().zip(&columns) {
            *pixel = source[column] | OPAQUE;
        }
    }
    Area {
        left,
        top,
        width,
        height,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drawn(width: usize, height: usize) -> Vec<u32> {
        let frame = Frame {
            width: 2,
            height: 1,
            pixels: vec![1, 2],
        };
        let mut target = vec![9; width * height];
        letterbox(&frame, &mut target, width);
        target.iter().map(|pixel| pixel ^ OPAQUE).collect()
    }

    #[test]
    fn keeps_the_aspect() {
        assert_eq!(drawn(2, 1), [1, 2]);
        assert_eq!(drawn(4, 2), [1, 1, 2, 2, 1, 1, 2, 2]);
        assert_eq!(drawn(4, 1), [0, 1, 2, 0]);
        assert_eq!(drawn(2, 3), [0, 0, 1, 2, 0, 0]);
        assert_eq!(drawn(1, 1), [2]);
    }
}
