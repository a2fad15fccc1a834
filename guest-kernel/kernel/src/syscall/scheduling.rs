//! What a task may say about how it is scheduled. None of it changes its class: a real-time policy
//! only gives it the greatest weight among those that share spare time.

use super::prelude::*;
use crate::sched::{self, Stop};

const REAL_TIME_RANKS: core::ops::RangeInclusive<u32> = 1..=99;

pub async fn sched_yield(_: &Thread) -> Result {
    sched::suspend(Stop::Yielded).await;
    Ok(())
}

/// [`find_thread`], for the calls that take a negative id to be invalid.
fn thread_by_id(thread: &Thread, id: i32) -> Result<Rc<Thread>> {
    ensure(id >= 0, EINVAL)?;
    find_thread(thread, id)
}

fn find_thread(thread: &Thread, id: i32) -> Result<Rc<Thread>> {
    thread.system.pids.thread(if id == 0 {
        thread.id.get()
    } else {
        Pid(id as u32)
    })
}

/// Tells the scheduler of the weight that its nice value and its policy come to.
fn apply(thread: &Thread) {
    thread
        .task
        .set_nice(match thread.policy.get().0 & !linux::SCHED_RESET_ON_FORK {
            linux::SCHED_FIFO | linux::SCHED_RR => -20,
            linux::SCHED_IDLE => 19,
            _ => thread.nice.get(),
        });
}

/// Visits the threads that a priority call names. There must be some. It fails if any visit does.
async fn for_each_thread(
    thread: &Thread,
    which: u32,
    who: i32,
    mut visit: impl FnMut(&Thread) -> Result,
) -> Result {
    let id = |own: u32| if who == 0 { own } else { who as u32 };
    let (group, user) = (
        Pid(id(thread.process.group.get().0)),
        Uid(id(thread.credentials().uid.real.0)),
    );
    let is_meant = |it: &Thread| match which {
        linux::PRIO_PGRP => it.process.group.get() == group,
        _ => it.own_credentials().uid.real == user,
    };
    match which {
        linux::PRIO_PROCESS => return visit(&*find_thread(thread, who)?),
        _ => ensure(matches!(which, linux::PRIO_PGRP | linux::PRIO_USER), EINVAL)?,
    }
    let (mut result, mut last) = (None, Pid::INIT);
    while let Some(process) = thread.system.pids.process_after(last) {
        last = process.pid;
        let visit = |it: &Thread| {
            if is_meant(it) {
                result = Some(visit(it).and(result.unwrap_or(Ok(()))));
            }
        };
        process.for_each_thread(visit).await;
        sched::checkpoint().await;
    }
    result.unwrap_or(Err(ESRCH))
}

fn check_owner(thread: &Thread, target: &Thread) -> Result {
    ensure(
        thread.credentials().may_schedule(&target.own_credentials()),
        EPERM,
    )
}

/// Whether the caller may give `target` this nice value. Raising one takes no right.
fn may_nice(thread: &Thread, target: &Thread, nice: i8) -> bool {
    nice >= target.nice.get()
        || (20 - nice) as u64 <= target.limit(linux::RLIMIT_NICE)
        || thread.credentials().has(linux::CAP_SYS_NICE)
}

pub async fn getpriority(thread: &Thread, which: u32, who: i32) -> Result<i32> {
    let mut lowest = i8::MAX;
    let note = |it: &Thread| {
        lowest = lowest.min(it.nice.get());
        Ok(())
    };
    for_each_thread(thread, which, who, note).await?;
    Ok(20 - i32::from(lowest))
}

pub async fn setpriority(thread: &Thread, which: u32, who: i32, nice: i32) -> Result {
    let nice = nice.clamp(-20, 19) as i8;
    let set = |target: &Thread| {
        check_owner(thread, target)?;
        ensure(may_nice(thread, target, nice), EACCES)?;
        target.nice.set(nice);
        apply(target);
        Ok(())
    };
    for_each_thread(thread, which, who, set).await
}

