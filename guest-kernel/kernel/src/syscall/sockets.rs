//! Making, naming, connecting and setting up sockets.

use linux_raw_sys::net::*;

use super::descriptors::{file_flags, install, install_pair};
use super::prelude::*;
use super::time::{Timeval, UserTime};
use crate::socket::{Family, Socket, SocketFile, SocketType};

const TYPE_MASK: u32 = 0xf;
/// Linux has no type of socket from this number on.
const TYPES: u32 = 11;
/// No option has a longer value.
const LONGEST_OPTION: u32 = 64;

pub(super) fn socket_at(thread: &Thread, fd: Fd) -> Result<(Rc<File>, Rc<dyn Socket>)> {
    let file = thread.process.files.get(fd)?;
    let socket = file.ops_as::<SocketFile>().ok_or(ENOTSOCK)?.0.clone();
    Ok((file, socket))
}

fn may_wait(file: &File) -> bool {
    file.flags() & linux::O_NONBLOCK == 0
}

fn family_and_type(
    thread: &Thread,
    family: u32,
    kind: u32,
) -> Result<(Rc<dyn Family>, SocketType)> {
    file_flags(kind & !TYPE_MASK)?;
    ensure(kind & TYPE_MASK < TYPES, EINVAL)?;
    let family = thread.system.families.get(&family).ok_or(EAFNOSUPPORT)?;
    let kind = match kind & TYPE_MASK {
        SOCK_STREAM => SocketType::Stream,
        SOCK_DGRAM => SocketType::Datagram,
        SOCK_RAW => SocketType::Raw,
        SOCK_SEQPACKET => SocketType::Packets,
        _ => return Err(ESOCKTNOSUPPORT),
    };
    Ok((family.clone(), kind))
}

