//! Waiting for any of several files.

use super::never_restarted;
use super::prelude::*;
use super::signal::wait_with_mask;
use super::time::{Timespec, Timeval, UserTime};
use crate::memory::{self};
use crate::sched::{Wait, WaitQueue, Waiting, checkpoint};
use crate::signal::SigSet;
use crate::vfs::Events;

/// `struct pollfd`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Watch {
    fd: i32,
    wanted: u16,
    found: u16,
}

/// Waits until some of `watches` find an event that is wanted or among `always`, and counts them.
async fn wait(
    thread: &Thread,
    watches: &mut [Watch],
    always: Events,
    deadline: Option<Instant>,
) -> Result<usize> {
    /// Roughly what waiting for one file takes.
    const RECORDS: usize = 64;
    memory::make_room_for_buffer(watches.len() * RECORDS).await?;
    let mut files = Vec::with_capacity(watches.len());
    for watch in &*watches {
        files.push(thread.process.files.get(Fd(watch.fd)).ok());
        checkpoint().await;
    }
    let _waiting = Waiting::begin(Wait::Poll);
    let result = loop {
        // Looking takes steps, in which the files that it has passed may change.
        let (wake_ups, mut tickets, mut count) = (thread.task.wake_ups(), Vec::new(), 0);
        let may_wait = deadline.is_none_or(|deadline| now() < deadline);
        for (watch, file) in watches.iter_mut().zip(&files) {
            let events = match file {
                Some(file) => file.ops.poll(),
                None if watch.fd < 0 => Events::empty(),
                None => Events::INVALID,
            };
            watch.found = events.bits() as u16 & (watch.wanted | always.bits() as u16);
            count += usize::from(watch.found != 0);
            if let Some(file) = file.as_ref().filter(|_| may_wait && count == 0) {
                tickets.extend(file.ops.changed().map(WaitQueue::join));
            }
            checkpoint().await;
        }
        let result = match count {
            0 => thread
                .wait_unless_woken(wake_ups, deadline)
                .await
                .err()
                .map(Err),
            _ => Some(Ok(count)),
        };
        for ticket in tickets {
            drop(ticket);
            checkpoint().await;
        }
        match result {
            // Its last look must come after the deadline.
            Some(Err(error)) if error == ETIMEDOUT && may_wait => {}
            Some(result) => break result.map_err(never_restarted),
            None => {}
        }
    };
    for file in files {
        drop(file);
        checkpoint().await;
    }
    if result != Err(RESTART_UNLESS_HANDLED) {
        // A signal that the call's own mask let in stays pending.
        thread.signals.restore_mask();
    }
    if result == Err(ETIMEDOUT) {
        Ok(0)
    } else {
        result
    }
}

async fn poll_until(
    thread: &Thread,
    array: UserPtr<Watch>,
    count: u32,
    deadline: Option<Instant>,
) -> Result<usize> {
    ensure(
        u64::from(count) <= thread.limit(linux::RLIMIT_NOFILE),
        EINVAL,
    )?;
    let mut watches = array.read_array(thread, count as usize).await?;
    let result = wait(
        thread,
        &mut watches,
        Events::ERROR | Events::HANG_UP | Events::INVALID,
        deadline,
    )
    .await;
    array.write_array(thread, &watches).await?;
    result
}

/// Runs `wait` with the deadline that `timeout` gives, and writes back the time that is left.
async fn with_timeout<T: UserTime>(
    thread: &Thread,
    timeout: UserPtr<T>,
    wait: impl AsyncFnOnce(Option<Instant>) -> Result<usize>,
) -> Result<usize> {
    let deadline = timeout
        .read_optional(thread)
        .await?
        .map(T::span)
        .transpose()?
        .map(|span| now() + span);
    let result = wait(deadline).await;
    if let Some(deadline) = deadline {
        // The timeout may be in read-only memory, which is no error.
        _ = timeout.write(thread, T::from_span(deadline - now())).await;
    }
    result
}

pub async fn poll(
    thread: &Thread,
    array: UserPtr<Watch>,
    count: u32,
    millis: i32,
) -> Result<usize> {
    let deadline = u64::try_from(millis)
        .ok()
        .map(|millis| now() + Nanos::from_millis(millis));
    poll_until(thread, array, count, deadline).await
}

pub async fn ppoll(
    thread: &Thread,
    array: UserPtr<Watch>,
    count: u32,
    timeout: UserPtr<Timespec>,
    mask: UserPtr<SigSet>,
    mask_size: usize,
) -> Result<usize> {
    wait_with_mask(thread, mask, mask_size).await?;
    with_timeout(thread, timeout, async |deadline| {
        poll_until(thread, array, count, deadline).await
    })
    .await
}

async fn select_until(
    thread: &Thread,
    count: i32,
    sets: [UserPtr<u64>; 3],
    deadline: Option<Instant>,
) -> Result<usize> {
    let meanings = [
        Events::READABLE | Events::HANG_UP | Events::ERROR,
        Events::WRITABLE | Events::ERROR,
        Events::URGENT,
    ]
    .map(|events| events.bits() as u16);
    let count = usize::try_from(count).map_err(|_| EINVAL)?;
    let count = count.min(
        thread
            .process
            .files
            .numbers()
            .len()
            .next_multiple_of(64)
            .max(64),
    );
    let sets: Vec<_> = sets
        .into_iter()
        .zip(meanings)
        .filter(|(set, _)| !set.is_null())
        .collect();

    // Each descriptor gets a watch for each set that it is in.
    let mut watches = Vec::new();
    for &(set, wanted) in &sets {
        let words = set.read_array(thread, count.div_ceil(64)).await?;
        for fd in (0..count).filter(|fd| words[fd / 64] >> (fd % 64) & 1 != 0) {
            thread.process.files.get(Fd(fd as i32))?;
            watches.push(Watch {
                fd: fd as i32,
                wanted,
                found: 0,
            });
            checkpoint().await;
        }
    }
    let found = wait(thread, &mut watches, Events::empty(), deadline).await?;
    for (set, wanted) in sets {
        let mut words = vec![0; count.div_ceil(64)];
        for watch in watches
            .iter()
            .filter(|watch| watch.wanted == wanted && watch.found != 0)
        {
            words[watch.fd as usize / 64] |= 1 << (watch.fd % 64);
        }
        set.write_array(thread, &words).await?;
    }
    Ok(found)
}

pub async fn select(
    thread: &Thread,
    count: i32,
    read: UserPtr<u64>,
    write: UserPtr<u64>,
    urgent: UserPtr<u64>,
    timeout: UserPtr<Timeval>,
) -> Result<usize> {
    with_timeout(thread, timeout, async |deadline| {
        select_until(thread, count, [read, write, urgent], deadline).await
    })
    .await
}

pub async fn pselect(
    thread: &Thread,
    count: i32,
    read: UserPtr<u64>,
    write: UserPtr<u64>,
    urgent: UserPtr<u64>,
    timeout: UserPtr<Timespec>,
    mask: UserPtr<[u64; 2]>,
) -> Result<usize> {
    if let Some([mask, size]) = mask.read_optional(thread).await? {
        wait_with_mask(thread, UserPtr::new(mask), size as usize).await?;
    }
    with_timeout(thread, timeout, async |deadline| {
        select_until(thread, count, [read, write, urgent], deadline).await
    })
    .await
}
