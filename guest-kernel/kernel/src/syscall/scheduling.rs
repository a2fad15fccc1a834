//! What a task may say about how it is scheduled. None of it changes its class.

use crate::memory::UserPtr;
use crate::prelude::*;
use crate::process::{Pid, Thread, table};
use crate::sched::{self, Stop, Task};

/// The CPUs, as bits.
const CPUS: u64 = 1;

pub async fn sched_yield(_: &Thread) -> Result {
    sched::suspend(Stop::Yielded).await;
    Ok(())
}

fn task_by_id(thread: &Thread, id: u32) -> Result<Task> {
    if id == 0 {
        Ok(thread.task)
    } else {
        table::thread(Pid(id)).map(|thread| thread.task)
    }
}

/// Visits the tasks that a priority call names. There must be some.
async fn for_each_task(
    thread: &Thread,
    which: u32,
    who: u32,
    mut visit: impl FnMut(Task),
) -> Result {
    let group = match which {
        linux::PRIO_PROCESS => return task_by_id(thread, who).map(visit),
        linux::PRIO_PGRP => Some(if who == 0 {
            thread.process.group.get()
        } else {
            Pid(who)
        }),
        linux::PRIO_USER => ensure(who == 0, ESRCH).map(|()| None)?,
        _ => return Err(EINVAL),
    };
    let mut found = false;
    table::for_each(|process| {
        if group.is_none_or(|group| group == process.group.get()) {
            for thread in process.threads.borrow().values() {
                found = true;
                visit(thread.task);
            }
        }
    })
    .await;
    ensure(found, ESRCH)
}

pub async fn getpriority(thread: &Thread, which: u32, who: u32) -> Result<i32> {
    let mut lowest = i8::MAX;
    for_each_task(thread, which, who, |task| lowest = lowest.min(task.nice())).await?;
    Ok(20 - i32::from(lowest))
}

pub async fn setpriority(thread: &Thread, which: u32, who: u32, nice: i32) -> Result {
    for_each_task(thread, which, who, |task| {
        task.set_nice(nice.clamp(-20, 19) as i8)
    })
    .await
}

pub async fn getaffinity(
    thread: &Thread,
    id: u32,
    size: usize,
    out: UserPtr<u64>,
) -> Result<usize> {
    ensure(size > 0 && size.is_multiple_of(size_of::<u64>()), EINVAL)?;
    task_by_id(thread, id)?;
    out.write(thread, CPUS).await.and(Ok(size_of::<u64>()))
}

pub async fn setaffinity(thread: &Thread, id: u32, size: usize, mask: UserPtr<u8>) -> Result {
    task_by_id(thread, id)?;
    ensure(
        size > 0 && u64::from(mask.read(thread).await?) & CPUS != 0,
        EINVAL,
    )
}

pub async fn getcpu(thread: &Thread, cpu: UserPtr<u32>, node: UserPtr<u32>) -> Result {
    cpu.write_optional(thread, 0).await?;
    node.write_optional(thread, 0).await
}

/// Restartable sequences are left out, as Linux can be built without them. glibc asks at every
/// start and needs none, so the report does not name the call.
pub async fn rseq(_: &Thread) -> Result {
    Err(ENOSYS)
}
