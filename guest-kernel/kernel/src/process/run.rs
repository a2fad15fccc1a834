//! The life of a thread: run its program, deal with the trap, and again.

use core::pin::pin;

use redline_abi::control::Record;
use redline_machine::{Exception, Page, Trap};

use super::{Thread, signal};
use crate::memory::{self, AccessKind, UserMemory};
use crate::prelude::*;
use crate::records;
use crate::sched::{self, Attention, Interruptible, Stop, Stopwatch};

const PAGE_FAULT: u8 = 14;
/// A program that makes up system call numbers fills neither our memory nor the report.
const MOST_UNKNOWN_CALLS: usize = 1024;
/// How often in a row a call may lose the race with someone who keeps replacing a shared file.
const MOST_STALE_RETRIES: usize = 32;

/// Makes a new thread runnable. It does `first` before it enters its program.
pub(super) fn start(thread: Rc<Thread>, first: impl AsyncFnOnce(&Thread) + 'static) {
    thread.system.pids.add_thread(&thread);
    let account = thread
        .process
        .account()
        .expect("a process with a thread has an account");
    thread.task.start(account, async move {
        let mut life = pin!(async {
            Box::pin(first(&thread)).await;
            live(&thread).await;
            Box::pin(super::exit::end_thread(&thread)).await;
        });
        core::future::poll_fn(|context| {
            thread.step.set(Some(Stopwatch::start()));
            let progress = life.as_mut().poll(context);
            thread.cpu_time.set(thread.cpu_time());
            thread.step.take();
            progress
        })
        .await
    });
}

async fn live(thread: &Thread) {
    loop {
        // What it has just done may have made another task more urgent.
        sched::end_step_if_due().await;
        while !thread.is_ending()
            && (thread.system.is_finished() || thread.attention() == Attention::Stopped)
        {
            sched::suspend(Stop::Slept).await;
        }
        if thread.is_ending() {
            return;
        }
        let limit = thread.process.check_cpu_timers(thread);
        match thread.attention() {
            Attention::Stopped => {}
            Attention::Signal => Box::pin(signal::deliver(thread)).await,
            Attention::None if thread.signals.restore_mask() => {}
            Attention::None => match enter_program(thread, limit) {
                Trap::Interrupt => {}
                Trap::Syscall => serve(thread).await,
                Trap::Exception(exception) => Box::pin(handle_exception(thread, exception)).await,
            },
        }
        sched::run_deferred().await;
    }
}

fn enter_program(thread: &Thread, limit: Option<Nanos>) -> Trap {
    thread.settle_interrupted_call(None);
    let watch = Stopwatch::start();
    let limit = limit.map(|span| watch.start + span);
    let trap = sched::enter_user(&thread.context, thread.space().table(), limit);
    thread.process.usage.update(|usage| super::Usage {
        user: usage.user + watch.cpu_time(),
        ..usage
    });
    trap
}

/// Serves the system call in the thread's registers, and leaves the result there.
async fn serve(thread: &Thread) {
    let it = thread.context.borrow().registers.general;
    let (number, arguments) = (it.rax, [it.rdi, it.rsi, it.rdx, it.r10, it.r8, it.r9]);
    if memory::make_room(0).await.is_err() {
        // The process was killed for its memory.
        return;
    }
    let start = || (thread.system.dispatch)(thread, number as u32, arguments);
    let result = match start() {
        Some(call) => {
            let mut result = call.await;
            // The call followed a name that the host has changed, and that is now looked up anew.
            for _ in 0..MOST_STALE_RETRIES {
                if result != Err(ESTALE) {
                    break;
                }
                result = start().expect("the kernel has it").await;
            }
            result.map_err(|error| if error == ESTALE { ENOENT } else { error })
        }
        None => {
            let (mut seen, pid) = (
                thread.system.state.unknown_calls.borrow_mut(),
                thread.process.pid.0,
            );
            if seen.len() < MOST_UNKNOWN_CALLS && seen.insert(number) {
                records::send(&Record::UnknownSyscall { number, pid });
            }
            Err(ENOSYS)
        }
    };
    thread.context.borrow_mut().registers.general.rax = result.unwrap_or_else(|mut error| {
        if [RESTART, RESTART_ALWAYS, RESTART_UNLESS_HANDLED].contains(&error) {
            thread.signals.interrupted_call.set(Some((number, error)));
            error = EINTR;
        }
        u64::from(error.number).wrapping_neg()
    });
}

async fn handle_exception(thread: &Thread, exception: Exception) {
    const WRITE: u32 = 1 << 1;
    const BY_TASK: u32 = 1 << 2;
    const FETCH: u32 = 1 << 4;
    // A fault that is not the task's own access comes of a bad segment selector.
    if exception.vector != PAGE_FAULT || exception.error_code & BY_TASK == 0 {
        return signal::raise_for_exception(thread, exception).await;
    }
    let touch = match exception.error_code {
        code if code & FETCH != 0 => AccessKind::Execute,
        code if code & WRITE != 0 => AccessKind::Write,
        _ => AccessKind::Read,
    };

    if let Err(fault) = thread
        .space()
        .frame_for(Page::containing(exception.address), touch)
        .await
    {
        signal::raise_for_fault(thread, exception, fault);
    }
}
