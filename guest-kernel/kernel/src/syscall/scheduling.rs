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

/// Visits the threads that a priority call names. There must be some.
async fn for_each_thread(
    thread: &Thread,
    which: u32,
    who: i32,
    mut visit: impl FnMut(&Thread),
) -> Result {
    let group = match which {
        linux::PRIO_PROCESS => {
            return find_thread(thread, who).map(|thread| visit(&thread));
        }
        linux::PRIO_PGRP => Some(if who == 0 {
            thread.process.group.get()
        } else {
            Pid(who as u32)
        }),
        linux::PRIO_USER => ensure(who == 0, ESRCH).map(|()| None)?,
        _ => return Err(EINVAL),
    };
    let mut found = false;
    let mut last = Pid::INIT;
    while let Some(process) = thread.system.pids.process_after(last) {
        last = process.pid;
        if group.is_none_or(|group| group == process.group.get()) {
            found |= !process.threads.borrow().is_empty();
            process.for_each_thread(&mut visit).await;
        }
        sched::checkpoint().await;
    }
    ensure(found, ESRCH)
}

pub async fn getpriority(thread: &Thread, which: u32, who: i32) -> Result<i32> {
    let mut lowest = i8::MAX;
    for_each_thread(thread, which, who, |thread| {
        lowest = lowest.min(thread.nice.get())
    })
    .await?;
    Ok(20 - i32::from(lowest))
}

pub async fn setpriority(thread: &Thread, which: u32, who: i32, nice: i32) -> Result {
    for_each_thread(thread, which, who, |thread| {
        thread.nice.set(nice.clamp(-20, 19) as i8);
        apply(thread);
    })
    .await
}

fn ranks(policy: u32) -> Result<core::ops::RangeInclusive<u32>> {
    match policy {
        linux::SCHED_FIFO | linux::SCHED_RR => Ok(REAL_TIME_RANKS),
        linux::SCHED_NORMAL | linux::SCHED_BATCH | linux::SCHED_IDLE => Ok(0..=0),
        _ => Err(EINVAL),
    }
}

pub async fn priority_min(_: &Thread, policy: u32) -> Result<u32> {
    Ok(*ranks(policy)?.start())
}

pub async fn priority_max(_: &Thread, policy: u32) -> Result<u32> {
    Ok(*ranks(policy)?.end())
}

pub async fn setscheduler(thread: &Thread, id: i32, policy: u32, rank: UserPtr<u32>) -> Result {
    let (target, rank) = (
        thread_by_id(thread, id)?,
        rank.read_optional(thread).await?.ok_or(EINVAL)?,
    );
    ensure(
        ranks(policy & !linux::SCHED_RESET_ON_FORK)?.contains(&rank),
        EINVAL,
    )?;
    // It may have ended while the rank was read.
    thread.system.pids.thread(target.id.get())?;
    target.policy.set((policy, rank));
    apply(&target);
    Ok(())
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
    thread_by_id(thread, id)?;
    out.write(
        thread,
        super::time::UserTime::from_span(redline_policy::constants::FAIR_SLICE),
    )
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
