//! The futex calls.

use super::never_restarted;
use super::time::{Clock, Timespec, UserTime};
use crate::memory::UserPtr;
use crate::prelude::*;
use crate::process::futex::{self, Key};
use crate::process::{Pid, Thread};

/// `fourth` is a pointer to a timeout or a second count, as the operation has it.
pub async fn futex(
    thread: &Thread,
    word: UserPtr<u32>,
    operation: u32,
    value: u32,
    fourth: u64,
    other_word: UserPtr<u32>,
    last: u32,
) -> Result<usize> {
    let command = operation & !(linux::FUTEX_PRIVATE_FLAG | linux::FUTEX_CLOCK_REALTIME);
    let bitset = if matches!(command, linux::FUTEX_WAIT_BITSET | linux::FUTEX_WAKE_BITSET) {
        last
    } else {
        u32::MAX
    };
    ensure(bitset != 0, EINVAL)?;
    match command {
        linux::FUTEX_WAIT | linux::FUTEX_WAIT_BITSET => {
            let clock = if operation & linux::FUTEX_CLOCK_REALTIME != 0 {
                Clock::Real
            } else {
                Clock::Monotonic
            };
            let timeout = UserPtr::<Timespec>::new(fourth)
                .read_optional(thread)
                .await?
                .map(Timespec::span)
                .transpose()?;
            let deadline =
                timeout.map(|timeout| clock.deadline(timeout, command == linux::FUTEX_WAIT_BITSET));
            let result = futex::wait(thread, word, value, bitset, deadline).await;
            result.map(|()| 0).map_err(|error| {
                if deadline.is_some() {
                    never_restarted(error)
                } else {
                    error
                }
            })
        }
        linux::FUTEX_WAKE | linux::FUTEX_WAKE_BITSET => Ok(futex::wake(
            Key::of(thread, word)?,
            bitset,
            (value as i32).max(1) as usize,
        )
        .await),
        linux::FUTEX_REQUEUE | linux::FUTEX_CMP_REQUEUE => {
            let (from, to) = (Key::of(thread, word)?, Key::of(thread, other_word)?);
            ensure(value as i32 >= 0 && fourth as i32 >= 0, EINVAL)?;
            ensure(
                command == linux::FUTEX_REQUEUE || word.read(thread).await? == last,
                EAGAIN,
            )?;
            Ok(futex::wake(from, bitset, value as usize).await
                + futex::requeue(from, to, fourth as u32 as usize).await)
        }
        _ => Err(ENOSYS),
    }
}

pub async fn set_tid_address(thread: &Thread, word: UserPtr<u32>) -> Result<Pid> {
    thread.clear_on_exit.set(word);
    Ok(thread.id.get())
}

pub async fn set_robust_list(thread: &Thread, head: UserPtr<u64>, size: usize) -> Result {
    ensure(size == size_of::<linux::robust_list_head>(), EINVAL)?;
    thread.robust_list.set(head);
    Ok(())
}
