//! A decoded frame.

use std::io::{self, Write};

use anyhow::{Result, ensure};
use zune_jpeg::JpegDecoder;
use zune_jpeg::zune_core::bytestream::ZCursor;
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;

const START_OF_IMAGE: &[u8] = b"\xff\xd8";
/// Motion-JPEG frames may leave out their Huffman tables. The decoder falls back on the standard
/// ones only after this segment, which not every camera writes.
const MOTION_JPEG_SEGMENT: &[u8; 18] = b"\xff\xe0\x00\x10AVI1\0\0\0\0\0\0\0\0\0\0";

pub struct Picture {
    pub width: usize,
    pub height: usize,
    /// Red, green, blue and an unused byte, row by row.
    pub pixels: Vec<[u8; 4]>,
    marked_jpeg: Vec<u8>,
}

impl Picture {
    /// A black picture.
    pub fn new(width: usize, height: usize) -> Self {
        Self {
            width,
            height,
            pixels: vec![[0; 4]; width * height],
            marked_jpeg: Vec::new(),
        }
    }

    /// Replaces the picture with `jpeg`, which must have the same size.
    pub fn decode(&mut self, jpeg: &[u8]) -> Result<()> {
        ensure!(jpeg.starts_with(START_OF_IMAGE), "it is not a JPEG image");
        self.marked_jpeg.clear();
        for part in [
            START_OF_IMAGE,
            MOTION_JPEG_SEGMENT,
            &jpeg[START_OF_IMAGE.len()..],
        ] {
            self.marked_jpeg.extend_from_slice(part);
        }
        let options = DecoderOptions::new_fast().jpeg_set_out_colorspace(ColorSpace::RGBA);
        let mut decoder = JpegDecoder::new_with_options(ZCursor::new(&self.marked_jpeg), options);
        decoder.decode_headers()?;
        ensure!(
            decoder.dimensions() == Some((self.width, self.height)),
            "its size is not the {}x{} that the file's header gives",
            self.width,
            self.height
        );
        Ok(decoder.decode_into(self.pixels.as_flattened_mut())?)
    }

    pub fn write_ppm(&self, mut output: impl Write) -> io::Result<()> {
        writeln!(output, "P6 {} {} 255", self.width, self.height)?;
        let rgb: Vec<u8> = self
            .pixels
            .iter()
            .flat_map(|&[r, g, b, _]| [r, g, b])
            .collect();
        output.write_all(&rgb)
    }
}
