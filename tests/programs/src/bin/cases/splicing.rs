//! `splice`, `tee`, `vmsplice` and `sendfile`, and the flags of `pwritev2`.

use libc::*;

use crate::scratch::*;
use crate::support::*;

cases![files, pipes, refusals, sockets, memory, streams, flags];

fn move_bytes(from: i32, to: i32, len: usize, flags: u32) -> Outcome {
    sys!(SYS_splice, from, 0, to, 0, len, flags)
}

fn files() {
    enter("splicing-files");
    let (file, [reader, writer], mut at) = (file_with("a", b"abcdef"), new_pipe(0), 1i64);
    show!(sys!(SYS_splice, file, &raw mut at, writer, 0, 99, 0), at);
    show!(
        move_bytes(file, writer, 9, 0),
        move_bytes(reader, file, 2, 0)
    );
    at = 0;
    show!(sys!(SYS_splice, reader, 0, file, &raw mut at, 99, 0), at);
    show!(
        sys!(SYS_lseek, file, 0, SEEK_CUR),
        std::fs::read_to_string("a").unwrap()
    );
    // What the file refuses stays in the pipe.
    set_action(SIGXFSZ, 0, SIG_IGN).unwrap();
    let limit = [10u64; 2];
    let moved = in_child(|| {
        sys!(SYS_setrlimit, RLIMIT_FSIZE, &raw const limit).unwrap();
        put(writer, b"12345").unwrap();
        quit(move_bytes(reader, file, 9, 0).unwrap() as i32);
    });
    show!(moved, get(reader, 9));
}

fn pipes() {
    let ([a, into_a], [b, into_b]) = (new_pipe(0), new_pipe(0));
    show!(
        move_bytes(a, into_b, 9, SPLICE_F_NONBLOCK),
        put(into_a, b"abcdef")
    );
    show!(sys!(SYS_tee, a, into_b, 4, 0), move_bytes(a, into_b, 2, 0));
    show!(put(into_a, b"g"), put(into_b, b"h"), get(a, 99), get(b, 99));
    shut(b);
    put(into_a, b"i").unwrap();
    show!(in_child(|| _ = move_bytes(a, into_b, 9, 0)), get(a, 9));
    shut(into_a);
    show!(move_bytes(a, new_pipe(0)[1], 9, 0));
}

fn refusals() {
    enter("splicing-refusals");
    let (file, [reader, writer], mut at) = (file_with("a", b"abc"), new_pipe(0), 0i64);
    let appending = open_path("a", O_WRONLY | O_APPEND).unwrap();
    put(writer, b"x").unwrap();
    show!(
        move_bytes(file, file, 1, 0),
        move_bytes(reader, writer, 1, 0)
    );
    show!(
        move_bytes(writer, file, 1, 0),
        move_bytes(reader, appending, 1, 0)
    );
    show!(
        move_bytes(reader, file, 1, 16),
        sys!(SYS_tee, reader, file, 1, 0)
    );
    show!(sys!(SYS_splice, reader, &raw mut at, file, 0, 1, 0));
    show!(sys!(SYS_sendfile, file, reader, 0, 1));
    show!(move_bytes(open_path(".", O_RDONLY).unwrap(), writer, 1, 0));
}

fn sockets() {
    let (mut ends, [reader, writer]) = ([0; 2], new_pipe(0));
    sys!(SYS_socketpair, AF_UNIX, SOCK_STREAM, 0, &raw mut ends).unwrap();
    show!(
        put(ends[0], &[b'x'; 8192]),
        move_bytes(ends[1], writer, 1 << 20, 0)
    );
    show!(move_bytes(reader, ends[1], 3, 0), get(ends[0], 9));
    let zeros = open_path("/dev/zero", O_RDONLY).unwrap();
    show!(sys!(SYS_sendfile, ends[1], zeros, 0, 2), get(ends[0], 9));
}

fn memory() {
    let ([reader, writer], mut bytes) = (new_pipe(0), vec![b'x'; 1 << 20]);
    let start = (bytes.as_mut_ptr() as usize).next_multiple_of(4096);
    let transfer =
        |fd: i32, len: usize, flags: u32| sys!(SYS_vmsplice, fd, [start, len].as_ptr(), 1, flags);
    show!(
        transfer(reader, 9, SPLICE_F_NONBLOCK),
        transfer(writer, 1 << 19, 0)
    );
    show!(
        transfer(writer, 4096, SPLICE_F_NONBLOCK),
        get(reader, 3),
        transfer(reader, 1 << 19, 0)
    );
    show!(transfer(open_path("/dev/null", O_WRONLY).unwrap(), 1, 0));
}

fn streams() {
    enter("splicing-streams");
    let bytes: Vec<_> = (0..300_001u32).map(|it| (it % 251) as u8).collect();
    let (from, to) = (file_with("from", &bytes), file_with("to", b""));
    let [reader, writer] = new_pipe(0);
    sys!(SYS_lseek, from, 0, SEEK_SET).unwrap();
    let child = spawn(|| while sys!(SYS_sendfile, writer, from, 0, 70_001).unwrap() > 0 {});
    shut(writer);
    while move_bytes(reader, to, 9001, 0).unwrap() > 0 {}
    show!(reap(child), std::fs::read("to").unwrap() == bytes);
}

fn flags() {
    enter("splicing-flags");
    let (file, segment) = (file_with("a", b"abc"), [c"x".as_ptr() as usize, 1]);
    for flags in [RWF_APPEND, RWF_DSYNC, RWF_SYNC | RWF_HIPRI, 1 << 30] {
        show!(sys!(SYS_pwritev2, file, &raw const segment, 1, 1, 0, flags));
        show!(std::fs::read_to_string("a").unwrap());
    }
}
