//! Kernel logic, tested on the host. These modules are in no layer, and may use any.

extern crate std;

mod areas;
mod caller;
mod credentials;
mod discipline;
mod epoll;
mod page_cache;
mod permissions;
mod pipes;
mod signals;
mod store;
mod tmpfs;
mod walk;

use core::task::Poll;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Once;

use redline_abi::boot::Disabled;
use redline_abi::spec::Class;
use redline_machine::hosted::with_machine;

use crate::memory::{self, Owner, Owners};
use crate::prelude::*;
use crate::records;
use crate::sched::{self, WaitQueue, driver};

struct NoProcesses;

impl Owners for NoProcesses {
    fn after(&self, _: Pid) -> Option<Rc<dyn Owner>> {
        None
    }
}

/// Runs `test` as a best-effort task, in a kernel that has no devices, no swap and no processes.
fn run(test: impl AsyncFnOnce() + Send + 'static) {
    static BOOT: Once = Once::new();
    with_machine(|| {
        BOOT.call_once(|| {
            records::init(false, None);
            sched::init(Disabled::default(), memory::fits_in_memory);
            memory::init(Disabled::default(), None, &NoProcesses);
        });
        let job = spawn(async { test().await });
        driver::run_until(|| job.is_done());
        job.result();
    });
}

/// A task of a test's.
struct Job<T> {
    /// A panic is kept here, since one that passed through the executor would fail later tests.
    outcome: RefCell<Option<std::thread::Result<T>>>,
    ended: WaitQueue,
}

fn spawn<T: 'static>(work: impl Future<Output = T> + 'static) -> Rc<Job<T>> {
    spawn_in(Class::BestEffort, work)
}

fn spawn_in<T: 'static>(class: Class, work: impl Future<Output = T> + 'static) -> Rc<Job<T>> {
    let (outcome, ended) = Default::default();
    let job = Rc::new(Job { outcome, ended });
    let (own, mut work) = (job.clone(), Box::pin(work));
    let guarded = core::future::poll_fn(move |context| {
        match catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context))) {
            Ok(progress) => progress.map(Ok),
            Err(cause) => Poll::Ready(Err(cause)),
        }
    });
    sched::spawn_kernel_task(class, async move {
        own.outcome.replace(Some(guarded.await));
        own.ended.wake_all();
    });
    job
}

impl<T> Job<T> {
    fn is_done(&self) -> bool {
        self.outcome.borrow().is_some()
    }

    fn result(&self) -> T {
        let outcome = self.outcome.take().expect("the task has ended");
        outcome.unwrap_or_else(|cause| resume_unwind(cause))
    }

    async fn join(&self) -> T {
        self.ended.sleep_until(|| self.is_done()).await;
        self.result()
    }

    /// Whether it is still there when all tasks have done what they can.
    async fn is_blocked(&self) -> bool {
        settle().await;
        !self.is_done()
    }
}

/// Lets the other tasks run until they wait.
async fn settle() {
    sched::sleep(Nanos::from_millis(100)).await;
}

/// Bytes that differ from page to page, and of which none is zero.
fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8 + 1).collect()
}
