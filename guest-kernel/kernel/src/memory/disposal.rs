//! Dropping many things in steps.
//!
//! `drop` cannot wait, but a task decides how much hangs on the last reference to a file. What one
//! step has no time for goes on as a task of its own, at the same process's cost. That may not get
//! the CPU for a long time, so reclaim helps.

use crate::prelude::*;
use crate::sched;

/// So many items go together. A job with no more is done when [`dispose`] returns.
const BATCH: usize = 16;

/// Dropping an item may dispose of more, to any depth. Those go on top, and come first.
type Job = Vec<Box<dyn Iterator<Item = ()>>>;

static UNFINISHED: Global<RefCell<BTreeMap<u64, Job>>> = Global::new(RefCell::new(BTreeMap::new()));
static SERIAL: Global<Cell<u64>> = Global::new(Cell::new(0));
/// While a job is being worked on, what has been added to it.
static ADDED: Global<RefCell<Option<Job>>> = Global::new(RefCell::new(None));

/// Takes each of `items`, and drops it.
pub fn dispose(items: impl Iterator + 'static) {
    let items = Box::new(items.map(drop));
    if let Some(added) = &mut *ADDED.borrow_mut() {
        return added.push(items);
    }
    let mut job: Job = vec![items];
    advance(&mut job);
    let has_time = || !sched::is_in_step() || !sched::is_step_over();
    while !job.is_empty() && has_time() {
        advance(&mut job);
    }
    if !job.is_empty() {
        let serial = SERIAL.replace(SERIAL.get() + 1);
        UNFINISHED.borrow_mut().insert(serial, job);
        sched::detach(async move {
            sched::checkpoint().await;
            while resume(serial) {
                sched::checkpoint().await;
            }
            crate::fs::disk::release_orphans().await;
        });
    }
}

fn advance(job: &mut Job) {
    for _ in 0..BATCH {
        let Some(items) = job.last_mut() else { return };
        ADDED.replace(Some(Job::new()));
        if items.next().is_none() {
            job.pop();
        }
        job.extend(ADDED.take().into_iter().flatten());
    }
}

/// Goes on with a job. Returns whether it was still unfinished.
fn resume(serial: u64) -> bool {
    let Some(mut job) = UNFINISHED.borrow_mut().remove(&serial) else {
        return false;
    };
    advance(&mut job);
    if !job.is_empty() {
        UNFINISHED.borrow_mut().insert(serial, job);
    }
    true
}

/// Goes on with the oldest job. Returns whether there was one.
pub(super) fn help() -> bool {
    let oldest = UNFINISHED.borrow().keys().next().copied();
    oldest.is_some_and(resume)
}
