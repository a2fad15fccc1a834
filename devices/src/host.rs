//! The host's system calls that have no safe wrapper. This is all of the crate's unsafe code.

#![allow(unsafe_code)]

use std::fs::File;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use redline_policy::io::Direction;
use rustix::event::{PollFd, PollFlags, poll};
use vm_memory::VolatileSlice;
use vmm_sys_util::eventfd::EventFd;

/// Moves all of `buffers` straight between guest memory and `file`.
pub fn transfer(
    file: &File,
    direction: Direction,
    offset: u64,
    buffers: &[VolatileSlice],
) -> io::Result<()> {
    match transfer_some(file, direction, Some(offset), buffers) {
        (moved, Ok(())) if moved < buffers.iter().map(VolatileSlice::len).sum() => {
            Err(io::Error::other("the file has become shorter"))
        }
        (_, result) => result,
    }
}

/// The same, up to the end of the file or an error. With no `offset` it appends. Returns how many
/// bytes it moved.
pub fn transfer_some(
    file: &File,
    direction: Direction,
    offset: Option<u64>,
    buffers: &[VolatileSlice],
) -> (usize, io::Result<()>) {
    let guards: Vec<_> = buffers.iter().map(VolatileSlice::ptr_guard_mut).collect();
    let mut vectors: Vec<_> = (guards.iter())
        .map(|guard| libc::iovec {
            iov_base: guard.as_ptr().cast(),
            iov_len: guard.len(),
        })
        .collect();
    let call = match direction {
        Direction::Read => libc::preadv2,
        Direction::Write => libc::pwritev2,
    };
    let flags = offset.map_or(libc::RWF_APPEND, |_| 0);
    let (mut left, mut total) = (&mut vectors[..], 0);
    while !left.is_empty() {
        let count = left.len().min(libc::UIO_MAXIOV as usize) as i32;
        // An offset of -1 would mean the file's own position.
        let Ok(at) = i64::try_from(offset.unwrap_or(0).saturating_add(total as u64)) else {
            return (total, Err(io::Error::from_raw_os_error(libc::EINVAL)));
        };
        // SAFETY: Each vector lies within one of `buffers`, which are mapped for as long as they
        // are borrowed. No Rust reference points into guest memory, so the host may change it.
        let result = unsafe { call(file.as_raw_fd(), left.as_ptr(), count, at, flags) };
        let mut moved = match usize::try_from(result).map_err(|_| io::Error::last_os_error()) {
            Ok(0) => break,
            Ok(moved) => moved,
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => return (total, Err(error)),
        };
        total += moved;
        while left.first().is_some_and(|first| first.iov_len <= moved) {
            moved -= left[0].iov_len;
            left = &mut left[1..];
        }
        if let Some(partial) = left.first_mut() {
            partial.iov_base = partial.iov_base.wrapping_byte_add(moved);
            partial.iov_len -= moved;
        }
    }
    (total, Ok(()))
}

#[derive(Clone, Copy)]
pub enum WriteOut {
    /// Begin to write what is dirty.
    Start,
    /// Wait for what has been begun.
    Wait,
}

/// This makes nothing durable. An error that it returns may be one that no flush will repeat.
pub fn write_out(file: &File, offset: u64, len: u64, how: WriteOut) -> io::Result<()> {
    let flags = match how {
        WriteOut::Start => libc::SYNC_FILE_RANGE_WRITE,
        WriteOut::Wait => libc::SYNC_FILE_RANGE_WAIT_BEFORE,
    };
    // SAFETY: The arguments are plain numbers, so the call touches none of our memory.
    if unsafe { libc::sync_file_range(file.as_raw_fd(), offset as i64, len as i64, flags) } == 0 {
        return Ok(());
    }
    match io::Error::last_os_error() {
        error if error.kind() == ErrorKind::Unsupported => Ok(()),
        error => Err(error),
    }
}

/// Waits for any of `events`, at most until `limit` or a signal, and clears those that have come.
pub fn take_events<const N: usize>(events: [&EventFd; N], limit: Option<Duration>) {
    let fds = events.map(descriptor);
    let mut polled = fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    let limit = limit.and_then(|limit| limit.try_into().ok());
    if poll(&mut polled, limit.as_ref()).is_ok() {
        for (event, polled) in events.into_iter().zip(polled) {
            if !polled.revents().is_empty() {
                // It is readable, and its count is of no interest.
                let _ = event.read();
            }
        }
    }
}

pub fn descriptor(event: &EventFd) -> BorrowedFd<'_> {
    // SAFETY: The descriptor stays open for as long as its event is borrowed.
    unsafe { BorrowedFd::borrow_raw(event.as_raw_fd()) }
}

/// Gives the calling thread the last priority of the usual I/O class, if the host allows.
pub fn lower_io_priority() {
    const THREAD: libc::c_long = 1;
    const BEST_EFFORT_LAST: libc::c_long = 2 << 13 | 7;
    // SAFETY: The arguments are plain numbers, so the call touches none of our memory.
    unsafe { libc::syscall(libc::SYS_ioprio_set, THREAD, 0, BEST_EFFORT_LAST) };
}

/// Carries out a command of `fcntl` on a lock of an open file. Returns the lock as it is left.
pub fn record_lock(
    file: impl AsFd,
    is_question: bool,
    mut lock: libc::flock,
) -> io::Result<libc::flock> {
    let command = match is_question {
        true => libc::F_OFD_GETLK,
        false => libc::F_OFD_SETLK,
    };
    // SAFETY: Both commands take a pointer to this structure, and keep nothing of it.
    match unsafe { libc::fcntl(file.as_fd().as_raw_fd(), command, &raw mut lock) } {
        0 => Ok(lock),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A hash of a file's handle, which holds its generation number. Some file systems have none.
pub fn file_handle_hash(file: impl AsFd) -> Option<u64> {
    const ROOM: usize = libc::MAX_HANDLE_SZ as usize;
    /// `struct file_handle`.
    #[repr(C)]
    #[derive(Hash)]
    struct FileHandle {
        len: u32,
        kind: i32,
        bytes: [u8; ROOM],
    }
    let (len, kind, bytes) = (ROOM as u32, 0, [0; ROOM]);
    let (mut handle, mut mount) = (FileHandle { len, kind, bytes }, 0);
    // SAFETY: the kernel writes to `mount`, and to `handle`, which has room for `len` bytes.
    let result = unsafe {
        libc::name_to_handle_at(
            file.as_fd().as_raw_fd(),
            c"".as_ptr(),
            (&raw mut handle).cast(),
            &raw mut mount,
            libc::AT_EMPTY_PATH,
        )
    };
    (result == 0).then(|| BuildHasherDefault::<DefaultHasher>::new().hash_one(handle))
}

/// Asks for short turns for the calling thread, for which Linux 6.12 and later let it preempt others
/// sooner when it wakes. That takes no privilege. A policy that the user has chosen stays.
pub fn ask_for_short_turns() {
    const SHORTEST_TURN_NS: u64 = 100_000;
    // SAFETY: The structure holds only integers, and each call touches no more than its size.
    unsafe {
        let mut policy: libc::sched_attr = std::mem::zeroed();
        let size = size_of_val(&policy);
        let is_known = libc::syscall(libc::SYS_sched_getattr, 0, &raw mut policy, size, 0) == 0;
        if is_known && policy.sched_policy == libc::SCHED_OTHER as u32 {
            policy.sched_runtime = SHORTEST_TURN_NS;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const policy, 0);
        }
    }
}
