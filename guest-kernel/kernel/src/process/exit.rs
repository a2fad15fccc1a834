//! The end of threads and processes.

use redline_abi::control::{Outcome, Record};
use redline_abi::report::{self, Exit};

use super::{Event, Process, System, Thread, Usage, WakeScope, futex};
use crate::memory::{Owner, cache};
use crate::prelude::*;
use crate::{records, sched};

impl Process {
    /// Makes every thread end. The first `exit` that is given stands.
    pub fn begin_exit(&self, exit: Exit) {
        if !self.is_ending() {
            self.exit.set(Some(exit));
            self.wake_threads(WakeScope::All);
        }
    }

    /// Keeps for the report how its memory stood before any was freed.
    pub(super) fn note_last_memory(&self) {
        self.last_memory
            .update(|noted| noted.or(Some(self.memory_use())));
    }

    pub(super) async fn close_files(&self) {
        self.files.close_where(|_, _| true).await;
        self.system
            .families
            .values()
            .for_each(|family| family.collect_garbage());
    }

    /// Sends the report's record of the process, once.
    fn close_account(&self) {
        self.note_last_memory();
        self.usage.update(|usage| Usage {
            cpu: self.usage().cpu,
            ..usage
        });
        let Some(account) = self.account.take() else {
            return;
        };
        let cpu = account.close();
        let record = || {
            Record::Process(Box::new(report::Process {
                pid: self.pid.0,
                parent: self.relatives.forked_by.unwrap_or(Pid(0)).0,
                path: self.program_path(),
                started: self.started,
                ended: now(),
                exit: self.exit.get(),
                cpu,
                fsync: self.fsync.get(),
                memory: self.last_memory.get().unwrap_or_default(),
            }))
        };
        // The monitor advises on the first program even with no report.
        match self.relatives.forked_by {
            None => records::send(&record()),
            Some(_) => records::report(record),
        }
    }
}

impl Thread {
    /// Ends this thread. If it is the last, its process ends with `status`.
    pub fn exit(&self, status: u8) {
        let (process, leaving) = (&self.process, &self.process.thread_group.leaving);
        leaving.update(|count| count + 1);
        self.dismissed.set(true);
        if leaving.get() == process.threads.borrow().len() {
            process.begin_exit(Exit::Status(status));
        }
    }
}

/// The last thing that a thread does.
pub(super) async fn end_thread(thread: &Thread) {
    futex::abandon(thread).await;
    thread.system.pids.remove_thread(thread);
    let process = &thread.process;
    let left = usize::from(thread.dismissed.get());
    process.thread_group.leaving.update(|count| count - left);
    process.last_name.set(thread.name.get());
    process.changed.wake_all();
    if process.threads.borrow().is_empty() {
        end_process(process).await;
    } else {
        sched::run_deferred().await;
        // It may have been the one that was woken for a signal.
        process.wake_for_pending_signals();
    }
}

async fn end_process(process: &Rc<Process>) {
    let exit = process
        .exit
        .get()
        .expect("the last thread ends with its process");
    if process.relatives.forked_by.is_none() {
        // There is no point in freeing what the VM is about to lose.
        process.close_account();
        return process.system.finish(Outcome::Exited(exit));
    }
    process.timers.cancel();
    process.posix_timers.clear();
    process.system.terminals.end_session(process.pid).await;
    process.system.state.ipc.undo_semaphores(process.pid).await;
    process.close_files().await;
    process.note_last_memory();
    if let Some(space) = process.replace_space(None) {
        process.changed.wake_all();
        space.release().await;
    }
    process.abandon_children().await;
    process.close_account();
    cache::unprotect_all(process.pid).await;
    process.program.take();
    process.fs.workdir.replace(process.system.vfs.root());
    process.fs.root.replace(process.system.vfs.root());
    sched::run_deferred().await;
    crate::memory::shrink_heap().await;
    process.is_zombie.set(true);
    process.changed.wake_all();
    process.announce(Event::Ended(exit));
}

impl System {
    /// Reports the processes that are still there at the end of the run.
    pub async fn report_survivors(&self) {
        self.pids.for_each(|process| process.close_account()).await;
    }
}
