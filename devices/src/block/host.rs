//! The host's system calls that have no safe wrapper. This is all of the crate's unsafe code.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use redline_policy::io::Direction;
use rustix::event::{PollFd, PollFlags, poll};
use vm_memory::VolatileSlice;
use vmm_sys_util::eventfd::EventFd;

/// Moves all of `buffers` straight between guest memory and `file`.
pub fn transfer(
    file: &File,
    direction: Direction,
    mut offset: u64,
    buffers: &[VolatileSlice],
) -> io::Result<()> {
    let guards: Vec<_> = buffers.iter().map(VolatileSlice::ptr_guard_mut).collect();
    let mut vectors: Vec<_> = (guards.iter())
        .map(|guard| libc::iovec {
            iov_base: guard.as_ptr().cast(),
            iov_len: guard.len(),
        })
        .collect();
    let call = match direction {
        Direction::Read => libc::preadv,
        Direction::Write => libc::pwritev,
    };
    let mut left = &mut vectors[..];
    while !left.is_empty() {
        let count = left.len().min(libc::UIO_MAXIOV as usize) as i32;
        // SAFETY: Each vector lies within one of `buffers`, which are mapped for as long as they
        // are borrowed. No Rust reference points into guest memory, so the host may change it.
        let result = unsafe { call(file.as_raw_fd(), left.as_ptr(), count, offset as i64) };
        let mut moved = match usize::try_from(result).map_err(|_| io::Error::last_os_error()) {
            Ok(0) => return Err(io::Error::other("the file has become shorter")),
            Ok(moved) => moved,
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => return Err(error),
        };
        offset += moved as u64;
        while left.first().is_some_and(|first| first.iov_len <= moved) {
            moved -= left[0].iov_len;
            left = &mut left[1..];
        }
        if let Some(partial) = left.first_mut() {
            partial.iov_base = partial.iov_base.wrapping_byte_add(moved);
            partial.iov_len -= moved;
        }
    }
    Ok(())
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
    // SAFETY: Each descriptor stays open while its event is borrowed, which is all of this call.
    let fds = events.map(|event| unsafe { BorrowedFd::borrow_raw(event.as_raw_fd()) });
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
