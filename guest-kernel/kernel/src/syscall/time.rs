//! Clocks, sleeps and interval timers.

use super::prelude::*;

use super::identity::process_by_id;
use crate::clock::Clock;
pub use crate::clock::{Timespec, Timeval, UserTime};
use crate::process::{Process, Setting, TimerClock, next_look};

const SECOND: u64 = 1_000_000_000;

/// The clock that an id names.
pub(super) enum Named {
    Wall(Clock),
    Process(Rc<Process>),
    Thread(Rc<Thread>),
}

impl Named {
    fn read(&self) -> Nanos {
        match self {
            Self::Wall(clock) => clock.read(),
            Self::Process(process) => process.usage().cpu,
            Self::Thread(thread) => thread.cpu_time(),
        }
    }

    pub fn find(thread: &Thread, id: i32) -> Result<Self> {
        /// A negative id names a CPU clock: this bit says a thread's, and those above it say whose.
        const OF_THREAD: i32 = 4;
        let (owner, own) = (!(id >> 3), || thread.system.pids.thread(thread.id.get()));
        let found = match id as u32 {
            linux::CLOCK_PROCESS_CPUTIME_ID => Ok(Self::Process(thread.process.clone())),
            linux::CLOCK_THREAD_CPUTIME_ID => own().map(Self::Thread),
            _ if id >= 0 => Clock::from_id(id).map(Self::Wall).ok_or(EINVAL),
            // These two bits together stand for a device's clock.
            _ if id & 3 == 3 => Err(EINVAL),
            _ if id & OF_THREAD == 0 => process_by_id(thread, owner).map(Self::Process),
            _ if owner == 0 => own().map(Self::Thread),
            _ => thread
                .system
                .pids
                .thread(Pid(owner as u32))
                .map(Self::Thread),
        };
        found.map_err(|_| EINVAL)
    }
}

fn read_clock(thread: &Thread, id: i32) -> Result<Nanos> {
    Ok(Named::find(thread, id)?.read())
}

pub async fn clock_gettime(thread: &Thread, id: i32, out: UserPtr<Timespec>) -> Result {
    out.write(thread, Timespec::from_span(read_clock(thread, id)?))
        .await
}

pub async fn clock_getres(thread: &Thread, id: i32, out: UserPtr<Timespec>) -> Result {
    read_clock(thread, id)?;
    out.write_optional(thread, Timespec::from_span(Nanos(1)))
        .await
}

pub async fn gettimeofday(thread: &Thread, out: UserPtr<Timeval>, zone: UserPtr<u64>) -> Result {
    out.write_optional(thread, Timeval::from_span(Clock::Real.read()))
        .await?;
    zone.write_optional(thread, 0).await
}

pub async fn time(thread: &Thread, out: UserPtr<u64>) -> Result<u64> {
    let seconds = Clock::Real.read().0 / SECOND;
    out.write_optional(thread, seconds).await.and(Ok(seconds))
}

pub async fn clock_nanosleep(
    thread: &Thread,
    id: i32,
    flags: u32,
    time: UserPtr<Timespec>,
    left: UserPtr<Timespec>,
) -> Result {
    let (clock, absolute) = (Named::find(thread, id)?, flags & linux::TIMER_ABSTIME != 0);
    // Its own time stands still while it sleeps.
    let is_own = matches!(&clock, Named::Thread(other) if other.task == thread.task);
    ensure(!is_own, if id < 0 { EINVAL } else { EOPNOTSUPP })?;
    let time = time.read(thread).await?.span()?;
    let end = if absolute { time } else { clock.read() + time };
    let sleep = async {
        if let Named::Wall(clock) = clock {
            return thread.sleep_until(clock.deadline(end, true)).await;
        }
        while clock.read() < end {
            thread.sleep_until(next_look(end - clock.read())).await?;
        }
        Ok(())
    };
    if sleep.await.is_ok() {
        return Ok(());
    }
    if !absolute {
        left.write_optional(thread, Timespec::from_span(end - clock.read()))
            .await?;
    }
    Err(EINTR)
}

pub async fn alarm(thread: &Thread, seconds: u32) -> Result<u64> {
    let setting = Setting {
        remaining: Nanos::from_secs(seconds.into()),
        interval: Nanos::ZERO,
    };
    let left = thread
        .process
        .set_timer(TimerClock::Real, setting)
        .remaining
        .0;
    Ok((left.saturating_add(SECOND / 2) / SECOND).max((left > 0).into()))
}

fn timer_clock(which: u32) -> Result<TimerClock> {
    [TimerClock::Real, TimerClock::User, TimerClock::Cpu]
        .get(which as usize)
        .copied()
        .ok_or(EINVAL)
}

fn itimerval(setting: Setting) -> [Timeval; 2] {
    [setting.interval, setting.remaining].map(Timeval::from_span)
}

pub async fn getitimer(thread: &Thread, which: u32, out: UserPtr<[Timeval; 2]>) -> Result {
    out.write(thread, itimerval(thread.process.timer(timer_clock(which)?)))
        .await
}

pub async fn setitimer(
    thread: &Thread,
    which: u32,
    new: UserPtr<[Timeval; 2]>,
    old: UserPtr<[Timeval; 2]>,
) -> Result {
    let setting = match new.read_optional(thread).await? {
        Some([interval, remaining]) => Setting {
            remaining: remaining.span()?,
            interval: interval.span()?,
        },
        None => Setting::default(),
    };
    old.write_optional(
        thread,
        itimerval(thread.process.set_timer(timer_clock(which)?, setting)),
    )
    .await
}
