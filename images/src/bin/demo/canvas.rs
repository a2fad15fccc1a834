//! A picture in memory, and the few shapes that the demo draws on it.

use noto_sans_mono_bitmap::{FontWeight, RasterHeight, get_raster, get_raster_width};
use redline_images::framebuffer::Framebuffer;

/// 0xRRGGBB.
pub type Colour = u32;

#[derive(Clone, Copy)]
pub struct Rect {
    pub x: usize,
    pub y: usize,
    pub width: usize,
    pub height: usize,
}

impl Rect {
    pub const fn new(x: usize, y: usize, width: usize, height: usize) -> Self {
        Self {
            x,
            y,
            width,
            height,
        }
    }

    pub const fn right(self) -> usize {
        self.x + self.width
    }

    pub const fn bottom(self) -> usize {
        self.y + self.height
    }
}

#[derive(Clone, Copy)]
pub struct Font(FontWeight, RasterHeight);

impl Font {
    pub const SMALL: Self = Self(FontWeight::Regular, RasterHeight::Size16);
    pub const BODY: Self = Self(FontWeight::Regular, RasterHeight::Size20);
    pub const STRONG: Self = Self(FontWeight::Bold, RasterHeight::Size20);
    pub const TITLE: Self = Self(FontWeight::Bold, RasterHeight::Size32);

    pub fn width(self, text: &str) -> usize {
        text.chars().count() * get_raster_width(self.0, self.1)
    }
}

/// What is drawn past its edges is lost.
pub struct Canvas {
    width: usize,
    pixels: Vec<Colour>,
}

impl Canvas {
    pub fn new([width, height]: [usize; 2]) -> Self {
        Self {
            width,
            pixels: vec![0; width * height],
        }
    }

    fn rows(&mut self, area: Rect) -> impl Iterator<Item = &mut [Colour]> {
        let columns = area.x.min(self.width)..area.right().min(self.width);
        let rows = self.pixels.chunks_exact_mut(self.width).skip(area.y);
        rows.take(area.height)
            .map(move |row| &mut row[columns.clone()])
    }

    pub fn fill(&mut self, area: Rect, colour: Colour) {
        self.rows(area).for_each(|row| row.fill(colour));
    }

    /// Fills `area` but for its corners, which are rounded.
    pub fn panel(&mut self, area: Rect, colour: Colour) {
        const RADIUS: usize = 6;
        for (y, row) in self.rows(area).enumerate() {
            let (inset, width) = (y.min(area.height - 1 - y), row.len());
            if inset >= RADIUS || width < 2 * RADIUS {
                row.fill(colour);
                continue;
            }
            row[RADIUS..width - RADIUS].fill(colour);
            for x in 0..RADIUS {
                let [across, down] = [x, inset].map(|at| (RADIUS - at) as f32 - 0.5);
                let cover = (RADIUS as f32 + 0.5 - across.hypot(down)) * 255.0;
                for x in [x, width - 1 - x] {
                    row[x] = blend(row[x], colour, cover as u8);
                }
            }
        }
    }

    /// Writes a line from its top left corner, and returns where it ends.
    pub fn text(
        &mut self,
        [mut x, y]: [usize; 2],
        font: Font,
        colour: Colour,
        text: &str,
    ) -> usize {
        for letter in text.chars() {
            let Some(glyph) = get_raster(letter, font.0, font.1) else {
                continue;
            };
            let area = Rect::new(x, y, glyph.width(), glyph.height());
            for (row, covers) in self.rows(area).zip(glyph.rows()) {
                for (pixel, &cover) in row.iter_mut().zip(covers) {
                    *pixel = blend(*pixel, colour, cover);
                }
            }
            x = area.right();
        }
        x
    }

    /// Puts the picture on `screen`, but for `hole`, which is another's to draw.
    pub fn copy_around(&self, hole: Rect, screen: &mut Framebuffer) {
        let rows = self.pixels.chunks_exact(self.width).zip(screen.rows());
        for (y, (source, target)) in rows.enumerate() {
            let (gap, rest) = match (hole.y..hole.bottom()).contains(&y) {
                true => (hole.x, hole.right()),
                false => (0, 0),
            };
            for columns in [0..gap, rest..self.width] {
                let target = target.get_mut(columns.start..).unwrap_or_default();
                for (target, source) in target.iter_mut().zip(&source[columns]) {
                    *target = source.to_le_bytes();
                }
            }
        }
    }
}

/// `over` covers `cover` 255ths of `under`.
pub fn blend(under: Colour, over: Colour, cover: u8) -> Colour {
    let weight = u32::from(cover) + u32::from(cover >> 7);
    let mix = |mask: u32| (((under & mask) * (256 - weight) + (over & mask) * weight) >> 8) & mask;
    mix(0xff_00ff) | mix(0x00_ff00)
}
