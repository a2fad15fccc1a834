//! `memfd_create`: a file that is only memory.

use crate::fs::{Access, Kind, Metadata, Node, Transfer, Volume, new_inode};
use crate::memory::{PageSource, SharedMemory};
use crate::prelude::*;

const ALL_SEALS: u32 = linux::F_SEAL_SEAL
    | linux::F_SEAL_SHRINK
    | linux::F_SEAL_GROW
    | linux::F_SEAL_WRITE
    | linux::F_SEAL_FUTURE_WRITE;

pub struct MemoryFile {
    inode: u64,
    memory: Rc<SharedMemory>,
    size: Cell<u64>,
    seals: Cell<u32>,
}

impl MemoryFile {
    pub fn new(sealable: bool) -> Rc<Self> {
        let seals = Cell::new(if sealable { 0 } else { linux::F_SEAL_SEAL });
        Rc::new(Self {
            inode: new_inode(),
            memory: SharedMemory::new(0),
            size: Cell::new(0),
            seals,
        })
    }

    pub fn seals(&self) -> u32 {
        self.seals.get()
    }

    pub fn add_seals(&self, seals: u32) -> Result {
        ensure(seals & !ALL_SEALS == 0, EINVAL)?;
        self.check_seal(linux::F_SEAL_SEAL)?;
        // Any mapping counts, since which of them can write is not kept.
        ensure(
            seals & linux::F_SEAL_WRITE == 0 || Rc::strong_count(&self.memory) == 1,
            EBUSY,
        )?;
        self.seals.update(|old| old | seals);
        Ok(())
    }

    fn check_seal(&self, seals: u32) -> Result {
        ensure(self.seals.get() & seals == 0, EPERM)
    }

    pub fn check_writable(&self) -> Result {
        self.check_seal(linux::F_SEAL_WRITE | linux::F_SEAL_FUTURE_WRITE)
    }

    pub async fn truncate(&self, size: u64) -> Result {
        let old = self.size.get();
        if size != old {
            self.check_seal(if size < old {
                linux::F_SEAL_SHRINK
            } else {
                linux::F_SEAL_GROW
            })?;
        }
        let end = size.min(old);
        if !end.is_multiple_of(PAGE) {
            self.memory
                .page(end / PAGE)
                .await?
                .zero((end % PAGE) as usize..PAGE_SIZE);
        }
        self.size.set(size);
        self.memory.resize(size.div_ceil(PAGE)).await;
        Ok(())
    }

    async fn copy(&self, transfer: &mut Transfer<'_>, direction: Access) -> Result {
        while transfer.remaining() > 0
            && transfer.position < self.size.get()
            && !transfer.is_abandoned()
        {
            let (index, start) = (
                transfer.position / PAGE,
                (transfer.position % PAGE) as usize,
            );
            let range = start..(self.size.get() - index * PAGE).min(PAGE) as usize;
            let frame = self.memory.page(index).await?;
            match direction {
                Access::READ => transfer.give(&frame, range).await?,
                _ => transfer.take(&frame, range).await?,
            }
        }
        Ok(())
    }
}

impl Node for MemoryFile {
    fn metadata(&self) -> Metadata {
        let (size, sectors) = (self.size.get(), self.memory.used_pages() * PAGE / 512);
        Metadata {
            size,
            sectors,
            links: 0,
            ..Metadata::synthetic(Volume::Unnamed, self.inode, Kind::File, 0o777)
        }
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.copy(transfer, Access::READ))
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            self.check_writable()?;
            if transfer.has(linux::O_APPEND) {
                transfer.position = self.size.get();
            }
            let end = transfer
                .position
                .saturating_add(transfer.remaining() as u64);
            if transfer.remaining() > 0 && end > self.size.get() {
                self.truncate(end).await?;
            }
            self.copy(transfer, Access::WRITE).await
        })
    }

    fn read_at<'a>(&'a self, position: u64, bytes: &'a mut [u8]) -> Boxed<'a, usize> {
        Box::pin(async move {
            let total = self
                .size
                .get()
                .saturating_sub(position)
                .min(bytes.len() as u64) as usize;
            let mut done = 0;
            while done < total {
                let at = position + done as u64;
                let len = (PAGE_SIZE - (at % PAGE) as usize).min(total - done);
                self.memory
                    .page(at / PAGE)
                    .await?
                    .read((at % PAGE) as usize, &mut bytes[done..done + len]);
                done += len;
            }
            Ok(done)
        })
    }

    fn buffered(&self) -> usize {
        self.memory.used_pages() as usize * PAGE_SIZE
    }

    fn pages(self: Rc<Self>) -> Result<Rc<dyn PageSource>> {
        Ok(self.memory.clone())
    }
}
