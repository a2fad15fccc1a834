//! System V semaphores.
//!
//! A change only wakes those who wait, and each tries its operations again on its own time.

use alloc::collections::btree_map::Entry;

use super::{IPC_NOWAIT, Ipc, Kind, Object, RECORD_BYTES};
use crate::clock::Timestamp;
use crate::memory::{Charge, dispose};
use crate::prelude::*;
use crate::sched::{Sleep, Task, WaitQueue, checkpoint};
use crate::vfs::Caller;

/// Linux's default `SEMMSL`, `SEMOPM` and `SEMVMX`.
pub const MOST_IN_SET: usize = 32_000;
pub const MOST_OPERATIONS: usize = 500;
pub const MOST_VALUE: i32 = i16::MAX as i32;
/// The semaphores of a larger set share wait queues, so that all can be woken in one step.
const MOST_QUEUES: usize = 32;
const SEM_UNDO: u32 = 0x1000;

/// `struct sembuf`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Operation {
    index: u16,
    /// 0 waits for the value to be zero.
    change: i16,
    flags: u16,
}

impl Operation {
    fn has(self, flag: u32) -> bool {
        u32::from(self.flags) & flag != 0
    }
}

#[derive(Clone, Copy, Default)]
pub struct Semaphore {
    pub value: i16,
    pub waiting_for_increase: u16,
    pub waiting_for_zero: u16,
    /// Counts the times that it was left at zero, so that a waiter misses none.
    zeros: u16,
    pub last_user: u32,
    /// Counts the times that it was set, each of which voids all its adjustments.
    generation: u32,
}

pub struct Set {
    semaphores: RefCell<Vec<Semaphore>>,
    queues: Vec<WaitQueue>,
    adjustments: RefCell<BTreeMap<(Pid, u16), Adjustment>>,
    operation_time: Cell<i64>,
    _charge: Charge,
}

/// The process, the set and the semaphore of every [`Adjustment`].
pub(super) type UndoList = RefCell<BTreeSet<(Pid, i32, u16)>>;

/// What is to be added to a semaphore when a process ends.
struct Adjustment {
    amount: i16,
    generation: u32,
    listed: (&'static UndoList, (Pid, i32, u16)),
    _charge: Charge,
}

impl Drop for Adjustment {
    fn drop(&mut self) {
        self.listed.0.borrow_mut().remove(&self.listed.1);
    }
}

/// The rest of `struct semid64_ds`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Status {
    pub operation_time: i64,
    padding: u64,
    pub change_time: i64,
    more_padding: u64,
    pub count: u64,
    unused: [u64; 2],
}

impl Kind for Set {
    /// Linux's default `SEMMNI`.
    const MOST: usize = 32_000;
    type Status = Status;

    fn status(set: &Object<Self>) -> Status {
        Status {
            operation_time: set.operation_time.get(),
            change_time: set.change_time.get(),
            count: set.count() as u64,
            ..Status::new_zeroed()
        }
    }

    fn remove(set: &Object<Self>) -> bool {
        set.queues.iter().for_each(WaitQueue::wake_all);
        dispose(set.adjustments.take().into_values());
        true
    }
}

impl Set {
    pub fn new(ipc: &Ipc, count: usize) -> Result<Self> {
        ensure(count > 0, EINVAL)?;
        let queues = count.min(MOST_QUEUES);
        let bytes = count * size_of::<Semaphore>() + queues * size_of::<WaitQueue>();
        Ok(Self {
            _charge: (ipc.heap).charge(size_of::<Object<Self>>() + RECORD_BYTES + bytes)?,
            semaphores: RefCell::new(vec![Semaphore::default(); count]),
            queues: (0..queues).map(|_| WaitQueue::new()).collect(),
            adjustments: RefCell::default(),
            operation_time: Cell::new(0),
        })
    }

    pub fn count(&self) -> usize {
        self.semaphores.borrow().len()
    }

    pub fn semaphore(&self, index: usize) -> Result<Semaphore> {
        self.semaphores.borrow().get(index).copied().ok_or(EINVAL)
    }

    pub fn values(&self) -> Vec<i16> {
        self.semaphores.borrow().iter().map(|it| it.value).collect()
    }

    fn queue(&self, index: u16) -> &WaitQueue {
        &self.queues[usize::from(index) % MOST_QUEUES]
    }

    /// Notes that `pid` has added `change` to a semaphore, and wakes those whom that may help.
    fn announce(&self, index: u16, change: i32, pid: Pid) {
        let semaphore = &mut self.semaphores.borrow_mut()[usize::from(index)];
        semaphore.note_use(pid);
        if change > 0 || change < 0 && semaphore.waiting_for_zero > 0 {
            self.queue(index).wake_all();
        }
    }

    /// Makes all of `operations`, or else none. Then it returns the one that must wait.
    fn attempt(&self, pid: Pid, operations: &[Operation]) -> Result<Option<Operation>> {
        for (done, &operation) in operations.iter().enumerate() {
            let result = self.apply(pid, operation, 1);
            if result != Ok(true) {
                let made = operations[..done].iter().filter(|it| it.change != 0);
                made.rev().for_each(|&it| _ = self.apply(pid, it, -1));
                return result.and(Ok(Some(operation)));
            }
        }
        (operations.iter()).for_each(|it| self.announce(it.index, it.change.into(), pid));
        self.operation_time.set(Timestamp::now().seconds);
        Ok(None)
    }

