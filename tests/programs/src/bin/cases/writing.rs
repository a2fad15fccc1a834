//! Changing what files hold, and their modes and times.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use libc::*;

use crate::scratch::*;
use crate::support::*;

cases![
    creating,
    overwriting,
    appending,
    appending_together,
    truncating,
    holes,
    past_4_gib,
    syncing,
    direct,
    modes,
    times,
    errors
];

fn creating() {
    enter("creating");
    shut(file_with("a", b"first"));
    show!(describe("a"), create("a", O_WRONLY | O_EXCL, 0o600));
    show!(create("a", O_WRONLY, 0o600).map(shut), describe("a"));
    show!(
        create("a", O_WRONLY | O_TRUNC, 0o600).map(shut),
        describe("a")
    );
    std::os::unix::fs::symlink("target", "link").unwrap();
    show!(
        create("link", O_WRONLY | O_EXCL, 0o600),
        create("link", O_WRONLY | O_NOFOLLOW, 0o600)
    );
    show!(
        create("link", O_WRONLY, 0o751).map(shut),
        describe("target")
    );
    show!(
        sys!(SYS_umask, 0o077),
        sys!(SYS_creat, c"b".as_ptr(), 0o777).is_ok(),
        describe("b")
    );
    for path in [
        "missing/x",
        "a/x",
        "new/",
        ".",
        "",
        &"x".repeat(256),
        &"x".repeat(255),
    ] {
        show!((path.len(), create(path, O_WRONLY, 0o600).map(shut)));
    }
}

fn overwriting() {
    enter("overwriting");
    let fd = file_with("a", &[b'a'; 3 * PAGE]);
    show!(sys!(SYS_fsync, fd), put_at(fd, b"across", PAGE as i64 - 3));
    show!(
        put_at(fd, &[b'b'; 5000], 10_000),
        sys!(SYS_lseek, fd, 0, SEEK_CUR),
        put(fd, b"")
    );
    let vectors = [b"one".as_slice(), b"", b"two"].map(|part| [part.as_ptr() as usize, part.len()]);
    show!(sys!(SYS_writev, fd, &raw const vectors, 3));
    show!(
        sys!(SYS_pwritev, fd, &raw const vectors, 3, 1, 0),
        contents("a")
    );
}

fn appending() {
    enter("appending");
    let plain = file_with("a", b"start");
    let fd = open_path("a", O_RDWR | O_APPEND).unwrap();
    show!(get(fd, 2), put(fd, b"+1"), sys!(SYS_lseek, fd, 0, SEEK_CUR));
    show!(put_at(fd, b"+2", 0), put(plain, b"X"), contents("a"));
    show!(sys!(SYS_ftruncate, plain, 1), put(fd, b"+3"));
    show!(
        sys!(SYS_fcntl, plain, F_SETFL, O_APPEND),
        put(plain, b"+4"),
        contents("a")
    );
}

fn appending_together() {
    const RECORD: usize = 9001;
    enter("appending-together");
    let append = |letter| {
        spawn(|| {
            let fd = create("log", O_WRONLY | O_APPEND, 0o644).unwrap();
            (0..100).for_each(|_| assert_eq!(put(fd, &[letter; RECORD]), Ok(RECORD)));
        })
    };
    show!(b"abcd".map(append).map(reap));
    let log = fs::read("log").unwrap();
    let whole = |letter| {
        log.chunks(RECORD)
            .filter(|&r| r == [letter; RECORD])
            .count()
    };
    show!(log.len(), b"abcd".map(whole));
}

fn truncating() {
    enter("truncating");
    let fd = file_with("a", &[b'a'; 100_000]);
    for (round, len) in [60_001, 70_000, 4096, 4097, 1, 9000, 0, 5]
        .into_iter()
        .enumerate()
    {
        if round % 2 == 0 {
            sys!(SYS_fsync, fd).unwrap();
        }
        show!((len, sys!(SYS_ftruncate, fd, len), contents("a")));
    }
    show!(put(fd, b"end"), contents("a"));
    show!(sys!(SYS_truncate, c"a".as_ptr(), 2), describe("a"));
    show!(
        sys!(SYS_truncate, c".".as_ptr(), 0),
        sys!(SYS_truncate, c"b".as_ptr(), 0)
    );
    show!(
        sys!(SYS_ftruncate, fd, -1i64),
        sys!(SYS_ftruncate, open_path("a", 0).unwrap(), 0)
    );
}

fn holes() {
    enter("holes");
    let fd = file_with("a", b"head");
    show!(
        put_at(fd, b"tail", 9_000_000),
        put_at(fd, b"middle", 4_500_000),
        sys!(SYS_fsync, fd)
    );
    show!(contents("a"), fs::metadata("a").unwrap().blocks() < 10_000);
}

fn past_4_gib() {
    enter("past-4-gib");
    let file = File::create_new("a").unwrap();
    let places = [1, (1 << 31) - 1, (1 << 32) - 1, (5 << 30) + 1];
    places
        .iter()
        .for_each(|&at| file.write_all_at(b"xy", at).unwrap());
    show!(file.sync_all(), describe("a"));
    show!(places.map(|at| [at - 1, at, at + 1].map(|at| byte_at(&file, at))));
    show!(file.set_len(1 << 32), file.set_len(9 << 29), describe("a"));
    show!(byte_at(&file, (1 << 32) - 1), byte_at(&file, 1 << 32));
}

