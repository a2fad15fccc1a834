//! Reads the video frames of an AVI file in order, and a plain sound track that lies among them.
//!
//! The reader steps into every list and over every chunk that it has no use for. So it needs no
//! index and no list sizes, and reads OpenDML, piped and unfinished files alike.

use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

/// About ten frames of the built-in clip, so that most frames cost no `read`.
const BUFFER_SIZE: usize = 128 << 10;
const MAX_FRAME_SIZE: u32 = 64 << 20;
const MAX_SOUND_SIZE: usize = 256 << 10;
const MAX_SIDE: u32 = 8192;

type FourCc = [u8; 4];

/// What the headers say about the video.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub width: usize,
    pub height: usize,
    /// There are `rate` frames in `scale` seconds.
    rate: u32,
    scale: u32,
}

impl Format {
    pub fn frame_rate(&self) -> f64 {
        f64::from(self.rate) / f64::from(self.scale)
    }

    /// The time from the first frame to frame `number`.
    pub fn time_of(&self, number: u64) -> Duration {
        let nanos = u128::from(number) * u128::from(self.scale) * 1_000_000_000;
        Duration::from_nanos((nanos / u128::from(self.rate)) as u64)
    }
}

pub struct Reader<R> {
    input: BufReader<R>,
    pub format: Format,
    /// The two digits that start the id of each chunk of the video stream.
    stream: [u8; 2],
    /// The sound that lay before the latest frame.
    pub sound: Sound,
}

/// Signed 16-bit samples, with the channels in turn.
#[derive(Default)]
pub struct Sound {
    /// It is zero unless the file's last stream is such a track, and follows the video.
    pub rate: usize,
    pub channels: usize,
    pub bytes: Vec<u8>,
}

impl<R: Read + Seek> Reader<R> {
    /// Reads the headers of the first video stream.
    pub fn new(input: R) -> Result<Self> {
        let mut input = BufReader::with_capacity(BUFFER_SIZE, input);
        let is_avi = match read_array::<12>(&mut input) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => false,
            start => matches!(start?, [b'R', b'I', b'F', b'F', .., b'A', b'V', b'I', b' ']),
        };
        ensure!(
            is_avi,
            "not an AVI file; convert it with `ffmpeg -i FILE -c:v mjpeg clip.avi`"
        );
        let (stream, format) = find_video(&mut input)?;
        Ok(Self {
            input,
            format,
            stream: [b'0' + stream / 10, b'0' + stream % 10],
            sound: Sound::default(),
        })
    }

    /// Puts the next frame in `frame`, or returns false at the end of the file. An empty frame
    /// means that the picture stays as it is.
    pub fn next_frame(&mut self, frame: &mut Vec<u8>) -> Result<bool> {
        self.sound.bytes.clear();
        loop {
            let Some((id, size)) = next_chunk(&mut self.input)? else {
                return Ok(false);
            };
            if &id == b"strf" && (16..=18).contains(&size) {
                let mut header = Vec::new();
                self.input
                    .by_ref()
                    .take(padded(size))
                    .read_to_end(&mut header)?;
                if let [
                    1,
                    0,
                    channels @ 1..=2,
                    0,
                    low,
                    high,
                    0,
                    0,
                    _,
                    _,
                    _,
                    _,
                    _,
                    _,
                    16,
                    0,
                    ..,
                ] = header[..]
                {
                    (self.sound.rate, self.sound.channels) =
                        (u16::from_le_bytes([low, high]).into(), channels.into());
                }
                continue;
            }
            if &id[2..] == b"wb" && self.sound.bytes.len() + size as usize <= MAX_SOUND_SIZE {
                self.input
                    .by_ref()
                    .take(padded(size))
                    .read_to_end(&mut self.sound.bytes)?;
                continue;
            }
            if id[..2] != self.stream || !matches!(&id[2..], b"dc" | b"db") {
                skip(&mut self.input, padded(size))?;
                continue;
            }
            ensure!(
                size <= MAX_FRAME_SIZE,
                "the file is damaged: a frame has {size} bytes"
            );
            frame.clear();
            self.input.by_ref().take(padded(size)).read_to_end(frame)?;
            frame.truncate(size as usize);
            return Ok(frame.len() == size as usize);
        }
    }

    /// Goes back to before the first frame.
    pub fn rewind(&mut self) -> Result<()> {
        self.input
            .seek(SeekFrom::Start(0))
            .context("cannot go back to the start")?;
        Ok(())
    }
}

fn find_video(input: &mut impl Read) -> Result<(u8, Format)> {
    let mut streams = 0..100;
    let mut video = None;
    while let Some((id, size)) = next_chunk(input)? {
        let mut header = [0; 28];
        let wanted = header.len().min(size as usize);
        input
            .read_exact(&mut header[..wanted])
            .context("the headers are cut short")?;
        skip(input, padded(size) - wanted as u64)?;
        let fields = header.as_chunks::<4>().0;
        let word = |index: usize| u32::from_le_bytes(fields[index]);
        match (&id, video) {
            (b"strh", _) => {
                let Some(stream) = streams.next() else { break };
                video = (&fields[0] == b"vids").then_some((stream, word(5), word(6)));
            }
            (b"strf", Some((stream, scale, rate))) => {
                let (width, height) = (word(1), word(2).cast_signed().unsigned_abs());
                let codec = fields[4].to_ascii_uppercase();
                ensure!(
                    matches!(&codec[..], b"MJPG" | b"JPEG" | b"AVRN" | b"DMB1"),
                    "the video is {}, not Motion-JPEG; convert it with \
                     `ffmpeg -i FILE -c:v mjpeg clip.avi`",
                    codec.escape_ascii()
                );
                ensure!(
                    [width, height]
                        .iter()
                        .all(|side| (1..=MAX_SIDE).contains(side)),
                    "the video is {width}x{height}; each side must be from 1 to {MAX_SIDE}"
                );
                let format = Format {
                    width: width as usize,
                    height: height as usize,
                    rate,
                    scale,
                };
                ensure!(
                    (0.01..=1000.0).contains(&format.frame_rate()),
                    "the frame rate is {rate}/{scale}; it must be from 0.01 to 1000"
                );
                return Ok((stream, format));
            }
            _ => {}
        }
    }
    bail!("the file has no video stream")
}

/// The id and size of the next chunk that is not a list.
fn next_chunk(input: &mut impl Read) -> io::Result<Option<(FourCc, u32)>> {
    let mut read = || loop {
        let (id, size) = (read_array(input)?, read_array(input)?);
        if !matches!(&id, b"RIFF" | b"LIST") {
            return io::Result::Ok((id, u32::from_le_bytes(size)));
        }
        let _list_type: FourCc = read_array(input)?;
    };
    match read() {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
        chunk => chunk.map(Some),
    }
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes)?;
    Ok(bytes)
}

fn skip(input: &mut impl Read, bytes: u64) -> io::Result<()> {
    io::copy(&mut input.take(bytes), &mut io::sink()).map(drop)
}

/// Chunks start at even offsets.
fn padded(size: u32) -> u64 {
    u64::from(size).next_multiple_of(2)
}
