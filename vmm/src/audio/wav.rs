//! Recording to a WAV file. It is whole after each block, so it also survives the monitor being killed.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use redline_abi::sound::{CHANNELS, FRAME_BYTES, RATE};
use redline_devices::sound::Block;

const HEADER: u64 = 44;

fn header(data_bytes: u32) -> Vec<u8> {
    const INTEGERS: u32 = 1;
    let words = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .collect::<Vec<u8>>()
    };
    let frame = FRAME_BYTES as u32;
    let format = words(&[
        16,
        INTEGERS | (CHANNELS as u32) << 16,
        RATE,
        RATE * frame,
        frame | 16 << 16,
    ]);
    let [whole, data] = [data_bytes + HEADER as u32 - 8, data_bytes].map(u32::to_le_bytes);
    [&b"RIFF"[..], &whole, b"WAVEfmt ", &format, b"data", &data].concat()
}

/// A pause is left as a hole, which reads as silence.
pub fn record(file: &File, blocks: impl Iterator<Item = (Duration, Block)>) -> io::Result<()> {
    let mut end = HEADER;
    file.write_all_at(&header(0), 0)?;
    for (pause, block) in blocks {
        let start = end + (pause.as_secs_f64() * f64::from(RATE)) as u64 * FRAME_BYTES as u64;
        end = start + size_of::<Block>() as u64;
        if u32::try_from(end).is_err() {
            return Err(io::Error::other(
                "a WAV file holds only the first six hours",
            ));
        }
        file.write_all_at(block.map(i16::to_le_bytes).as_flattened(), start)?;
        file.write_all_at(&header((end - HEADER) as u32), 0)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn pauses_are_silent_and_a_file_that_is_full_stays_whole() {
        let (mut file, mut bytes) = (tempfile::tempfile().unwrap(), Vec::new());
        let blocks = [0, 10, 7 * 3_600_000].map(|ms| (Duration::from_millis(ms), [0x101; 480]));
        assert!(record(&file, blocks.into_iter()).is_err());
        file.read_to_end(&mut bytes).unwrap();
        assert_eq!(
            bytes,
            [header(3840), vec![1; 960], vec![0; 1920], vec![1; 960]].concat()
        );
    }
}
