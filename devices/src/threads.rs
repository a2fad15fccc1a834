//! Where every device thread starts.

use std::cell::Cell;
use std::sync::{Arc, OnceLock};
use std::{io, thread};

use redline_abi::realtime::Service;

/// What a thread does for reservations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// All of its work is for them, or is brief.
    Interactive,
    /// It works for both classes.
    Shared(Service),
}

/// Hears of the threads that work for reservations. Each calls it for itself.
pub trait Observer: Send + Sync {
    /// The thread has started, and is not yet confined.
    fn thread_started(&self, duty: Duty);

    /// It is about to interrupt the guest.
    fn interrupting(&self);
}

static OBSERVER: OnceLock<Arc<dyn Observer>> = OnceLock::new();

thread_local! {
    static IS_OBSERVED: Cell<bool> = const { Cell::new(false) };
}

/// Only the first call counts, and only for the threads that start after it.
pub fn observe(observer: Arc<dyn Observer>) {
    OBSERVER.get_or_init(|| observer);
}

/// Tells the observer, if there is one, of the calling thread.
pub fn announce(duty: Duty) {
    if let Some(observer) = OBSERVER.get() {
        observer.thread_started(duty);
        IS_OBSERVED.set(true);
    }
}

pub fn before_interrupt() {
    if IS_OBSERVED.get() {
        OBSERVER.get().inspect(|observer| observer.interrupting());
    }
}

static PRELUDE: OnceLock<fn()> = OnceLock::new();

/// Has each device thread that starts from now on call `prelude` before it looks at the guest.
/// Only the first call counts.
pub fn on_thread_start(prelude: fn()) {
    PRELUDE.get_or_init(|| prelude);
}

pub fn spawn(name: &str, duty: Duty, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let body = move || {
        announce(duty);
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
