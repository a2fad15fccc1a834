//! Sending signals, and acting on those that arrive.

mod crash;
pub mod fd;
mod frame;
pub mod owner;

pub use crash::{raise_for_exception, raise_for_fault};
pub use frame::{frame_size, return_from_handler};
use redline_abi::report::Exit;

use super::{Event, FEW_THREADS, Process, Thread, WakeScope};
use crate::memory::Owner;
use crate::prelude::*;
use crate::sched::{Attention, Interruptible};
use crate::signal::{Action, Effect, Pending, SigInfo, SigSet, Signal};

impl Process {
    /// Sends a signal, for whichever thread will take it. It is lost if too many are queued.
    pub fn send(self: &Rc<Self>, info: SigInfo) {
        _ = self.queue(None, info);
    }

    /// Sends a signal to the process, or to one `thread` of it.
    pub fn queue(self: &Rc<Self>, thread: Option<&Thread>, info: SigInfo) -> Result {
        let signal = info.signal;
        if self.is_ending() {
            return Ok(());
        }
        if signal == Signal::CONT {
            self.signals.discard(SigSet::STOPPING);
            if self.signals.stopped.replace(false) {
                self.wake_threads(WakeScope::All);
                self.announce(Event::Continued);
            }
        } else if SigSet::STOPPING.contains(signal) {
            self.signals.discard(Signal::CONT.into());
        }

        let threads = self.threads.borrow();
        let blocks = |thread: &Thread| thread.signals.mask().contains(signal);
        // In a crowd, one that is further on may not block it. That finds out when it is woken.
        let asked = if thread.is_none() { FEW_THREADS } else { 0 };
        let candidates = || {
            thread
                .into_iter()
                .chain(threads.values().map(Rc::as_ref).take(asked))
        };
        let blocked = candidates().all(blocks);
        match self.signals.effect(signal) {
            Effect::Nothing if !candidates().next().is_some_and(blocks) => {}
            Effect::Kill if signal == Signal::KILL || !(blocked || self.signals.stopped.get()) => {
                self.begin_exit(Exit::Signal(signal.number() as u8));
            }
            _ => {
                thread
                    .map_or(&self.signals.pending, Thread::own_pending)
                    .add(info, self.limits.soft(linux::RLIMIT_SIGPENDING))?;
                self.system.state.signal_queued.wake_all();
                match candidates().find(|thread| thread.accepts(signal.into())) {
                    Some(taker) => taker.task.wake(),
                    None if thread.is_none() => self.wake_for_pending_signals(),
                    None => {}
                }
            }
        }
        Ok(())
    }

    /// Wakes the threads that would take a signal that is pending for the process.
    pub fn wake_for_pending_signals(&self) {
        if self.signals.pending() != SigSet(0) {
            self.wake_threads(WakeScope::Takers);
        }
    }

    /// Returns the old action.
    pub fn set_action(self: &Rc<Self>, signal: Signal, action: Action) -> Result<Action> {
        ensure(!SigSet::UNBLOCKABLE.contains(signal), EINVAL)?;
        let old = self.signals.action(signal);
        self.signals.set_action(signal, action);
        if self.signals.effect(signal) == Effect::Nothing {
            self.signals.discard(signal.into());
        }
        Ok(old)
    }
}

impl Thread {
    /// The signals that wait for this thread or its process.
    pub fn pending(&self) -> SigSet {
        self.own_pending().set() | self.process.signals.pending()
    }

    fn own_pending(&self) -> &Pending {
        self.signals.pending(&self.process.signals)
    }

    /// Whether it would take one of these signals.
    pub fn accepts(&self, signals: SigSet) -> bool {
        !self.is_ending()
            && signals & (!self.signals.mask() | self.signals.awaited.get()) != SigSet(0)
    }

    /// The first pending signal among `wanted`, and where it waits.
    fn first_pending(&self, wanted: SigSet) -> Option<(Signal, &Pending)> {
        [self.own_pending(), &self.process.signals.pending]
            .into_iter()
            .find_map(|pending| Some(((pending.set() & wanted).first()?, pending)))
    }

    /// Takes the first pending signal among `wanted`.
    pub fn take_signal(&self, wanted: SigSet) -> Option<SigInfo> {
        let (signal, pending) = self.first_pending(wanted)?;
        if signal == Signal::ALRM {
            self.process.restart_real_timer();
        }
        let mut info = pending.take(signal)?;
        if info.code == linux::SI_TIMER {
            self.process.restart_posix_timer(&mut info);
        }
        Some(info)
    }

    /// Sends a signal that the thread's own act caused. If it is blocked or ignored, it kills.
    pub(super) fn force(&self, info: SigInfo) {
        let signals = &self.process.signals;
        if self.signals.mask().contains(info.signal)
            || signals.effect(info.signal) != Effect::Handle
        {
            self.process
                .begin_exit(Exit::Signal(info.signal.number() as u8));
        } else {
            _ = self.process.queue(Some(self), info);
        }
    }

    /// Settles a system call that a signal cut short. It is made again, unless a handler is about
    /// to run that does not want that.
    pub fn settle_interrupted_call(&self, handler: Option<Action>) {
        const SYSCALL_SIZE: u64 = 2;
        if let Some((number, error)) = self.signals.interrupted_call.take()
            && handler.is_none_or(|action| {
                error == RESTART_ALWAYS || error == RESTART && action.has(linux::SA_RESTART)
            })
        {
            let registers = &mut self.context.borrow_mut().registers;
            registers.general.rax = number;
            registers.rip = registers.rip.wrapping_sub(SYSCALL_SIZE);
        }
    }
}

impl Interruptible for Thread {
    fn attention(&self) -> Attention {
        let process = &self.process;
        loop {
            if self.is_ending() {
                return Attention::Signal;
            }
            if process.signals.stopped.get() {
                return Attention::Stopped;
            }
            let Some((signal, _)) = self.first_pending(!self.signals.mask()) else {
                return Attention::None;
            };
            match process.signals.effect(signal) {
                Effect::Handle => return Attention::Signal,
                Effect::Kill => process.begin_exit(Exit::Signal(signal.number() as u8)),
                Effect::Nothing => {}
                Effect::Stop
                    if !SigSet::UNBLOCKABLE.contains(signal) && process.is_in_orphaned_group() => {}
                Effect::Stop => {
                    process.signals.stopped.set(true);
                    process.wake_threads(WakeScope::All);
                    process.announce(Event::Stopped(signal));
                }
            }
            self.take_signal(signal.into());
        }
    }

    fn is_abandoned(&self) -> bool {
        self.is_ending() || self.system.is_finished()
    }
}

/// Makes the thread enter the handler of its first pending signal, after [`Attention::Signal`].
pub async fn deliver(thread: &Thread) {
    let Some(info) = thread.take_signal(!thread.signals.mask()) else {
        return;
    };
    let signals = &thread.process.signals;
    let action = signals.action(info.signal);
    if action.has(linux::SA_RESETHAND) {
        signals.reset_action(info.signal);
    }
    thread.settle_interrupted_call(Some(action));
    if frame::enter_handler(thread, info, action).await.is_ok() {
        let itself = if action.has(linux::SA_NODEFER) {
            SigSet(0)
        } else {
            info.signal.into()
        };
        thread
            .signals
            .set_mask(thread.signals.mask() | action.mask | itself);
    } else {
        if info.signal == Signal::SEGV {
            signals.reset_action(Signal::SEGV);
        }
        thread.force(SigInfo::from_kernel(Signal::SEGV));
    }
}
