//! Unix sockets, and the options and control messages of TCP and UDP.

use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsRawFd, IntoRawFd};

use libc::*;

use crate::support::*;

cases![
    boundaries,
    half_closed,
    passing,
    a_full_receiver_wakes_its_senders,
    connected_datagrams,
    shut_datagrams,
    resets,
    credentials,
    options,
    long_datagrams,
    unsent,
    stream_edges,
    chosen_source,
    queued_errors
];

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

fn new_socket(family: i32, kind: i32) -> i32 {
    sys!(SYS_socket, family, kind | SOCK_NONBLOCK, 0).unwrap() as i32
}

/// Binds or connects to an abstract name that no other process uses.
fn call_with_name(call: c_long, fd: i32, name: &str) -> Outcome {
    let address = format!("\x01\0\0cases-{}-{name}", own_pid());
    sys!(call, fd, address.as_ptr(), address.len())
}

fn named(kind: i32, name: &str) -> i32 {
    let fd = new_socket(AF_UNIX, kind);
    call_with_name(SYS_bind, fd, name).unwrap();
    fd
}

fn client_of(kind: i32, name: &str) -> i32 {
    let fd = new_socket(AF_UNIX, kind);
    call_with_name(SYS_connect, fd, name).unwrap();
    fd
}

fn set(fd: i32, level: i32, name: i32, value: &[i32]) -> Outcome {
    sys!(
        SYS_setsockopt,
        fd,
        level,
        name,
        value.as_ptr(),
        size_of_val(value)
    )
}

fn option(fd: i32, level: i32, name: i32) -> Result<[i32; 2], Errno> {
    let (mut value, mut len) = ([0; 2], 8);
    sys!(
        SYS_getsockopt,
        fd,
        level,
        name,
        &raw mut value,
        &raw mut len
    )
    .map(|_| value)
}

fn send_zeros(fd: i32, len: usize, flags: i32) -> Outcome {
    let zeros = vec![0u8; len];
    sys!(
        SYS_sendto,
        fd,
        zeros.as_ptr(),
        len,
        flags | MSG_NOSIGNAL,
        0,
        0
    )
}

/// Waits for any of `events`, an error or a hang-up.
fn wait_for_events(fd: i32, events: i16) -> i16 {
    let mut watch = pollfd {
        fd,
        events,
        revents: 0,
    };
    sys!(SYS_poll, &raw mut watch, 1, 5000).unwrap();
    watch.revents
}

/// Sends or receives up to four bytes. `control` has the words of the control messages.
fn message(call: c_long, fd: i32, control: &mut [i32], flags: i32) -> Outcome {
    let mut bytes = [0u8; 4];
    let vector = [&raw mut bytes as usize, 4];
    let mut header = [
        0,
        0,
        &raw const vector as usize,
        1,
        control.as_mut_ptr() as usize,
        size_of_val(control),
        0,
    ];
    sys!(call, fd, &raw mut header, flags)
}

fn a_full_receiver_wakes_its_senders() {
    let (server, client) = (named(SOCK_DGRAM, "log"), client_of(SOCK_DGRAM, "log"));
    let count = (0..9999)
        .take_while(|_| send_zeros(client, 1000, 0).is_ok())
        .count();
    let (poller, mut event) = (sys!(SYS_epoll_create1, 0).unwrap(), [EPOLLOUT, 0, 0]);
    sys!(
        SYS_epoll_ctl,
        poller,
        EPOLL_CTL_ADD,
        client,
        &raw const event
    )
    .unwrap();
    show!(sys!(SYS_epoll_wait, poller, &raw mut event, 1, 0));
    (0..count).for_each(|_| drop(get(server, 1).unwrap()));
    show!(sys!(SYS_epoll_wait, poller, &raw mut event, 1, 0));
}

fn connected_datagrams() {
    let [first, second] = ["first", "second"].map(|name| named(SOCK_DGRAM, name));
    let stranger = client_of(SOCK_DGRAM, "first");
    call_with_name(SYS_connect, first, "second").unwrap();
    put(stranger, "a");
    show!(call_with_name(SYS_connect, stranger, "first"));
    show!(sys!(SYS_connect, first, [0u8; 16].as_ptr(), 16));
    put(first, "b");
    put(stranger, "c");
    call_with_name(SYS_connect, first, "second").unwrap();
    shut(second);
    put(first, "d");
    put(first, "e");
}

fn shut_datagrams() {
    let [near, far] = connected(SOCK_DGRAM);
    sys!(SYS_shutdown, far, SHUT_RD).unwrap();
    put(near, "a");
    take(far, 0);
}

fn resets() {
    let listener = named(SOCK_STREAM, "busy");
    sys!(SYS_listen, listener, 1).unwrap();
    let client = client_of(SOCK_STREAM, "busy");
    shut(listener);
    take(client, 0);

    for sends in [false, true] {
        let [near, far] = connected(SOCK_SEQPACKET);
        put(near, "a");
        put(far, "b");
        shut(far);
        if sends {
            put(near, "c");
        }
        take(near, 0);
    }
}