    /// Makes an operation, or takes it back if `sign` is -1. Returns false if it must wait.
    fn apply(&self, pid: Pid, operation: Operation, sign: i32) -> Result<bool> {
        let semaphore = &mut self.semaphores.borrow_mut()[usize::from(operation.index)];
        let change = sign * i32::from(operation.change);
        let value = i32::from(semaphore.value) + change;
        if value < 0 || change == 0 && value != 0 {
            return Ok(false);
        }
        ensure(value <= MOST_VALUE, ERANGE)?;
        if operation.has(SEM_UNDO)
            && let Some(undo) = (self.adjustments.borrow_mut()).get_mut(&(pid, operation.index))
        {
            let amount = undo.amount_for(semaphore) - change;
            undo.amount = amount.try_into().map_err(|_| ERANGE)?;
            undo.generation = semaphore.generation;
        }
        semaphore.value = value as i16;
        Ok(true)
    }

    /// Counts a task in or out of those that wait to make `operation`.
    fn count_waiter(&self, operation: Operation, change: i16) -> Semaphore {
        let semaphore = &mut self.semaphores.borrow_mut()[usize::from(operation.index)];
        let count = match operation.change {
            0 => &mut semaphore.waiting_for_zero,
            _ => &mut semaphore.waiting_for_increase,
        };
        *count = count.wrapping_add_signed(change);
        *semaphore
    }
}

impl Semaphore {
    fn note_use(&mut self, pid: Pid) {
        self.last_user = pid.0;
        self.zeros = self.zeros.wrapping_add((self.value == 0).into());
    }
}

impl Adjustment {
    fn amount_for(&self, semaphore: &Semaphore) -> i32 {
        i32::from(self.amount) * i32::from(self.generation == semaphore.generation)
    }
}

impl Object<Set> {
    /// `SETVAL` and `SETALL`: sets the semaphores from `first` on.
    pub fn set_values(&self, pid: Pid, first: usize, values: &[i16]) -> Result {
        self.check_present()?;
        ensure(values.iter().all(|&value| value >= 0), ERANGE)?;
        for (semaphore, &value) in (self.semaphores.borrow_mut().iter_mut().skip(first)).zip(values)
        {
            semaphore.value = value;
            semaphore.generation = semaphore.generation.wrapping_add(1);
            semaphore.note_use(pid);
        }
        self.queues.iter().for_each(WaitQueue::wake_all);
        self.note_change();
        Ok(())
    }

    /// `semtimedop`. It fails with `ETIMEDOUT` at `deadline`.
    pub async fn operate(
        &self,
        ipc: &'static Ipc,
        caller: &dyn Caller,
        operations: &[Operation],
        deadline: Option<Instant>,
    ) -> Result {
        let (pid, count) = (caller.pid(), self.count());
        let all = || operations.iter();
        ensure(all().all(|it| usize::from(it.index) < count), EFBIG)?;
        let wanted = match all().any(|it| it.change != 0) {
            true => linux::W_OK,
            false => linux::R_OK,
        };
        self.check_access(&caller.credentials(), wanted)?;
        for operation in all().filter(|it| it.has(SEM_UNDO)) {
            self.prepare_undo(ipc, pid, operation.index)?;
            checkpoint().await;
        }
        loop {
            self.check_present()?;
            let wake_ups = Task::current().wake_ups();
            let Some(blocked) = self.attempt(pid, operations)? else {
                return Ok(());
            };
            ensure(!blocked.has(IPC_NOWAIT), EAGAIN)?;
            let before = self.count_waiter(blocked, 1);
            let _entry = self.queue(blocked.index).join();
            let waited = caller.wait_unless_woken(wake_ups, deadline).await;
            let after = self.count_waiter(blocked, -1);
            waited?;
            if operations.len() == 1 && blocked.change == 0 && after.zeros != before.zeros {
                return Ok(());
            }
        }
    }

    /// Sees to it that `pid` has an adjustment for a semaphore.
    fn prepare_undo(&self, ipc: &'static Ipc, pid: Pid, index: u16) -> Result {
        self.check_present()?;
        let mut adjustments = self.adjustments.borrow_mut();
        if let Entry::Vacant(entry) = adjustments.entry((pid, index)) {
            entry.insert(Adjustment {
                _charge: ipc.heap.charge(0).map_err(|_| ENOMEM)?,
                amount: 0,
                generation: 0,
                listed: (&ipc.undo_list, (pid, self.id, index)),
            });
            ipc.undo_list.borrow_mut().insert((pid, self.id, index));
        }
        Ok(())
    }

    /// Makes an adjustment, as far as the range of a semaphore allows.
    fn undo(&self, pid: Pid, index: u16) {
        let adjustment = self.adjustments.borrow_mut().remove(&(pid, index));
        let Some(adjustment) = adjustment else { return };
        let mut semaphores = self.semaphores.borrow_mut();
        let semaphore = &mut semaphores[usize::from(index)];
        let amount = adjustment.amount_for(semaphore);
        semaphore.value = (i32::from(semaphore.value) + amount).clamp(0, MOST_VALUE) as i16;
        drop(semaphores);
        if amount != 0 {
            self.announce(index, amount, pid);
        }
    }
}

impl Ipc {
    /// Takes back what a process that ends has done with `SEM_UNDO`.
    pub async fn undo_semaphores(&self, pid: Pid) {
        let take_next = || {
            let mut list = self.undo_list.borrow_mut();
            let next = *list.range((pid, 0, 0)..=(pid, i32::MAX, u16::MAX)).next()?;
            list.take(&next)
        };
        while let Some((_, id, index)) = take_next() {
            if let Ok(set) = self.semaphores.get(id) {
                set.undo(pid, index);
            }
            checkpoint().await;
        }
    }
}
