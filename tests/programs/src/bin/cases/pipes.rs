//! Pipes, descriptors and `poll`.

use libc::*;

use crate::support::*;

cases![
    ends,
    capacity,
    large_transfer,
    atomic_writes,
    polling,
    descriptors,
    vectored,
    bad_pointers
];

fn ends() {
    let [reader, writer] = new_pipe(0);
    show!(
        put(writer, b"hello"),
        get(reader, 2),
        put(reader, b"x"),
        get(writer, 1)
    );
    show!(sys!(SYS_lseek, reader, 0, SEEK_SET));
    shut(writer);
    show!(get(reader, 9), get(reader, 9));

    let [reader, writer] = new_pipe(0);
    shut(reader);
    show!(in_child(|| _ = put(writer, b"x")));
    set_action(SIGPIPE, 0, SIG_IGN).unwrap();
    show!(put(writer, b"x"));
}

fn capacity() {
    let [reader, writer] = new_pipe(O_NONBLOCK);
    show!(
        get(reader, 1),
        get(reader, 0),
        put(writer, &[b'x'; 100_000]),
        put(writer, b"x")
    );
    let mut waiting = 0;
    show!(sys!(SYS_ioctl, reader, FIONREAD, &raw mut waiting), waiting);
}

fn read_all(fd: i32) -> String {
    std::iter::from_fn(|| get(fd, 7001).ok().filter(|text| !text.is_empty())).collect()
}

fn large_transfer() {
    let text: String = (0..60_000).map(|number| format!("{number} ")).collect();
    let [reader, writer] = new_pipe(0);
    let child = spawn(|| assert_eq!(put(writer, text.as_bytes()), Ok(text.len())));
    shut(writer);
    show!(read_all(reader) == text, reap(child));
}

fn atomic_writes() {
    let [reader, writer] = new_pipe(0);
    let write_blocks = |letter| (0..30).for_each(|_| _ = put(writer, &[letter; 4000]));
    let children = b"abc".map(|letter| spawn(|| write_blocks(letter)));
    shut(writer);
    let text = read_all(reader);
    let unmixed = |block: &[u8]| block.iter().all(|&byte| byte == block[0]);
    show!(
        text.len(),
        text.as_bytes().chunks(4000).all(unmixed),
        children.map(reap)
    );
}

fn ready(fds: &[i32], timeout: i32) -> (Outcome, Vec<i16>) {
    let events = POLLIN | POLLOUT;
    let mut list: Vec<_> = fds
        .iter()
        .map(|&fd| pollfd {
            fd,
            events,
            revents: 0,
        })
        .collect();
    let result = sys!(SYS_poll, list.as_mut_ptr(), list.len(), timeout);
    (result, list.iter().map(|entry| entry.revents).collect())
}

fn polling() {
    let [reader, writer] = new_pipe(0);
    show!(ready(&[reader, writer, -1, 99], 0));
    let start = now();
    show!(ready(&[reader], 30), (now() - start).as_millis() >= 30);
    let child = spawn(|| {
        nap();
        put(writer, b"x").unwrap();
    });
    show!(ready(&[reader], -1), reap(child));
    shut(writer);
    show!(ready(&[reader], -1), get(reader, 1), ready(&[reader], -1));
    let [reader, writer] = new_pipe(0);
    shut(reader);
    show!(ready(&[writer, open_path("text", O_RDONLY).unwrap()], -1));
}

fn descriptors() {
    let [reader, writer] = new_pipe(O_CLOEXEC);
    show!(
        sys!(SYS_fcntl, writer, F_DUPFD, 30),
        sys!(SYS_fcntl, writer, F_DUPFD_CLOEXEC, 30)
    );
    show!([writer, 30, 31, 32].map(|fd| sys!(SYS_fcntl, fd, F_GETFD)));
    show!(
        sys!(SYS_fcntl, 30, F_SETFL, O_NONBLOCK),
        sys!(SYS_fcntl, writer, F_GETFL)
    );
    show!(
        sys!(SYS_dup2, 30, 30),
        sys!(SYS_dup3, 30, 30, 0),
        sys!(SYS_dup2, 32, 30)
    );
    show!(
        sys!(SYS_dup2, reader, 31),
        put(30, b"through copies"),
        get(31, 99)
    );
    shut(0);
    show!(
        sys!(SYS_dup, 30),
        sys!(SYS_close, 32),
        sys!(SYS_dup2, 30, -1i32)
    );
}

fn vectored() {
    let [reader, writer] = new_pipe(0);
    let pieces = ["one ", "", "two"].map(|piece| [piece.as_ptr() as usize, piece.len()]);
    show!(sys!(SYS_writev, writer, &raw const pieces, 3));
    let (mut first, mut second) = ([0u8; 2], [0u8; 8]);
    let buffers = [[&raw mut first as usize, 2], [&raw mut second as usize, 8]];
    show!(
        sys!(SYS_readv, reader, &raw const buffers, 2),
        first,
        second
    );
    show!(sys!(SYS_writev, writer, &raw const pieces, 100_000));
}

fn bad_pointers() {
    let [reader, writer] = new_pipe(0);
    // The second is where the guest's kernel lies, in its own address space.
    for address in [
        UNMAPPED,
        2 << 20,
        1 << 47,
        0xffff_ffff_8000_0000,
        usize::MAX,
    ] {
        show!(
            sys!(SYS_write, new_pipe(0)[1], address, 8),
            sys!(SYS_pipe2, address, 0)
        );
        show!(
            sys!(SYS_poll, address, 1, 0),
            sys!(SYS_writev, writer, address, 1)
        );
        show!(
            sys!(SYS_openat, AT_FDCWD, address, 0),
            sys!(SYS_fstat, reader, address)
        );
        show!(
            sys!(SYS_nanosleep, address, 0),
            sys!(SYS_rt_sigaction, SIGHUP, address, 0, 8)
        );
    }
    let read_only = map(1, MAP_PRIVATE);
    sys!(SYS_mprotect, read_only, PAGE, PROT_READ).unwrap();
    put(writer, b"kept").unwrap();
    show!(sys!(SYS_read, reader, read_only, 4), get(reader, 9));
}
