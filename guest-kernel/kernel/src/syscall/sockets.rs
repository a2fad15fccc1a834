//! Making, naming, connecting and setting up sockets.

use linux_raw_sys::net::*;

use super::descriptors::{file_flags, install, install_pair};
use super::time::{Timeval, UserTime};
use crate::fs::{Fd, File, Node};
use crate::memory::UserPtr;
use crate::prelude::*;
use crate::process::Thread;
use crate::socket::{Address, CAPACITY, Socket, SocketFile, Style};

const STYLE_MASK: u32 = 0xf;

pub(super) fn socket_at(thread: &Thread, fd: Fd) -> Result<(Rc<File>, Rc<Socket>)> {
    let file = thread.process.files.get(fd)?;
    let socket = file.node_as::<SocketFile>().ok_or(ENOTSOCK)?.0.clone();
    Ok((file, socket))
}

fn may_wait(file: &File) -> bool {
    file.flags() & linux::O_NONBLOCK == 0
}

fn file_of(socket: Rc<Socket>, flags: u32) -> Rc<File> {
    let node = Rc::new(SocketFile(socket));
    let description = format!("socket:[{}]", node.metadata().inode);
    File::anonymous(node, &description, flags)
}

fn new_socket(thread: &Thread, family: u32, kind: u32, protocol: u32) -> Result<Rc<Socket>> {
    file_flags(kind & !STYLE_MASK)?;
    ensure(family == AF_UNIX, EAFNOSUPPORT)?;
    ensure(protocol == 0 || protocol == AF_UNIX, EPROTONOSUPPORT)?;
    let style = match kind & STYLE_MASK {
        SOCK_STREAM => Style::Stream,
        SOCK_DGRAM | SOCK_RAW => Style::Datagram,
        SOCK_SEQPACKET => Style::Packets,
        _ => return Err(ESOCKTNOSUPPORT),
    };
    Ok(Socket::new(style, thread.process.pid))
}

pub(super) async fn read_address(
    thread: &Thread,
    address: UserPtr<u8>,
    len: u32,
) -> Result<Address> {
    ensure(len as usize <= size_of::<sockaddr_un>(), EINVAL)?;
    Address::parse(&address.read_array(thread, len as usize).await?)
}

/// Gives as much of `bytes` as `*len` has room for. Returns that room.
async fn write_cut(
    thread: &Thread,
    bytes: &[u8],
    out: UserPtr<u8>,
    len: UserPtr<i32>,
) -> Result<usize> {
    let room = usize::try_from(len.read(thread).await?).map_err(|_| EINVAL)?;
    out.write_array(thread, &bytes[..room.min(bytes.len())])
        .await
        .and(Ok(room))
}

pub(super) async fn write_address(
    thread: &Thread,
    bytes: &[u8],
    out: UserPtr<u8>,
    len: UserPtr<i32>,
) -> Result {
    write_cut(thread, bytes, out, len).await?;
    len.write(thread, bytes.len() as i32).await
}

pub async fn socket(thread: &Thread, family: u32, kind: u32, protocol: u32) -> Result<Fd> {
    install(
        thread,
        file_of(
            new_socket(thread, family, kind, protocol)?,
            kind & !STYLE_MASK,
        ),
        kind,
    )
}

pub async fn socketpair(
    thread: &Thread,
    family: u32,
    kind: u32,
    protocol: u32,
    fds: UserPtr<i32>,
) -> Result {
    let pair = [
        new_socket(thread, family, kind, protocol)?,
        new_socket(thread, family, kind, protocol)?,
    ];
    pair[0].pair(&pair[1]);
    install_pair(
        thread,
        pair.map(|socket| file_of(socket, kind & !STYLE_MASK)),
        kind,
        fds,
    )
    .await
}

pub async fn bind(thread: &Thread, fd: Fd, address: UserPtr<u8>, len: u32) -> Result {
    let (_file, socket) = socket_at(thread, fd)?;
    socket
        .bind(thread, read_address(thread, address, len).await?)
        .await
}

pub async fn listen(thread: &Thread, fd: Fd, backlog: u32) -> Result {
    socket_at(thread, fd)?.1.listen(backlog, thread.process.pid)
}

pub async fn connect(thread: &Thread, fd: Fd, address: UserPtr<u8>, len: u32) -> Result {
    let (file, socket) = socket_at(thread, fd)?;
    socket
        .connect(
            thread,
            &read_address(thread, address, len).await?,
            may_wait(&file),
        )
        .await
}

