//! What processes and threads have chosen to do about signals, and which are pending.

use redline_machine::Exception;

use super::{SigInfo, SigSet, Signal};
use crate::memory::has_room_for_record;
use crate::prelude::*;

/// The most signals that wait for one thread or process.
const MOST_PENDING: usize = 1024;
const DEFAULT: u64 = 0;
const IGNORE: u64 = 1;

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Action {
    pub handler: u64,
    pub flags: u64,
    pub restorer: u64,
    pub mask: SigSet,
}

/// What a signal does when it is delivered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Nothing,
    Stop,
    Kill,
    Handle,
}

impl Action {
    pub fn has(self, flag: u32) -> bool {
        self.flags & u64::from(flag) != 0
    }

    pub fn is_explicit_ignore(self) -> bool {
        self.handler == IGNORE
    }
}

#[derive(Default)]
pub struct Pending {
    set: Cell<SigSet>,
    queue: RefCell<VecDeque<SigInfo>>,
}

impl Pending {
    pub fn set(&self) -> SigSet {
        self.set.get()
    }

    /// `limit` is on those that a program queues itself.
    pub fn add(&self, info: SigInfo, limit: u64) -> Result {
        let mut queue = self.queue.borrow_mut();
        let is_limited = info.signal.is_queued() && info.code < 0 && info.code != linux::SI_TIMER;
        ensure(!is_limited || (queue.len() as u64) < limit, EAGAIN)?;
        if self.set().contains(info.signal) {
            if !info.signal.is_queued() && info.code != linux::SI_TIMER {
                return Ok(());
            }
            ensure(
                queue.len() < MOST_PENDING && has_room_for_record(queue.len()),
                EAGAIN,
            )?;
        }
        queue.push_back(info);
        self.set.update(|set| set | info.signal.into());
        Ok(())
    }

    pub fn take(&self, signal: Signal) -> Option<SigInfo> {
        let mut queue = self.queue.borrow_mut();
        let index = queue.iter().position(|info| info.signal == signal)?;
        let info = queue.remove(index);
        if !queue.range(index..).any(|info| info.signal == signal) {
            self.set.update(|set| set & !SigSet::from(signal));
        }
        info
    }

    pub fn discard(&self, signals: SigSet) {
        if self.set() & signals != SigSet(0) {
            self.queue
                .borrow_mut()
                .retain(|info| !signals.contains(info.signal));
            self.set.update(|set| set & !signals);
        }
    }
}

#[derive(Default)]
pub struct ProcessSignals {
    /// By signal number, for those that have ever been set.
    actions: RefCell<BTreeMap<u8, Action>>,
    pub pending: Pending,
    pub stopped: Cell<bool>,
    /// What has been discarded, each set with a serial number, in order. A thread drops its own
    /// signals when it next looks at them.
    discards: RefCell<Vec<(SigSet, u64)>>,
}

impl ProcessSignals {
    /// What a child starts with.
    pub fn inherit(&self) -> Self {
        Self {
            actions: self.actions.clone(),
            ..Self::default()
        }
    }

    pub fn action(&self, signal: Signal) -> Action {
        self.actions
            .borrow()
            .get(&signal.0)
            .copied()
            .unwrap_or_default()
    }

    pub fn set_action(&self, signal: Signal, action: Action) {
        self.actions.borrow_mut().insert(
            signal.0,
            Action {
                mask: action.mask & !SigSet::UNBLOCKABLE,
                ..action
            },
        );
    }

    pub fn reset_action(&self, signal: Signal) {
        self.set_action(
            signal,
            Action {
                handler: DEFAULT,
                ..self.action(signal)
            },
        );
    }

    /// Forgets all but which signals are ignored, as `exec` does.
    pub fn reset_handlers(&self) {
        self.actions.borrow_mut().retain(|_, action| {
            *action = Action {
                handler: action.handler,
                ..Action::default()
            };
            action.is_explicit_ignore()
        });
    }

    /// The signals that wait for any of its threads.
    pub fn pending(&self) -> SigSet {
        self.pending.set()
    }

    /// Drops these signals wherever in the process they wait.
    pub fn discard(&self, signals: SigSet) {
        self.pending.discard(signals);
        let mut discards = self.discards.borrow_mut();
        let serial = discards.last().map_or(1, |(_, last)| last + 1);
        discards.retain(|(set, _)| *set != signals);
        discards.push((signals, serial));
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.get()
    }

    pub fn ignored(&self) -> SigSet {
        self.those(|handler| handler == IGNORE)
    }

