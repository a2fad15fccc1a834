//! A request on its way through the device.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use redline_abi::block::{PROMOTE, Tag};
use redline_abi::time::Instant;
use redline_policy::io::{Direction, SECTOR_SIZE};
use virtio_bindings::virtio_blk::*;
use vm_memory::VolatileSlice;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::chain::{HeldChain, Side};

const SERIAL: &[u8; VIRTIO_BLK_ID_BYTES as usize] = b"redline\0\0\0\0\0\0\0\0\0\0\0\0\0";
/// A promotion with more ranges than fit in 512 KiB is refused.
const MAX_RANGES: usize = 32 << 10;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    tag: U32,
    sector: U64,
}

const HEADER: usize = size_of::<Header>();

/// What is to be done for a request.
pub enum Work {
    Transfer(Direction, Range<u64>),
    Flush,
    Promote(Vec<Range<u64>>),
    /// It has its answer already.
    Nothing,
}

/// Dropping it answers the driver. Whoever has work to do for it shares it: the scheduler until
/// its last piece, a worker until the host is done, and the model until its time is up.
pub struct Job {
    chain: HeldChain,
    pub tag: Tag,
    pub arrived: Instant,
    pub first_sector: u64,
    /// The driver knows no flush, so a write must be on the host's disk when it completes.
    pub write_through: bool,
    /// Bytes of data in a successful reply.
    reply: usize,
    status: AtomicU32,
}

impl Job {
    /// Reads a request for a disk of so many `sectors`, from a driver with these `features`.
    pub fn parse(chain: HeldChain, arrived: Instant, features: u64, sectors: u64) -> (Self, Work) {
        let mut job = Self {
            chain,
            tag: Tag::default(),
            arrived,
            first_sector: 0,
            write_through: features & 1 << VIRTIO_BLK_F_FLUSH == 0,
            reply: 0,
            status: VIRTIO_BLK_S_OK.into(),
        };
        let work = job.understand(super::dispatch::has_classes(features), sectors);
        if work.is_none() {
            job.fail();
        }
        (job, work.unwrap_or(Work::Nothing))
    }

    /// `None` if the request is malformed.
    fn understand(&mut self, has_classes: bool, capacity: u64) -> Option<Work> {
        let mut header = Header::new_zeroed();
        self.chain.read(0, header.as_mut_bytes())?;
        if has_classes {
            self.tag = Tag::from_word(header.tag.get());
        }
        self.first_sector = header.sector.get();
        let given = self.chain.len(Side::Readable) - HEADER;
        // The last byte is for the status.
        let room = self.chain.len(Side::Writable).checked_sub(1)?;
        let transfer = |direction, len: usize| {
            let first = header.sector.get();
            let end = first.checked_add(len as u64 / SECTOR_SIZE)?;
            (end <= capacity && (len as u64).is_multiple_of(SECTOR_SIZE)).then_some(match len {
                0 => Work::Nothing,
                _ => Work::Transfer(direction, first..end),
            })
        };
        match header.kind.get() {
            VIRTIO_BLK_T_IN => {
                self.reply = room;
                transfer(Direction::Read, room)
            }
            VIRTIO_BLK_T_OUT => transfer(Direction::Write, given),
            VIRTIO_BLK_T_FLUSH => Some(Work::Flush),
            VIRTIO_BLK_T_GET_ID => {
                self.reply = room.min(SERIAL.len());
                self.chain.write(0, &SERIAL[..self.reply]);
                Some(Work::Nothing)
            }
            PROMOTE if has_classes => self.ranges(given).map(Work::Promote),
            _ => {
                self.status = VIRTIO_BLK_S_UNSUPP.into();
                Some(Work::Nothing)
            }
        }
    }

    fn ranges(&self, len: usize) -> Option<Vec<Range<u64>>> {
        let count = len / size_of::<[U64; 2]>();
        if count > MAX_RANGES || !len.is_multiple_of(size_of::<[U64; 2]>()) {
            return None;
        }
        let mut pairs = vec![[U64::ZERO; 2]; count];
        self.chain.read(HEADER, pairs.as_mut_bytes())?;
        let range = |[first, count]: [U64; 2]| first.get()..first.get().saturating_add(count.get());
        Some(pairs.into_iter().map(range).collect())
    }

    /// Lends the data of some of its sectors to `io`, which says whether it succeeded.
    pub fn transfer(
        &self,
        direction: Direction,
        sectors: &Range<u64>,
        io: impl FnOnce(&[VolatileSlice]) -> bool,
    ) {
        let (side, data) = match direction {
            Direction::Read => (Side::Writable, 0),
            Direction::Write => (Side::Readable, HEADER),
        };
        let offset = |sector| data + ((sector - self.first_sector) * SECTOR_SIZE) as usize;
        let range = offset(sectors.start)..offset(sectors.end);
        if self.chain.lend(side, range, io) != Some(true) {
            self.fail();
        }
    }

    pub fn fail(&self) {
        self.status.store(VIRTIO_BLK_S_IOERR, Ordering::Relaxed);
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let status = *self.status.get_mut();
        let Some(last) = self.chain.len(Side::Writable).checked_sub(1) else {
            return self.chain.give_back(0);
        };
        // A driver may look only at as many bytes as it is told of, and all of those must have been written.
        let filled = if status == VIRTIO_BLK_S_OK {
            self.reply
        } else {
            0
        };
        self.chain.lend(Side::Writable, filled..last, |slices| {
            let pages = slices.iter().flat_map(|slice| {
                (0..slice.len())
                    .step_by(4096)
                    .flat_map(|at| slice.offset(at))
            });
            pages.for_each(|rest| rest.copy_from(&[0_u8; 4096]));
        });
        self.chain.write(last, &[status as u8]);
        self.chain.give_back(last + 1);
    }
}
