//! The vDSO: a one-page shared library, in which C libraries find the clock functions.

use redline_machine::{Page, Permissions};

use super::elf::{self, Header, Segment};
use crate::memory::{AccessKind, AddressSpace, Backing, Placement, SharedMemory};
use crate::prelude::*;

const SONAME: &str = "linux-vdso.so.1";
/// The version of its symbols, and the ELF hash of that. Go's runtime crashes without one.
const VERSION: (&str, u32) = ("LINUX_2.6", 0x3ae_75f6);
// Where the parts lie in the page.
const DYNAMIC: u64 = 0x100;
const HASH: u64 = 0x190;
const SYMBOL_VERSIONS: u64 = 0x1c0;
const VERSIONS: u64 = 0x1e0;
const SYMBOLS: u64 = 0x200;
const STRINGS: u64 = 0x300;
const TEXT: u64 = 0x400;

#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
struct Symbol {
    name: u32,
    info: u8,
    visibility: u8,
    section: u16,
    value: u64,
    size: u64,
}

/// `Elf64_Verdef`, and the `Elf64_Verdaux` that names it.
#[derive(Default, Immutable, IntoBytes)]
#[repr(C)]
struct Version {
    format: u16,
    flags: u16,
    index: u16,
    name_count: u16,
    hash: u32,
    names_offset: u32,
    next: u32,
    name: u32,
    next_name: u32,
}

/// Also returns what tells it of a change to the time of day. If the CPUs' `counters_differ`, it exports no
/// function, and C libraries make the system calls instead, whose time never goes back.
pub fn build(counters_differ: bool) -> (Rc<SharedMemory>, impl Fn() + 'static) {
    const GLOBAL_FUNCTION: u8 = 0x12;
    let code = redline_machine::vdso::code();
    let mut strings = format!("\0{SONAME}\0");
    let mut symbols = vec![Symbol::default()];
    for (name, offset) in code.functions.into_iter().filter(|_| !counters_differ) {
        let (name_offset, value) = (strings.len() as u32, TEXT + offset as u64);
        symbols.push(Symbol {
            name: name_offset,
            info: GLOBAL_FUNCTION,
            section: 1,
            value,
            ..Symbol::default()
        });
        strings += name;
        strings.push('\0');
    }
    let version = Version {
        format: 1,
        index: 2,
        name_count: 1,
        hash: VERSION.1,
        names_offset: core::mem::offset_of!(Version, name) as u32,
        name: strings.len() as u32,
        ..Version::default()
    };
    strings += VERSION.0;
    strings.push('\0');
    let mut symbol_versions = vec![version.index; symbols.len()];
    symbol_versions[0] = 0;
    // One bucket, whose chain runs from the last symbol to the first.
    let count = symbols.len() as u32;
    let hash: Vec<u32> = [1, count, count - 1, 0]
        .into_iter()
        .chain(0..count - 1)
        .collect();
    // DT_HASH, DT_STRTAB, DT_SYMTAB, DT_STRSZ, DT_SYMENT, DT_SONAME, DT_VERSYM, DT_VERDEF and
    // DT_NULL.
    let dynamic: [[u64; 2]; 9] = [
        [4, HASH],
        [5, STRINGS],
        [6, SYMBOLS],
        [10, strings.len() as u64],
        [11, size_of::<Symbol>() as u64],
        [14, 1],
        [0x6fff_fff0, SYMBOL_VERSIONS],
        [0x6fff_fffc, VERSIONS],
        [0, 0],
    ];
    let segment = |kind, flags, offset, size| Segment {
        kind,
        flags,
        offset,
        address: offset,
        physical_address: offset,
        file_size: size,
        memory_size: size,
        alignment: if offset == 0 { PAGE } else { 8 },
    };
    let segments = [
        segment(elf::PT_LOAD, elf::PF_R | elf::PF_X, 0, PAGE),
        segment(
            elf::PT_DYNAMIC,
            elf::PF_R,
            DYNAMIC,
            size_of_val(&dynamic) as u64,
        ),
    ];

    let frame = reserved_frame();
    for (offset, bytes) in [
        (0, Header::of_library(segments.len() as u16).as_bytes()),
        (size_of::<Header>() as u64, segments.as_bytes()),
        (DYNAMIC, dynamic.as_bytes()),
        (HASH, hash.as_bytes()),
        (SYMBOL_VERSIONS, symbol_versions.as_bytes()),
        (VERSIONS, version.as_bytes()),
        (SYMBOLS, symbols.as_bytes()),
        (STRINGS, strings.as_bytes()),
        (TEXT, &code.text),
    ] {
        frame.write(offset as usize, bytes);
    }
    let image = SharedMemory::pinned(vec![frame.clone()]);
    let offset = TEXT as usize + redline_machine::vdso::BOOT_TIME;
    let update = move || frame.write(offset, redline_machine::clock::boot_time().0.as_bytes());
    update();
    (image, update)
}

/// Maps the vDSO, and returns its page.
pub(super) async fn map(image: Rc<SharedMemory>, space: &Rc<AddressSpace>) -> Result<Page> {
    let backing = Some(Backing::new(image, false));
    let page = space
        .map(Placement::ANYWHERE, 1, Permissions::CODE, backing)
        .await?;
    // The C library reads it at once.
    space.frame_for(page, AccessKind::Read).await?;
    Ok(page)
}
