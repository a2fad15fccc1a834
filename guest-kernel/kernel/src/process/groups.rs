//! Process groups and sessions.

use super::{Pid, Process, table};
use crate::prelude::*;
use crate::signal::{Info, Signal};

/// Whether `session` has a group of this id.
pub async fn group_exists(group: Pid, session: Pid) -> bool {
    let is_member =
        |process: &Rc<Process>| process.group.get() == group && process.session.get() == session;
    // A group nearly always still has its leader, which spares the search.
    let mut exists = table::process(group).is_ok_and(|leader| is_member(&leader));
    if !exists {
        table::for_each(|process| exists |= is_member(process)).await;
    }
    exists
}

/// Sends a signal from the kernel to each process of a group.
pub async fn signal_group(group: Pid, signal: Signal) {
    table::for_each(|process| {
        if process.group.get() == group {
            process.send(Info::from_kernel(signal));
        }
    })
    .await;
}

impl Process {
    /// Whether there is no shell to continue its group if that stopped. Only its own ancestors are
    /// looked at, not those of the group's other members.
    pub fn is_in_orphaned_group(self: &Rc<Self>) -> bool {
        let line = core::iter::successors(Some(self.clone()), |process| process.family.parent());
        let eldest = line
            .take_while(|process| process.group.get() == self.group.get())
            .last();
        match eldest.and_then(|eldest| eldest.family.parent()) {
            Some(outsider) => outsider.session.get() != self.session.get(),
            None => self.session.get() != Pid::INIT,
        }
    }
}
