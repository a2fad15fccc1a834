//! Where on the framebuffer the picture goes.

use std::path::Path;

use anyhow::Result;
use redline_images::framebuffer::Framebuffer;

use crate::picture::Picture;

pub struct Screen {
    framebuffer: Framebuffer,
    /// Where the picture's top left corner is, if it shares the screen.
    corner: Option<[usize; 2]>,
}

impl Screen {
    /// Takes the whole screen for a picture of `size`, unless it has a `corner`.
    pub fn open(path: &Path, size: [usize; 2], corner: Option<[usize; 2]>) -> Result<Self> {
        let framebuffer = Framebuffer::open(path, corner.is_none().then_some(size))?;
        Ok(Self {
            framebuffer,
            corner,
        })
    }

    /// Draws `picture`, cropped if need be, and presents it with one system call.
    pub fn show(&mut self, picture: &Picture) {
        let (size, screen) = ([picture.width, picture.height], self.framebuffer.size());
        let [columns, rows] = [0, 1].map(|axis| match self.corner {
            Some(corner) => Overlap::placed(size[axis], screen[axis], corner[axis]),
            None => Overlap::centred(size[axis], screen[axis]),
        });
        let sources = picture.pixels.chunks_exact(picture.width).skip(rows.source);
        let targets = self.framebuffer.rows().skip(rows.target);
        for (source, target) in sources.zip(targets).take(rows.length) {
            let source = &source[columns.source..][..columns.length];
            for (target, source) in target[columns.target..].iter_mut().zip(source) {
                *target = (u32::from_be_bytes(*source) >> 8).to_le_bytes();
            }
        }
        self.framebuffer.present();
    }
}

/// Along one axis, where the picture and the screen meet.
#[derive(Debug, PartialEq, Eq)]
struct Overlap {
    source: usize,
    target: usize,
    length: usize,
}

impl Overlap {
    fn centred(picture: usize, screen: usize) -> Self {
        let length = picture.min(screen);
        Self {
            source: (picture - length) / 2,
            target: (screen - length) / 2,
            length,
        }
    }

    fn placed(picture: usize, screen: usize, at: usize) -> Self {
        let target = at.min(screen);
        Self {
            source: 0,
            target,
            length: picture.min(screen - target),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(overlap: Overlap) -> [usize; 3] {
        [overlap.source, overlap.target, overlap.length]
    }

    #[test]
    fn a_picture_is_centred_or_cropped() {
        assert_eq!(parts(Overlap::centred(520, 1280)), [0, 380, 520]);
        assert_eq!(parts(Overlap::centred(1080, 720)), [180, 0, 720]);
    }

    #[test]
    fn a_placed_picture_is_cut_off_at_the_edge() {
        assert_eq!(parts(Overlap::placed(520, 1280, 24)), [0, 24, 520]);
        assert_eq!(parts(Overlap::placed(520, 1280, 1000)), [0, 1000, 280]);
        assert_eq!(parts(Overlap::placed(520, 1280, 9000)), [0, 1280, 0]);
    }
}
