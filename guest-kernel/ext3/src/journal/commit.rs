//! Making transactions durable, and writing their blocks home.

use alloc::rc::Rc;
use alloc::vec;
use alloc::vec::Vec;
use core::mem;

use super::{Journal, TransactionId};
use crate::format::{self, JournalHeader, JournalTag, RevokeHeader, UUID_SIZE};
use crate::store::{Block, Changes, Health, Phase};
use crate::{Disk, Error, Volume};

/// How many items of bookkeeping are done between pauses.
const BATCH: usize = 128;

impl Volume {
    /// The transaction that holds every change since the last commit began.
    pub fn running(&self) -> TransactionId {
        self.journal.running.get()
    }

    /// Whether a transaction would survive a power cut.
    pub fn is_durable(&self, id: TransactionId) -> bool {
        id < self.journal.first_undurable.get()
    }

    /// Whether the running transaction has anything in it.
    pub fn has_changes(&self) -> bool {
        let state = self.store.state.borrow();
        !state.cache.running.is_empty() || state.health == Health::NewlyDamaged
    }

    /// Makes durable every change made, and every write to the disk finished, before the call.
    ///
    /// Other calls carry on meanwhile, but there must be no other commit or unmount, and this one
    /// must run to its end. If it fails, so does every later change and commit.
    pub async fn commit(&self, disk: &impl Disk) -> Result<(), Error> {
        if self.store.state.borrow().phase == Phase::Failed {
            return Err(Error::Io);
        }
        let result = self.commit_running(disk).await;
        self.stop_on_error(result)
    }

    pub(crate) fn stop_on_error(&self, result: Result<(), Error>) -> Result<(), Error> {
        result.inspect_err(|_| self.store.state.borrow_mut().phase = Phase::Failed)
    }

    async fn commit_running(&self, disk: &impl Disk) -> Result<(), Error> {
        let journal = &self.journal;
        let next = TransactionId(self.running().0 + 1);
        journal.running.set(next);
        if !self.has_changes() {
            disk.flush().await?;
            journal.first_undurable.set(next);
            return Ok(());
        }

        if self.needs_check() {
            self.store.state.borrow_mut().health = Health::Damaged;
        }
        let superblock = Rc::new(self.superblock_now(disk.now(), true));
        let Changes {
            mut blocks,
            revoked,
            freed,
        } = mem::take(&mut self.store.state.borrow_mut().cache.running);
        blocks.insert(self.store.layout.first_block, superblock);
        self.store.state.borrow_mut().cache.committing = blocks;
        self.write_transaction(disk, &revoked).await?;
        journal.first_undurable.set(next);

        while self.retire_some() {
            disk.pause().await;
        }
        for batch in revoked.chunks(BATCH) {
            for number in batch {
                self.store.state.borrow_mut().cache.logged.remove(number);
            }
            disk.pause().await;
        }
        for batch in freed.chunks(BATCH) {
            for blocks in batch {
                self.store.space.end_quarantine(blocks.clone());
            }
            disk.pause().await;
        }
        if self.needs_checkpoint() {
            self.checkpoint(disk).await?;
            journal.reset(disk, true).await?;
        }
        Ok(())
    }

    async fn write_transaction(&self, disk: &impl Disk, revoked: &[u32]) -> Result<(), Error> {
        let mut writer = LogWriter {
            journal: &self.journal,
            queue: Vec::new(),
        };
        let block_size = self.journal.block_size as usize;
        for batch in revoked.chunks((block_size - size_of::<RevokeHeader>()) / size_of::<u32>()) {
            writer.add_revokes(batch);
            writer.write_full_batches(disk).await?;
        }
        let tags = (block_size - size_of::<JournalHeader>() - UUID_SIZE) / size_of::<JournalTag>();
        let mut from = Some(0);
        while let Some(first) = from {
            let batch: Vec<_> = {
                let state = self.store.state.borrow();
                let mut rest = state.cache.committing.range(first..);
                let batch = rest
                    .by_ref()
                    .take(tags)
                    .map(|(&n, block)| (n, block.clone()));
                let batch = batch.collect();
                from = rest.next().map(|(&number, _)| number);
                batch
            };
            writer.add_blocks(batch);
            writer.write_full_batches(disk).await?;
        }
        writer.commit(disk).await
    }