fn syncing() {
    enter("syncing");
    let (fd, folder) = (file_with("a", b"data"), open_path(".", O_RDONLY).unwrap());
    for call in [SYS_fsync, SYS_fdatasync] {
        let read_only = open_path("a", O_RDONLY).unwrap();
        show!([fd, folder, read_only, new_pipe(0)[0], 99].map(|fd| sys!(call, fd)));
    }
    for flag in [O_SYNC, O_DSYNC] {
        let fd = open_path("a", O_WRONLY | O_APPEND | flag).unwrap();
        show!(
            put(fd, b"!"),
            sys!(SYS_fcntl, fd, F_GETFL).map(|all| all as i32 & O_SYNC)
        );
    }
    show!(sys!(SYS_syncfs, 99), contents("a"));
}

/// Direct and buffered access see each other's writes.
fn direct() {
    enter("direct");
    let buffered = file_with("a", &[b'a'; 3 * PAGE + 100]);
    let fd = open_path("a", O_RDWR | O_DIRECT).unwrap();
    let buffer = map(300, MAP_PRIVATE);
    let held = |len| runs(&(buffer..buffer + len).map(peek).collect::<Vec<_>>());
    let read = |len: usize, offset: usize| sys!(SYS_pread64, fd, buffer, len, offset).map(held);
    let write = |byte, len: usize, offset: usize| {
        (buffer..buffer + len).for_each(|address| poke(address, byte));
        sys!(SYS_pwrite64, fd, buffer, len, offset)
    };
    show!(read(8 * PAGE, 0), read(PAGE, 4 * PAGE));
    show!(write(b'b', PAGE, PAGE), contents("a"));
    show!(
        put_at(buffered, b"new", 5000),
        write(b'c', 300 * PAGE, 10 * PAGE)
    );
    show!(
        read(300 * PAGE, PAGE),
        contents("a"),
        sys!(SYS_pread64, fd, PAGE, PAGE, 0)
    );
}

fn modes() {
    enter("modes");
    let fd = file_with("a", b"");
    std::os::unix::fs::symlink("a", "link").unwrap();
    show!(sys!(SYS_fchmod, fd, 0o4711), describe("a"));
    show!(
        sys!(SYS_chmod, c"link".as_ptr(), 0o170_640),
        describe("a"),
        describe("link")
    );
    show!(
        sys!(SYS_fchmodat, AT_FDCWD, c".".as_ptr(), 0o1750),
        describe(".")
    );
    show!(
        sys!(SYS_chmod, c"b".as_ptr(), 0),
        sys!(SYS_fchown, fd, -1i32, -1i32)
    );
}

fn times() {
    enter("times");
    let fd = file_with("a", b"data");
    std::os::unix::fs::symlink("a", "link").unwrap();
    let set = |path: &std::ffi::CStr, times: [i64; 4], flags: i32| {
        sys!(
            SYS_utimensat,
            AT_FDCWD,
            path.as_ptr(),
            &raw const times,
            flags
        )
    };
    let of = |path| {
        let data = fs::symlink_metadata(path).unwrap();
        [
            data.atime(),
            data.atime_nsec(),
            data.mtime(),
            data.mtime_nsec(),
        ]
    };
    show!(set(c"link", [1, 2, 3, 4], 0), sys!(SYS_fsync, fd), of("a"));
    show!(set(c"a", [0, UTIME_OMIT, -5, 999_999_999], 0), of("a"));
    show!(
        set(c"link", [7, 0, 8, 0], AT_SYMLINK_NOFOLLOW),
        of("link"),
        of("a")
    );
    show!(set(c"a", [0, 1_000_000_000, 0, 0], 0), set(c"b", [0; 4], 0));

    let is_touched_by = |path: &std::ffi::CStr, action: &dyn Fn()| {
        set(path, [9, 0, 9, 0], 0).unwrap();
        action();
        fs::metadata(path.to_str().unwrap()).unwrap().mtime() != 9
    };
    show!(
        is_touched_by(c"a", &|| _ = put(fd, b"x")),
        is_touched_by(c"a", &|| _ = put(fd, b""))
    );
    show!(is_touched_by(c"a", &|| _ = sys!(SYS_ftruncate, fd, 1)));
    show!(is_touched_by(c"a", &|| _ = sys!(SYS_fchmod, fd, 0o600)));
    show!(is_touched_by(c"a", &|| _ = set(c"a", [0, UTIME_NOW, 0, UTIME_NOW], 0)));
    show!(is_touched_by(c".", &|| _ = file_with("b", b"")));
    show!(is_touched_by(c".", &|| _ = fs::remove_file("b")));
}

fn errors() {
    enter("errors");
    let fd = file_with("a", b"data");
    show!(
        sys!(SYS_write, fd, UNMAPPED, 5),
        put_at(fd, b"x", -1),
        put_at(fd, b"xy", i64::MAX)
    );
    show!(
        get(open_path("a", O_WRONLY).unwrap(), 1),
        put_at(new_pipe(0)[1], b"x", 0)
    );
    show!(
        open_path(".", O_RDWR),
        open_path("../cases", O_WRONLY),
        contents("a")
    );
}