/// The classes of `ioprio_set`, which lie above the 13 bits of a level.
mod io_class {
    pub const NONE: u32 = 0;
    pub const REAL_TIME: u32 = 1;
    pub const BEST_EFFORT: u32 = 2;
    pub const IDLE: u32 = 3;
}

/// Of several threads, the most urgent counts.
pub async fn ioprio_get(thread: &Thread, which: u32, who: i32) -> Result<u32> {
    let mut best = None::<u16>;
    let note = |it: &Thread| {
        best = best
            .into_iter()
            .chain([it.io_priority.get()])
            .min_by_key(|&value| if value == 0 { 2 << 13 | 4 } else { value });
        Ok(())
    };
    for_each_thread(thread, which.wrapping_sub(1), who, note).await?;
    Ok(best.unwrap_or(0).into())
}

pub async fn ioprio_set(thread: &Thread, which: u32, who: i32, value: u32) -> Result {
    let (own, level) = (thread.credentials(), value & 0x1fff);
    match value >> 13 {
        io_class::REAL_TIME if !own.has(linux::CAP_SYS_NICE) && !own.has(linux::CAP_SYS_ADMIN) => {
            return Err(EPERM);
        }
        io_class::REAL_TIME | io_class::BEST_EFFORT => ensure(level < 8, EINVAL)?,
        io_class::NONE => ensure(level == 0, EINVAL)?,
        class => ensure(class == io_class::IDLE, EINVAL)?,
    }
    let set = |target: &Thread| {
        check_owner(thread, target).map(|()| target.set_io_priority(value as u16))
    };
    for_each_thread(thread, which.wrapping_sub(1), who, set).await
}

fn ranks(policy: u32) -> Result<core::ops::RangeInclusive<u32>> {
    match policy {
        linux::SCHED_FIFO | linux::SCHED_RR => Ok(REAL_TIME_RANKS),
        linux::SCHED_NORMAL | linux::SCHED_BATCH | linux::SCHED_IDLE | linux::SCHED_DEADLINE => {
            Ok(0..=0)
        }
        _ => Err(EINVAL),
    }
}

pub async fn priority_min(_: &Thread, policy: u32) -> Result<u32> {
    Ok(*ranks(policy)?.start())
}

pub async fn priority_max(_: &Thread, policy: u32) -> Result<u32> {
    Ok(*ranks(policy)?.end())
}

fn set_policy(thread: &Thread, id: i32, policy: u32, rank: u32, nice: Option<i8>) -> Result {
    const RESET: u32 = linux::SCHED_RESET_ON_FORK;
    ensure(
        ranks(policy & !RESET)?.contains(&rank) && policy & !RESET != linux::SCHED_DEADLINE,
        EINVAL,
    )?;
    let target = thread_by_id(thread, id)?;
    check_owner(thread, &target)?;
    let ((old, old_rank), nice) = (target.policy.get(), nice.unwrap_or(target.nice.get()));
    let gains = rank > old_rank && u64::from(rank) > target.limit(linux::RLIMIT_RTPRIO)
        || old & !policy & RESET != 0;
    ensure(
        (!gains || thread.credentials().has(linux::CAP_SYS_NICE))
            && may_nice(thread, &target, nice),
        EPERM,
    )?;
    target.policy.set((policy, rank));
    target.nice.set(nice);
    apply(&target);
    Ok(())
}

pub async fn setscheduler(thread: &Thread, id: i32, policy: u32, rank: UserPtr<u32>) -> Result {
    let rank = rank.read_optional(thread).await?.ok_or(EINVAL)?;
    set_policy(thread, id, policy, rank, None)
}

/// `struct sched_attr`, in its first form.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Attributes {
    size: u32,
    policy: u32,
    /// Only the lowest, which asks for a reset on fork, is known.
    flags: u64,
    nice: i32,
    rank: u32,
    deadline: [u64; 3],
}

