//! A read-only block device (virtio 1.2, section 5.2).

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use crate::Device;
use crate::queue::{Request, Server};

const SECTOR_SIZE: u64 = 512;
/// A longer read is served in pieces.
const BUFFER_SIZE: usize = 256 << 10;
const SERIAL: &[u8; VIRTIO_BLK_ID_BYTES as usize] = b"redline\0\0\0\0\0\0\0\0\0\0\0\0\0";

/// A disk that holds the whole sectors of `image`.
pub fn block(image: File) -> io::Result<Device> {
    let sectors = image.metadata()?.len() / SECTOR_SIZE;
    let disk = Disk {
        image,
        sectors,
        buffer: vec![0; BUFFER_SIZE],
    };
    Ok(Device {
        name: "block",
        id: VIRTIO_ID_BLOCK,
        features: 1 << VIRTIO_BLK_F_RO,
        config: sectors.to_le_bytes().into(),
        queues: vec![Some(Box::new(disk))],
    })
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    _reserved: U32,
    sector: U64,
}

struct Disk {
    image: File,
    sectors: u64,
    buffer: Vec<u8>,
}

impl Server for Disk {
    fn serve(&mut self, request: &mut Request) -> io::Result<()> {
        let status = match self.execute(request) {
            Ok(()) => VIRTIO_BLK_S_OK,
            Err(error) if error.kind() == io::ErrorKind::Unsupported => VIRTIO_BLK_S_UNSUPP,
            Err(_) => VIRTIO_BLK_S_IOERR,
        };
        request.write_last(status as u8)
    }
}

impl Disk {
    fn execute(&mut self, request: &mut Request) -> io::Result<()> {
        let header: Header = request.read_value()?;
        // The last byte is for the status.
        let room = request.writable().saturating_sub(1);
        match header.kind.get() {
            VIRTIO_BLK_T_IN => self.read(header.sector.get(), room, request),
            VIRTIO_BLK_T_OUT => Err(io::ErrorKind::ReadOnlyFilesystem.into()),
            VIRTIO_BLK_T_GET_ID => request.write_all(&SERIAL[..room.min(SERIAL.len())]),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    fn read(&mut self, sector: u64, len: usize, request: &mut Request) -> io::Result<()> {
        let end = sector.saturating_add(len as u64 / SECTOR_SIZE);
        if end > self.sectors || !(len as u64).is_multiple_of(SECTOR_SIZE) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        for done in (0..len).step_by(BUFFER_SIZE) {
            let piece = &mut self.buffer[..BUFFER_SIZE.min(len - done)];
            let offset = sector * SECTOR_SIZE + done as u64;
            self.image.read_exact_at(piece, offset)?;
            request.write_all(piece)?;
        }
        Ok(())
    }
}
