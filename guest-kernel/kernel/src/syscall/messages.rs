//! Sending and receiving on sockets, with addresses and descriptors.

use linux_raw_sys::net::*;

use super::descriptors::install;
use super::io::segments;
use super::prelude::*;
use super::sockets::{read_address, socket_at, write_address};
use crate::socket::{MessageHeader, Socket, SocketType, Ucred};
use crate::vfs::{Access, Exchange, IoVec, Transfer};

/// Linux's `SCM_MAX_FD`.
const MOST_FILES: usize = 253;

/// `struct msghdr`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Header {
    address: u64,
    address_len: u32,
    padding: u32,
    segments: u64,
    segment_count: u64,
    control: u64,
    control_len: u64,
    flags: u32,
    more_padding: u32,
}

/// `struct mmsghdr`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct CountedHeader {
    header: Header,
    len: u32,
    padding: u32,
}

/// `struct cmsghdr`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Control {
    len: u64,
    level: u32,
    kind: u32,
}

async fn send(
    thread: &Thread,
    fd: Fd,
    segments: &[IoVec],
    (to, len): (u64, u32),
    header: MessageHeader,
    flags: u32,
) -> Result<usize> {
    let (file, socket) = socket_at(thread, fd)?;
    ensure(flags & MSG_OOB == 0, EOPNOTSUPP)?;
    let address = read_address(thread, UserPtr::new(to), if to == 0 { 0 } else { len }).await?;
    let mut transfer = Transfer::new(thread, segments)?;
    transfer.flags = file.flags();
    let exchange = file.begin_exchange(thread, Access::WRITE);
    let result = socket
        .send(&mut transfer, MessageHeader { address, ..header }, flags)
        .await;
    Exchange::end(exchange, transfer.done());
    transfer.outcome(result)
}

/// Returns what the call does, and whether the message was cut short.
async fn receive(
    thread: &Thread,
    fd: Fd,
    segments: &[IoVec],
    flags: u32,
) -> Result<(usize, bool, MessageHeader, Rc<dyn Socket>)> {
    let (file, socket) = socket_at(thread, fd)?;
    let is_unix = socket.common().family == AF_UNIX;
    ensure(flags & MSG_OOB == 0 || !is_unix, EOPNOTSUPP)?;
    if flags & MSG_ERRQUEUE != 0 && !is_unix {
        return Ok((0, false, socket.queued_error().ok_or(EAGAIN)?, socket));
    }
    let mut transfer = Transfer::new(thread, segments)?;
    transfer.flags = file.flags();
    let exchange = file.begin_exchange(thread, Access::READ);
    let result = socket.receive(&mut transfer, flags).await;
    Exchange::end(exchange, transfer.done());
    let len = transfer.outcome(result.as_ref().map(drop).map_err(|&error| error))?;
    let message = result.unwrap_or_default();
    let cut = socket.common().socket_type != SocketType::Stream && message.len > len;
    Ok((
        if cut && flags & MSG_TRUNC != 0 {
            message.len
        } else {
            len
        },
        cut,
        message,
        socket,
    ))
}

pub async fn sendto(
    thread: &Thread,
    fd: Fd,
    address: u64,
    len: u64,
    flags: u32,
    to: u64,
    to_len: u32,
) -> Result<usize> {
    send(
        thread,
        fd,
        &[IoVec { address, len }],
        (to, to_len),
        MessageHeader::default(),
        flags,
    )
    .await
}

pub async fn recvfrom(
    thread: &Thread,
    fd: Fd,
    address: u64,
    len: u64,
    flags: u32,
    from: UserPtr<u8>,
    from_len: UserPtr<i32>,
) -> Result<usize> {
    let (len, _, message, _) = receive(thread, fd, &[IoVec { address, len }], flags).await?;
    if !from.is_null() {
        write_address(thread, &message.address, from, from_len).await?;
    }
    Ok(len)
}