pub(super) async fn read_address(
    thread: &Thread,
    address: UserPtr<u8>,
    len: u32,
) -> Result<Vec<u8>> {
    ensure(
        len as usize <= size_of::<__kernel_sockaddr_storage>(),
        EINVAL,
    )?;
    address.read_array(thread, len as usize).await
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

pub async fn socket(thread: &Thread, family: u32, flags: u32, protocol: u32) -> Result<Fd> {
    let (family, kind) = family_and_type(thread, family, flags)?;
    let socket = family.socket(thread, kind, protocol)?;
    install(thread, SocketFile::open(thread, socket, flags), flags)
}

pub async fn socketpair(
    thread: &Thread,
    family: u32,
    flags: u32,
    protocol: u32,
    fds: UserPtr<i32>,
) -> Result {
    let (family, kind) = family_and_type(thread, family, flags)?;
    let pair = family.pair(thread, kind, protocol)?;
    let files = pair.map(|socket| SocketFile::open(thread, socket, flags));
    install_pair(thread, files, flags, fds).await
}

pub async fn bind(thread: &Thread, fd: Fd, address: UserPtr<u8>, len: u32) -> Result {
    let (_file, socket) = socket_at(thread, fd)?;
    socket
        .bind(thread, &read_address(thread, address, len).await?)
        .await
}

pub async fn listen(thread: &Thread, fd: Fd, backlog: u32) -> Result {
    let (_file, socket) = socket_at(thread, fd)?;
    socket.common().party.claim();
    socket.listen(thread, backlog)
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
    thread.process.files.check_room(thread)?;
    socket.common().party.claim();
    let (accepted, peer) = socket.accept(thread, may_wait(&file)).await?;
    accepted.common().party.claim();
    let accepted = SocketFile::open(thread, accepted, flags);
    if !address.is_null() {
        write_address(thread, &peer, address, len).await?;
    }
    install(thread, accepted, flags)
}

pub async fn getsockname(
    thread: &Thread,
    fd: Fd,
    address: UserPtr<u8>,
    len: UserPtr<i32>,
) -> Result {
    write_address(thread, &socket_at(thread, fd)?.1.address(), address, len).await
}

pub async fn getpeername(
    thread: &Thread,
    fd: Fd,
    address: UserPtr<u8>,
    len: UserPtr<i32>,
) -> Result {
    write_address(
        thread,
        &socket_at(thread, fd)?.1.peer_address()?,
        address,
        len,
    )
    .await
}

pub async fn shutdown(thread: &Thread, fd: Fd, how: u32) -> Result {
    let (_file, socket) = socket_at(thread, fd)?;
    ensure(how <= SHUT_RDWR, EINVAL)?;
    socket.shut_down(how != SHUT_WR, how != SHUT_RD)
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
    ensure(
        len as i32 >= 0 && (level != SOL_SOCKET || len as usize >= size_of::<i32>()),
        EINVAL,
    )?;
    let bytes = UserPtr::<u8>::new(value)
        .read_array(thread, len.min(LONGEST_OPTION) as usize)
        .await?;
    let shared = || socket.common().numbers.set(&[], level, name, &bytes);
    if let Some(result) = socket.set_option(level, name, &bytes).or_else(shared) {
        return result;
    }
    ensure(level == SOL_SOCKET, EOPNOTSUPP)?;
    let mut options = socket.common().options.get();
    match name {
        SO_PASSCRED => options.pass_credentials = bytes[..size_of::<i32>()] != [0; 4],
        SO_LINGER => {
            let ([on, seconds], _) = <[i32; 2]>::read_from_prefix(&bytes).map_err(|_| EINVAL)?;
            options.linger = [(on != 0).into(), seconds];
        }
        SO_RCVTIMEO_OLD | SO_SNDTIMEO_OLD => {
            let (time, _) = Timeval::read_from_prefix(&bytes).map_err(|_| EINVAL)?;
            time.timestamp().map_err(|_| EDOM)?;
            // Zero is for ever, and a negative time is none at all.
            let timeout = match time.span() {
                Ok(span) => (span > Nanos::ZERO).then_some(span),
                Err(_) => Some(Nanos::ZERO),
            };
            *if name == SO_RCVTIMEO_OLD {
                &mut options.receive_timeout
            } else {
                &mut options.send_timeout
            } = timeout;
        }
        _ => return Err(ENOPROTOOPT),
    }
    socket.common().options.set(options);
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
    let (number, options) = (
        |number: u32| number.as_bytes().to_vec(),
        socket.common().options.get(),
    );
    let time = |timeout: Option<Nanos>| {
        Timeval::from_span(timeout.unwrap_or_default())
            .as_bytes()
            .to_vec()
    };
    let bytes = match name {
        _ if let Some(value) = socket.option(level, name) => value?,
        _ if level != SOL_SOCKET => return Err(EOPNOTSUPP),
        _ if let Some(value) = socket.common().numbers.value(&[], level, name) => {
            number(value as u32)
        }
        SO_TYPE => number(socket.common().socket_type as u32),
        SO_DOMAIN => number(socket.common().family),
        SO_PROTOCOL => number(socket.common().protocol),
        SO_ERROR => number(
            socket
                .common()
                .error
                .take()
                .map_or(0, |it| it.number.into()),
        ),
        SO_ACCEPTCONN => number(socket.is_listening().into()),
        SO_LINGER => options.linger.as_bytes().to_vec(),
        SO_PASSCRED => number(options.pass_credentials.into()),
        SO_PEERCRED => socket
            .peer_credentials()
            .map_or([0, u32::MAX, u32::MAX], |it| [it.pid, it.uid, it.gid])
            .as_bytes()
            .to_vec(),
        SO_RCVTIMEO_OLD => time(options.receive_timeout),
        SO_SNDTIMEO_OLD => time(options.send_timeout),
        _ => return Err(ENOPROTOOPT),
    };
    let room = write_cut(thread, &bytes, out, len).await?;
    len.write(thread, room.min(bytes.len()) as i32).await
}
