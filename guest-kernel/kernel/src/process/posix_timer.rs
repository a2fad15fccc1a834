//! The timers of `timer_create`.
//!
//! Like the real interval timer, one is set again only when its signal has been taken. The periods
//! that passed meanwhile are its overruns.

use super::{Process, Thread};
use crate::clock::Clock;
use crate::memory::{has_room_for_record, has_room_for_task};
use crate::prelude::*;
use crate::sched::{self, Schedule, Stop, Timer, WaitQueue};
use crate::signal::{SigInfo, Signal};

/// The most that a process can have.
const MOST: usize = 1024;

/// How a timer tells of an expiry.
#[derive(Clone, Copy)]
pub struct SigEvent {
    pub signal: Option<Signal>,
    /// What the signal carries. By default it is the timer's id.
    pub value: Option<u64>,
    /// The one thread that is to get it.
    pub thread: Option<Pid>,
}

/// What a timer counts.
#[derive(Clone, Copy)]
pub enum Base {
    Wall(Clock),
    /// The CPU time of this thread, or else of the whole process.
    Cpu(Option<Pid>),
    /// The CPU time of another process.
    Foreign(Pid),
}

/// The timers on CPU time that are set: whose time, when it is due, and the timer's id.
type CpuAlarms = RefCell<BTreeSet<(Option<Pid>, Instant, u32)>>;

/// What makes a timer fire. Dropping it cancels that.
enum Alarm {
    Wall(#[expect(dead_code, reason = "it is only kept")] Timer),
    Cpu(Rc<CpuAlarms>, (Option<Pid>, Instant, u32)),
    /// A task watches another process's time for as long as this exists, and waits here.
    Watched(Rc<WaitQueue>),
}

impl Drop for Alarm {
    fn drop(&mut self) {
        match self {
            Self::Cpu(alarms, key) => _ = alarms.borrow_mut().remove(key),
            Self::Watched(queue) => queue.wake_all(),
            Self::Wall(_) => {}
        }
    }
}

pub struct PosixTimer {
    pub base: Base,
    event: SigEvent,
    /// In the time of `base`.
    pub schedule: Option<Schedule>,
    timer: Option<Alarm>,
    /// Its signal is pending.
    queued: bool,
    pub overruns: u32,
}

#[derive(Default)]
pub struct PosixTimers(RefCell<BTreeMap<u32, PosixTimer>>, Rc<CpuAlarms>);

impl PosixTimers {
    pub fn create(&self, base: Base, event: SigEvent) -> Result<u32> {
        let mut timers = self.0.borrow_mut();
        ensure(
            timers.len() < MOST && has_room_for_record(timers.len()),
            EAGAIN,
        )?;
        let id = timers.last_key_value().map_or(0, |(last, _)| last + 1);
        ensure(id <= i32::MAX as u32, EAGAIN)?;
        ensure(
            !matches!(base, Base::Foreign(_)) || has_room_for_task(1, false),
            EAGAIN,
        )?;
        timers.insert(
            id,
            PosixTimer {
                base,
                event,
                schedule: None,
                timer: None,
                queued: false,
                overruns: 0,
            },
        );
        Ok(id)
    }

    pub fn with<T>(&self, id: u32, visit: impl FnOnce(&mut PosixTimer) -> T) -> Result<T> {
        self.0.borrow_mut().get_mut(&id).map(visit).ok_or(EINVAL)
    }

    pub fn delete(&self, id: u32) -> Result {
        self.0.borrow_mut().remove(&id).map(drop).ok_or(EINVAL)
    }

    pub(super) fn clear(&self) {
        self.0.take();
    }
}

/// When to look again at a CPU-time clock that has so far to go. Whoever waits for another
/// process's time looks for itself, so that this process pays nothing for being watched.
pub fn next_look(left: Nanos) -> Instant {
    now() + Nanos(left.0 / sched::cpu_count() as u64).max(super::TICK)
}

impl Process {
    /// Starts a task that fires a timer once `base` has reached `due`.
    fn watch(self: &Rc<Self>, id: u32, base: Base, due: Instant) -> Alarm {
        let (process, alarm) = (self.clone(), Rc::<WaitQueue>::default());
        let queue = alarm.clone();
        sched::detach(async move {
            loop {
                let waiting = (
                    queue.join(),
                    Timer::wake(next_look(due - process.time_of(base))),
                );
                sched::suspend(Stop::Slept).await;
                drop(waiting);
                if Rc::strong_count(&queue) == 1 {
                    return;
                }
                if process.time_of(base) >= due {
                    return process.fire_posix_timer(id);
                }
            }
        });
        Alarm::Watched(alarm)
    }