fn credentials() {
    let listener = named(SOCK_STREAM, "bus");
    set(listener, SOL_SOCKET, SO_PASSCRED, &[1]).unwrap();
    sys!(SYS_listen, listener, 1).unwrap();
    let client = client_of(SOCK_STREAM, "bus");
    let server = sys!(SYS_accept, listener, 0, 0).unwrap() as i32;
    show!(option(server, SOL_SOCKET, SO_PASSCRED));
    let name_len = |call, fd| {
        let (mut address, mut len) = ([0u8; 110], 110);
        sys!(call, fd, &raw mut address, &raw mut len).map(|_| len)
    };
    // A name that the kernel chooses, after the connection was made.
    sys!(SYS_bind, client, [AF_UNIX as u16].as_ptr(), 2).unwrap();
    show!(name_len(SYS_getpeername, server));
    put(client, "a");
    shut(client);
    let mut control = [0; 8];
    show!(
        message(SYS_recvmsg, server, &mut control, MSG_WAITALL),
        &control[..4]
    );

    let [near, _far] = connected(SOCK_DGRAM);
    set(near, SOL_SOCKET, SO_PASSCRED, &[1]).unwrap();
    put(near, "b");
    show!(name_len(SYS_getsockname, near));
}

fn options() {
    for (family, kind) in [
        (AF_UNIX, SOCK_STREAM),
        (AF_INET, SOCK_STREAM),
        (AF_NETLINK, SOCK_RAW),
    ] {
        let fd = new_socket(family, kind);
        for (name, value) in [
            (SO_REUSEADDR, &[7][..]),
            (SO_KEEPALIVE, &[1]),
            (SO_OOBINLINE, &[1]),
            (SO_SNDBUF, &[8192]),
            (SO_RCVBUF, &[8192]),
            (SO_LINGER, &[1]),
            (SO_LINGER, &[1, 5]),
            (SO_RCVTIMEO, &[0, 0, 1_000_000, 0]),
        ] {
            show!((
                name,
                set(fd, SOL_SOCKET, name, value),
                option(fd, SOL_SOCKET, name)
            ));
        }
    }
    let fd = new_socket(AF_INET, SOCK_DGRAM);
    let default = option(fd, IPPROTO_IP, IP_TTL);
    show!(
        set(fd, IPPROTO_IP, IP_TTL, &[3]),
        set(fd, IPPROTO_IP, IP_TTL, &[-1])
    );
    show!(
        option(fd, IPPROTO_IP, IP_TTL) == default,
        option(fd, IPPROTO_UDP, 999)
    );
    show!(set(fd, SOL_SOCKET, SO_RCVTIMEO, &[-1, -1, 0, 0]));
}

fn long_datagrams() {
    let [near, far] = connected(SOCK_DGRAM);
    for size in [4096, 200_000] {
        set(near, SOL_SOCKET, SO_SNDBUF, &[size]).unwrap();
        for len in [2 * size - 31, 2 * size - 32] {
            show!(send_zeros(near, len as usize, 0));
        }
        show!(get(far, 1 << 20).map(|text| text.len()));
    }
}

fn tcp_pair() -> [i32; 2] {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    [client, listener.accept().unwrap().0].map(IntoRawFd::into_raw_fd)
}

fn unsent() {
    let has_unsent = |fd: i32| {
        let mut count = -1;
        sys!(SYS_ioctl, fd, TIOCOUTQ, &raw mut count).map(|_| count != 0)
    };
    let [near, far] = connected(SOCK_STREAM);
    put(near, "a");
    show!(has_unsent(near), get(far, 1), has_unsent(near));
    show!(
        has_unsent(tcp_pair()[0]),
        has_unsent(new_socket(AF_INET, SOCK_DGRAM))
    );
}

fn stream_edges() {
    let [near, far] = tcp_pair();
    show!(sys!(SYS_recvfrom, far, 0, 0, MSG_DONTWAIT, 0, 0));
    put(near, "a");
    show!(sys!(SYS_recvfrom, far, 0, 0, 0, 0, 0), get(far, 1));
    sys!(SYS_shutdown, far, SHUT_RDWR).unwrap();
    take(near, 0);
    put(near, "b");
    show!(wait_for_events(near, 0));
    put(near, "c");
    take(far, 0);
    // Linux may have the feature or not, and refuses this either way.
    show!(send_zeros(tcp_pair()[0], 1, MSG_FASTOPEN).is_err());
}

fn udp_pair() -> [UdpSocket; 2] {
    let [near, far] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    near.connect(far.local_addr().unwrap()).unwrap();
    [near, far]
}

fn chosen_source() {
    let [near, far] = udp_pair();
    let source = i32::from_ne_bytes([127, 0, 0, 9]);
    let mut control = [28, 0, IPPROTO_IP, IP_PKTINFO, 0, source, 0, 0];
    message(SYS_sendmsg, near.as_raw_fd(), &mut control, 0).unwrap();
    show!(far.recv_from(&mut [0; 4]).unwrap().1.ip());
    let mut unknown = [20, 0, IPPROTO_UDP, 999, 0, 0];
    show!(message(SYS_sendmsg, near.as_raw_fd(), &mut unknown, 0));
}

fn queued_errors() {
    let [near, far] = udp_pair();
    drop(far);
    let (fd, mut control) = (near.as_raw_fd(), [0; 12]);
    set(fd, IPPROTO_IP, IP_RECVERR, &[1]).unwrap();
    put(fd, "");
    show!(wait_for_events(fd, 0));
    show!(
        message(SYS_recvmsg, fd, &mut control, MSG_ERRQUEUE),
        control
    );
    show!(
        wait_for_events(fd, POLLOUT),
        message(SYS_recvmsg, fd, &mut control, MSG_ERRQUEUE)
    );
}
