//! What the monitor needs to know about ELF files.

use std::ops::Range;

use object::elf::{
    DT_NEEDED, DT_NULL, DT_RPATH, DT_RUNPATH, DT_STRTAB, EM_X86_64, FileHeader64, PT_LOAD,
};
use object::read::elf::{Dyn, FileHeader, ProgramHeader, SectionHeader};
use object::{LittleEndian as LE, ReadRef};

/// No name or search path is longer than this.
const MAX_STRING: u64 = 4096;

/// What a file asks of the dynamic loader.
#[derive(Default)]
pub struct Needs {
    pub interpreter: Option<Vec<u8>>,
    pub libraries: Vec<Vec<u8>>,
    pub rpath: Vec<u8>,
    pub runpath: Option<Vec<u8>>,
}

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
    fn interpreter(&self) -> Option<&'a [u8]> {
        let segments = self.header.program_headers(LE, self.data).ok()?;
        (segments.iter()).find_map(|segment| segment.interpreter(LE, self.data).ok()?)
    }

    /// Goes by the segments, as a loader does. What is malformed is left out.
    pub fn needs(&self) -> Needs {
        let segments = self
            .header
            .program_headers(LE, self.data)
            .unwrap_or_default();
        let dynamic = segments
            .iter()
            .find_map(|segment| segment.dynamic(LE, self.data).ok()?);
        let entries = dynamic
            .unwrap_or_default()
            .iter()
            .take_while(|entry| entry.d_tag(LE) != DT_NULL);
        let values = |tag| {
            entries
                .clone()
                .filter(move |entry| entry.d_tag(LE) == tag)
                .map(|entry| entry.d_val(LE))
        };
        let string = |offset: u64| {
            let address = values(DT_STRTAB).next()?.checked_add(offset)?;
            let mut loaded = segments.iter().filter(|s| s.p_type(LE) == PT_LOAD);
            loaded.find_map(|segment| {
                let within = address.checked_sub(segment.p_vaddr(LE))?;
                let room = segment.p_filesz(LE).checked_sub(within)?.min(MAX_STRING);
                let start = segment.p_offset(LE).checked_add(within)?;
                let bytes = self
                    .data
                    .read_bytes_at_until(start..start.checked_add(room)?, 0);
                bytes.ok().map(Vec::from)
            })
        };
        Needs {
            interpreter: self.interpreter().map(Vec::from),
            libraries: values(DT_NEEDED).filter_map(string).collect(),
            rpath: values(DT_RPATH).find_map(string).unwrap_or_default(),
            runpath: values(DT_RUNPATH).find_map(string),
        }
    }

    pub fn section(&self, name: &str) -> Option<&'a [u8]> {
        let sections = self.header.sections(LE, self.data).ok()?;
        let (_, section) = sections.section_by_name(LE, name.as_bytes())?;
        section.data(LE, self.data).ok()
    }

    /// Whether the entry point and all that is loaded lie within these physical addresses.
    pub fn fits(&self, range: Range<u64>, base: u64) -> bool {
        let Ok(segments) = self.header.program_headers(LE, self.data) else {
            return false;
        };
        let mut loaded = segments.iter().filter(|s| s.p_type(LE) == PT_LOAD);
        range.contains(&self.header.e_entry(LE).wrapping_sub(base))
            && loaded.all(|segment| {
                let start = segment.p_paddr(LE);
                let size = segment.p_memsz(LE).max(segment.p_filesz(LE));
                start >= range.start && start.saturating_add(size) <= range.end
            })
    }
}