    /// The time that `base` has counted. A thread that has gone has counted none.
    pub fn time_of(&self, base: Base) -> Instant {
        match base {
            Base::Wall(_) => now(),
            Base::Cpu(None) => Instant(self.usage().cpu.0),
            Base::Foreign(pid) => Instant(
                self.system
                    .pids
                    .process(pid)
                    .map_or(0, |it| it.usage().cpu.0),
            ),
            Base::Cpu(Some(id)) => {
                Instant(self.system.pids.thread(id).map_or(0, |it| it.cpu_time().0))
            }
        }
    }

    /// Fires a timer on the CPU time of `thread`, and one on that of the process, if they are due.
    /// Returns how long it is until the next may be.
    pub(super) fn check_posix_timers(self: &Rc<Self>, thread: &Thread) -> Option<Nanos> {
        let check = |owner| {
            let alarms = self.posix_timers.1.borrow();
            let first = alarms.range((owner, Instant(0), 0)..).next();
            let &(_, due, id) = first.filter(|(whose, ..)| *whose == owner)?;
            drop(alarms);
            let left = due - self.time_of(Base::Cpu(owner));
            if left == Nanos::ZERO {
                self.fire_posix_timer(id);
            }
            Some(left)
        };
        [None, Some(thread.id.get())]
            .into_iter()
            .filter_map(check)
            .min()
    }

    pub fn set_posix_timer(self: &Rc<Self>, id: u32, schedule: Option<Schedule>) -> Result {
        let process = Rc::downgrade(self);
        let fire = move || {
            process
                .upgrade()
                .into_iter()
                .for_each(|process| process.fire_posix_timer(id))
        };
        self.posix_timers.with(id, |timer| {
            timer.schedule = schedule;
            timer.timer = None;
            timer.timer = schedule.map(|Schedule { due, .. }| match timer.base {
                Base::Wall(_) => Alarm::Wall(Timer::call(due, fire)),
                Base::Foreign(_) => self.watch(id, timer.base, due),
                Base::Cpu(owner) => {
                    let (alarms, key) = (self.posix_timers.1.clone(), (owner, due, id));
                    alarms.borrow_mut().insert(key);
                    Alarm::Cpu(alarms, key)
                }
            });
        })
    }

    fn fire_posix_timer(self: &Rc<Self>, id: u32) {
        let fired = self.posix_timers.with(id, |timer| {
            timer.timer = None;
            (timer.event, core::mem::replace(&mut timer.queued, true))
        });
        let Ok((
            SigEvent {
                signal: Some(signal),
                value,
                thread,
            },
            false,
        )) = fired
        else {
            return;
        };
        let info = SigInfo {
            signal,
            code: linux::SI_TIMER,
            fields: [id.into(), value.unwrap_or(id.into()), 0, 0],
        };
        let thread = thread
            .and_then(|id| self.system.pids.thread(id).ok())
            .filter(|thread| thread.process.pid == self.pid);
        _ = self.queue(thread.as_deref(), info);
        let pending = thread.map_or(self.signals.pending(), |thread| thread.pending());
        if !pending.contains(signal) {
            // It is ignored.
            _ = self.posix_timers.with(id, |timer| timer.queued = false);
        }
    }

    /// Call this when a timer's signal is taken. It adds the overruns to `info`.
    pub fn restart_posix_timer(self: &Rc<Self>, info: &mut SigInfo) {
        let id = info.fields[0] as u32;
        let next = self.posix_timers.with(id, |timer| {
            timer.queued = false;
            let fired = timer.schedule.filter(|_| timer.timer.is_none())?;
            let time = self.time_of(timer.base);
            timer.overruns = fired.missed(time).min(i32::MAX as u64) as u32;
            info.fields[0] |= u64::from(timer.overruns) << 32;
            Some(fired.after(time))
        });
        if let Ok(Some(next)) = next {
            _ = self.set_posix_timer(id, next);
        }
    }
}