pub async fn setattr(thread: &Thread, id: i32, new: UserPtr<Attributes>, flags: u32) -> Result {
    ensure(!new.is_null() && flags == 0, EINVAL)?;
    let new = new.read(thread).await?;
    ensure(new.flags <= 1, EINVAL)?;
    let policy = new.policy | flag_if(new.flags == 1, linux::SCHED_RESET_ON_FORK);
    set_policy(
        thread,
        id,
        policy,
        new.rank,
        (new.rank == 0).then_some(new.nice.clamp(-20, 19) as i8),
    )
}

pub async fn getattr(
    thread: &Thread,
    id: i32,
    out: UserPtr<Attributes>,
    room: u32,
    flags: u32,
) -> Result {
    let size = size_of::<Attributes>() as u32;
    ensure(
        !out.is_null() && flags == 0 && (size..=PAGE as u32).contains(&room),
        EINVAL,
    )?;
    let target = thread_by_id(thread, id)?;
    let ((policy, rank), nice) = (target.policy.get(), target.nice.get().into());
    let (policy, flags) = (
        policy & !linux::SCHED_RESET_ON_FORK,
        u64::from(policy & linux::SCHED_RESET_ON_FORK != 0),
    );
    out.write(
        thread,
        Attributes {
            size,
            policy,
            flags,
            nice,
            rank,
            deadline: [0; 3],
        },
    )
    .await
}

pub async fn getscheduler(thread: &Thread, id: i32) -> Result<u32> {
    Ok(thread_by_id(thread, id)?.policy.get().0)
}

pub async fn setparam(thread: &Thread, id: i32, rank: UserPtr<u32>) -> Result {
    setscheduler(thread, id, getscheduler(thread, id).await?, rank).await
}

pub async fn getparam(thread: &Thread, id: i32, out: UserPtr<u32>) -> Result {
    ensure(!out.is_null(), EINVAL)?;
    out.write(thread, thread_by_id(thread, id)?.policy.get().1)
        .await
}

pub async fn rr_get_interval(
    thread: &Thread,
    id: i32,
    out: UserPtr<super::time::Timespec>,
) -> Result {
    let slice = match thread_by_id(thread, id)?.policy.get().0 {
        linux::SCHED_FIFO => Nanos::ZERO,
        _ => redline_policy::constants::FAIR_SLICE,
    };
    out.write(thread, super::time::UserTime::from_span(slice))
        .await
}

pub async fn getaffinity(thread: &Thread, id: i32, size: u32, out: UserPtr<u64>) -> Result<usize> {
    ensure(
        size > 0 && (size as usize).is_multiple_of(size_of::<u64>()),
        EINVAL,
    )?;
    out.write(thread, find_thread(thread, id)?.task.affinity())
        .await
        .and(Ok(size_of::<u64>()))
}

pub async fn setaffinity(thread: &Thread, id: i32, size: u32, mask: UserPtr<u8>) -> Result {
    let mut cpus = 0_u64;
    thread
        .space()
        .read(
            mask.address,
            &mut cpus.as_mut_bytes()[..size.min(8) as usize],
        )
        .await?;
    let target = find_thread(thread, id)?;
    check_owner(thread, &target)?;
    cpus &= sched::all_cpus();
    ensure(cpus != 0, EINVAL)?;
    ensure(target.task.set_affinity(cpus), EBUSY)
}

pub async fn getcpu(thread: &Thread, cpu: UserPtr<u32>, node: UserPtr<u32>) -> Result {
    cpu.write_optional(thread, redline_machine::current_cpu() as u32)
        .await?;
    node.write_optional(thread, 0).await
}

/// Restartable sequences are left out, as Linux can be built without them. glibc asks at every
/// start and needs none, so the report does not name the call.
pub async fn rseq(_: &Thread) -> Result {
    Err(ENOSYS)
}
