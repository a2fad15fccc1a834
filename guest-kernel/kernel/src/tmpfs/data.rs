//! The contents of a regular file of a tmpfs, and its seals.

use linux_raw_sys::general::{
    F_SEAL_FUTURE_WRITE, F_SEAL_GROW, F_SEAL_SEAL, F_SEAL_SHRINK, F_SEAL_WRITE,
};

use super::{Contents, Node, mark_modified};
use crate::memory::{self, PageSource, Quota, SharedMemory};
use crate::prelude::*;
use crate::sched::{Mutex, checkpoint};
use crate::vfs::{Allocation, Caller, FileOps, Metadata, Transfer};

const WRITE_SEALS: u32 = F_SEAL_WRITE | F_SEAL_FUTURE_WRITE;

pub struct Data {
    metadata: Rc<Cell<Metadata>>,
    memory: Rc<SharedMemory>,
    pub seals: Cell<u32>,
    /// Held through a write or a change of size.
    writing: Mutex,
}

impl Node {
    pub fn data(&self) -> Result<&Rc<Data>> {
        match &self.contents {
            Contents::Data(data) => Ok(data),
            _ => Err(EINVAL),
        }
    }
}

impl Data {
    pub(super) fn new(metadata: Rc<Cell<Metadata>>, quota: Option<Rc<Quota>>) -> Rc<Self> {
        let (memory, seals) = (SharedMemory::new(0, quota), Cell::new(F_SEAL_SEAL));
        Rc::new(Self {
            metadata,
            memory,
            seals,
            writing: Mutex::default(),
        })
    }

    fn size(&self) -> u64 {
        self.metadata.get().size
    }

    pub(super) fn used_pages(&self) -> u64 {
        self.memory.used_pages()
    }

    pub fn add_seals(&self, seals: u32, is_mapped_for_writing: bool) -> Result {
        ensure(
            seals & !(F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | WRITE_SEALS) == 0,
            EINVAL,
        )?;
        self.check_seal(F_SEAL_SEAL)?;
        ensure(seals & F_SEAL_WRITE == 0 || !is_mapped_for_writing, EBUSY)?;
        self.seals.update(|old| old | seals);
        Ok(())
    }

    fn check_seal(&self, seals: u32) -> Result {
        ensure(self.seals.get() & seals == 0, EPERM)
    }

    async fn page(&self, index: u64) -> Result<Frame> {
        (self.memory.clone() as Rc<dyn PageSource>)
            .page(index)
            .await
    }

    /// Zeroes `bytes`, which lie in one page.
    async fn zero(&self, bytes: Range<u64>) -> Result {
        let (index, start) = (bytes.start / PAGE, (bytes.start % PAGE) as usize);
        if !bytes.is_empty() && self.memory.has_page(index) {
            self.page(index)
                .await?
                .zero(start..start + (bytes.end - bytes.start) as usize);
        }
        Ok(())
    }

    pub(super) async fn truncate(&self, size: u64) -> Result {
        let _writing = self.writing.acquire().await;
        self.resize(size).await
    }

    async fn resize(&self, size: u64) -> Result {
        let old = self.size();
        self.check_seal(flag_if(size < old, F_SEAL_SHRINK) | flag_if(size > old, F_SEAL_GROW))?;
        // A mapping may have written past the end.
        self.zero(size.min(old)..size.min(old).next_multiple_of(PAGE))
            .await?;
        self.set_size(size).await;
        Ok(())
    }

    async fn set_size(&self, size: u64) {
        self.metadata.update(|old| Metadata { size, ..old });
        mark_modified(&self.metadata);
        self.memory.resize(size.div_ceil(PAGE)).await;
    }

    /// If there is no room for all of it, the file keeps its old size.
    async fn fill(&self, caller: &dyn Caller, bytes: Range<u64>) -> Result {
        let old = self.size();
        self.resize(old.max(bytes.end)).await?;
        for index in bytes.start / PAGE..bytes.end.div_ceil(PAGE) {
            let found = self
                .page(index)
                .await
                .and(ensure(!caller.is_abandoned(), EINTR));
            if found.is_err() {
                self.set_size(old).await;
                return found;
            }
            checkpoint().await;
        }
        Ok(())
    }

    async fn punch(&self, bytes: Range<u64>) -> Result {
        self.check_seal(WRITE_SEALS)?;
        let (edges, pages) = memory::split_by_pages(bytes);
        for edge in edges {
            self.zero(edge).await?;
        }
        self.memory.discard(pages).await;
        mark_modified(&self.metadata);
        Ok(())
    }

    async fn copy_in(&self, transfer: &mut Transfer<'_>) -> Result {
        let (_writing, old) = (self.writing.acquire().await, self.size());
        self.check_seal(WRITE_SEALS)?;
        let limit = transfer.begin_write(old, i64::MAX as u64)?;
        let end = limit.min(transfer.position + transfer.remaining() as u64);
        self.resize(old.max(end)).await?;
        let copy = async {
            while transfer.goes_on() && transfer.position < end {
                let (index, part) = transfer.part_of_page(end);
                transfer.take(&self.page(index).await?, part).await?;
            }
            Ok(())
        };
        let copied = copy.await;
        if transfer.position < end {
            self.set_size(if transfer.done() > 0 {
                old.max(transfer.position)
            } else {
                old
            })
            .await;
        }
        copied
    }
}

impl FileOps for Data {
    fn is_seekable(&self) -> bool {
        true
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        Box::pin(async move {
            while transfer.goes_on() && transfer.position < self.size() {
                match transfer.part_of_page(self.size()) {
                    (index, part) if self.memory.has_page(index) => {
                        transfer.give(&self.page(index).await?, part).await?
                    }
                    (_, part) => transfer.give_bytes(&[0; PAGE_SIZE][part]).await?,
                }
            }
            Ok(())
        })
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        match transfer.remaining() {
            0 => ready(self.check_seal(WRITE_SEALS)),
            _ => Box::pin(self.copy_in(transfer)),
        }
    }

    fn allocate<'a>(
        &'a self,
        caller: &'a dyn Caller,
        change: Allocation,
        bytes: Range<u64>,
    ) -> Boxed<'a> {
        Box::pin(async move {
            let _writing = self.writing.acquire().await;
            match change {
                Allocation::Fill => self.fill(caller, bytes).await,
                Allocation::Punch => self.punch(bytes).await,
            }
        })
    }

    /// Closing a file that has a name frees nothing.
    fn buffered(&self) -> usize {
        usize::from(self.metadata.get().links == 0) * self.used_pages() as usize * PAGE_SIZE
    }

    fn pages(&self) -> Result<Rc<dyn PageSource>> {
        Ok(self.memory.clone())
    }

    fn is_sealed(&self) -> bool {
        self.check_seal(WRITE_SEALS).is_err()
    }
}
