//! Unix sockets.

use libc::*;

use crate::support::*;

cases![boundaries, half_closed, passing];

pub fn connected(kind: i32) -> [i32; 2] {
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

fn passing() {
    let ([near, far], [passed, peer]) = (connected(SOCK_STREAM), connected(SOCK_STREAM));
    let mut byte = 0u8;
    let vector = [&raw mut byte as usize, 1];
    // A `cmsghdr` with one descriptor, and the `msghdr` that carries it.
    let mut control = [20, 0, SOL_SOCKET, SCM_RIGHTS, passed, 0];
    let mut message = [
        0,
        0,
        &raw const vector as usize,
        1,
        &raw mut control as usize,
        24,
        0,
    ];
    show!(sys!(SYS_sendmsg, near, &raw const message, 0));
    sys!(SYS_close, passed).unwrap();
    show!(sys!(SYS_sendmsg, near, &raw const message, 0));
    show!(
        sys!(SYS_recvmsg, far, &raw mut message, 0),
        &message[5..],
        &control[..4]
    );
    put(control[4], "a");
    take(peer, 0);
}