/// Checks that the caller may give out these credentials as its own.
fn check_sender(thread: &Thread, body: &[u8]) -> Result<Ucred> {
    let (sender, who) = (
        Ucred::read_from_bytes(body).map_err(|_| EINVAL)?,
        thread.credentials(),
    );
    let is_allowed = (sender.pid == thread.pid().0 || who.has(linux::CAP_SYS_ADMIN))
        && (who.uid.has(Uid(sender.uid)) || who.has(linux::CAP_SETUID))
        && (who.gid.has(Gid(sender.gid)) || who.has(linux::CAP_SETGID));
    ensure(is_allowed, EPERM).and(Ok(sender))
}

/// What control messages ask to pass.
fn read_control(thread: &Thread, mut control: &[u8]) -> Result<MessageHeader> {
    let (mut files, mut notes, mut sender) = (Vec::new(), Vec::new(), None);
    while let Ok((Control { len, level, kind }, _)) = Control::read_from_prefix(control) {
        let body = control
            .get(size_of::<Control>()..len as usize)
            .ok_or(EINVAL)?;
        ensure(
            level != SOL_SOCKET || matches!(kind, SCM_RIGHTS | SCM_CREDENTIALS),
            EINVAL,
        )?;
        if (level, kind) == (SOL_SOCKET, SCM_CREDENTIALS) {
            sender = Some(check_sender(thread, body)?);
        } else if level == SOL_SOCKET {
            for &fd in body.as_chunks().0 {
                files.push(thread.process.files.get_any(Fd(i32::from_le_bytes(fd)))?);
            }
        } else {
            let words = body.as_chunks().0.iter().map(|&it| u32::from_le_bytes(it));
            notes.push((level, kind, words.collect()));
        }
        control = control
            .get((len as usize).next_multiple_of(8)..)
            .unwrap_or_default();
    }
    ensure(files.len() <= MOST_FILES, EINVAL)?;
    Ok(MessageHeader {
        files,
        notes,
        sender,
        ..MessageHeader::default()
    })
}

pub async fn sendmsg(
    thread: &Thread,
    fd: Fd,
    header: UserPtr<Header>,
    flags: u32,
) -> Result<usize> {
    socket_at(thread, fd)?;
    let header = header.read(thread).await?;
    ensure(header.segment_count <= linux::UIO_MAXIOV.into(), EMSGSIZE)?;
    ensure(header.control_len <= 4 * PAGE, ENOBUFS)?;
    let segments = segments(
        thread,
        UserPtr::new(header.segments),
        header.segment_count as usize,
    )
    .await?;
    let control = UserPtr::<u8>::new(header.control)
        .read_array(thread, header.control_len as usize)
        .await?;
    send(
        thread,
        fd,
        &segments,
        (header.address, header.address_len),
        read_control(thread, &control)?,
        flags,
    )
    .await
}

/// Control messages, within the room that the receiver has for them.
struct ControlBuffer {
    bytes: Vec<u8>,
    room: usize,
    cut: bool,
}

impl ControlBuffer {
    /// Adds a message of as many of `count` words as fit, and as `word` gives.
    fn add(&mut self, level: u32, kind: u32, count: usize, word: impl FnMut(usize) -> Option<u32>) {
        let fitting = self
            .room
            .saturating_sub(self.bytes.len() + size_of::<Control>())
            / size_of::<u32>();
        let words: Vec<u32> = (0..count.min(fitting)).map_while(word).collect();
        self.cut |= words.len() < count;
        if !words.is_empty() {
            let len = (size_of::<Control>() + words.as_bytes().len()) as u64;
            self.bytes
                .extend([Control { len, level, kind }.as_bytes(), words.as_bytes()].concat());
            self.bytes
                .resize(self.bytes.len().next_multiple_of(8).min(self.room), 0);
        }
    }
}

