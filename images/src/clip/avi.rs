//! Writes the AVI container: a video stream and a sound track, with an index.

use super::{FRAME_RATE, HEIGHT, WIDTH, music};

const HAS_INDEX: usize = 0x10;
const KEY_FRAME: usize = 0x10;

/// Makes a file of JPEG `frames`.
pub fn wrap(frames: &[Vec<u8>]) -> Vec<u8> {
    let mut movie = b"movi".to_vec();
    let mut index = Vec::new();
    for (number, frame) in frames.iter().enumerate() {
        for (id, body) in [(b"01wb", &music::for_frame(number)), (b"00dc", frame)] {
            index.extend(id);
            index.extend(words(&[KEY_FRAME, movie.len(), body.len()]));
            movie.extend(chunk(id, &[body]));
        }
    }
    let largest = frames.iter().map(Vec::len).max().unwrap_or(0);
    let headers = headers(frames.len(), largest);
    chunk(
        b"RIFF",
        &[
            b"AVI ",
            &headers,
            &chunk(b"LIST", &[&movie]),
            &chunk(b"idx1", &[&index]),
        ],
    )
}

fn headers(frames: usize, largest: usize) -> Vec<u8> {
    let (frame_micros, byte_rate, streams) = (1_000_000 / FRAME_RATE, largest * FRAME_RATE, 2);
    let timing = words(&[frame_micros, byte_rate, 0, HAS_INDEX, frames, 0]);
    let main = chunk(
        b"avih",
        &[
            &timing,
            &words(&[streams, largest, WIDTH, HEIGHT]),
            &[0; 16],
        ],
    );

    let (scale, corner) = (1, HEIGHT << 16 | WIDTH);
    let stream = words(&[
        0, 0, 0, scale, FRAME_RATE, 0, frames, largest, 0, 0, 0, corner,
    ]);
    let stream = chunk(b"strh", &[b"vidsMJPG", &stream]);

    let (header_size, planes_and_depth) = (40, 24 << 16 | 1);
    let bitmap = words(&[header_size, WIDTH, HEIGHT, planes_and_depth]);
    let format = chunk(
        b"strf",
        &[&bitmap, b"MJPG", &words(&[WIDTH * HEIGHT * 3]), &[0; 16]],
    );

    chunk(
        b"LIST",
        &[
            b"hdrl",
            &main,
            &chunk(b"LIST", &[b"strl", &stream, &format]),
            &sound_headers(frames * music::RATE / FRAME_RATE),
        ],
    )
}

fn sound_headers(samples: usize) -> Vec<u8> {
    let (plain_in_one_channel, sample_bytes) = (1 << 16 | 1, 2);
    let stream = words(&[
        0,
        0,
        0,
        0,
        1,
        music::RATE,
        0,
        samples,
        0,
        0,
        sample_bytes,
        0,
        0,
    ]);
    let format = words(&[
        plain_in_one_channel,
        music::RATE,
        music::RATE * sample_bytes,
        16 << 16 | sample_bytes,
    ]);
    chunk(
        b"LIST",
        &[
            b"strl",
            &chunk(b"strh", &[b"auds", &stream]),
            &chunk(b"strf", &[&format]),
        ],
    )
}

fn chunk(id: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let padding = &[0][..body.len() % 2];
    [id, &words(&[body.len()])[..], &body, padding].concat()
}

fn words(values: &[usize]) -> Vec<u8> {
    values
        .iter()
        .flat_map(|&value| (value as u32).to_le_bytes())
        .collect()
}
