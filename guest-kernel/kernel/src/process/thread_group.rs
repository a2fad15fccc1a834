//! Dealing with all threads of a process. There may be tens of thousands, which no step can visit.

use core::ops::Bound;

use super::{Process, Thread};
use crate::prelude::*;
use crate::sched::{self, Task, checkpoint};

/// So many threads can be visited at once.
pub const FEW_THREADS: usize = 32;

/// The threads that are to be woken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum WakeScope {
    /// Those that would take a signal that is pending for the process.
    Takers,
    All,
}

#[derive(Default)]
pub struct ThreadGroup {
    /// How many have called `exit`, and are not gone yet.
    pub(super) leaving: Cell<usize>,
    /// The one that has called `exec`. The others are to end.
    pub(super) survivor: Cell<Option<Task>>,
    /// The round of wake-ups that is under way, and the last thread that it came to.
    round: Cell<Option<(WakeScope, Pid)>>,
    /// The round that is to follow.
    next_round: Cell<Option<WakeScope>>,
}

impl WakeScope {
    fn includes(self, thread: &Thread) -> bool {
        self == Self::All || thread.accepts(thread.process.signals.pending())
    }
}

impl Process {
    /// Wakes threads: a few at once, and a crowd between the next steps.
    pub fn wake_threads(&self, scope: WakeScope) {
        let (threads, thread_group, pid) = (self.threads.borrow(), &self.thread_group, self.pid);
        if threads.len() <= FEW_THREADS {
            let chosen = threads.values().filter(|thread| scope.includes(thread));
            chosen.for_each(|thread| thread.task.wake());
        } else if thread_group.round.get().is_some() {
            thread_group.next_round.update(|next| next.max(Some(scope)));
        } else {
            thread_group.round.set(Some((scope, Pid::INIT)));
            let pids = self.system.pids;
            let next = move || pids.process(pid).ok()?.continue_round();
            sched::wake_later(core::iter::from_fn(next));
        }
    }

    /// Comes to one more thread, and gives its task if that is to be woken. `None` is the end.
    fn continue_round(&self) -> Option<Option<Task>> {
        let (scope, last) = self.thread_group.round.take()?;
        let thread = self.thread_after(last);
        self.thread_group.round.set(Some(match &thread {
            Some(thread) => (scope, thread.id.get()),
            None => (self.thread_group.next_round.take()?, Pid::INIT),
        }));
        Some(thread.filter(|it| scope.includes(it)).map(|it| it.task))
    }

    fn thread_after(&self, id: Pid) -> Option<Rc<Thread>> {
        let threads = self.threads.borrow();
        let mut later = threads.range((Bound::Excluded(id), Bound::Unbounded));
        later.next().map(|(_, thread)| thread.clone())
    }

    /// Visits every thread, in order of id and in steps.
    pub async fn for_each_thread(&self, mut visit: impl FnMut(&Thread)) {
        let mut last = Pid::INIT;
        while let Some(thread) = self.thread_after(last) {
            last = thread.id.get();
            visit(&thread);
            checkpoint().await;
        }
    }
}