pub async fn recvmsg(
    thread: &Thread,
    fd: Fd,
    pointer: UserPtr<Header>,
    flags: u32,
) -> Result<usize> {
    socket_at(thread, fd)?;
    let mut header = pointer.read(thread).await?;
    ensure(
        header.address == 0 || header.address_len as i32 >= 0,
        EINVAL,
    )?;
    ensure(header.segment_count <= linux::UIO_MAXIOV.into(), EMSGSIZE)?;
    let segments = segments(
        thread,
        UserPtr::new(header.segments),
        header.segment_count as usize,
    )
    .await?;
    let (len, cut, message, socket) = receive(thread, fd, &segments, flags).await?;

    let mut control = ControlBuffer {
        bytes: Vec::new(),
        room: header.control_len as usize,
        cut: false,
    };
    if let Some(sender) = message
        .sender
        .filter(|_| socket.common().options.get().pass_credentials)
    {
        control.add(SOL_SOCKET, SCM_CREDENTIALS, 3, |index| {
            Some([sender.pid, sender.uid, sender.gid][index])
        });
    }
    for (level, kind, words) in &message.notes {
        control.add(*level, *kind, words.len(), |index| Some(words[index]));
    }
    let open_flags = flag_if(flags & MSG_CMSG_CLOEXEC != 0, linux::O_CLOEXEC);
    let pass = |index: usize| {
        install(thread, message.files[index].clone(), open_flags)
            .ok()
            .map(|fd| fd.0 as u32)
    };
    control.add(SOL_SOCKET, SCM_RIGHTS, message.files.len(), pass);
    UserPtr::new(header.control)
        .write_array(thread, &control.bytes)
        .await?;

    if header.address != 0 {
        let from = message.address;
        UserPtr::new(header.address)
            .write_array(thread, &from[..from.len().min(header.address_len as usize)])
            .await?;
        header.address_len = from.len() as u32;
    }
    header.control_len = control.bytes.len() as u64;
    let is_error = flags & MSG_ERRQUEUE != 0 && !message.notes.is_empty();
    header.flags = flags & MSG_CMSG_CLOEXEC
        | flag_if(is_error, MSG_ERRQUEUE)
        | if cut { MSG_TRUNC } else { 0 }
        | if control.cut { MSG_CTRUNC } else { 0 };
    pointer.write(thread, header).await.and(Ok(len))
}

/// Makes `call` for each header until it fails, which is an error only the first time.
async fn for_each_header(
    thread: &Thread,
    headers: UserPtr<CountedHeader>,
    count: u32,
    call: impl AsyncFn(usize, UserPtr<Header>) -> Result<usize>,
) -> Result<usize> {
    let count = count.min(linux::UIO_MAXIOV) as usize;
    for index in 0..count {
        let header = UserPtr::<Header>::new(headers.at(index).address);
        match call(index, header).await {
            Ok(len) => {
                UserPtr::new(header.at(1).address)
                    .write(thread, len as u32)
                    .await?
            }
            Err(error) => return ensure(index > 0, error).and(Ok(index)),
        }
    }
    Ok(count)
}

pub async fn sendmmsg(
    thread: &Thread,
    fd: Fd,
    headers: UserPtr<CountedHeader>,
    count: u32,
    flags: u32,
) -> Result<usize> {
    for_each_header(thread, headers, count, async |_, header| {
        sendmsg(thread, fd, header, flags).await
    })
    .await
}

/// As on Linux, the timeout is looked at only between messages.
pub async fn recvmmsg(
    thread: &Thread,
    fd: Fd,
    headers: UserPtr<CountedHeader>,
    count: u32,
    flags: u32,
    timeout: UserPtr<super::time::Timespec>,
) -> Result<usize> {
    use super::time::UserTime;
    const MSG_WAITFORONE: u32 = 0x1_0000;
    let deadline = timeout
        .read_optional(thread)
        .await?
        .map(UserTime::span)
        .transpose()?
        .map(|span| now() + span);
    for_each_header(thread, headers, count, async |index, header| {
        ensure(
            index == 0 || deadline.is_none_or(|deadline| now() < deadline),
            EAGAIN,
        )?;
        let hurry = flag_if(index > 0 && flags & MSG_WAITFORONE != 0, MSG_DONTWAIT);
        recvmsg(thread, fd, header, flags | hurry).await
    })
    .await
}
