//! The JBD2 journal.
//!
//! Transactions go into the log one after another. When the next one might not fit, a checkpoint
//! writes every logged block to its home and the log starts again from its beginning. So our own
//! log never wraps round, though replay handles one that does.

mod commit;
mod replay;

use alloc::vec;
use alloc::vec::Vec;
use core::cell::Cell;
use core::ops::Range;

use crate::format::{self, JournalSuperblock};
use crate::store::{Block, Step, Store};
use crate::{Disk, Error, InodeNo, MAX_TRANSFER, features};

/// A bound on what one step adds to the weight of a transaction.
const MAX_STEP_WEIGHT: usize = 128;

/// Names the changes that one commit makes durable. Later ones compare greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransactionId(u64);

pub struct Journal {
    block_size: u32,
    /// Where each run of the journal starts, in the journal and on the disk.
    runs: Vec<(u32, u32)>,
    /// Its first block, as it was found.
    superblock: Vec<u8>,
    /// The part of the journal that holds transactions.
    log: Range<u32>,
    /// Where the next transaction goes.
    head: Cell<u32>,
    /// The number that it will have in the log.
    sequence: Cell<u32>,
    running: Cell<TransactionId>,
    /// Every transaction before this is durable.
    first_undurable: Cell<TransactionId>,
}

impl Journal {
    /// Finds and checks the journal, and puts its blocks out of every file's reach.
    pub async fn open(disk: &impl Disk, store: &mut Store, number: InodeNo) -> Result<Self, Error> {
        let inode = store.run(disk, |step| step.any_inode(number)).await?;
        let blocks = store.layout.blocks_in(inode.size);
        if inode.file_type() != format::TYPE_FILE || blocks < format::MIN_JOURNAL_BLOCKS {
            return Err(Error::Corrupt("the journal is missing or too short"));
        }
        let (mut runs, mut index) = (Vec::new(), 0);
        while index < blocks {
            let find = |step: &mut Step| step.extent(&inode, index, blocks - index);
            let extent = store.run(disk, find).await?;
            if extent.is_hole() {
                return Err(Error::Corrupt("the journal has a hole"));
            }
            store
                .layout
                .system
                .insert(extent.first..extent.first + extent.count);
            runs.push((index, extent.first));
            index += extent.count;
            disk.pause().await;
        }

        let block_size = store.layout.block_size;
        let mut superblock = vec![0; block_size as usize];
        disk.read(store.layout.offset(runs[0].1), &mut superblock)
            .await?;
        let header: JournalSuperblock = format::get(&superblock, 0);
        if header.header.magic != format::JOURNAL_MAGIC {
            return Err(Error::Corrupt("the journal has no superblock"));
        }
        features::check_journal(&header)?;
        let log = header.first_log_block.get()..header.blocks.get();
        if header.header.kind != format::JOURNAL_SUPERBLOCK_V2
            || header.block_size != block_size
            || log.start == 0
            || log.end > blocks
            || log.len() + 1 < format::MIN_JOURNAL_BLOCKS as usize
            || header.start != 0 && !log.contains(&header.start.get())
        {
            return Err(Error::Corrupt("the journal's superblock is impossible"));
        }

        let state = store.state.get_mut();
        state.transaction_limit = log.len().min(state.cache.capacity()) / 4;
        Ok(Self {
            block_size,
            runs,
            superblock,
            head: Cell::new(log.start),
            log,
            sequence: Cell::new(header.sequence.get().wrapping_add(1)),
            running: Cell::new(TransactionId(0)),
            first_undurable: Cell::new(TransactionId(0)),
        })
    }

    fn header(&self) -> JournalSuperblock {
        format::get(&self.superblock, 0)
    }

    /// Linux leaves this mark when it gives up on a journal.
    pub fn was_aborted(&self) -> bool {
        self.header().errno != 0
    }

    /// The block of the disk that is at `position` in the journal.
    fn block_at(&self, position: u32) -> u32 {
        let run = self.runs.partition_point(|&(start, _)| start <= position) - 1;
        let (start, first) = self.runs[run];
        first + (position - start)
    }

    /// How many blocks one request may carry.
    fn batch_len(&self) -> usize {
        MAX_TRANSFER / self.block_size as usize
    }

    fn offset(&self, block: u32) -> u64 {
        u64::from(block) * u64::from(self.block_size)
    }

    /// Writes blocks to their places on the disk, in as few requests as it can.
    async fn write(&self, disk: &impl Disk, blocks: &[(u32, Block)]) -> Result<(), Error> {
        for batch in blocks.chunks(self.batch_len()) {
            let pieces = batch
                .iter()
                .map(|(number, block)| (self.offset(*number), &block[..]));
            disk.write(&pieces.collect::<Vec<_>>()).await?;
        }
        Ok(())
    }

    /// Durably empties the log. Unless it stays `in_use`, it is marked as needing no replay.
    pub async fn reset(&self, disk: &impl Disk, in_use: bool) -> Result<(), Error> {
        let mut bytes = self.superblock.clone();
        let mut header = self.header();
        header.sequence.set(self.sequence.get());
        header.start.set(if in_use { self.log.start } else { 0 });
        header.incompat |= format::JOURNAL_INCOMPAT_REVOKE;
        format::put(&mut bytes, 0, &header);
        disk.write(&[(self.offset(self.block_at(0)), &bytes)])
            .await?;
        self.head.set(self.log.start);
        disk.flush().await
    }

    /// Whether the log has room for any transaction that was closed at this weight.
    fn has_room(&self, transaction_limit: usize) -> bool {
        let weight = transaction_limit + MAX_STEP_WEIGHT;
        // A descriptor names over 64 blocks. Then there are the superblock and the commit record.
        let worst = weight + weight.div_ceil(64) + 2;
        (self.head.get()..self.log.end).len() >= worst
    }
}
