//! What the monitor needs to know about ELF files.

use std::ops::Range;

use object::elf::{EM_X86_64, FileHeader64, PT_LOAD};
use object::read::elf::{FileHeader, ProgramHeader, SectionHeader};
use object::{LittleEndian as LE, ReadRef};

/// An x86-64 ELF file.
pub struct Elf<'a, R> {
    header: &'a FileHeader64<LE>,
    data: R,
}

impl<'a, R: ReadRef<'a>> Elf<'a, R> {
    pub fn parse(data: R) -> Option<Self> {
        let header = FileHeader64::<LE>::parse(data).ok()?;
        (header.e_machine(LE) == EM_X86_64).then_some(Self { header, data })
    }

    /// The loader that a dynamically linked program names.
    pub fn interpreter(&self) -> Option<&'a [u8]> {
        let segments = self.header.program_headers(LE, self.data).ok()?;
        (segments.iter()).find_map(|segment| segment.interpreter(LE, self.data).ok()?)
    }

    pub fn section(&self, name: &str) -> Option<&'a [u8]> {
        let sections = self.header.sections(LE, self.data).ok()?;
        let (_, section) = sections.section_by_name(LE, name.as_bytes())?;
        section.data(LE, self.data).ok()
    }

    /// Whether the entry point and all that is loaded lie within these physical addresses.
    pub fn fits(&self, range: Range<u64>) -> bool {
        let Ok(segments) = self.header.program_headers(LE, self.data) else {
            return false;
        };
        let mut loaded = segments.iter().filter(|s| s.p_type(LE) == PT_LOAD);
        range.contains(&self.header.e_entry(LE))
            && loaded.all(|segment| {
                let start = segment.p_paddr(LE);
                let size = segment.p_memsz(LE).max(segment.p_filesz(LE));
                start >= range.start && start.saturating_add(size) <= range.end
            })
    }
}
