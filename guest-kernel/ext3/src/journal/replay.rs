//! Replaying the log after a crash.

use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::Range;

use super::Journal;
use crate::format::{self, JournalHeader, JournalTag, RevokeHeader, UUID_SIZE};
use crate::{Disk, Error};

/// A block in the log.
#[derive(Clone, Copy)]
struct Logged {
    position: u32,
    home: u32,
    escaped: bool,
}

impl Journal {
    pub fn needs_replay(&self) -> bool {
        self.header().start != 0
    }

    /// Writes home the last committed copy of each block, and empties the log. Nothing is written
    /// if the log is corrupt. A crash part of the way through leaves it to be replayed again.
    pub async fn replay(&self, disk: &impl Disk, volume_blocks: u32) -> Result<(), Error> {
        let mut reader = LogReader {
            journal: self,
            window: 0..0,
            bytes: Vec::new(),
        };
        let mut copies = self.scan(disk, &mut reader).await?;
        if copies.iter().any(|copy| copy.home >= volume_blocks) {
            return Err(Error::Corrupt(
                "the journal names a block that is out of range",
            ));
        }
        copies.sort_unstable_by_key(|copy| copy.position);
        for batch in copies.chunks(self.batch_len()) {
            let mut blocks = Vec::new();
            for copy in batch {
                let mut block = reader.read(disk, copy.position).await?.to_vec();
                if copy.escaped {
                    format::put(&mut block, 0, &format::JOURNAL_MAGIC.to_be_bytes());
                }
                blocks.push((copy.home, Rc::new(block)));
            }
            blocks.sort_unstable_by_key(|&(home, _)| home);
            self.write(disk, &blocks).await?;
        }
        disk.flush().await?;
        self.reset(disk, false).await
    }

    /// Finds the copies to replay, and moves the sequence number past all that the log holds.
    async fn scan(
        &self,
        disk: &impl Disk,
        reader: &mut LogReader<'_>,
    ) -> Result<Vec<Logged>, Error> {
        let (start, mut sequence) = (self.header().start.get(), self.header().sequence.get());
        // Once round the log at most, whatever it holds.
        let mut positions = (start..self.log.end).chain(self.log.start..start);
        let mut committed = BTreeMap::new();
        let (mut copies, mut revoked) = (Vec::new(), Vec::new());
        while let Some(position) = positions.next() {
            let record = reader.read(disk, position).await?;
            let header: JournalHeader = format::get(record, 0);
            if header.magic != format::JOURNAL_MAGIC || header.sequence != sequence {
                break;
            }
            match header.kind.get() {
                format::JOURNAL_DESCRIPTOR => {
                    copies.extend(
                        tags(record)
                            .zip(&mut positions)
                            .map(|(tag, position)| Logged {
                                position,
                                home: tag.block.get(),
                                escaped: tag.flags.get() & format::TAG_ESCAPED != 0,
                            }),
                    );
                }
                format::JOURNAL_REVOKE => revoked.extend(revokes(record)?),
                format::JOURNAL_COMMIT => {
                    committed.extend(copies.drain(..).map(|copy| (copy.home, copy)));
                    for home in revoked.drain(..) {
                        committed.remove(&home);
                    }
                    sequence = sequence.wrapping_add(1);
                }
                _ => break,
            }
            disk.pause().await;
        }
        // The log may hold parts of a transaction that was never committed.
        self.sequence.set(sequence.wrapping_add(1));
        Ok(committed.into_values().collect())
    }
}

fn tags(descriptor: &[u8]) -> impl Iterator<Item = JournalTag> {
    let mut next = Some(size_of::<JournalHeader>());
    core::iter::from_fn(move || {
        let offset = next?;
        let end = offset + size_of::<JournalTag>();
        let tag: JournalTag = format::get(descriptor.get(offset..end)?, 0);
        let has = |flag| tag.flags.get() & flag != 0;
        let uuid = if has(format::TAG_SAME_UUID) {
            0
        } else {
            UUID_SIZE
        };
        next = (!has(format::TAG_LAST)).then_some(end + uuid);
        Some(tag)
    })
}

fn revokes(record: &[u8]) -> Result<impl Iterator<Item = u32>, Error> {
    let header: RevokeHeader = format::get(record, 0);
    let list = record.get(size_of::<RevokeHeader>()..header.len.get() as usize);
    let (numbers, _) = list
        .ok_or(Error::Corrupt("a revoke record is malformed"))?
        .as_chunks();
    Ok(numbers.iter().copied().map(u32::from_be_bytes))
}

/// Reads the log in long requests.
struct LogReader<'a> {
    journal: &'a Journal,
    /// The positions that `bytes` holds.
    window: Range<u32>,
    bytes: Vec<u8>,
}

impl LogReader<'_> {
    async fn read(&mut self, disk: &impl Disk, position: u32) -> Result<&[u8], Error> {
        let journal = self.journal;
        let block_size = journal.block_size as usize;
        if !self.window.contains(&position) {
            let first = journal.block_at(position);
            let count = (position..journal.log.end)
                .take(journal.batch_len())
                .take_while(|&at| journal.block_at(at).wrapping_sub(first) == at - position)
                .count();
            self.bytes.resize(count * block_size, 0);
            disk.read(journal.offset(first), &mut self.bytes).await?;
            self.window = position..position + count as u32;
        }
        Ok(&self.bytes[(position - self.window.start) as usize * block_size..][..block_size])
    }
}
