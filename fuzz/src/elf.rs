//! The kernel's ELF loader, and the monitor's reader of what a program needs.

#[path = "../../guest-kernel/kernel/src/process/elf/format.rs"]
mod kernel;
#[path = "../../vmm/src/elf.rs"]
mod monitor;

use redline_abi::layout::PAGE_SIZE;
use zerocopy::{FromBytes, IntoBytes};

use self::kernel::{Header, Layout, PF_R, PF_W, PF_X, PT_DYNAMIC, PT_LOAD, Segment};
use crate::damage::damage;

const PAGE: u64 = PAGE_SIZE as u64;
const USER_END: u64 = (1 << 47) - PAGE;

/// A position-independent program with a loader and a library.
fn sample() -> Vec<u8> {
    let segment = |kind, flags, offset, file_size, memory_size| Segment {
        kind,
        flags,
        offset,
        address: offset + PAGE,
        file_size,
        memory_size,
        ..Segment::default()
    };
    let segments = [
        segment(PT_LOAD, PF_R | PF_X, 0, 352, 352),
        segment(PT_LOAD, PF_R | PF_W, 288, 64, 3 * PAGE),
        segment(PT_DYNAMIC, PF_R, 288, 48, 48),
        segment(object::elf::PT_INTERP.0, PF_R, 336, 8, 8),
    ];
    let needed_and_strings: [u64; 6] = [1, 8, 5, 336 + PAGE, 0, 0];
    [
        Header::of_library(4).as_bytes(),
        segments.as_bytes(),
        needed_and_strings.as_bytes(),
        b"/ld.so\0\0libc.so\0",
    ]
    .concat()
}

fn layout(file: &[u8]) -> Option<Layout> {
    let header = Header::parse(file).ok()?;
    let table = file.get(header.segments_offset as usize..)?;
    let table = table.get(..usize::from(header.segment_count) * size_of::<Segment>())?;
    let segments = table.chunks(size_of::<Segment>());
    let segments = segments.map(|bytes| Segment::read_from_bytes(bytes).unwrap());
    Layout::new(header, segments.collect(), USER_END).ok()
}

/// Loads a damaged program. All that is to be mapped must be whole pages at user addresses.
pub fn elf(bytes: &[u8]) {
    let file = damage(&sample(), bytes);
    if let Some(elf) = monitor::Elf::parse(&file[..]) {
        let needs = elf.needs();
        assert!(needs.libraries.iter().all(|name| !name.contains(&0)));
        std::hint::black_box((needs.interpreter, needs.rpath, needs.runpath));
        std::hint::black_box((elf.section(".text"), elf.fits(0..USER_END, 0)));
    }
    let Some(layout) = layout(&file) else {
        return assert!(!bytes.is_empty(), "the sample is sound");
    };
    let span = layout.span();
    assert!(!span.is_empty() && span.end <= USER_END);
    let size = span.end - span.start;
    let bases = [span.start, 0, USER_END - size];
    for &base in &bases[..if layout.is_movable() { 3 } else { 1 }] {
        for piece in layout.pieces(base.wrapping_sub(span.start)) {
            let (file, fresh) = (piece.from_file, piece.fresh);
            let edges = [
                base,
                file.start,
                file.end,
                fresh.start,
                fresh.end,
                base + size,
            ];
            assert!(edges.is_sorted() && edges.iter().all(|edge| edge % PAGE == 0));
            assert!(piece.cleared.start >= file.start && piece.cleared.end == file.end);
            assert!(piece.cleared.is_empty() || piece.flags & PF_W != 0);
            assert!(piece.offset.checked_add(file.end - file.start).is_some());
        }
    }
    let table = layout.segments_address();
    assert!(table == 0 || span.contains(&table));
    if let Ok(Some(path)) = layout.loader_path() {
        assert!(path.end - path.start <= PAGE);
    }
    std::hint::black_box(layout.wants_executable_stack());
}
