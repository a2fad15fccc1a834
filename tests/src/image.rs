//! Pictures of the guest's screen.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

/// The colours of the `paint` program's quarters, in reading order.
pub const PAINTED: [[u8; 3]; 4] = [[255, 0, 0], [0, 255, 0], [0, 0, 255], [255, 255, 0]];

/// An RGB picture.
pub struct Image {
    /// Pixels in a row.
    pub width: usize,
    /// The pixels, row by row.
    pub pixels: Vec<[u8; 3]>,
}

impl Image {
    /// Reads an 8-bit RGB or RGBA file.
    pub fn open_png(path: &Path) -> Self {
        let file = BufReader::new(File::open(path).unwrap());
        let mut reader = png::Decoder::new(file).read_info().unwrap();
        let mut bytes = vec![0; reader.output_buffer_size().unwrap()];
        let info = reader.next_frame(&mut bytes).unwrap();
        let pixels = bytes
            .chunks(info.color_type.samples())
            .map(|pixel| [pixel[0], pixel[1], pixel[2]]);
        Self {
            width: info.width as usize,
            pixels: pixels.collect(),
        }
    }

    /// Width and height.
    pub fn size(&self) -> (usize, usize) {
        (self.width, self.pixels.len() / self.width)
    }

    /// The colour in the middle of each quarter, in reading order.
    pub fn quarters(&self) -> [[u8; 3]; 4] {
        let (width, height) = self.size();
        [(1, 1), (3, 1), (1, 3), (3, 3)]
            .map(|(x, y)| self.pixels[height * y / 4 * width + width * x / 4])
    }

    /// How many pixels have exactly this colour.
    pub fn count(&self, colour: [u8; 3]) -> usize {
        self.pixels.iter().filter(|&&pixel| pixel == colour).count()
    }
}
