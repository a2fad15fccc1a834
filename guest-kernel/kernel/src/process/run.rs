//! The life of a thread: run its program, deal with the trap, and again.

use core::pin::pin;

use redline_machine::{Exception, Page, Trap};

use super::Thread;
use crate::memory::Touch;
use crate::prelude::*;
use crate::sched::{self, Stop};
use crate::signal::{self, Attention};
use crate::{init, syscall};

const PAGE_FAULT: u8 = 14;

/// Makes a new thread runnable. It does `first` before it enters its program.
pub(super) fn start(thread: Rc<Thread>, first: impl AsyncFnOnce(&Thread) + 'static) {
    super::table::add_thread(&thread);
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
            let (start, stolen) = (now(), sched::stolen());
            let progress = life.as_mut().poll(context);
            thread
                .cpu_time
                .update(|time| time + (now() - start - (sched::stolen() - stolen)));
            progress
        })
        .await
    });
}

async fn live(thread: &Thread) {
    loop {
        // What was done in the last step may have made another task more urgent.
        sched::suspend(Stop::Preempted).await;
        while !thread.is_ending()
            && (init::is_finished() || thread.attention() == Attention::Stopped)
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
                Trap::Syscall => syscall::serve(thread).await,
                Trap::Exception(exception) => Box::pin(handle_exception(thread, exception)).await,
            },
        }
    }
}

fn enter_program(thread: &Thread, limit: Option<Nanos>) -> Trap {
    thread.settle_interrupted_call(None);
    let start = now();
    let limit = limit.map(|span| start + span);
    let trap = sched::enter_user(&thread.context, thread.space().table(), limit);
    thread.process.usage.update(|usage| super::Usage {
        user: usage.user + (now() - start),
        ..usage
    });
    trap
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
        code if code & FETCH != 0 => Touch::Execute,
        code if code & WRITE != 0 => Touch::Write,
        _ => Touch::Read,
    };

    if let Err(fault) = thread
        .space()
        .frame_for(Page::containing(exception.address), touch)
        .await
    {
        signal::raise_for_fault(thread, exception, fault);
    }
}
