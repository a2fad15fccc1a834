//! Edits that turn a sound sample into a nearly sound one.

use arbitrary::Arbitrary;

use crate::{Number, values};

#[derive(Arbitrary, Debug)]
enum Edit {
    Byte(u8),
    /// Overwrites an aligned field of 2, 4 or 8 bytes.
    Field(u8, Number),
    Insert(Vec<u8>),
    Remove(u8),
    /// Inserts a copy of another part.
    Repeat {
        from: u16,
        len: u8,
    },
}

/// `sample`, after the edits that `bytes` stand for.
pub fn damage(sample: &[u8], bytes: &[u8]) -> Vec<u8> {
    let mut data = sample.to_vec();
    for (at, edit) in values::<(u16, Edit)>(bytes) {
        let span = |at: u16, len: u8| {
            let start = usize::from(at) % (data.len() + 1);
            start..data.len().min(start + usize::from(len))
        };
        let (replaced, new) = match edit {
            Edit::Byte(byte) => (span(at, 1), vec![byte]),
            Edit::Field(width, number) => {
                let width = 2 << (width % 3);
                let start = span(at, 0).start / width * width;
                let new = number.get().to_le_bytes()[..width].to_vec();
                (start..data.len().min(start + width), new)
            }
            Edit::Insert(new) => (span(at, 0), new),
            Edit::Remove(len) => (span(at, len), Vec::new()),
            Edit::Repeat { from, len } => (span(at, 0), data[span(from, len)].to_vec()),
        };
        data.splice(replaced, new);
    }
    data
}
