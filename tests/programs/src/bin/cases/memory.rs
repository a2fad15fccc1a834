//! Mappings.

use libc::*;

use crate::support::*;

cases![
    low_memory,
    anonymous,
    holes,
    protection,
    remapping,
    heap,
    sharing,
    file_mappings,
    sparse,
    refusals
];

const READ_WRITE: i32 = PROT_READ | PROT_WRITE;
const PRIVATE: i32 = MAP_PRIVATE | MAP_ANONYMOUS;

/// Maps pages whose first bytes are 1, 2, 3 and so on.
fn numbered(pages: usize, flags: i32) -> usize {
    let start = map(pages, flags);
    (0..pages).for_each(|page| poke(start + page * PAGE, page as u8 + 1));
    start
}

fn first_bytes(start: usize, pages: usize) -> Vec<u8> {
    (0..pages).map(|page| peek(start + page * PAGE)).collect()
}

fn anonymous() {
    let start = numbered(4, MAP_PRIVATE);
    let over = |flags: i32| {
        sys!(
            SYS_mmap,
            start + PAGE,
            PAGE,
            READ_WRITE,
            PRIVATE | flags,
            -1i32,
            0
        )
    };
    show!(
        over(MAP_FIXED_NOREPLACE),
        over(0) == Ok(start + PAGE),
        over(MAP_FIXED) == Ok(start + PAGE)
    );
    show!(
        sys!(SYS_madvise, start + 3 * PAGE, PAGE, MADV_DONTNEED),
        first_bytes(start, 4)
    );
    for _ in 0..3 {
        let fresh = map(64, MAP_PRIVATE);
        show!(
            (fresh..fresh + 64 * PAGE)
                .step_by(61)
                .all(|address| peek(address) == 0)
        );
        (fresh..fresh + 64 * PAGE)
            .step_by(61)
            .for_each(|address| poke(address, 0xff));
        sys!(SYS_munmap, fresh, 64 * PAGE).unwrap();
    }
}

fn holes() {
    let start = numbered(3, MAP_PRIVATE);
    show!(
        sys!(SYS_munmap, start + PAGE, 1),
        sys!(SYS_munmap, start + PAGE, PAGE)
    );
    show!([0, 1, 2].map(|page| crash(|| quit(peek(start + page * PAGE).into()))));
    show!(sys!(SYS_mprotect, start, 3 * PAGE, PROT_READ));
}

fn protection() {
    const RETURN: u8 = 0xc3;
    let start = numbered(3, MAP_PRIVATE);
    let page = start + PAGE;
    poke(page, RETURN);
    // SAFETY: the page holds a `ret` instruction. If it may not be executed, the child faults.
    let call = || unsafe { std::arch::asm!("call {}", in(reg) page) };
    for access in [PROT_NONE, PROT_READ, PROT_READ | PROT_EXEC, READ_WRITE] {
        sys!(SYS_mprotect, page, PAGE, access).unwrap();
        show!((
            access,
            crash(|| _ = peek(page)),
            crash(|| poke(page, 0)),
            crash(call)
        ));
    }
    show!(first_bytes(start, 3));
    // Making a page writable must not make it shared with the parent.
    in_child(|| {
        sys!(SYS_mprotect, start, PAGE, PROT_READ).unwrap();
        sys!(SYS_mprotect, start, PAGE, READ_WRITE).unwrap();
        poke(start, 99);
    });
    show!(peek(start));
}

fn remapping() {
    let start = numbered(4, MAP_PRIVATE);
    show!(sys!(SYS_mremap, start, 2 * PAGE, 3 * PAGE, 0));
    show!(sys!(SYS_mremap, start, 4 * PAGE, 2 * PAGE, 0) == Ok(start));
    show!(
        sys!(SYS_mremap, start, 2 * PAGE, 3 * PAGE, 0) == Ok(start),
        first_bytes(start, 3)
    );
    let moved = sys!(SYS_mremap, start, 2 * PAGE, 1000 * PAGE, MREMAP_MAYMOVE).unwrap();
    show!(
        first_bytes(moved, 4),
        peek(moved + 999 * PAGE),
        crash(|| _ = peek(start))
    );
    let target = numbered(3, MAP_PRIVATE) + PAGE;
    show!(
        sys!(
            SYS_mremap,
            moved,
            PAGE,
            PAGE,
            MREMAP_MAYMOVE | MREMAP_FIXED,
            target
        ) == Ok(target)
    );
    show!(
        first_bytes(target - PAGE, 3),
        sys!(SYS_mremap, moved, PAGE, 2 * PAGE, MREMAP_MAYMOVE)
    );
}

