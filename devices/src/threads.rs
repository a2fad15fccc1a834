//! Where every device thread starts.

use std::sync::OnceLock;
use std::{io, thread};

static PRELUDE: OnceLock<fn()> = OnceLock::new();

/// Has each device thread that starts from now on call `prelude` before it looks at the guest.
/// Only the first call counts.
pub fn on_thread_start(prelude: fn()) {
    PRELUDE.get_or_init(|| prelude);
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let body = move || {
        PRELUDE.get().inspect(|prelude| prelude());
        work();
    };
    let builder = thread::Builder::new().name(name.into());
    builder.spawn(body).map(drop)
}

/// Lowers the calling thread's priority on the host, so that best-effort work gives way to the vCPUs
/// and to interactive work. A host that refuses is only less fair.
pub fn give_way() {
    const NICENESS: i32 = 5;
    // On Linux this is the thread's alone.
    _ = rustix::process::nice(NICENESS);
    crate::host::lower_io_priority();
}
