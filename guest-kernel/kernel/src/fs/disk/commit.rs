//! The task that commits the journal. It is interactive (§5), so no load holds a commit up.

use redline_abi::spec::Class;

use super::{Device, VOLUME};
use crate::prelude::*;
use crate::sched::{self, Lock, Timer, WaitQueue};

/// The longest that a change stays uncommitted, as on Linux.
const INTERVAL: Nanos = Nanos::from_secs(5);

#[derive(Default)]
struct Commits {
    /// Commits are numbered from 1.
    wanted: Cell<u64>,
    started: Cell<u64>,
    finished: Cell<u64>,
    /// Once one has failed, all do.
    failure: Cell<Option<Error>>,
    committing: Lock,
    work: WaitQueue,
    done: WaitQueue,
    timer: RefCell<Option<Timer>>,
}

static COMMITS: Late<Commits> = Late::unset();

pub(super) fn start() {
    COMMITS.init(Commits::default());
    sched::spawn_kernel_task(Class::Interactive, async {
        let commits = &*COMMITS;
        loop {
            commits
                .work
                .sleep_until(|| commits.wanted.get() > commits.started.get())
                .await;
            let _committing = commits.committing.acquire().await;
            commits.timer.take();
            commits.started.set(commits.wanted.get());
            if let Err(error) = VOLUME.commit(&Device).await {
                commits.failure.set(Some(error.into()));
            }
            commits.finished.set(commits.started.get());
            commits.done.wake_all();
        }
    });
}

/// Asks for a commit that begins after now, and returns its number.
fn request() -> u64 {
    COMMITS.wanted.set(COMMITS.started.get() + 1);
    COMMITS.work.wake_all();
    COMMITS.wanted.get()
}

/// Makes sure that what has been changed is committed before long.
pub(super) fn schedule() {
    COMMITS
        .timer
        .borrow_mut()
        .get_or_insert_with(|| Timer::call(now() + INTERVAL, || _ = request()));
}

/// Waits until all changes so far, and all data that has been written out, are durable.
pub(super) async fn wait() -> Result {
    let number = request();
    COMMITS
        .done
        .stall_until(|| COMMITS.finished.get() >= number)
        .await;
    COMMITS.failure.get().map_or(Ok(()), Err)
}

/// Commits for the last time, and marks the disk clean.
pub(super) async fn last() -> Result {
    let _committing = COMMITS.committing.acquire().await;
    Ok(VOLUME.unmount(&Device).await?)
}
