//! Process groups and sessions.

use super::{PidTable, Process};
use crate::prelude::*;
use crate::signal::{SigInfo, Signal};
use crate::terminal::{Job, JobControl};
use crate::vfs::Caller;

impl JobControl for PidTable {
    fn job(&self, caller: &dyn Caller) -> Job {
        let process = self.process(caller.pid()).expect("a caller has a process");
        Job {
            pid: process.pid,
            group: process.group.get(),
            session: process.session.get(),
        }
    }

    fn is_deaf_to(&self, caller: &dyn Caller, signal: Signal) -> bool {
        self.thread(caller.tid()).is_ok_and(|it| {
            it.signals.mask().contains(signal)
                || it.process.signals.action(signal).is_explicit_ignore()
        })
    }

    fn is_orphaned(&self, caller: &dyn Caller) -> bool {
        self.process(caller.pid())
            .is_ok_and(|it| it.is_in_orphaned_group())
    }

    fn check_group(&self, group: Pid, session: Pid) -> Boxed<'_> {
        let is_member =
            move |it: &Rc<Process>| it.group.get() == group && it.session.get() == session;
        Box::pin(async move {
            // A group nearly always still has its leader, which spares the search.
            let mut exists = self.process(group).is_ok_and(|leader| is_member(&leader));
            if !exists {
                self.for_each(|process| exists |= is_member(process)).await;
            }
            ensure(exists, EPERM)
        })
    }

    fn signal_process(&self, pid: Pid, signal: Signal) {
        _ = self
            .process(pid)
            .map(|it| it.send(SigInfo::from_kernel(signal)));
    }

    fn signal_group(&self, group: Pid, signal: Signal) -> Boxed<'_> {
        let send = move |process: &Rc<Process>| {
            if process.group.get() == group {
                process.send(SigInfo::from_kernel(signal));
            }
        };
        Box::pin(async move {
            self.for_each(send).await;
            Ok(())
        })
    }
}

impl Process {
    /// Whether there is no shell to continue its group if that stopped. Only its own ancestors are
    /// looked at, not those of the group's other members.
    pub fn is_in_orphaned_group(self: &Rc<Self>) -> bool {
        let line = core::iter::successors(Some(self.clone()), |process| process.relatives.parent());
        let eldest = line
            .take_while(|process| process.group.get() == self.group.get())
            .last();
        match eldest.and_then(|eldest| eldest.relatives.parent()) {
            Some(outsider) => outsider.session.get() != self.session.get(),
            None => self.session.get() != Pid::INIT,
        }
    }
}
