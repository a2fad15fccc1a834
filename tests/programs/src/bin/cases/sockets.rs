//! Unix sockets.

use libc::*;

use crate::support::*;

cases![boundaries, half_closed];

fn connected(kind: i32) -> [i32; 2] {
    let mut ends = [0; 2];
    sys!(
        SYS_socketpair,
        AF_UNIX,
        kind | SOCK_NONBLOCK,
        0,
        &raw mut ends
    )
    .unwrap();
    ends
}

fn put(fd: i32, text: &str) {
    show!(sys!(
        SYS_sendto,
        fd,
        text.as_ptr(),
        text.len(),
        MSG_NOSIGNAL,
        0,
        0
    ));
}

fn take(fd: i32, flags: i32) {
    let mut bytes = [0u8; 4];
    show!(
        sys!(SYS_recvfrom, fd, &raw mut bytes, 4, flags, 0, 0),
        bytes
    );
}

fn boundaries() {
    for kind in [SOCK_STREAM, SOCK_DGRAM, SOCK_SEQPACKET] {
        let [near, far] = connected(kind);
        put(near, "abcdef");
        put(near, "g");
        for flags in [MSG_PEEK, 0, 0, 0] {
            take(far, flags);
        }
    }
}

fn half_closed() {
    let [near, far] = connected(SOCK_STREAM);
    show!(
        sys!(SYS_shutdown, near, 9),
        sys!(SYS_shutdown, near, SHUT_WR)
    );
    put(near, "a");
    take(far, 0);
    put(far, "b");
    take(near, 0);
}
