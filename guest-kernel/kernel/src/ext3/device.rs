//! The block device as the ext3 crate wants it. Each request has the class of the task that needs it.

use redline_ext3::{self as ext3, Timestamp};

use super::commit::Commits;
use crate::clock;
use crate::drivers::blank_buffer;
use crate::drivers::block::{Direction, Disk, IoPriority, Piece};
use crate::prelude::*;
use crate::{memory, sched};

pub(super) struct Device {
    pub disk: &'static Disk,
    /// The bytes of the disk that the file system may use.
    pub size: u64,
    pub commits: Rc<Commits>,
}

fn piece(disk_offset: u64, len: usize) -> Piece {
    Piece {
        disk_offset,
        buffer: blank_buffer(len),
    }
}

impl Device {
    async fn transfer(&self, direction: Direction, pieces: &[Piece]) -> Result<(), ext3::Error> {
        let io = self.disk.start(direction, pieces, IoPriority::current());
        io.wait().await.map_err(|_| ext3::Error::Io)
    }
}

pub(super) fn to_disk(clock::Timestamp { seconds, nanos }: clock::Timestamp) -> Timestamp {
    Timestamp { seconds, nanos }
}

impl ext3::Disk for Device {
    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), ext3::Error> {
        memory::make_room_for_disk(into.len().div_ceil(PAGE_SIZE)).await;
        let offsets = (offset..).step_by(PAGE_SIZE);
        let pieces: Vec<_> = offsets
            .zip(into.chunks(PAGE_SIZE))
            .map(|(at, chunk)| piece(at, chunk.len()))
            .collect();
        self.transfer(Direction::Read, &pieces).await?;
        for (chunk, piece) in into.chunks_mut(PAGE_SIZE).zip(&pieces) {
            piece.buffer.frame.read(0, chunk);
        }
        Ok(())
    }

    async fn write(&self, parts: &[(u64, &[u8])]) -> Result<(), ext3::Error> {
        /// So many pieces, each perhaps a request of its own, are sent together.
        const GROUP: usize = 64;
        let chunks: Vec<_> = parts
            .iter()
            .flat_map(|&(offset, bytes)| (offset..).step_by(PAGE_SIZE).zip(bytes.chunks(PAGE_SIZE)))
            .collect();
        for group in chunks.chunks(GROUP) {
            memory::make_room_for_disk(3 * group.len()).await;
            let copy = |&(offset, bytes): &(u64, &[u8])| {
                let piece = piece(offset, bytes.len());
                piece.buffer.frame.write(0, bytes);
                piece
            };
            self.transfer(
                Direction::Write,
                &group.iter().map(copy).collect::<Vec<_>>(),
            )
            .await?;
        }
        Ok(())
    }

    async fn flush(&self) -> Result<(), ext3::Error> {
        self.disk.flush().await.map_err(|_| ext3::Error::Io)
    }

    async fn pause(&self) {
        sched::checkpoint().await;
    }

    async fn request_commit(&self) -> Result<(), ext3::Error> {
        self.commits.wait().await.map_err(|_| ext3::Error::Io)
    }

    fn now(&self) -> Timestamp {
        to_disk(clock::Timestamp::now())
    }
}
