//! Bytes that are written to a backing file only when the guest first comes near them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// So much is written together.
const PIECE: usize = 64 << 10;

/// What a file does not hold yet, by offset. No two parts may overlap.
#[derive(Debug, Default)]
pub struct Deferred(BTreeMap<u64, &'static [u8]>);

impl Deferred {
    /// Promises that the file has `bytes` at `offset`.
    pub fn add(&mut self, offset: u64, bytes: &'static [u8]) {
        self.0
            .extend((offset..).step_by(PIECE).zip(bytes.chunks(PIECE)));
    }

    /// Writes the pieces that overlap `range`.
    pub fn settle(&mut self, file: &File, range: Range<u64>) -> io::Result<()> {
        while let Some((&offset, &bytes)) = self.0.range(..range.end).next_back()
            && offset + bytes.len() as u64 > range.start
        {
            file.write_all_at(bytes, offset)?;
            self.0.remove(&offset);
        }
        Ok(())
    }
}