fn heap() {
    // Nothing may allocate until the break is back where the C library left it.
    let old = sys!(SYS_brk, 0).unwrap();
    let page = old.next_multiple_of(PAGE) + 20 * PAGE;
    let moves = [page + 1, old, page + 1].map(|end| {
        let moved = sys!(SYS_brk, end) == Ok(end);
        let fresh = end == old || peek(page) == 0;
        if end > old {
            poke(page, 7);
        }
        (moved, fresh)
    });
    let refused = [1, usize::MAX / 2].map(|end| sys!(SYS_brk, end) == Ok(page + 1));
    sys!(SYS_brk, old).unwrap();
    show!(moves, refused);
}

fn sharing() {
    let (touched, untouched) = (numbered(2, MAP_SHARED), map(2, MAP_SHARED));
    show!(in_child(|| {
        poke(touched, 50);
        in_child(|| poke(untouched + PAGE, 60));
        sys!(SYS_munmap, untouched, 2 * PAGE).unwrap();
    }));
    show!(first_bytes(touched, 2), first_bytes(untouched, 2));
}

fn file_mappings() {
    let (text, large) = (
        open_path("text", O_RDONLY).unwrap(),
        open_path("large", O_RDONLY).unwrap(),
    );
    let start = sys!(SYS_mmap, 0, 2 * PAGE, READ_WRITE, MAP_PRIVATE, text, 0).unwrap();
    show!(
        peek(start),
        peek(start + PAGE - 1),
        crash(|| _ = peek(start + PAGE))
    );
    poke(start, b'!');
    show!(peek(start), get(text, 5));
    show!(sys!(SYS_mmap, 0, PAGE, READ_WRITE, MAP_SHARED, text, 0));
    let start = sys!(
        SYS_mmap,
        0,
        20 * PAGE,
        PROT_READ,
        MAP_SHARED,
        large,
        100 * PAGE
    )
    .unwrap();
    shut(large);
    show!(
        first_bytes(start, 20),
        sys!(SYS_mprotect, start, PAGE, READ_WRITE)
    );
}

/// Far more address space than the guest has memory.
fn sparse() {
    const STRIDE: usize = 1 << 30;
    let start = map(16 * STRIDE / PAGE, MAP_PRIVATE | MAP_NORESERVE);
    (0..16).for_each(|step| poke(start + step * STRIDE, step as u8));
    show!(in_child(|| quit(
        (0..16)
            .map(|step| i32::from(peek(start + step * STRIDE)))
            .sum()
    )));
    show!(sys!(SYS_munmap, start, 16 * STRIDE));
}

fn refusals() {
    let attempt = |address: usize, length: usize, flags: i32, fd: i32, offset: usize| {
        sys!(SYS_mmap, address, length, PROT_READ, flags, fd, offset)
    };
    show!(
        attempt(0, 0, PRIVATE, -1, 0),
        attempt(0, 1 << 60, PRIVATE, -1, 0)
    );
    show!(
        attempt(0, PAGE, MAP_ANONYMOUS, -1, 0),
        attempt(0, PAGE, MAP_PRIVATE, 99, 0)
    );
    show!(
        attempt(0, PAGE, PRIVATE, -1, 1),
        attempt(0, PAGE, MAP_PRIVATE, new_pipe(0)[0], 0)
    );
    show!(attempt((1 << 32) + 1, PAGE, PRIVATE | MAP_FIXED, -1, 0));
    show!(attempt(
        0xffff_ffff_8000_0000,
        PAGE,
        PRIVATE | MAP_FIXED,
        -1,
        0
    ));
    show!(
        sys!(SYS_munmap, 1, PAGE),
        sys!(SYS_munmap, PAGE, 0),
        sys!(SYS_mprotect, 1, PAGE, 0)
    );
}

/// `MAP_32BIT` takes a hint if that is free and low enough.
fn low_memory() {
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT;
    for hint in [0x5000_0000usize, 0x5000_0000, 0, 1 << 40] {
        let address = sys!(SYS_mmap, hint, PAGE, PROT_READ, flags, -1i32, 0).unwrap();
        show!(address == hint, address < 1 << 31);
    }
}
