//! `timerfd`: a timer whose expiries are read from a file.

use crate::clock::Clock;
use crate::prelude::*;
use crate::sched::{Schedule, Timer, WaitQueue};
use crate::vfs::{Events, FileOps, Transfer};

pub struct TimerFd {
    pub clock: Clock,
    /// Its first expiry that has not been read. Later ones are worked out when it is.
    schedule: Cell<Option<Schedule>>,
    timer: RefCell<Option<Timer>>,
    changed: Rc<WaitQueue>,
}

impl TimerFd {
    pub fn new(clock: Clock) -> Rc<Self> {
        Rc::new(Self {
            clock,
            schedule: Cell::new(None),
            timer: RefCell::new(None),
            changed: Rc::default(),
        })
    }

    pub fn schedule(&self) -> Option<Schedule> {
        self.schedule.get()
    }

    pub fn set(&self, schedule: Option<Schedule>) {
        self.schedule.set(schedule);
        let changed = self.changed.clone();
        self.timer.replace(
            schedule.map(|schedule| Timer::call(schedule.due, move || changed.wake_all())),
        );
    }

    fn expired(&self) -> Option<Schedule> {
        self.schedule.get().filter(|schedule| schedule.due <= now())
    }
}

impl FileOps for TimerFd {
    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            ensure(transfer.remaining() >= size_of::<u64>(), EINVAL)?;
            transfer
                .wait(&self.changed, || self.expired().is_some())
                .await?;
            let (schedule, time) = (self.expired().ok_or(EAGAIN)?, now());
            self.set(schedule.after(time));
            transfer
                .give_bytes((schedule.missed(time) + 1).as_bytes())
                .await
        })
    }

    fn poll(&self) -> Events {
        Events::when(self.expired().is_some(), false)
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.changed)
    }
}
