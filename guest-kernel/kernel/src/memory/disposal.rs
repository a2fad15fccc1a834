//! Dropping many things in steps.
//!
//! `drop` cannot wait, but a task decides how much hangs on the last reference to a file. What one
//! step has no time for goes on as a task of its own, at the same process's cost. That may not get
//! the CPU for a long time, so reclaim helps.

use super::MEMORY;
use crate::prelude::*;
use crate::sched;

/// So many items go together. A job with no more is done when [`dispose`] returns.
const BATCH: usize = 16;

/// Dropping an item may dispose of more, to any depth. Those go on top, and come first.
type Job = Vec<Box<dyn Iterator<Item = ()>>>;

#[derive(Default)]
pub(super) struct Disposal {
    unfinished: RefCell<BTreeMap<u64, Job>>,
    serial: Serial,
    /// While a job is being worked on, what has been added to it.
    added: RefCell<Option<Job>>,
}

/// Takes each of `items`, and drops it.
pub fn dispose(items: impl Iterator + 'static) {
    let items = Box::new(items.map(drop));
    if let Some(added) = &mut *MEMORY.disposal.added.borrow_mut() {
        return added.push(items);
    }
    let mut job: Job = vec![items];
    advance(&mut job);
    let has_time = || !sched::is_in_step() || !sched::is_step_over();
    while !job.is_empty() && has_time() {
        advance(&mut job);
    }
    if !job.is_empty() {
        let serial = MEMORY.disposal.serial.next();
        MEMORY.disposal.unfinished.borrow_mut().insert(serial, job);
        sched::detach(async move {
            sched::checkpoint().await;
            while resume(serial) {
                sched::checkpoint().await;
            }
        });
    }
}

fn advance(job: &mut Job) {
    for _ in 0..BATCH {
        let Some(items) = job.last_mut() else { return };
        MEMORY.disposal.added.replace(Some(Job::new()));
        if items.next().is_none() {
            job.pop();
        }
        job.extend(MEMORY.disposal.added.take().into_iter().flatten());
    }
}

/// Goes on with a job. Returns whether it was still unfinished.
fn resume(serial: u64) -> bool {
    let Some(mut job) = MEMORY.disposal.unfinished.borrow_mut().remove(&serial) else {
        return false;
    };
    advance(&mut job);
    if !job.is_empty() {
        MEMORY.disposal.unfinished.borrow_mut().insert(serial, job);
    }
    true
}

/// Goes on with the oldest job. Returns whether there was one.
pub(super) fn help() -> bool {
    let oldest = MEMORY.disposal.unfinished.borrow().keys().next().copied();
    oldest.is_some_and(resume)
}
