//! Checking an ELF program's headers, and working out what goes where.
//!
//! This file uses nothing else of the kernel, so that it can be fuzzed on the host.

use alloc::vec::Vec;
use core::ops::Range;

use redline_abi::layout::PAGE_SIZE;
use zerocopy::{FromBytes, Immutable, IntoBytes};

const PAGE: u64 = PAGE_SIZE as u64;
pub const PT_LOAD: u32 = 1;
pub const PT_DYNAMIC: u32 = 2;
const PT_INTERP: u32 = 3;
const PT_GNU_STACK: u32 = 0x6474_e551;
pub const PF_X: u32 = 1;
pub const PF_W: u32 = 2;
pub const PF_R: u32 = 4;
const ET_EXEC: u16 = 2;
const ET_DYN: u16 = 3;
const EM_X86_64: u16 = 62;
/// The magic number, 64-bit and little-endian.
const IDENTITY: [u8; 6] = *b"\x7fELF\x02\x01";
/// Linux's limit on the size of the table of segments.
const MOST_SEGMENT_BYTES: usize = 65_536;
const PATH_MAX: u64 = 4096;

/// Why a file cannot be run.
pub type Refusal = &'static str;
pub const DAMAGED: Refusal = "its ELF headers are damaged";

fn require(condition: bool, refusal: Refusal) -> Result<(), Refusal> {
    condition.then_some(()).ok_or(refusal)
}

/// `len` bytes from `offset`, if a file can have them.
fn in_a_file(offset: u64, len: u64) -> Option<Range<u64>> {
    let end = offset.checked_add(len)?;
    i64::try_from(end).is_ok().then_some(offset..end)
}

#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Header {
    identity: [u8; 6],
    versions: [u8; 10],
    kind: u16,
    machine: u16,
    version: u32,
    pub entry: u64,
    pub segments_offset: u64,
    sections_offset: u64,
    flags: u32,
    header_size: u16,
    segment_size: u16,
    pub segment_count: u16,
    sections: [u16; 3],
}

impl Header {
    /// Checks the start of a file.
    pub fn parse(head: &[u8]) -> Result<Self, Refusal> {
        let is_elf = head.starts_with(&IDENTITY[..4]);
        require(is_elf, "it is neither ELF nor a #! script")?;
        let (header, _) = Self::read_from_prefix(head).map_err(|_| DAMAGED)?;
        let is_native = header.identity == IDENTITY && header.machine == EM_X86_64;
        require(is_native, "it is not for x86-64")?;
        let is_program = matches!(header.kind, ET_EXEC | ET_DYN);
        require(is_program, "it is ELF, but not a program")?;
        let table_size = usize::from(header.segment_count) * size_of::<Segment>();
        let is_sane = usize::from(header.segment_size) == size_of::<Segment>()
            && table_size <= MOST_SEGMENT_BYTES
            && in_a_file(header.segments_offset, table_size as u64).is_some();
        require(is_sane, DAMAGED).and(Ok(header))
    }

    /// The header of a shared library whose table of segments follows it.
    pub fn of_library(segment_count: u16) -> Self {
        Self {
            identity: IDENTITY,
            versions: [1, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            kind: ET_DYN,
            machine: EM_X86_64,
            version: 1,
            segments_offset: size_of::<Self>() as u64,
            header_size: size_of::<Self>() as u16,
            segment_size: size_of::<Segment>() as u16,
            segment_count,
            ..Self::default()
        }
    }
}

/// A program header.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Segment {
    pub kind: u32,
    pub flags: u32,
    pub offset: u64,
    pub address: u64,
    pub physical_address: u64,
    pub file_size: u64,
    pub memory_size: u64,
    pub alignment: u64,
}

impl Segment {
    fn is_loadable(&self, user_end: u64) -> bool {
        self.file_size <= self.memory_size
            && (self.address.checked_add(self.memory_size)).is_some_and(|end| end <= user_end)
            && in_a_file(self.offset, self.file_size).is_some()
            && self.offset % PAGE == self.address % PAGE
    }

    fn piece(&self, bias: u64) -> Piece {
        let address = self.address.wrapping_add(bias);
        let (start, file_end) = (address / PAGE * PAGE, address + self.file_size);
        let middle = match self.file_size {
            0 => start,
            _ => file_end.next_multiple_of(PAGE),
        };
        let has_zeros = self.flags & PF_W != 0 && self.memory_size > self.file_size;
        Piece {
            flags: self.flags,
            offset: self.offset / PAGE * PAGE,
            from_file: start..middle,
            cleared: if has_zeros {
                file_end.min(middle)
            } else {
                middle
            }..middle,
            fresh: middle..(address + self.memory_size).next_multiple_of(PAGE),
        }
    }
}

/// The addresses of one loaded segment.
pub struct Piece {
    pub flags: u32,
    /// Where in the file `from_file` starts.
    pub offset: u64,
    /// Whole pages.
    pub from_file: Range<u64>,
    /// The end of `from_file` that must read as zero.
    pub cleared: Range<u64>,
    /// Whole pages of zeros, after `from_file`.
    pub fresh: Range<u64>,
}

/// The checked headers of a program.
pub struct Layout {
    pub header: Header,
    segments: Vec<Segment>,
}

impl Layout {
    /// Checks that there is something to load, and that all of it lies below `user_end`.
    pub fn new(header: Header, segments: Vec<Segment>, user_end: u64) -> Result<Self, Refusal> {
        let layout = Self { header, segments };
        let is_sane = layout.loads().next().is_some()
            && layout.loads().all(|load| load.is_loadable(user_end));
        require(is_sane, DAMAGED).and(Ok(layout))
    }

    fn find(&self, kind: u32) -> Option<&Segment> {
        self.segments.iter().find(|segment| segment.kind == kind)
    }

    fn loads(&self) -> impl Iterator<Item = &Segment> {
        (self.segments.iter()).filter(|segment| segment.kind == PT_LOAD && segment.memory_size > 0)
    }

    pub fn is_movable(&self) -> bool {
        self.header.kind == ET_DYN
    }

    pub fn wants_executable_stack(&self) -> bool {
        (self.find(PT_GNU_STACK)).is_some_and(|segment| segment.flags & PF_X != 0)
    }

    /// Where in the file the path of the dynamic loader is, if it needs one.
    pub fn loader_path(&self) -> Result<Option<Range<u64>>, Refusal> {
        let place = |segment: &Segment| {
            require(segment.file_size <= PATH_MAX, DAMAGED)?;
            in_a_file(segment.offset, segment.file_size).ok_or(DAMAGED)
        };
        self.find(PT_INTERP).map(place).transpose()
    }

    /// The whole pages from the first that is loaded to the last, before any move.
    pub fn span(&self) -> Range<u64> {
        let start = self.pieces(0).map(|piece| piece.from_file.start).min();
        let end = self.pieces(0).map(|piece| piece.fresh.end).max();
        start.unwrap_or(0)..end.unwrap_or(0)
    }

    /// What to map, in order. `bias` must move the [span](Self::span) to user addresses.
    pub fn pieces(&self, bias: u64) -> impl Iterator<Item = Piece> {
        self.loads().map(move |load| load.piece(bias))
    }

    /// Where the table of segments is loaded, before any move, or else 0.
    pub fn segments_address(&self) -> u64 {
        let table = self.header.segments_offset;
        let holds = |load: &&Segment| (load.offset..load.offset + load.file_size).contains(&table);
        (self.loads().find(holds)).map_or(0, |load| load.address + (table - load.offset))
    }
}
