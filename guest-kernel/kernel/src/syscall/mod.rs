//! Linux's system calls. Each handler checks its arguments and calls the module that does the work.

mod aio;
mod arguments;
mod attributes;
mod copy;
mod credentials;
mod descriptors;
mod events;
mod futex;
mod identity;
mod io;
mod ipc;
mod locks;
mod memory;
mod messages;
mod mount;
mod mqueue;
mod names;
mod owner;
mod pidfd;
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
mod xattr;

pub use self::table::dispatch;
use crate::prelude::*;

/// What nearly every handler uses.
mod prelude {
    pub use crate::memory::{UserMemory, UserPtr};
    pub use crate::prelude::*;
    pub use crate::process::Thread;
    pub use crate::sched::Sleep;
    pub use crate::vfs::{Access, Caller, Fd, File, FileType, Path};
}

/// For a wait that `SA_RESTART` does not apply to.
fn never_restarted(error: Error) -> Error {
    if error == RESTART {
        RESTART_UNLESS_HANDLED
    } else {
        error
    }
}
