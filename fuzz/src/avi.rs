//! The player's AVI reader.

#[path = "../../images/src/bin/player/avi.rs"]
mod player;

use std::io::Cursor;

use zerocopy::IntoBytes;

use self::player::Reader;
use crate::damage::damage;

/// Three frames of 16 by 8 pixels, 25 a second, with sound between them.
fn sample() -> Vec<u8> {
    let word = u32::from_le_bytes;
    let stream = [word(*b"vids"), 0, 0, 0, 0, 1, 25];
    let format = [40, 16, 8, 0, word(*b"MJPG")];
    let chunks: [(&[u8], &[u8]); 8] = [
        (b"RIFF", b"AVI "),
        (b"strh", stream.as_bytes()),
        (b"strf", format.as_bytes()),
        (b"LIST", b"movi"),
        (b"00dc", b"fore"),
        (b"01wb", b"wave"),
        (b"00dc", b""),
        (b"00db", b"last"),
    ];
    let chunk = |(id, body): (&[u8], &[u8])| [id, (body.len() as u32).as_bytes(), body].concat();
    chunks.map(chunk).concat()
}

/// Plays a damaged file. Its frames cannot come to more than the file.
pub fn avi(bytes: &[u8]) {
    let file = damage(&sample(), bytes);
    let Ok(mut reader) = Reader::new(Cursor::new(&file)) else {
        return assert!(!bytes.is_empty(), "the sample is sound");
    };
    let format = reader.format;
    assert!((1..=1 << 26).contains(&(format.width * format.height)));
    assert!(format.time_of(1 << 20) > format.time_of(0));
    for _ in 0..2 {
        let (mut frame, mut left) = (Vec::new(), file.len());
        while let Ok(true) = reader.next_frame(&mut frame) {
            left = left.checked_sub(8 + frame.len()).expect("it reads on");
        }
        reader.rewind().unwrap();
    }
}
