//! The interval timers of `setitimer` and `alarm`.

use super::{Process, Thread};
use crate::prelude::*;
use crate::sched::{Schedule, Timer};
use crate::signal::{SigInfo, Signal};

/// What a timer counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimerClock {
    Real,
    /// Time in the process's program.
    User,
    /// All of the process's CPU time.
    Cpu,
}

/// `remaining` is zero for a timer that is off, and `interval` for one that fires once.
#[derive(Clone, Copy, Default)]
pub struct Setting {
    pub remaining: Nanos,
    pub interval: Nanos,
}

#[derive(Default)]
pub struct IntervalTimers {
    /// By [`TimerClock`], each on its own clock.
    schedules: [Cell<Option<Schedule>>; 3],
    /// The real timer is set again only when its signal has been taken, so however short its
    /// interval, it costs CPU time only as fast as its own process runs.
    real: RefCell<Option<Timer>>,
}

impl IntervalTimers {
    pub(super) fn cancel(&self) {
        self.schedules
            .iter()
            .for_each(|schedule| schedule.set(None));
        self.real.take();
    }
}

impl Process {
    fn read_clock(&self, clock: TimerClock) -> Instant {
        match clock {
            TimerClock::Real => now(),
            TimerClock::User => Instant(self.usage().user.0),
            TimerClock::Cpu => Instant(self.usage().cpu.0),
        }
    }

    pub fn timer(&self, clock: TimerClock) -> Setting {
        self.timers.schedules[clock as usize]
            .get()
            .map_or_else(Setting::default, |schedule| Setting {
                remaining: (schedule.due - self.read_clock(clock)).max(Nanos::from_micros(1)),
                interval: schedule.interval,
            })
    }

    /// Returns the old setting.
    pub fn set_timer(
        self: &Rc<Self>,
        clock: TimerClock,
        Setting {
            remaining,
            interval,
        }: Setting,
    ) -> Setting {
        let old = self.timer(clock);
        let schedule = (remaining > Nanos::ZERO).then(|| Schedule {
            due: self.read_clock(clock) + remaining,
            interval,
        });
        self.schedule(clock, schedule);
        old
    }

    fn schedule(self: &Rc<Self>, clock: TimerClock, schedule: Option<Schedule>) {
        self.timers.schedules[clock as usize].set(schedule);
        if clock == TimerClock::Real {
            let process = Rc::downgrade(self);
            let fire = move || {
                process
                    .upgrade()
                    .into_iter()
                    .for_each(|process| process.fire_real_timer())
            };
            self.timers
                .real
                .replace(schedule.map(|schedule| Timer::call(schedule.due, fire)));
        }
    }

    fn fire_real_timer(self: &Rc<Self>) {
        self.timers.real.take();
        self.timers.schedules[TimerClock::Real as usize]
            .update(|schedule| schedule.filter(|schedule| schedule.interval > Nanos::ZERO));
        self.send(SigInfo::from_kernel(Signal::ALRM));
    }

    /// Call this when SIGALRM has been taken.
    pub fn restart_real_timer(self: &Rc<Self>) {
        if let Some(schedule) = self.timers.schedules[TimerClock::Real as usize].get()
            && self.timers.real.borrow().is_none()
        {
            self.schedule(TimerClock::Real, schedule.after(now()));
        }
    }

    /// Enforces `RLIMIT_CPU` as Linux does, and returns how long it is until it must again.
    fn check_cpu_limit(self: &Rc<Self>) -> Option<Nanos> {
        let soft = Some(self.limits.soft(linux::RLIMIT_CPU)).filter(|&soft| soft != u64::MAX)?;
        let (used, hard) = (
            self.usage().cpu,
            self.limits.get(linux::RLIMIT_CPU).ok()?.hard,
        );
        if used >= Nanos::from_secs(soft) {
            self.send(SigInfo::from_kernel(if soft >= hard {
                Signal::KILL
            } else {
                Signal::XCPU
            }));
            let soft = hard.min(soft + 1);
            _ = self
                .limits
                .set(linux::RLIMIT_CPU, super::Limit { soft, hard }, false);
        }
        Some(Nanos::from_secs(self.limits.soft(linux::RLIMIT_CPU)) - used)
    }

    /// Fires the timers on CPU time that are due, and returns how long the process may run before
    /// the next is.
    pub(super) fn check_cpu_timers(self: &Rc<Self>, thread: &Thread) -> Option<Nanos> {
        /// Lets a program get somewhere between two traps, however short its timers.
        const GRAIN: Nanos = Nanos::from_millis(1);
        let check = |(clock, signal): (TimerClock, Signal)| {
            let slot = &self.timers.schedules[clock as usize];
            let (schedule, time) = (slot.get()?, self.read_clock(clock));
            if schedule.due <= time {
                slot.set(schedule.after(time + GRAIN));
                self.send(SigInfo::from_kernel(signal));
            }
            Some((slot.get()?.due - time).max(GRAIN))
        };
        let to_limit = self.check_cpu_limit();
        [
            (TimerClock::User, Signal::VTALRM),
            (TimerClock::Cpu, Signal::PROF),
        ]
        .into_iter()
        .filter_map(check)
        .chain(to_limit)
        .chain(self.check_posix_timers(thread).map(|left| left.max(GRAIN)))
        .min()
    }
}