pub async fn accept(
    thread: &Thread,
    fd: Fd,
    address: UserPtr<u8>,
    len: UserPtr<i32>,
    flags: u32,
) -> Result<Fd> {
    let ((file, socket), flags) = (socket_at(thread, fd)?, file_flags(flags)?);
    let accepted = socket.accept(thread, may_wait(&file)).await?;
    let (peer, accepted) = (accepted.peer()?, file_of(accepted, flags));
    if !address.is_null() {
        write_address(thread, &peer.address.to_bytes(), address, len).await?;
    }
    install(thread, accepted, flags)
}

pub async fn getsockname(
    thread: &Thread,
    fd: Fd,
    address: UserPtr<u8>,
    len: UserPtr<i32>,
) -> Result {
    write_address(
        thread,
        &socket_at(thread, fd)?.1.address().to_bytes(),
        address,
        len,
    )
    .await
}

pub async fn getpeername(
    thread: &Thread,
    fd: Fd,
    address: UserPtr<u8>,
    len: UserPtr<i32>,
) -> Result {
    write_address(
        thread,
        &socket_at(thread, fd)?.1.peer()?.address.to_bytes(),
        address,
        len,
    )
    .await
}

pub async fn shutdown(thread: &Thread, fd: Fd, how: u32) -> Result {
    let (_file, socket) = socket_at(thread, fd)?;
    ensure(how <= SHUT_RDWR, EINVAL)?;
    socket.shut_down(how != SHUT_WR, how != SHUT_RD);
    Ok(())
}

pub async fn setsockopt(
    thread: &Thread,
    fd: Fd,
    level: u32,
    name: u32,
    value: u64,
    len: u32,
) -> Result {
    let (_file, socket) = socket_at(thread, fd)?;
    ensure(level == SOL_SOCKET, EOPNOTSUPP)?;
    ensure(len as usize >= size_of::<i32>(), EINVAL)?;
    let (number, mut options) = (
        UserPtr::<i32>::new(value).read(thread).await?,
        socket.options.get(),
    );
    match name {
        SO_PASSCRED => options.pass_credentials = number != 0,
        SO_RCVTIMEO_OLD | SO_SNDTIMEO_OLD => {
            ensure(len as usize >= size_of::<Timeval>(), EINVAL)?;
            let timeout = Some(UserPtr::<Timeval>::new(value).read(thread).await?.span()?)
                .filter(|&span| span > Nanos::ZERO);
            *if name == SO_RCVTIMEO_OLD {
                &mut options.receive_timeout
            } else {
                &mut options.send_timeout
            } = timeout;
        }
        // The sizes are wishes, which the kernel may cut, and the rest do nothing to a Unix socket.
        SO_SNDBUF | SO_RCVBUF | SO_REUSEADDR | SO_KEEPALIVE | SO_LINGER | SO_BROADCAST
        | SO_PRIORITY => {}
        _ => return Err(ENOPROTOOPT),
    }
    socket.options.set(options);
    Ok(())
}

pub async fn getsockopt(
    thread: &Thread,
    fd: Fd,
    level: u32,
    name: u32,
    out: UserPtr<u8>,
    len: UserPtr<i32>,
) -> Result {
    let (_file, socket) = socket_at(thread, fd)?;
    ensure(level == SOL_SOCKET, EOPNOTSUPP)?;
    let (number, options) = (
        |number: u32| number.as_bytes().to_vec(),
        socket.options.get(),
    );
    let time = |timeout: Option<Nanos>| {
        Timeval::from_span(timeout.unwrap_or_default())
            .as_bytes()
            .to_vec()
    };
    let bytes = match name {
        SO_TYPE => number(socket.style as u32),
        SO_DOMAIN => number(AF_UNIX),
        SO_PROTOCOL => number(0),
        SO_ERROR => number(if socket.reset.take() {
            ECONNRESET.number.into()
        } else {
            0
        }),
        SO_ACCEPTCONN => number(socket.is_listening().into()),
        SO_SNDBUF | SO_RCVBUF => number(CAPACITY as u32),
        SO_PASSCRED => number(options.pass_credentials.into()),
        SO_PEERCRED => socket
            .peer()
            .map_or([0, u32::MAX, u32::MAX], |peer| [peer.pid.0, 0, 0])
            .as_bytes()
            .to_vec(),
        SO_RCVTIMEO_OLD => time(options.receive_timeout),
        SO_SNDTIMEO_OLD => time(options.send_timeout),
        _ => return Err(ENOPROTOOPT),
    };
    let room = write_cut(thread, &bytes, out, len).await?;
    len.write(thread, room.min(bytes.len()) as i32).await
}
