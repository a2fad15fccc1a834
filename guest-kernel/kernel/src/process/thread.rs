//! A thread, and how it waits.

use redline_machine::Context;
use redline_policy::cpu::HeadStart;

use super::{Pid, Process, Usage};
use crate::memory::{AddressSpace, UserPtr};
use crate::prelude::*;
use crate::sched::{self, Stop, Task, Timer, WaitQueue};
use crate::signal::{Attention, Info, Signal, ThreadSignals};

/// Bytes in a thread's name, with its closing zero.
const NAME_SIZE: usize = 16;

pub struct Thread {
    /// A thread that calls `exec` takes its process's id.
    pub id: Cell<Pid>,
    pub process: Rc<Process>,
    pub task: Task,
    pub context: RefCell<Context>,
    pub signals: ThreadSignals,
    pub name: Cell<[u8; NAME_SIZE]>,
    pub nice: Cell<i8>,
    /// The scheduling policy that it has asked for, and its priority under that.
    pub policy: Cell<(u32, u32)>,
    /// A futex to clear and wake when it ends.
    pub clear_on_exit: Cell<UserPtr<u32>>,
    /// The locks that it holds, to be marked if it dies.
    pub robust_list: Cell<UserPtr<u64>>,
    /// It is to end, though its process may go on.
    pub(super) dismissed: Cell<bool>,
    /// The time that its steps have taken.
    pub(super) cpu_time: Cell<Nanos>,
}

impl Thread {
    pub(super) fn new(
        id: Pid,
        process: Rc<Process>,
        task: Task,
        context: Context,
        signals: ThreadSignals,
    ) -> Rc<Self> {
        Rc::new(Self {
            id: Cell::new(id),
            process,
            task,
            context: RefCell::new(context),
            signals,
            name: Cell::default(),
            nice: Cell::new(0),
            policy: Cell::default(),
            clear_on_exit: Cell::new(UserPtr::new(0)),
            robust_list: Cell::new(UserPtr::new(0)),
            dismissed: Cell::new(false),
            cpu_time: Cell::default(),
        })
    }

    pub fn space(&self) -> Rc<AddressSpace> {
        self.process
            .space()
            .expect("a process with a thread has memory")
    }

    /// Sets its name to the start of `name`.
    pub fn set_name(&self, name: &[u8]) {
        let mut padded = [0; NAME_SIZE];
        let len = name.len().min(NAME_SIZE - 1);
        padded[..len].copy_from_slice(&name[..len]);
        self.name.set(padded);
    }

    pub fn cpu_time(&self) -> Nanos {
        self.cpu_time.get()
    }

    /// What it has used. Only its CPU time is kept apart from its process's.
    pub fn usage(&self) -> Usage {
        let (cpu, all) = (self.cpu_time(), self.process.usage());
        let user = u128::from(cpu.0) * u128::from(all.user.0) / u128::from(all.cpu.0.max(1));
        Usage {
            cpu,
            user: Nanos(user as u64),
            ..all
        }
    }

    pub fn raise_broken_pipe(&self) {
        _ = self.process.queue(
            Some(self),
            Info::from_process(Signal::PIPE, self.process.pid),
        );
    }

    /// Enforces `RLIMIT_FSIZE`.
    pub fn check_file_size(&self, size: u64) -> Result {
        ensure(size <= self.process.limits.soft(linux::RLIMIT_FSIZE), EFBIG).inspect_err(|_| {
            self.process
                .send(Info::from_process(Signal::XFSZ, self.process.pid))
        })
    }

    pub fn is_ending(&self) -> bool {
        let survivor = self.process.crew.survivor.get();
        self.dismissed.get()
            || self.process.is_ending()
            || survivor.is_some_and(|survivor| survivor != self.task)
    }

    /// Sleeps until `attempt` gives a value. It is tried again whenever one of `queues` is woken.
    /// Fails with `ETIMEDOUT` at `deadline`, and with `RESTART` for a signal that has a handler or
    /// is fatal. A signal that stops the process does so here, and the wait goes on afterwards.
    pub async fn wait<T>(
        &self,
        queues: &[&WaitQueue],
        deadline: Option<Instant>,
        attempt: impl FnMut() -> Option<T>,
    ) -> Result<T> {
        self.wait_behind(None, queues, deadline, attempt).await
    }

    /// [`wait`](Self::wait), for something that the thread `holder` must run to bring about.
    pub async fn wait_behind<T>(
        &self,
        holder: Option<Pid>,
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
            match holder
                .and_then(|id| super::table::thread(id).ok())
                .map(|holder| holder.task)
            {
                Some(holder) if attention == Attention::None => sched::stall_behind(holder).await,
                _ => sched::suspend(Stop::Slept).await,
            }
        }
    }

    /// Sleeps until it is woken, unless that has happened since its task had had `wake_ups`. It
    /// fails as [`wait`](Self::wait) does, but only before it sleeps.
    pub async fn wait_unless_woken(&self, wake_ups: u64, deadline: Option<Instant>) -> Result {
        ensure(self.attention() != Attention::Signal, RESTART)?;
        ensure(deadline.is_none_or(|deadline| now() < deadline), ETIMEDOUT)?;
        if self.task.wake_ups() == wake_ups {
            let _timer = deadline.map(Timer::wake);
            sched::suspend(Stop::Slept).await;
        }
        while self.attention() == Attention::Stopped {
            sched::suspend(Stop::Slept).await;
        }
        Ok(())
    }

    /// Sleeps until `deadline`, unless a signal comes. An interactive thread gets a [`HeadStart`].
    pub async fn sleep_until(&self, deadline: Instant) -> Result {
        static HEAD_START: Global<Cell<HeadStart>> = Global::new(Cell::new(HeadStart::NONE));
        let (spec, start) = (sched::Claim::current().spec, now());
        let early = spec.map(|spec| HEAD_START.get().before(&spec, deadline - start));
        let alarm = Instant(deadline.0 - early.unwrap_or(Nanos::ZERO).0);
        match self.wait(&[], Some(alarm), || None::<()>).await {
            Err(error) if error == ETIMEDOUT => {}
            _ if now() >= deadline => return Ok(()),
            interrupted => return interrupted,
        }
        if spec.is_some() && alarm > start {
            let mut learnt = HEAD_START.get();
            learnt.learn(now() - alarm);
            HEAD_START.set(learnt);
        }
        while now() < deadline {
            sched::checkpoint().await;
        }
        Ok(())
    }

    /// [`wait`](Self::wait) for a condition, with no deadline.
    pub async fn wait_until(
        &self,
        queue: &WaitQueue,
        mut condition: impl FnMut() -> bool,
    ) -> Result {
        self.wait(&[queue], None, || condition().then_some(()))
            .await
    }
}
