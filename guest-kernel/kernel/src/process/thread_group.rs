//! Dealing with all threads of a process. There may be tens of thousands, which no step can visit.

use core::ops::Bound;

use super::{Process, Thread};
use crate::prelude::*;
use crate::sched::{self, Task, checkpoint};

/// So many threads can be visited at once.
pub const FEW_THREADS: usize = 32;

/// The threads that are to be woken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Whom {
    /// Those that would take a signal that is pending for the process.
    Takers,
    All,
}

#[derive(Default)]
pub struct Crew {
    /// How many have called `exit`, and are not gone yet.
    pub(super) leaving: Cell<usize>,
    /// The one that has called `exec`. The others are to end.
    pub(super) survivor: Cell<Option<Task>>,
    /// The round of wake-ups that is under way, and the last thread that it came to.
    round: Cell<Option<(Whom, Pid)>>,
    /// The round that is to follow.
    next_round: Cell<Option<Whom>>,
}

impl Whom {
    fn includes(self, thread: &Thread) -> bool {
        self == Self::All || thread.accepts(thread.process.signals.pending())
    }
}

impl Process {
    /// Wakes threads: a few at once, and a crowd between the next steps.
    pub fn wake_threads(&self, whom: Whom) {
        let (threads, crew, pid) = (self.threads.borrow(), &self.crew, self.pid);
        if threads.len() <= FEW_THREADS {
            let chosen = threads.values().filter(|thread| whom.includes(thread));
            chosen.for_each(|thread| thread.task.wake());
        } else if crew.round.get().is_some() {
            crew.next_round.update(|next| next.max(Some(whom)));
        } else {
            crew.round.set(Some((whom, Pid::INIT)));
            let pids = self.system.pids;
            let next = move || pids.process(pid).ok()?.continue_round();
            sched::wake_later(core::iter::from_fn(next));
        }
    }

    /// Comes to one more thread, and gives its task if that is to be woken. `None` is the end.
    fn continue_round(&self) -> Option<Option<Task>> {
        let (whom, last) = self.crew.round.take()?;
        let thread = self.thread_after(last);
        self.crew.round.set(Some(match &thread {
            Some(thread) => (whom, thread.id.get()),
            None => (self.crew.next_round.take()?, Pid::INIT),
        }));
        Some(thread.filter(|it| whom.includes(it)).map(|it| it.task))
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
