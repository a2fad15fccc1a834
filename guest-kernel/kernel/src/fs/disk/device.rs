//! The block device as the ext3 crate wants it. Each request has the class of the task that needs it.

use redline_ext3::{self as ext3, Timestamp};
use redline_machine::virtio::Buffer;

use crate::drivers::block::{self, Direction, Piece, Urgency};
use crate::prelude::*;
use crate::{fs, memory, sched};

pub(super) struct Device;

fn piece(disk_offset: u64, len: usize) -> Piece {
    Piece {
        disk_offset,
        buffer: Buffer {
            frame: memory::reserved_frame(),
            range: 0..len,
        },
    }
}

async fn transfer(direction: Direction, pieces: &[Piece]) -> Result<(), ext3::Error> {
    block::start(direction, pieces, Urgency::current())
        .wait()
        .await
        .map_err(|_| ext3::Error::Io)
}

impl ext3::Disk for Device {
    fn size(&self) -> u64 {
        block::size()
    }

    async fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), ext3::Error> {
        memory::make_room_for_disk(into.len().div_ceil(PAGE_SIZE)).await;
        let offsets = (offset..).step_by(PAGE_SIZE);
        let pieces: Vec<_> = offsets
            .zip(into.chunks(PAGE_SIZE))
            .map(|(at, chunk)| piece(at, chunk.len()))
            .collect();
        transfer(Direction::Read, &pieces).await?;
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
            transfer(
                Direction::Write,
                &group.iter().map(copy).collect::<Vec<_>>(),
            )
            .await?;
        }
        Ok(())
    }

    async fn flush(&self) -> Result<(), ext3::Error> {
        block::flush().await.map_err(|_| ext3::Error::Io)
    }

    async fn pause(&self) {
        sched::checkpoint().await;
    }

    async fn request_commit(&self) -> Result<(), ext3::Error> {
        super::commit::wait().await.map_err(|_| ext3::Error::Io)
    }

    fn now(&self) -> Timestamp {
        fs::timestamp(now())
    }
}
