//! The end of threads and processes.

use redline_abi::control::{Outcome, Record};
use redline_abi::report::{self, Exit};
use redline_abi::spec::Class;

use super::{Event, Pid, Process, Thread, futex, table};
use crate::prelude::*;
use crate::sched::Task;
use crate::{init, monitor};

impl Process {
    /// Makes every thread end. The first `exit` that is given stands.
    pub fn begin_exit(&self, exit: Exit) {
        if !self.is_ending() {
            self.exit.set(Some(exit));
            self.wake_threads();
        }
    }

    /// Sends the report's record of the process, once.
    fn close_account(&self) {
        self.usage.set(self.usage());
        let Some(account) = self.account.take() else {
            return;
        };
        let cpu = account.close();
        monitor::report(|| {
            Record::Process(report::Process {
                pid: self.pid.0,
                parent: self.family.forked_by.unwrap_or(Pid(0)).0,
                path: self.program_path(),
                started: self.started,
                ended: now(),
                exit: self.exit.get(),
                cpu,
                fsync: self.fsync.get(),
            })
        });
    }
}

impl Thread {
    /// Ends this thread. If it is the last, its process ends with `status`.
    pub fn exit(&self, status: u8) {
        if self
            .process
            .threads
            .borrow()
            .values()
            .all(|other| core::ptr::eq(&**other, self) || other.is_ending())
        {
            self.process.begin_exit(Exit::Status(status));
        }
        self.dismiss();
    }
}

/// The last thing that a thread does.
pub(super) async fn end_thread(thread: &Thread) {
    futex::abandon(thread).await;
    table::remove_thread(thread);
    let process = &thread.process;
    process.changed.wake_all();
    if process.threads.borrow().is_empty() {
        end_process(process).await;
    } else {
        // It may have been the one that was woken for a signal.
        process.wake_for_pending_signals();
    }
}

async fn end_process(process: &Rc<Process>) {
    let exit = process
        .exit
        .get()
        .expect("the last thread ends with its process");
    if process.family.forked_by.is_none() {
        // There is no point in freeing what the VM is about to lose.
        process.close_account();
        return init::finish(Outcome::Exited(exit));
    }
    process.timers.cancel();
    process.files.close_where(|_, _| true).await;
    process.usage.set(process.usage());
    if let Some(space) = process.space.take() {
        process.changed.wake_all();
        space.release().await;
    }
    process.family.abandon_children().await;
    process.close_account();
    process.program.take();
    process.running.take();
    process.workdir.replace(crate::fs::root());
    crate::fs::disk::release_orphans().await;
    process.announce(Event::Ended(exit));
}

/// Reports the processes that are still there at the end of the run.
pub async fn report_survivors() {
    table::for_each(|process| process.close_account()).await;
}

/// Frees memory by killing the largest best-effort process, or if there is none the largest
/// interactive one. It fails if the caller is the victim, or if there is no one to kill.
pub async fn kill_for_memory() -> Result {
    let mut worst = None;
    table::for_each(|process| {
        let (Some(space), Some(account)) = (process.space(), process.account()) else {
            return;
        };
        let rank = (
            process.is_ending(),
            account.claim().class() == Class::BestEffort,
            space.resident(),
        );
        if space.resident() > 0 && worst.as_ref().is_none_or(|(worst, _)| rank > *worst) {
            worst = Some((rank, space));
        }
    })
    .await;
    let (_, space) = worst.ok_or(ENOMEM)?;

    let mut suicide = false;
    table::for_each(|process| {
        if process
            .space()
            .is_some_and(|other| Rc::ptr_eq(&other, &space))
        {
            suicide |= process
                .threads
                .borrow()
                .values()
                .any(|thread| thread.task == Task::current());
            if !process.is_ending() {
                monitor::send(&Record::OutOfMemory {
                    pid: process.pid.0,
                    path: process.program_path(),
                });
            }
            process.begin_exit(Exit::Signal(linux::SIGKILL as u8));
        }
    })
    .await;
    // The victim may not get the CPU for a long time, so its memory is taken here.
    space.clear().await;
    ensure(!suicide, ENOMEM)
}
