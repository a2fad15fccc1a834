//! Mappings of files that change.

use std::fs;

use libc::*;

use crate::scratch::*;
use crate::support::*;

cases![
    shared,
    private,
    written_again,
    truncated,
    outliving_the_file,
    as_a_buffer,
    errors
];

const BOTH: i32 = PROT_READ | PROT_WRITE;

fn map_file(fd: i32, pages: usize, access: i32, kind: i32) -> Outcome {
    sys!(SYS_mmap, 0, pages * PAGE, access, kind, fd, 0)
}

fn shared() {
    enter("shared");
    let fd = file_with("a", &[b'a'; 2 * PAGE + 10]);
    let [one, two] = [(); 2].map(|()| map_file(fd, 3, BOTH, MAP_SHARED).unwrap());
    poke(one + 1, b'M');
    show!(
        peek(two + 1),
        put_at(fd, b"W", PAGE as i64),
        peek(one + PAGE)
    );
    show!(
        in_child(|| poke(two + 2 * PAGE, b'C')),
        peek(one + 2 * PAGE + 10)
    );
    show!(sys!(SYS_msync, one, 3 * PAGE, MS_SYNC), contents("a"));
}

fn private() {
    enter("private");
    let fd = file_with("a", &[b'a'; 2 * PAGE]);
    let own = map_file(open_path("a", O_RDONLY).unwrap(), 2, BOTH, MAP_PRIVATE).unwrap();
    poke(own, b'P');
    show!(
        put_at(fd, &[b'b'; 2 * PAGE], 0),
        peek(own),
        peek(own + 1),
        peek(own + PAGE)
    );
    show!(
        sys!(SYS_msync, own, PAGE, MS_SYNC),
        sys!(SYS_munmap, own, 2 * PAGE),
        contents("a")
    );
}

/// A store after write-back must dirty the page again. A direct read shows what the disk has.
fn written_again() {
    enter("written-again");
    let fd = file_with("a", b"");
    sys!(SYS_ftruncate, fd, 2 * PAGE).unwrap();
    let (direct, buffer) = (open_path("a", O_DIRECT).unwrap(), map(1, MAP_PRIVATE));
    let base = map_file(fd, 2, PROT_READ, MAP_SHARED).unwrap();
    show!(peek(base + PAGE), sys!(SYS_mprotect, base, 2 * PAGE, BOTH));
    for value in 1..4 {
        poke(base + PAGE, value);
        match value {
            1 => sys!(SYS_msync, base, 2 * PAGE, MS_SYNC),
            2 => sys!(SYS_fsync, fd),
            _ => sys!(SYS_munmap, base, 2 * PAGE).and(sys!(SYS_fdatasync, fd)),
        }
        .unwrap();
        show!(sys!(SYS_pread64, direct, buffer, PAGE, PAGE), peek(buffer));
    }
}

fn truncated() {
    enter("truncated");
    for (name, kind) in [("shared", MAP_SHARED), ("private", MAP_PRIVATE)] {
        let fd = file_with(name, &[b'a'; 3 * PAGE]);
        let base = map_file(fd, 4, BOTH, kind).unwrap();
        poke(base + 2 * PAGE, b'M');
        show!(peek(base + PAGE), crash(|| _ = peek(base + 3 * PAGE)));
        show!(sys!(SYS_ftruncate, fd, 10), peek(base + 9), peek(base + 10));
        show!(
            crash(|| _ = peek(base + PAGE)),
            crash(|| poke(base + 2 * PAGE, 1))
        );
        show!(sys!(SYS_ftruncate, fd, 4 * PAGE), peek(base + 2 * PAGE));
        poke(base + 3 * PAGE, b'N');
        show!(sys!(SYS_msync, base, 4 * PAGE, MS_SYNC), contents(name));
    }
}

fn outliving_the_file() {
    enter("outliving-the-file");
    let fd = file_with("a", &[b'a'; 20 * PAGE]);
    let base = map_file(fd, 20, BOTH, MAP_SHARED).unwrap();
    show!(sys!(SYS_fsync, fd), fs::remove_file("a"));
    shut(fd);
    show!(sys!(SYS_fsync, file_with("b", &[b'b'; 20 * PAGE])));
    poke(base, b'M');
    show!(
        sys!(SYS_msync, base, PAGE, MS_SYNC),
        peek(base),
        peek(base + 19 * PAGE),
        contents("b")
    );
}

/// A file is read into, and written from, its own mapping.
fn as_a_buffer() {
    enter("as-a-buffer");
    let fd = file_with("a", &[[b'a'; PAGE], [b'b'; PAGE], [b'c'; PAGE]].concat());
    let base = map_file(fd, 3, BOTH, MAP_SHARED).unwrap();
    show!(
        sys!(SYS_pwrite64, fd, base + PAGE, 100, 50),
        sys!(SYS_write, fd, base, PAGE)
    );
    show!(
        sys!(SYS_pread64, fd, base + 2 * PAGE + 9, 100, 0),
        contents("a")
    );
}

fn errors() {
    enter("mapping-errors");
    shut(file_with("a", b"data"));
    let [reading, writing] = [O_RDONLY, O_WRONLY].map(|flags| open_path("a", flags).unwrap());
    show!(
        map_file(reading, 1, BOTH, MAP_SHARED),
        map_file(writing, 1, PROT_WRITE, MAP_SHARED)
    );
    let base = map_file(reading, 2, PROT_READ, MAP_SHARED).unwrap();
    show!(
        sys!(SYS_mprotect, base, PAGE, BOTH),
        crash(|| poke(base, 1))
    );
    show!(
        sys!(SYS_msync, base + 1, PAGE, MS_SYNC),
        sys!(SYS_msync, base, PAGE, MS_SYNC | MS_ASYNC)
    );
    show!(
        sys!(SYS_munmap, base + PAGE, PAGE),
        sys!(SYS_msync, base, 2 * PAGE, MS_SYNC)
    );
}
