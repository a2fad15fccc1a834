//! Names at which processes meet: FIFOs, bound sockets and `/dev/shm`.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};

use libc::*;

use crate::scratch::enter;
use crate::support::*;

cases![fifos, listeners, datagrams, shared_files];

fn events(fd: i32) -> i16 {
    let mut watch = pollfd {
        fd,
        events: POLLIN | POLLOUT,
        revents: 0,
    };
    sys!(SYS_poll, &raw mut watch, 1, 0).unwrap();
    watch.revents
}

fn fifos() {
    enter("fifos");
    show!(sys!(SYS_mknod, c"fifo".as_ptr(), S_IFIFO | 0o600, 0));
    show!(open_path("fifo", O_WRONLY | O_NONBLOCK));
    let early = open_path("fifo", O_RDONLY | O_NONBLOCK).unwrap();
    show!(
        events(early),
        get(early, 9),
        sys!(SYS_lseek, early, 0, SEEK_SET)
    );
    let writer = open_path("fifo", O_WRONLY).unwrap();
    show!(get(early, 9), put(writer, b"lost"), events(early));
    shut(writer);
    show!(events(early));
    shut(early);

    let child = spawn(|| _ = put(open_path("fifo", O_WRONLY).unwrap(), b"met"));
    let reader = open_path("fifo", O_RDONLY).unwrap();
    show!(get(reader, 9), get(reader, 9), reap(child));
}

fn listeners() {
    enter("listeners");
    let connect = |path| UnixStream::connect(path).map_err(|error| error.kind());
    let listener = UnixListener::bind("socket").unwrap();
    fs::write("plain", "").unwrap();
    show!(
        UnixListener::bind("socket").map(drop),
        connect("none").map(drop),
        connect("plain").map(drop)
    );
    listener.set_nonblocking(true).unwrap();
    show!(listener.accept().map(drop), open_path("socket", O_RDONLY));

    let mut client = connect("socket").unwrap();
    client.write_all(b"early").unwrap();
    let (mut server, from) = listener.accept().unwrap();
    show!(from, client.peer_addr(), server.local_addr());
    let mut bytes = [0; 3];
    show!(server.read(&mut bytes), bytes);
    drop(server);
    show!(client.read(&mut bytes), client.read(&mut bytes));
    drop(listener);
    show!(connect("socket").map(drop));
}

fn datagrams() {
    enter("datagrams");
    let [a, b] = ["a", "b"].map(|path| UnixDatagram::bind(path).unwrap());
    show!(
        a.send(b"x"),
        a.send_to(b"hello", "b"),
        UnixStream::connect("b").map(drop)
    );
    show!(UnixDatagram::unbound().unwrap().send_to(b"", "b"));
    let mut bytes = [0; 4];
    show!(b.recv_from(&mut bytes), bytes, b.recv_from(&mut bytes));
    a.connect("b").unwrap();
    drop(b);
    show!(a.send(b"x"));
}

fn shared_files() {
    let path = format!("/dev/shm/redline-case-{}", own_pid());
    fs::write(&path, [0; PAGE]).unwrap();
    let mapped = || {
        sys!(
            SYS_mmap,
            0,
            PAGE,
            PROT_READ | PROT_WRITE,
            MAP_SHARED,
            open_path(&path, O_RDWR).unwrap(),
            0
        )
        .unwrap()
    };
    let ours = mapped();
    let child = in_child(|| poke(mapped() + 7, 42));
    let in_file = fs::read(&path).unwrap()[7];
    fs::remove_file(&path).unwrap();
    show!(child, peek(ours + 7), in_file);
}
