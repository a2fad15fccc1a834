//! Mapping an ELF program into an address space.

mod format;

use redline_machine::{Page, Permissions, USER_END};

use self::format::{DAMAGED, Layout, PF_W, Piece};
pub use self::format::{Header, PF_R, PF_X, PT_DYNAMIC, PT_LOAD, Segment};
use crate::memory::{AddressSpace, Area, Placement};
use crate::prelude::*;
use crate::vfs::File;

/// A checked ELF file.
pub struct Program {
    pub file: Rc<File>,
    layout: Layout,
}

/// Where a program was put.
#[derive(Clone, Copy)]
pub struct Loaded {
    /// What was added to the addresses in the file.
    pub bias: u64,
    pub entry: u64,
    pub segments_address: u64,
    pub segment_count: u16,
    pub end: Page,
}

fn refuse(reason: &'static str) -> Error {
    ENOEXEC.because(reason)
}

fn pages(addresses: &Range<u64>) -> (Page, Page) {
    (
        Page::containing(addresses.start),
        Page::containing(addresses.end),
    )
}

impl Program {
    /// Checks the file that starts with `head`.
    pub async fn open(file: Rc<File>, head: &[u8]) -> Result<Self> {
        let header = Header::parse(head).map_err(refuse)?;
        let mut segments = vec![Segment::default(); header.segment_count.into()];
        let table = segments.as_mut_bytes();
        let len = file.read_at(header.segments_offset, table).await?;
        ensure(len == table.len(), refuse(DAMAGED))?;
        let layout = Layout::new(header, segments, USER_END).map_err(refuse)?;
        Ok(Self { file, layout })
    }

    pub fn wants_executable_stack(&self) -> bool {
        self.layout.wants_executable_stack()
    }

    /// The path of the dynamic loader, if it needs one.
    pub async fn loader(&self) -> Result<Option<Vec<u8>>> {
        let Some(place) = self.layout.loader_path().map_err(refuse)? else {
            return Ok(None);
        };
        let mut path = vec![0; (place.end - place.start) as usize];
        self.file.read_at(place.start, &mut path).await?;
        path.truncate(path.iter().position(|&byte| byte == 0).ok_or(ENOEXEC)?);
        Ok(Some(path))
    }

    /// Maps the segments. A position-independent program goes at `placement`.
    pub async fn load(&self, space: &Rc<AddressSpace>, placement: Placement) -> Result<Loaded> {
        let (start, end) = pages(&self.layout.span());
        let mut bias = 0;
        if self.layout.is_movable() {
            let count = end - start;
            let base = space
                .map(placement, count, Permissions::default(), None)
                .await?;
            space.unmap(base..base + count).await?;
            bias = base.address().wrapping_sub(start.address());
        }
        for piece in self.layout.pieces(bias) {
            self.load_piece(space, piece).await?;
        }
        Ok(Loaded {
            bias,
            entry: self.layout.header.entry.wrapping_add(bias),
            segments_address: self.layout.segments_address().wrapping_add(bias),
            segment_count: self.layout.header.segment_count,
            end: Page::containing(end.address().wrapping_add(bias)),
        })
    }

    async fn load_piece(&self, space: &Rc<AddressSpace>, piece: Piece) -> Result {
        let has = |flag| piece.flags & flag != 0;
        let permissions = Permissions {
            read: has(PF_R),
            write: has(PF_W),
            execute: has(PF_X),
        };
        if !piece.from_file.is_empty() {
            let mut backing = self.file.backing(piece.offset / PAGE, false)?;
            backing.is_code = true;
            let backing = Some(backing);
            let (start, end) = pages(&piece.from_file);
            space
                .map(Placement::Over(start), end - start, permissions, backing)
                .await?;
            space.map_ahead(start);
        }
        if !piece.cleared.is_empty() {
            let zeros = vec![0; (piece.cleared.end - piece.cleared.start) as usize];
            let written = space.write(piece.cleared.start, &zeros).await;
            written.map_err(|_| refuse("the file is cut short"))?;
        }
        if !piece.fresh.is_empty() {
            let permissions = Permissions {
                execute: permissions.execute,
                ..Area::READ_WRITE
            };
            let (start, end) = pages(&piece.fresh);
            let place = Placement::Over(start);
            space.map(place, end - start, permissions, None).await?;
            space.map_ahead(start);
        }
        Ok(())
    }
}
