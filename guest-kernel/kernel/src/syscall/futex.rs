//! The futex calls.

use super::never_restarted;
use super::prelude::*;
use super::time::{Timespec, UserTime};
use crate::clock::Clock;
use crate::process::futex::{self, Key};
use crate::process::priority_futex;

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
    let futexes = &thread.system.state.futexes;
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
            let result = futexes
                .wait(thread, word, value, bitset, deadline, None)
                .await;
            result.map(|()| 0).map_err(|error| {
                if deadline.is_some() {
                    never_restarted(error)
                } else {
                    error
                }
            })
        }
        linux::FUTEX_WAKE | linux::FUTEX_WAKE_BITSET => Ok(futexes
            .wake(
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
            Ok(futexes.wake(from, bitset, value as usize).await
                + futexes.requeue(from, to, fourth as u32 as usize).await)
        }
        linux::FUTEX_WAKE_OP => {
            let (first, second) = (Key::of(thread, word)?, Key::of(thread, other_word)?);
            let also = operate(thread, other_word, last).await?;
            let most = |count: u32| (count as i32).max(1) as usize;
            let woken = futexes.wake(first, bitset, most(value)).await;
            Ok(woken
                + if also {
                    futexes.wake(second, bitset, most(fourth as u32)).await
                } else {
                    0
                })
        }
        linux::FUTEX_LOCK_PI | linux::FUTEX_LOCK_PI2 => {
            let is_real =
                command == linux::FUTEX_LOCK_PI || operation & linux::FUTEX_CLOCK_REALTIME != 0;
            let clock = if is_real {
                Clock::Real
            } else {
                Clock::Monotonic
            };
            let time = UserPtr::<Timespec>::new(fourth)
                .read_optional(thread)
                .await?
                .map(Timespec::span)
                .transpose()?;
            priority_futex::lock(
                thread,
                word,
                true,
                time.map(|time| clock.deadline(time, true)),
            )
            .await
            .and(Ok(0))
        }
        linux::FUTEX_TRYLOCK_PI => priority_futex::lock(thread, word, false, None)
            .await
            .and(Ok(0)),
        linux::FUTEX_UNLOCK_PI => priority_futex::unlock(thread, word).await.and(Ok(0)),
        _ => Err(ENOSYS),
    }
}

/// Changes a word as `FUTEX_WAKE_OP` encodes it, and returns how its old value compared.
async fn operate(thread: &Thread, word: UserPtr<u32>, code: u32) -> Result<bool> {
    let field = |shift: u32| (code << (20 - shift)) as i32 >> 20;
    let operand = if code >> 31 != 0 {
        1 << (field(12) & 31)
    } else {
        field(12) as u32
    };
    let changes: [fn(u32, u32) -> u32; 5] = [
        |_, new| new,
        u32::wrapping_add,
        |a, b| a | b,
        |a, b| a & !b,
        |a, b| a ^ b,
    ];
    let comparisons = [i32::eq, i32::ne, i32::lt, i32::le, i32::gt, i32::ge];
    let change = changes.get((code >> 28 & 7) as usize).ok_or(ENOSYS)?;
    let compare = comparisons.get((code >> 24 & 15) as usize).ok_or(ENOSYS)?;
    let old = futex::update(thread, word, |old| change(old, operand)).await?;
    Ok(compare(&(old as i32), &field(0)))
}

pub async fn get_robust_list(
    thread: &Thread,
    id: u32,
    head: UserPtr<u64>,
    size: UserPtr<usize>,
) -> Result {
    let target = thread
        .system
        .pids
        .thread(if id == 0 { thread.tid() } else { Pid(id) })?;
    ensure(target.process.is_open_to(thread), EPERM)?;
    let list = target.robust_list.get();
    size.write(thread, size_of::<linux::robust_list_head>())
        .await?;
    head.write(thread, list.address).await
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
