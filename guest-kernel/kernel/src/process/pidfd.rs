//! A descriptor that stands for a process, whatever becomes of its id.

use super::Process;
use crate::prelude::*;
use crate::sched::WaitQueue;
use crate::vfs::{Events, FileOps};

pub struct PidFd(pub Rc<Process>);

impl PidFd {
    /// Its process, unless that has been waited for.
    pub fn process(&self) -> Result<Rc<Process>> {
        let listed = self.0.system.pids.process(self.0.pid)?;
        ensure(Rc::ptr_eq(&listed, &self.0), ESRCH).and(Ok(listed))
    }
}

impl FileOps for PidFd {
    fn buffered(&self) -> usize {
        size_of::<Process>()
    }

    fn poll(&self) -> Events {
        Events::when(self.0.is_zombie.get(), false)
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.0.changed)
    }
}
