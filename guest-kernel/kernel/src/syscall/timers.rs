//! POSIX timers and timerfd.

use super::descriptors::install_object;
use super::prelude::*;
use super::time::{Named, Timespec, UserTime};
use crate::clock::Clock;
use crate::events::timerfd::TimerFd;
use crate::process::{Base, SigEvent};
use crate::sched::Schedule;
use crate::signal::Signal;

/// `struct itimerspec`: the interval, and the time to the next expiry.
type Setting = [Timespec; 2];

/// The start of `struct sigevent`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Request {
    value: u64,
    signal: u32,
    how: u32,
    thread: u32,
    padding: u32,
}

async fn read_setting(
    thread: &Thread,
    setting: UserPtr<Setting>,
    base: Base,
    flags: u32,
) -> Result<Option<Schedule>> {
    let [interval, first] = setting.read(thread).await?;
    let (interval, first) = (interval.span()?, first.span()?);
    let due = match (base, flags & linux::TIMER_ABSTIME != 0) {
        (Base::Wall(clock), absolute) => clock.deadline(first, absolute),
        (_, true) => Instant(first.0),
        (_, false) => thread.process.time_of(base) + first,
    };
    Ok((first > Nanos::ZERO).then_some(Schedule { due, interval }))
}

fn setting(schedule: Option<Schedule>, time: Instant) -> Setting {
    let next = schedule.and_then(|schedule| {
        if schedule.due > time {
            Some(schedule)
        } else {
            schedule.after(time)
        }
    });
    next.map_or([Nanos::ZERO; 2], |next| [next.interval, next.due - time])
        .map(Timespec::from_span)
}

pub async fn timer_create(
    thread: &Thread,
    clock: i32,
    request: UserPtr<Request>,
    out: UserPtr<u32>,
) -> Result {
    let timers = &thread.process.posix_timers;
    let base = match Named::find(thread, clock)? {
        Named::Wall(clock) => Base::Wall(clock),
        Named::Process(process) if process.pid == thread.process.pid => Base::Cpu(None),
        Named::Thread(other) if other.process.pid == thread.process.pid => {
            Base::Cpu(Some(other.id.get()))
        }
        Named::Process(process) => Base::Foreign(process.pid),
        Named::Thread(_) => return Err(EINVAL.because("it is a thread of another process")),
    };
    let event = match request.read_optional(thread).await? {
        None => SigEvent {
            signal: Some(Signal::ALRM),
            value: None,
            thread: None,
        },
        Some(Request {
            how: linux::SIGEV_NONE,
            ..
        }) => SigEvent {
            signal: None,
            value: None,
            thread: None,
        },
        Some(Request {
            value,
            signal,
            how,
            thread: id,
            ..
        }) => {
            let target = (how == linux::SIGEV_THREAD_ID).then_some(Pid(id));
            ensure(
                target.map_or(how <= linux::SIGEV_THREAD, |id| {
                    thread.process.threads.borrow().contains_key(&id)
                }),
                EINVAL,
            )?;
            SigEvent {
                signal: Some(Signal::new(signal)?),
                value: Some(value),
                thread: target,
            }
        }
    };
    let id = timers.create(base, event)?;
    out.write(thread, id)
        .await
        .inspect_err(|_| _ = timers.delete(id))
}

pub async fn timer_settime(
    thread: &Thread,
    id: u32,
    flags: u32,
    new: UserPtr<Setting>,
    old: UserPtr<Setting>,
) -> Result {
    ensure(!new.is_null(), EINVAL)?;
    let (process, timers) = (&thread.process, &thread.process.posix_timers);
    let (base, before) = timers.with(id, |timer| (timer.base, timer.schedule))?;
    process.set_posix_timer(id, read_setting(thread, new, base, flags).await?)?;
    let before = setting(before, process.time_of(base));
    old.write_optional(thread, before).await
}

pub async fn timer_gettime(thread: &Thread, id: u32, out: UserPtr<Setting>) -> Result {
    let (process, timers) = (&thread.process, &thread.process.posix_timers);
    let current = timers.with(id, |timer| {
        setting(timer.schedule, process.time_of(timer.base))
    })?;
    out.write(thread, current).await
}

pub async fn timer_getoverrun(thread: &Thread, id: u32) -> Result<u32> {
    thread.process.posix_timers.with(id, |timer| timer.overruns)
}

pub async fn timer_delete(thread: &Thread, id: u32) -> Result {
    thread.process.posix_timers.delete(id)
}

pub async fn timerfd_create(thread: &Thread, clock: i32, flags: u32) -> Result<Fd> {
    let timer = TimerFd::new(Clock::from_id(clock).ok_or(EINVAL)?);
    install_object(thread, timer, "[timerfd]", flags)
}

fn timerfd(thread: &Thread, fd: Fd) -> Result<Rc<TimerFd>> {
    thread.process.files.get(fd)?.ops_as().ok_or(EINVAL)
}

/// The clock is never set, so there is never a reason to cancel.
pub async fn timerfd_settime(
    thread: &Thread,
    fd: Fd,
    flags: u32,
    new: UserPtr<Setting>,
    old: UserPtr<Setting>,
) -> Result {
    ensure(
        flags & !(linux::TFD_TIMER_ABSTIME | linux::TFD_TIMER_CANCEL_ON_SET) == 0,
        EINVAL,
    )?;
    let timer = timerfd(thread, fd)?;
    let before = timer.schedule();
    timer.set(read_setting(thread, new, Base::Wall(timer.clock), flags).await?);
    old.write_optional(thread, setting(before, now())).await
}

pub async fn timerfd_gettime(thread: &Thread, fd: Fd, out: UserPtr<Setting>) -> Result {
    out.write(thread, setting(timerfd(thread, fd)?.schedule(), now()))
        .await
}
