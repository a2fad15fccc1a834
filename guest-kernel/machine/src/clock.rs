//! Time, from the time-stamp counter.

use core::arch::x86_64::_rdtsc;
use core::cell::Cell;

use redline_abi::time::{Instant, Nanos};
use zerocopy::{Immutable, IntoBytes};

use crate::{Global, Late};

/// How counter values become times. The vDSO holds a copy, and does the same sum.
#[derive(Clone, Copy, Immutable, IntoBytes)]
#[repr(C)]
pub(crate) struct Scale {
    pub counter_at_boot: u64,
    /// Nanoseconds in one count, times 2³².
    pub multiplier: u64,
}

pub(crate) static SCALE: Late<Scale> = Late::unset();
/// Nanoseconds from 1970 to boot.
static BOOT_TIME: Global<Cell<u64>> = Global::new(Cell::new(0));
static LATEST: Global<Cell<Instant>> = Global::new(Cell::new(Instant(0)));

pub(crate) fn counter() -> u64 {
    // SAFETY: ring 3 may read the counter, since CR4.TSD is clear.
    unsafe { _rdtsc() }
}

/// The counter stood at `then` at `unix_time`.
pub(crate) fn init(khz: u64, unix_time: u64, then: u64) {
    let (multiplier, counter_at_boot) = ((1_000_000 << 32) / khz, counter());
    // A host that has since restarted the counter leaves the clock behind by the time to boot.
    let since = counter_at_boot.saturating_sub(then);
    let since = if since < 60_000 * khz { since } else { 0 };
    SCALE.init(Scale {
        counter_at_boot,
        multiplier,
    });
    BOOT_TIME.set(unix_time + since * 1_000_000 / khz);
}

/// The time since boot. It never goes back, even if the CPUs' counters differ a little.
pub fn now() -> Instant {
    advance_to(as_tasks_see_it());
    LATEST.get()
}

/// The time since boot by this CPU's counter, which is what the vDSO gives.
pub fn as_tasks_see_it() -> Instant {
    if cfg!(feature = "hosted") {
        return LATEST.get();
    }
    let counts = counter().saturating_sub(SCALE.counter_at_boot);
    Instant(((u128::from(counts) * u128::from(SCALE.multiplier)) >> 32) as u64)
}

/// Moves [`now`] forward to `time`, where it stands still until the counter has caught up.
pub fn advance_to(time: Instant) {
    LATEST.update(|latest| latest.max(time));
}

/// The time from 1970 to boot.
pub fn boot_time() -> Nanos {
    Nanos(BOOT_TIME.get())
}

/// Moves [`boot_time`] as little as it takes for the time of day to agree with the host's.
pub fn follow_host() {
    let (before, host, after) = (now(), crate::host::clock(), now());
    let boot_time_if_read_at = |time: Instant| host.0.saturating_sub(time.0);
    BOOT_TIME.update(|old| old.clamp(boot_time_if_read_at(after), boot_time_if_read_at(before)));
}

/// The first counter value at which [`now`] has reached `time`, or an hour from now if sooner.
pub(crate) fn counter_at(time: Instant) -> u64 {
    // Hosts convert the distance to nanoseconds in 64 bits, so it must stay small.
    let time = time.min(now() + Nanos::from_secs(3600));
    let counts = (u128::from(time.0) << 32).div_ceil(SCALE.multiplier.into());
    (SCALE.counter_at_boot + counts as u64).max(1)
}
