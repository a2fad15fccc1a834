//! Statics for a kernel that runs on one CPU at a time.

use core::cell::OnceCell;
use core::ops::Deref;

/// Lets a static hold `Cell`, `RefCell` or `Rc`.
pub(crate) struct Global<T>(T);

// SAFETY: kernel code is never preempted and runs on one CPU at a time, so it is a single thread.
// Outside the guest, `deref` admits only the thread that has the lock of `hosted`, and nothing that
// is not `Send` gets into that thread or out of it. Nor can a `Global` carry it across: this crate's
// are all statics, and a `Late` takes a value only if it is never moved or dropped again.
unsafe impl<T> Sync for Global<T> {}

impl<T> Global<T> {
    /// Wraps `value`.
    pub const fn new(value: T) -> Self {
        Self(value)
    }
}

impl<T> Deref for Global<T> {
    type Target = T;
    fn deref(&self) -> &T {
        assert!(
            is_kernel_code(),
            "a static of the kernel's was used outside `with_machine`"
        );
        &self.0
    }
}

#[inline(always)]
fn is_kernel_code() -> bool {
    #[cfg(feature = "hosted")]
    return crate::hosted::holds_lock();
    #[cfg(not(feature = "hosted"))]
    cfg!(feature = "runtime")
}

/// A static that gets its value during boot. Using it earlier panics.
pub struct Late<T>(Global<OnceCell<T>>);

impl<T> Late<T> {
    /// A static with no value yet.
    pub const fn unset() -> Self {
        Self(Global::new(OnceCell::new()))
    }

    /// Gives it its value, once.
    pub fn init(&'static self, value: T) {
        assert!(self.0.set(value).is_ok(), "a static was initialised twice");
    }
}

impl<T> Deref for Late<T> {
    type Target = T;
    #[track_caller]
    fn deref(&self) -> &T {
        self.0
            .get()
            .expect("a static was used before boot initialised it")
    }
}
