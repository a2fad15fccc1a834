//! The task that commits the journal. It is interactive (§5), so no load holds a commit up.

use redline_abi::spec::Class;

use super::Ext3;
use crate::prelude::*;
use crate::sched::{self, Mutex, Timer, WaitQueue};

/// The longest that a change stays uncommitted, as on Linux.
const INTERVAL: Nanos = Nanos::from_secs(5);

#[derive(Default)]
pub(super) struct Commits {
    /// Commits are numbered from 1.
    wanted: Cell<u64>,
    started: Cell<u64>,
    finished: Cell<u64>,
    /// Once one has failed, all do.
    failure: Cell<Option<Error>>,
    committing: Mutex,
    work: WaitQueue,
    done: WaitQueue,
    timer: RefCell<Option<Timer>>,
}

pub(super) fn start(fs: Rc<Ext3>) {
    sched::spawn_kernel_task(Class::Interactive, async move {
        let commits = &fs.device.commits;
        loop {
            commits
                .work
                .sleep_until(|| commits.wanted.get() > commits.started.get())
                .await;
            let _committing = commits.committing.acquire().await;
            commits.timer.take();
            commits.started.set(commits.wanted.get());
            if let Err(error) = fs.volume.commit(&fs.device).await {
                commits.failure.set(Some(error.into()));
            }
            commits.finished.set(commits.started.get());
            commits.done.wake_all();
        }
    });
}

impl Commits {
    /// Asks for a commit that begins after now, and returns its number.
    fn request(&self) -> u64 {
        self.wanted.set(self.started.get() + 1);
        self.work.wake_all();
        self.wanted.get()
    }

    /// Makes sure that what has been changed is committed before long.
    pub fn schedule(self: &Rc<Self>) {
        self.timer.borrow_mut().get_or_insert_with(|| {
            let commits = self.clone();
            Timer::call(now() + INTERVAL, move || _ = commits.request())
        });
    }

    /// Waits until all changes so far, and all data that has been written out, are durable.
    pub async fn wait(&self) -> Result {
        let number = self.request();
        self.done
            .stall_until(|| self.finished.get() >= number)
            .await;
        self.failure.get().map_or(Ok(()), Err)
    }
}

/// Commits for the last time, and marks the disk clean.
pub(super) async fn last(fs: &Ext3) -> Result {
    let _committing = fs.device.commits.committing.acquire().await;
    Ok(fs.volume.unmount(&fs.device).await?)
}