    pub fn caught(&self) -> SigSet {
        self.those(|handler| handler > IGNORE)
    }

    fn those(&self, wanted: fn(u64) -> bool) -> SigSet {
        let actions = self.actions.borrow();
        actions
            .iter()
            .filter(|(_, action)| wanted(action.handler))
            .fold(SigSet(0), |set, (&number, _)| set | Signal(number).into())
    }

    pub fn effect(&self, signal: Signal) -> Effect {
        match self.action(signal).handler {
            IGNORE => Effect::Nothing,
            DEFAULT if SigSet::HARMLESS.contains(signal) => Effect::Nothing,
            DEFAULT if SigSet::STOPPING.contains(signal) => Effect::Stop,
            DEFAULT => Effect::Kill,
            _ => Effect::Handle,
        }
    }
}

/// `stack_t`. A size of zero means that there is none.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct AltStack {
    pub base: u64,
    pub flags: u32,
    padding: u32,
    pub size: u64,
}

impl AltStack {
    pub fn holds(self, pointer: u64) -> bool {
        pointer > self.base && pointer - self.base <= self.size
    }

    pub fn is_in_use(self, pointer: u64) -> bool {
        self.flags & linux::SS_AUTODISARM == 0 && self.holds(pointer)
    }
}

#[derive(Default)]
pub struct ThreadSignals {
    mask: Cell<SigSet>,
    /// The mask to go back to, during a call that waits with another.
    pub saved_mask: Cell<Option<SigSet>>,
    /// Blocked signals that it is waiting for.
    pub awaited: Cell<SigSet>,
    pending: Pending,
    /// The last of its process's discards that `pending` has had.
    discarded: Cell<u64>,
    pub stack: Cell<AltStack>,
    /// The last exception that raised a signal, which a handler is shown.
    pub exception: Cell<Exception>,
    /// The system call that a signal cut short, and how it failed.
    pub interrupted_call: Cell<Option<(u64, Error)>>,
}

impl ThreadSignals {
    /// What a new thread starts with.
    pub fn inherit(&self, with_stack: bool) -> Self {
        let stack = if with_stack {
            self.stack.clone()
        } else {
            Cell::default()
        };
        Self {
            mask: self.mask.clone(),
            stack,
            ..Self::default()
        }
    }

    /// The signals that wait for this thread alone.
    pub fn pending(&self, process: &ProcessSignals) -> &Pending {
        let discards = process.discards.borrow();
        let seen = self
            .discarded
            .replace(discards.last().map_or(0, |(_, last)| *last));
        for (signals, _) in discards
            .iter()
            .rev()
            .take_while(|(_, serial)| *serial > seen)
        {
            self.pending.discard(*signals);
        }
        &self.pending
    }

    pub fn mask(&self) -> SigSet {
        self.mask.get()
    }

    pub fn set_mask(&self, mask: SigSet) {
        self.mask.set(mask & !SigSet::UNBLOCKABLE);
    }

    /// Uses `mask` until the system call returns, or until a handler that it lets in does.
    pub fn set_mask_for_call(&self, mask: SigSet) {
        self.saved_mask.set(Some(self.mask()));
        self.set_mask(mask);
    }

    /// Ends [`set_mask_for_call`](Self::set_mask_for_call). Returns whether it was in force.
    pub fn restore_mask(&self) -> bool {
        self.saved_mask
            .take()
            .map(|mask| self.set_mask(mask))
            .is_some()
    }

    /// The alternate stack, as `sigaltstack` describes it to code whose stack is at `pointer`.
    pub fn describe_stack(&self, pointer: u64) -> AltStack {
        let stack = self.stack.get();
        let state = match stack.size {
            0 => linux::SS_DISABLE,
            _ if stack.is_in_use(pointer) => linux::SS_ONSTACK,
            _ => 0,
        };
        AltStack {
            flags: state | stack.flags,
            ..stack
        }
    }

    pub fn set_stack(&self, new: AltStack, pointer: u64) -> Result {
        ensure(!self.stack.get().is_in_use(pointer), EPERM)?;
        match new.flags & !linux::SS_AUTODISARM {
            linux::SS_DISABLE => self.forget_stack(),
            0 | linux::SS_ONSTACK => {
                ensure(new.size >= linux::MINSIGSTKSZ.into(), ENOMEM)?;
                self.stack.set(AltStack {
                    flags: new.flags & linux::SS_AUTODISARM,
                    padding: 0,
                    ..new
                });
            }
            _ => return Err(EINVAL),
        }
        Ok(())
    }

    pub fn forget_stack(&self) {
        self.stack.take();
    }
}
