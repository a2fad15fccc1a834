//! Processes, as reclaim sees them.

use redline_abi::control::Record;
use redline_abi::report::Exit;

use super::{PidTable, Process};
use crate::memory::{AddressSpace, Owner, Owners, cache};
use crate::prelude::*;
use crate::records;
use crate::sched::Principal;

impl Owners for PidTable {
    fn after(&self, pid: Pid) -> Option<Rc<dyn Owner>> {
        Some(self.process_after(pid)?)
    }
}

impl Owner for Process {
    fn pid(&self) -> Pid {
        self.pid
    }

    fn principal(&self) -> Principal {
        self.account()
            .map(|account| account.principal())
            .unwrap_or_default()
    }

    fn own_space(&self) -> Option<Rc<AddressSpace>> {
        let parents = self.relatives.parent().and_then(|parent| parent.space());
        self.space()
            .filter(|space| parents.is_none_or(|parents| !Rc::ptr_eq(&parents, space)))
    }

    fn space(&self) -> Option<Rc<AddressSpace>> {
        self.space.borrow().clone()
    }

    fn pinned_pages(&self) -> Boxed<'_, usize> {
        Box::pin(async { Ok(self.files.footprint().await) })
    }

    fn is_ending(&self) -> bool {
        self.exit.get().is_some()
    }

    fn oom_adjustment(&self) -> i16 {
        self.oom_adjustment.get()
    }

    fn demote(&self) {
        self.account().inspect(|account| account.demote());
    }

    /// Any that borrow its memory are killed too.
    fn kill(&self) -> Boxed<'_> {
        Box::pin(async {
            let space = self.space().ok_or(ESRCH)?;
            let kill = |process: &Rc<Process>| {
                if !process.is_ending() && process.space().is_some_and(|it| Rc::ptr_eq(&it, &space))
                {
                    let (pid, path) = (process.pid.0, process.program_path());
                    records::send(&Record::OutOfMemory { pid, path });
                    process.begin_exit(Exit::Signal(linux::SIGKILL as u8));
                }
            };
            self.system.pids.for_each(kill).await;
            // The victim may not get the CPU for a long time, so its memory is taken here.
            self.note_last_memory();
            space.clear().await;
            self.close_files().await;
            cache::unprotect_all(self.pid).await;
            Ok(())
        })
    }
}
