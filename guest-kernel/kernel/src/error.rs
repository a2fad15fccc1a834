//! Why a system call failed.

use linux_raw_sys::errno;

/// A Linux error number, and its cause in words. Two errors are equal if their numbers are.
#[derive(Clone, Copy, Debug)]
pub struct Error {
    pub number: u16,
    pub reason: &'static str,
}

pub type Result<T = (), E = Error> = core::result::Result<T, E>;

impl Error {
    /// The same number with a more exact cause.
    pub const fn because(self, reason: &'static str) -> Self {
        Self { reason, ..self }
    }
}

impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

/// Fails with `error` unless `condition` holds.
pub fn ensure(condition: bool, error: Error) -> Result {
    if condition { Ok(()) } else { Err(error) }
}

/// A signal cut a wait short. The call starts again if the handler has `SA_RESTART`, and
/// otherwise fails with [`EINTR`].
pub const RESTART: Error = Error {
    number: 512,
    reason: "interrupted by a signal",
};

/// Like [`RESTART`], but the call starts again after any handler.
pub const RESTART_ALWAYS: Error = Error {
    number: 513,
    ..RESTART
};

/// Like [`RESTART`], but the call fails with [`EINTR`] after any handler.
pub const RESTART_UNLESS_HANDLED: Error = Error {
    number: 514,
    ..RESTART
};

macro_rules! errors {
    ($($name:ident $reason:literal,)*) => {
        $(pub const $name: Error = Error { number: errno::$name as u16, reason: $reason };)*

        impl Error {
            /// An error that the host has reported.
            pub fn from_number(number: u16) -> Self {
                let known = [$($name),*].into_iter().find(|it| it.number == number);
                known.unwrap_or(Self { number, reason: "the host refused" })
            }
        }
    };
}

errors! {
    E2BIG "the arguments and environment are too long",
    EACCES "permission denied",
    EADDRINUSE "the address is in use",
    EAFNOSUPPORT "no such family of addresses",
    EADDRNOTAVAIL "the guest has no such address",
    EAGAIN "try again",
    EALREADY "it is connecting already",
    EBADF "bad file descriptor",
    EBADFD "it is not in the state for that",
    EBUSY "it is in use",
    ECHILD "no such child",
    ECONNABORTED "the connection has ended",
    ECONNREFUSED "nothing listens there",
    ECONNRESET "the peer closed with data unread",
    EDEADLK "waiting would be a deadlock",
    EDESTADDRREQ "it has no address to send to",
    EDOM "the value is out of range",
    EEXIST "it already exists",
    EFAULT "bad address",
    EFBIG "the file would be too large",
    EIDRM "it was removed",
    EINPROGRESS "it has begun to connect",
    EINTR "interrupted by a signal",
    EINVAL "invalid argument",
    EIO "input or output failed",
    EISCONN "it is connected already",
    EISDIR "it is a folder",
    ELOOP "too many symbolic links",
    EMFILE "too many open files",
    EMLINK "too many links",
    EMSGSIZE "the message is too long",
    ENAMETOOLONG "the name is too long",
    ENETUNREACH "the guest has no way there",
    ENOBUFS "no room for the message",
    ENFILE "too many open files in the system",
    ENODATA "no such attribute",
    ENODEV "the device cannot do that",
    ENOENT "no such file or folder",
    ENOEXEC "it is not a program",
    ENOLCK "too many locks",
    ENOMEM "out of memory",
    ENOMSG "no such message",
    ENOPROTOOPT "no such socket option",
    ENOSPC "no space left",
    ETOOMANYREFS "too many descriptors are on their way",
    ENOSYS "not implemented",
    ENOTCONN "it is not connected",
    ENOTDIR "not a folder",
    ENOTEMPTY "the folder is not empty",
    ENOTSOCK "not a socket",
    ENOTTY "no such control for this file",
    ENXIO "no such device",
    EOPNOTSUPP "not supported",
    EOVERFLOW "a value is too large",
    EPERM "not permitted",
    EPIPE "nothing reads the pipe",
    EPROTONOSUPPORT "no such protocol",
    EPROTOTYPE "the sockets differ in type",
    EROFS "the file system is read-only",
    ERANGE "the result does not fit",
    ESOCKTNOSUPPORT "no such type of socket",
    ESPIPE "the file has no positions",
    ESRCH "no such process",
    ESTALE "the host has changed its name",
    ETIMEDOUT "timed out",
    ETXTBSY "a program cannot be run and written to at once",
    EXDEV "they are on different file systems",
}

impl From<redline_machine::OutOfFrames> for Error {
    fn from(_: redline_machine::OutOfFrames) -> Self {
        ENOMEM
    }
}
