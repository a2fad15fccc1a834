//! Waits that a signal cuts short.

use super::{Principal, SCHED, Stop, Task, Timer, WaitQueue, checkpoint, stall_behind, suspend};
use crate::prelude::*;

/// What keeps a thread from going on with what it does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attention {
    None,
    /// Its process is stopped. It is woken when that changes.
    Stopped,
    /// It must run a handler, or end.
    Signal,
}

/// The thread that is running, as far as waiting goes.
pub trait Interruptible {
    /// Acts on the pending signals that need no handler, and says what remains to be done.
    fn attention(&self) -> Attention;

    /// Whether to give up even what no signal interrupts: it is being killed, or the run is over.
    fn is_abandoned(&self) -> bool;
}

impl<T: Interruptible + ?Sized> Sleep for T {}

/// The ways in which a thread waits.
pub trait Sleep: Interruptible {
    /// Whether a signal should cut its work short.
    fn is_interrupted(&self) -> bool {
        self.attention() != Attention::None
    }

    /// Sleeps until `attempt` gives a value. It is tried again whenever one of `queues` is woken.
    /// Fails with `ETIMEDOUT` at `deadline`, and with `RESTART` for a signal that has a handler or
    /// is fatal. A signal that stops the process does so here, and the wait goes on afterwards.
    async fn wait<T>(
        &self,
        queues: &[&WaitQueue],
        deadline: Option<Instant>,
        attempt: impl FnMut() -> Option<T>,
    ) -> Result<T> {
        self.wait_behind(|| None, queues, deadline, attempt).await
    }

    /// [`wait`](Self::wait), for something that the task `holder` must run to bring about.
    async fn wait_behind<T>(
        &self,
        holder: impl Fn() -> Option<Task>,
        queues: &[&WaitQueue],
        deadline: Option<Instant>,
        mut attempt: impl FnMut() -> Option<T>,
    ) -> Result<T> {
        let mut timer = None;
        loop {
            let attention = self.attention();
            if attention != Attention::Stopped {
                if let Some(value) = attempt() {
                    return Ok(value);
                }
                ensure(attention == Attention::None, RESTART)?;
                ensure(deadline.is_none_or(|deadline| now() < deadline), ETIMEDOUT)?;
            }
            timer = timer.or_else(|| deadline.map(Timer::wake));
            let _tickets: Vec<_> = queues.iter().map(|queue| queue.join()).collect();
            match holder() {
                Some(holder) if attention == Attention::None => stall_behind(holder).await,
                _ => suspend(Stop::Slept).await,
            }
        }
    }

    /// Sleeps until it is woken, unless that has happened since its task had had `wake_ups`. It
    /// fails as [`wait`](Self::wait) does, but only before it sleeps.
    async fn wait_unless_woken(&self, wake_ups: u64, deadline: Option<Instant>) -> Result {
        ensure(self.attention() != Attention::Signal, RESTART)?;
        ensure(deadline.is_none_or(|deadline| now() < deadline), ETIMEDOUT)?;
        if Task::current().wake_ups() == wake_ups {
            let _timer = deadline.map(Timer::wake);
            suspend(Stop::Slept).await;
        }
        while self.attention() == Attention::Stopped {
            suspend(Stop::Slept).await;
        }
        Ok(())
    }

    /// Sleeps until `deadline`, unless a signal comes. An interactive thread gets a head start.
    async fn sleep_until(&self, deadline: Instant) -> Result {
        let (spec, start) = (Principal::current().spec, now());
        let early = spec.map(|spec| SCHED.head_start.get().before(&spec, deadline - start));
        let alarm = Instant(deadline.0 - early.unwrap_or(Nanos::ZERO).0);
        let _timer = Timer::wake_plainly(alarm);
        match self
            .wait(&[], None, || (now() >= alarm).then_some(()))
            .await
        {
            Ok(()) => {}
            _ if now() >= deadline => return Ok(()),
            interrupted => return interrupted,
        }
        if spec.is_some() && alarm > start {
            let mut learnt = SCHED.head_start.get();
            learnt.learn(now() - alarm);
            SCHED.head_start.set(learnt);
        }
        while now() < deadline {
            checkpoint().await;
        }
        Ok(())
    }

    /// [`wait`](Self::wait) for a condition, with no deadline.
    async fn wait_until(&self, queue: &WaitQueue, mut condition: impl FnMut() -> bool) -> Result {
        self.wait(&[queue], None, || condition().then_some(()))
            .await
    }
}