    /// Moves some committed blocks to the logged ones. Says whether more remain.
    fn retire_some(&self) -> bool {
        let cache = &mut self.store.state.borrow_mut().cache;
        let committed = core::iter::from_fn(|| cache.committing.pop_first());
        cache.logged.extend(committed.take(BATCH));
        !cache.committing.is_empty()
    }

    fn needs_checkpoint(&self) -> bool {
        let state = self.store.state.borrow();
        !self.journal.has_room(state.transaction_limit)
            || state.cache.logged.len() > state.cache.capacity() / 2
    }

    /// Durably writes every logged block to its home, in one sweep across the disk.
    pub(crate) async fn checkpoint(&self, disk: &impl Disk) -> Result<(), Error> {
        loop {
            let batch: Vec<_> = (self.store.state.borrow().cache.logged.iter())
                .take(self.journal.batch_len())
                .map(|(&number, block)| (number, block.clone()))
                .collect();
            if batch.is_empty() {
                return disk.flush().await;
            }
            self.journal.write(disk, &batch).await?;
            for (number, _) in batch {
                self.store.state.borrow_mut().cache.checkpointed(number);
            }
        }
    }
}

/// Appends one transaction to the log.
struct LogWriter<'a> {
    journal: &'a Journal,
    /// Blocks that are not yet written, with their places on the disk.
    queue: Vec<(u32, Block)>,
}

impl LogWriter<'_> {
    fn push(&mut self, block: Block) {
        let position = self.journal.head.get();
        debug_assert!(
            self.journal.log.contains(&position),
            "a commit leaves room for the next"
        );
        self.queue.push((self.journal.block_at(position), block));
        self.journal.head.set(position + 1);
    }

    fn new_record(&self, kind: u32) -> Vec<u8> {
        let header = JournalHeader {
            magic: format::JOURNAL_MAGIC.into(),
            kind: kind.into(),
            sequence: self.journal.sequence.get().into(),
        };
        let mut record = vec![0; self.journal.block_size as usize];
        format::put(&mut record, 0, &header);
        record
    }

    fn add_revokes(&mut self, revoked: &[u32]) {
        let mut record = self.new_record(format::JOURNAL_REVOKE);
        let mut len = size_of::<RevokeHeader>();
        for number in revoked {
            format::put(&mut record, len, &number.to_be_bytes());
            len += size_of::<u32>();
        }
        format::put(
            &mut record,
            mem::offset_of!(RevokeHeader, len),
            &(len as u32).to_be_bytes(),
        );
        self.push(Rc::new(record));
    }

    /// Adds one descriptor and the blocks that it names.
    fn add_blocks(&mut self, mut blocks: Vec<(u32, Block)>) {
        let mut record = self.new_record(format::JOURNAL_DESCRIPTOR);
        let mut offset = size_of::<JournalHeader>();
        let last = blocks.len() - 1;
        for (at, (number, block)) in blocks.iter_mut().enumerate() {
            let mut flags = if at == 0 { 0 } else { format::TAG_SAME_UUID };
            if at == last {
                flags |= format::TAG_LAST;
            }
            if block.starts_with(&format::JOURNAL_MAGIC.to_be_bytes()) {
                flags |= format::TAG_ESCAPED;
                format::put(Rc::make_mut(block).as_mut_slice(), 0, &0u32);
            }
            let tag = JournalTag {
                block: (*number).into(),
                checksum: 0.into(),
                flags: flags.into(),
            };
            format::put(&mut record, offset, &tag);
            offset += size_of::<JournalTag>();
            if at == 0 {
                format::put(&mut record, offset, &self.journal.header().uuid);
                offset += UUID_SIZE;
            }
        }
        self.push(Rc::new(record));
        for (_, block) in blocks {
            self.push(block);
        }
    }

    async fn write_full_batches(&mut self, disk: &impl Disk) -> Result<(), Error> {
        let full = self.queue.len() - self.queue.len() % self.journal.batch_len();
        self.journal.write(disk, &self.queue[..full]).await?;
        self.queue.drain(..full);
        Ok(())
    }

    /// Ends the transaction. The first flush also covers the file data that it points to.
    async fn commit(mut self, disk: &impl Disk) -> Result<(), Error> {
        self.journal
            .write(disk, &mem::take(&mut self.queue))
            .await?;
        disk.flush().await?;
        self.push(Rc::new(self.new_record(format::JOURNAL_COMMIT)));
        self.journal.write(disk, &self.queue).await?;
        self.journal
            .sequence
            .update(|sequence| sequence.wrapping_add(1));
        disk.flush().await
    }
}
