//! A 2D resource: the host's copy of an image, and the guest pages that it is filled from.

use vm_memory::{Bytes, GuestAddress, GuestMemory, GuestMemoryMmap, Permissions};
use zerocopy::IntoBytes;

use super::Frame;
use super::protocol::{self, Convert, Create, ErrorResponse, MemoryEntry, Rect};

const BYTES_PER_PIXEL: u64 = 4;
const MAX_SIDE: u32 = 8192;

pub struct Resource {
    width: u32,
    height: u32,
    convert: Convert,
    /// In the guest's format.
    pixels: Vec<u32>,
    pub backing: Option<Backing>,
}

impl Resource {
    /// A black image of at most `max_pixels`.
    pub fn new(command: &Create, max_pixels: usize) -> Result<Self, ErrorResponse> {
        let &Create { width, height, .. } = command;
        let convert = protocol::converter(command.format).ok_or(ErrorResponse::Parameter)?;
        if width == 0 || height == 0 {
            return Err(ErrorResponse::Parameter);
        }
        let pixels = width as usize * height as usize;
        if pixels > max_pixels || width.max(height) > MAX_SIDE {
            return Err(ErrorResponse::OutOfMemory);
        }
        Ok(Self {
            width,
            height,
            convert,
            pixels: vec![0; pixels],
            backing: None,
        })
    }

    pub fn pixel_count(&self) -> usize {
        self.pixels.len()
    }

    /// Refuses a rectangle that reaches outside the image.
    pub fn check(&self, rect: Rect) -> Result<(), ErrorResponse> {
        let inside = rect.x.saturating_add(rect.width) <= self.width
            && rect.y.saturating_add(rect.height) <= self.height;
        inside.then_some(()).ok_or(ErrorResponse::Parameter)
    }

    /// Fills `rect` from the backing, where its first pixel is at `offset`.
    pub fn transfer(
        &mut self,
        memory: &GuestMemoryMmap,
        rect: Rect,
        mut offset: u64,
    ) -> Result<(), ErrorResponse> {
        self.check(rect)?;
        let backing = self.backing.as_ref().ok_or(ErrorResponse::Unspecified)?;
        let rows = self.pixels.chunks_exact_mut(self.width as usize);
        for row in rows.skip(rect.y as usize).take(rect.height as usize) {
            let part = &mut row[rect.x as usize..][..rect.width as usize];
            backing.read(memory, offset, part.as_mut_bytes())?;
            offset = offset.saturating_add(u64::from(self.width) * BYTES_PER_PIXEL);
        }
        Ok(())
    }

    /// Copies out a rectangle that has passed [`check`](Self::check).
    pub fn frame(&self, rect: Rect) -> Frame {
        let mut pixels = Vec::with_capacity(rect.width as usize * rect.height as usize);
        let rows = self.pixels.chunks_exact(self.width as usize);
        for row in rows.skip(rect.y as usize).take(rect.height as usize) {
            let part = &row[rect.x as usize..][..rect.width as usize];
            pixels.extend(part.iter().map(|&p| (self.convert)(p) & 0x00ff_ffff));
        }
        Frame {
            width: rect.width,
            height: rect.height,
            pixels,
        }
    }
}

/// Pieces of guest memory, read as if they were one.
#[derive(Default)]
pub struct Backing {
    pieces: Vec<Piece>,
}

struct Piece {
    address: u64,
    /// Its first offset in the backing, and the one after its last.
    start: u64,
    end: u64,
}

impl Backing {
    pub fn push(
        &mut self,
        memory: &GuestMemoryMmap,
        entry: &MemoryEntry,
    ) -> Result<(), ErrorResponse> {
        let &MemoryEntry { address, len, .. } = entry;
        if !memory.check_range(GuestAddress(address), len as usize, Permissions::Read) {
            return Err(ErrorResponse::Parameter);
        }
        if len > 0 {
            let start = self.pieces.last().map_or(0, |piece| piece.end);
            let end = start + u64::from(len);
            self.pieces.push(Piece {
                address,
                start,
                end,
            });
        }
        Ok(())
    }

    fn read(
        &self,
        memory: &GuestMemoryMmap,
        mut offset: u64,
        mut bytes: &mut [u8],
    ) -> Result<(), ErrorResponse> {
        let first = self.pieces.partition_point(|piece| piece.end <= offset);
        let mut pieces = self.pieces[first..].iter();
        while !bytes.is_empty() {
            let piece = pieces.next().ok_or(ErrorResponse::Parameter)?;
            let part;
            (part, bytes) = bytes.split_at_mut(bytes.len().min((piece.end - offset) as usize));
            let address = GuestAddress(piece.address + (offset - piece.start));
            let copied = memory.read_slice(part, address);
            copied.map_err(|_| ErrorResponse::Parameter)?;
            offset = piece.end;
        }
        Ok(())
    }
}
