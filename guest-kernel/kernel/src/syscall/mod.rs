//! Linux's system calls. Each handler checks its arguments and calls the module that does the work.

mod arguments;
mod attributes;
mod copy;
mod descriptors;
mod events;
mod futex;
mod identity;
mod io;
mod locks;
mod memory;
mod messages;
mod names;
mod poll;
mod process;
mod scheduling;
mod shared_memory;
mod signal;
mod sockets;
mod status;
mod sync;
mod system;
mod table;
mod time;
mod timers;

use crate::prelude::*;
use crate::process::Thread;

/// Serves the call in the thread's registers, and leaves the result there.
pub async fn serve(thread: &Thread) {
    let registers = thread.context.borrow().registers.general;
    let number = registers.rax;
    let arguments = [
        registers.rdi,
        registers.rsi,
        registers.rdx,
        registers.r10,
        registers.r8,
        registers.r9,
    ];
    if crate::memory::make_room(0).await.is_err() {
        // The process was killed for its memory.
        return;
    }
    let result = match table::dispatch(thread, number as u32, arguments) {
        Some(call) => call.await,
        None => {
            crate::monitor::unknown_syscall(number, thread.process.pid);
            Err(ENOSYS)
        }
    };
    crate::fs::disk::release_orphans().await;
    thread.context.borrow_mut().registers.general.rax = result.unwrap_or_else(|mut error| {
        if [RESTART, RESTART_ALWAYS, RESTART_UNLESS_HANDLED].contains(&error) {
            thread.signals.interrupted_call.set(Some((number, error)));
            error = EINTR;
        }
        u64::from(error.number).wrapping_neg()
    });
}

/// For a wait that `SA_RESTART` does not apply to.
fn never_restarted(error: Error) -> Error {
    if error == RESTART {
        RESTART_UNLESS_HANDLED
    } else {
        error
    }
}
