//! Mapping an ELF program into an address space.

use redline_machine::{Page, Permissions, USER_END};

use crate::fs::Place;
use crate::memory::{AddressSpace, Area, Backing, Placement};
use crate::prelude::*;

pub const PT_LOAD: u32 = 1;
pub const PT_DYNAMIC: u32 = 2;
const PT_INTERP: u32 = 3;
const PT_GNU_STACK: u32 = 0x6474_e551;
pub const PF_X: u32 = 1;
const PF_W: u32 = 2;
pub const PF_R: u32 = 4;
const ET_EXEC: u16 = 2;
const ET_DYN: u16 = 3;
const EM_X86_64: u16 = 62;
/// The magic number, 64-bit and little-endian.
const IDENTITY: [u8; 6] = *b"\x7fELF\x02\x01";
/// Linux's limit on the size of the table of segments.
const MOST_SEGMENT_BYTES: usize = 65_536;

#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Header {
    identity: [u8; 6],
    versions: [u8; 10],
    kind: u16,
    machine: u16,
    version: u32,
    entry: u64,
    segments_offset: u64,
    sections_offset: u64,
    flags: u32,
    header_size: u16,
    segment_size: u16,
    segment_count: u16,
    sections: [u16; 3],
}

impl Header {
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
    fn is_loadable(&self) -> bool {
        self.file_size <= self.memory_size
            && self
                .address
                .checked_add(self.memory_size)
                .is_some_and(|end| end <= USER_END)
            && self.offset.checked_add(self.file_size).is_some()
            && self.offset % PAGE == self.address % PAGE
    }
}

/// A checked ELF file.
pub struct Program {
    file: Rc<Place>,
    header: Header,
    segments: Vec<Segment>,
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

impl Program {
    /// Checks the file that starts with `head`.
    pub async fn open(file: Rc<Place>, head: &[u8]) -> Result<Self> {
        const DAMAGED: Error = ENOEXEC.because("its ELF headers are damaged");
        ensure(
            head.starts_with(&IDENTITY[..4]),
            ENOEXEC.because("it is neither ELF nor a #! script"),
        )?;
        let (header, _) = Header::read_from_prefix(head).map_err(|_| DAMAGED)?;
        ensure(
            header.identity == IDENTITY && header.machine == EM_X86_64,
            ENOEXEC.because("it is not for x86-64"),
        )?;
        ensure(
            matches!(header.kind, ET_EXEC | ET_DYN),
            ENOEXEC.because("it is ELF, but not a program"),
        )?;
        let count = usize::from(header.segment_count);
        let sane = usize::from(header.segment_size) == size_of::<Segment>()
            && count * size_of::<Segment>() <= MOST_SEGMENT_BYTES;
        ensure(sane, DAMAGED)?;

        let mut segments = vec![Segment::default(); count];
        let len = file
            .node
            .read_at(header.segments_offset, segments.as_mut_bytes())
            .await?;
        ensure(len == segments.as_bytes().len(), DAMAGED)?;
        let program = Self {
            file,
            header,
            segments,
        };
        ensure(
            program.loads().next().is_some() && program.loads().all(Segment::is_loadable),
            DAMAGED,
        )?;
        Ok(program)
    }

    fn find(&self, kind: u32) -> Option<&Segment> {
        self.segments.iter().find(|segment| segment.kind == kind)
    }

    fn loads(&self) -> impl Iterator<Item = &Segment> {
        self.segments
            .iter()
            .filter(|segment| segment.kind == PT_LOAD && segment.memory_size > 0)
    }

    pub fn wants_executable_stack(&self) -> bool {
        self.find(PT_GNU_STACK)
            .is_some_and(|segment| segment.flags & PF_X != 0)
    }

    /// The path of the dynamic loader, if it needs one.
    pub async fn loader(&self) -> Result<Option<Vec<u8>>> {
        let Some(segment) = self.find(PT_INTERP) else {
            return Ok(None);
        };
        ensure(segment.file_size <= linux::PATH_MAX.into(), ENOEXEC)?;
        let mut path = vec![0; segment.file_size as usize];
        self.file.node.read_at(segment.offset, &mut path).await?;
        path.truncate(path.iter().position(|&byte| byte == 0).ok_or(ENOEXEC)?);
        Ok(Some(path))
    }

    /// Maps the segments. A position-independent program goes at `placement`.
    pub async fn load(&self, space: &Rc<AddressSpace>, placement: Placement) -> Result<Loaded> {
        let start = Page::containing(self.loads().map(|load| load.address).min().unwrap_or(0));
        let end = Page::at_or_after(
            self.loads()
                .map(|load| load.address + load.memory_size)
                .max()
                .unwrap_or(0),
        );
        let mut bias = 0;
        if self.header.kind == ET_DYN {
            let count = end - start;
            let base = space
                .map(placement, count, Permissions::default(), Backing::Anonymous)
                .await?;
            space.unmap(base..base + count).await?;
            bias = base.address().wrapping_sub(start.address());
        }
        for segment in self.loads() {
            self.load_segment(space, segment, segment.address.wrapping_add(bias))
                .await?;
        }
        let table = self.header.segments_offset;
        let holder = self
            .loads()
            .find(|load| (load.offset..load.offset + load.file_size).contains(&table));
        Ok(Loaded {
            bias,
            entry: self.header.entry.wrapping_add(bias),
            segments_address: holder
                .map_or(0, |load| load.address + (table - load.offset))
                .wrapping_add(bias),
            segment_count: self.header.segment_count,
            end: Page::containing(end.address().wrapping_add(bias)),
        })
    }

    async fn load_segment(
        &self,
        space: &Rc<AddressSpace>,
        segment: &Segment,
        address: u64,
    ) -> Result {
        let has = |flag| segment.flags & flag != 0;
        let permissions = Permissions {
            read: has(PF_R),
            write: has(PF_W),
            execute: has(PF_X),
        };
        let file_end = address + segment.file_size;
        let mut next = Page::containing(address);
        if segment.file_size > 0 {
            let backing = Backing::Private {
                source: self.file.pages_of(&self.file.node)?,
                first: segment.offset / PAGE,
            };
            let count = Page::at_or_after(file_end) - next;
            space
                .map(Placement::Over(next), count, permissions, backing)
                .await?;
            next = next + count;
            if permissions.write && segment.memory_size > segment.file_size {
                let zeros = vec![0; (next.address() - file_end) as usize];
                space
                    .write(file_end, &zeros)
                    .await
                    .map_err(|_| ENOEXEC.because("the file is cut short"))?;
            }
        }
        let end = Page::at_or_after(address + segment.memory_size);
        if next < end {
            let permissions = Permissions {
                execute: permissions.execute,
                ..Area::READ_WRITE
            };
            space
                .map(
                    Placement::Over(next),
                    end - next,
                    permissions,
                    Backing::Anonymous,
                )
                .await?;
        }
        Ok(())
    }
}
