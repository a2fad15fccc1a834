//! Searching and changing the bitmaps of blocks and inodes. A set bit means "in use".

use core::ops::Range;

/// The first of `bits` that has this value. The bitmap is a whole number of 64-bit words.
pub fn find(bitmap: &[u8], bits: Range<u32>, value: bool) -> Option<u32> {
    let (words, _) = bitmap.as_chunks();
    let mut bit = bits.start;
    while bit < bits.end {
        let word = u64::from_le_bytes(words[bit as usize / 64]);
        let matches = if value { word } else { !word } >> (bit % 64);
        if matches != 0 {
            return Some(bit + matches.trailing_zeros()).filter(|found| bits.contains(found));
        }
        bit += 64 - bit % 64;
    }
    None
}

pub fn flip(bitmap: &mut [u8], bits: Range<u32>) {
    let mut bit = bits.start;
    while bit < bits.end {
        let count = (8 - bit % 8).min(bits.end - bit);
        bitmap[bit as usize / 8] ^= (u8::MAX >> (8 - count)) << (bit % 8);
        bit += count;
    }
}
