//! Freeing memory: the levels of §4, and the background reclaimer.
//!
//! Any number of tasks may be at it together. They share the hands of the clocks and the writes
//! that are under way, and hold a lock only to demote or kill.

use redline_abi::spec::Class;
use redline_abi::trace::Activity;
use redline_machine::{free_frames, total_frames};
use redline_policy::constants::{EXPIRY_INTERVAL, GROWTH_GAP, GROWTH_PATIENCE};
use redline_policy::memory::{Candidate, ReclaimLevel, Victims};

use super::{MEMORY, Owner, cache, owners, protection, shared, swap, teardown, try_make_room};
use crate::drivers::block::IoPriority;
use crate::prelude::*;
use crate::records::trace;
use crate::sched::{self, Mutex, Principal, Task, WaitQueue, checkpoint};

/// How many pages beyond its need a reclaimer sends out, which keeps the disk streaming.
const LEAD: usize = 3 * swap::BATCH;
/// The most pages that are on their way to swap.
const MOST_OUTGOING: usize = 8 * swap::BATCH;
/// After so many rounds in which nothing was evicted, a level has nothing to give.
const ROUNDS: u32 = 3;

#[derive(Default)]
pub(super) struct Reclaim {
    background: WaitQueue,
    /// The process whose memory is swept next.
    hand: Cell<Option<Pid>>,
    /// When the hand began its last round of the processes, and the current one.
    rounds: Cell<[Instant; 2]>,
    /// When the interactive processes are next searched for expired pages.
    next_expiry: Cell<Instant>,
    /// Woken when no interactive task waits for frames any more.
    urgent_done: WaitQueue,
    /// Held while a process is chosen and demoted or killed, so that one shortage has one victim.
    choosing: Mutex,
    /// How many frames more than usual are to be freed, for the batches that tasks wait for.
    boost: Cell<usize>,
    /// Until when an interactive process counts as growing.
    growing_until: Cell<Instant>,
}

/// Whether an interactive process has lately had to wait for a batch.
pub(super) fn is_anyone_growing() -> bool {
    now() < MEMORY.reclaim.growing_until.get()
}

/// The class that reclaim treats `principal` as having.
fn class_of(principal: Principal) -> Class {
    protection(principal).map_or(Class::BestEffort, |_| Class::Interactive)
}

/// One task's effort to get free memory up to `target`.
struct ScanControl {
    class: Class,
    /// On whose behalf pages are written.
    principal: Principal,
    target: usize,
}

/// Grows with every page that is evicted, whether or not its frame is free yet.
fn progress() -> u64 {
    MEMORY.allocator.borrow().reclaimed + swap::outgoing() as u64
}

impl ScanControl {
    fn is_satisfied(&self) -> bool {
        free_frames() + swap::outgoing() >= self.target || swap::outgoing() >= MOST_OUTGOING
    }

    fn send(&self) {
        swap::send(IoPriority::of(
            self.principal,
            self.class == Class::Interactive,
        ));
    }

    /// Takes one step, which `step` says was the last or not, until that or satisfaction.
    async fn repeat(&self, mut step: impl FnMut() -> bool) {
        while !self.is_satisfied() && !step() {
            if swap::gathered() >= swap::BATCH {
                self.send();
            }
            checkpoint().await;
        }
    }

    /// Evicts what `level` allows until it is satisfied. Returns whether it got anywhere.
    async fn evict(&self, level: ReclaimLevel) -> bool {
        let before = progress();
        self.repeat(|| !teardown::help()).await;
        let only = match level {
            ReclaimLevel::Protected => victims().await.largest_interactive(),
            _ => None,
        };
        for fruitless in 0..if level == ReclaimLevel::Old {
            1
        } else {
            ROUNDS
        } {
            // Without protection, files and anonymous memory age together. The hand takes what has not
            // been used for one round, so a cached page that has been is safe too.
            let is_by_age = !MEMORY.mechanisms.protection && level == ReclaimLevel::Old;
            let is_due =
                || !is_by_age || cache::is_next_colder_than(MEMORY.reclaim.rounds.get()[0]);
            self.repeat(|| !(is_due() && cache::evict_next(level == ReclaimLevel::Protected)))
                .await;
            self.repeat(swap::trim_some).await;
            self.repeat(shared::evict_some).await;
            self.sweep_expired().await;
            self.sweep_all(level, only, fruitless).await;
            if self.is_satisfied() || progress() > before {
                break;
            }
        }
        self.send();
        self.is_satisfied() || progress() > before
    }

    /// Takes expired pages ahead of their turn, since a round of large processes on a slow disk
    /// can last many times π.
    async fn sweep_expired(&self) {
        if now() < MEMORY.reclaim.next_expiry.get() {
            return;
        }
        for owner in owners() {
            if self.is_satisfied() {
                return;
            }
            if protection(owner.principal()).is_some() {
                self.sweep(&*owner, ReclaimLevel::Old, 0).await;
            }
            checkpoint().await;
        }
        MEMORY.reclaim.next_expiry.set(now() + EXPIRY_INTERVAL);
    }

    /// Goes once round the processes. [`ReclaimLevel::Protected`] applies `only` to one.
    async fn sweep_all(&self, level: ReclaimLevel, only: Option<Pid>, fruitless: u32) {
        let (start, mut wrapped) = (MEMORY.reclaim.hand.get().unwrap_or(Pid::INIT), false);
        let mut last = Pid(start.0 - 1);
        while !self.is_satisfied() {
            let Some(process) = MEMORY
                .owners
                .after(last)
                .filter(|next| !wrapped || next.pid() < start)
            else {
                if core::mem::replace(&mut wrapped, true) {
                    break;
                }
                MEMORY
                    .reclaim
                    .rounds
                    .update(|[_, current]| [current, now()]);
                last = Pid::INIT;
                continue;
            };
            last = process.pid();
            let level = if level == ReclaimLevel::Protected && only != Some(last) {
                ReclaimLevel::Recent
            } else {
                level
            };
            if self.sweep(&*process, level, fruitless).await {
                MEMORY.reclaim.hand.set(Some(last));
            }
            checkpoint().await;
        }
    }

    /// Returns whether it stopped part of the way.
    async fn sweep(&self, process: &dyn Owner, level: ReclaimLevel, fruitless: u32) -> bool {
        let Some(space) = process.own_space().map(|space| Rc::downgrade(&space)) else {
            return false;
        };
        let protection = || super::protection(process.principal());
        match protection() {
            Some(_) => {
                self.repeat(|| !space.upgrade().is_some_and(|space| space.shed_streamed()))
                    .await
            }
            None => self.repeat(|| !cache::unprotect_next(process.pid())).await,
        }
        let mut finished = false;
        self.repeat(|| {
            finished = space.upgrade().is_none_or(|space| {
                let sweep = space.working_set.borrow_mut().clock.sweep(
                    protection(),
                    level,
                    self.class,
                    fruitless,
                    now(),
                );
                sweep.is_none_or(|sweep| space.sweep_some(sweep))
            });
            finished
        })
        .await;
        !finished
    }
}

async fn victims() -> Victims<Pid> {
    let mut victims = Victims::default();
    for process in owners() {
        let (pid, files) = (process.pid(), process.pinned_pages().await.unwrap_or(0));
        let (principal, space) = (process.principal(), process.own_space());
        victims.consider(Candidate {
            id: pid,
            bias: isize::from(process.oom_adjustment())
                * (super::usage().total + super::usage().swap) as isize
                / 1000,
            class: class_of(principal),
            revocable: principal.spec.is_some_and(|spec| spec.revocable),
            swapped: space.as_ref().map_or(0, |it| it.table().borrow().swapped()),
            pages: space.map_or(0, |space| space.footprint()) + cache::protected_pages(pid) + files,
        });
        checkpoint().await;
    }
    victims
}

/// Waits for frames that are on their way to being free. Returns whether there were any.
async fn collect() -> bool {
    if swap::collect() {
        checkpoint().await;
        return true;
    }
    let Some(write) = swap::oldest_write() else {
        return false;
    };
    _ = write.wait().await;
    true
}

/// Does `work`, which the trace shows as reclaim by the current task.
async fn traced<T>(work: impl Future<Output = T>) -> T {
    let (start, before) = (trace::clock(), progress());
    let result = work.await;
    trace::record(start, || {
        let pages = progress().saturating_sub(before);
        (Principal::current().owner(), Activity::Reclaim { pages })
    });
    result
}

/// Gets the current task so many frames.
pub(super) async fn for_task(frames: usize) -> Result {
    traced(escalate(frames)).await
}

/// Tries each level in turn, as far as it must.
async fn escalate(frames: usize) -> Result {
    let (mut waiting, mut has_waited_for_swap) = (None, false);
    let mut level = ReclaimLevel::Old;
    loop {
        // A task that is helped by another, or demoted, changes class on the way.
        let principal = Principal::current();
        let class = class_of(principal);
        waiting =
            (class == Class::Interactive).then(|| waiting.take().unwrap_or_else(UrgentWait::begin));
        while swap::collect() {
            checkpoint().await;
        }
        if try_make_room(frames) {
            return Ok(());
        }
        let caller = Task::current().pid().and_then(|pid| MEMORY.owners.get(pid));
        ensure(!caller.is_some_and(|caller| caller.is_ending()), ENOMEM)?;
        if class == Class::BestEffort && MEMORY.allocator.borrow().urgent_waiters > 0 {
            let _waiting = (
                MEMORY.reclaim.urgent_done.join(),
                sched::Timer::wake(now() + Nanos::from_millis(100)),
            );
            sched::suspend(sched::Stop::Stalled).await;
            continue;
        }
        let scan = ScanControl {
            class,
            principal,
            target: MEMORY.watermarks.floor(class) + frames + LEAD,
        };
        let fruitful = match level {
            ReclaimLevel::Demote if class == Class::Interactive => demote().await,
            ReclaimLevel::Kill if class == Class::BestEffort && recall_loan(&scan).await => true,
            ReclaimLevel::Kill => kill().await?,
            _ => scan.evict(level.min(highest_eviction(class))).await,
        };
        let coming = free_frames() + LEAD < scan.target && collect().await;
        if coming
            && class == Class::Interactive
            && !core::mem::replace(&mut has_waited_for_swap, true)
        {
            wait_for_batch().await;
        }
        level = match fruitful
            || coming
            || level == ReclaimLevel::Recent && cache::clean_some().await
        {
            true => ReclaimLevel::Old,
            false => level.next(class),
        };
        checkpoint().await;
    }
}

/// If the current process keeps waiting for swap, lets the disk write a whole batch before it goes on.
async fn wait_for_batch() {
    let caller = Task::current().pid().and_then(|pid| MEMORY.owners.get(pid));
    let size = caller.map_or(0, |it| {
        it.space().map_or(0, |space| space.resident()) + cache::protected_pages(it.pid())
    });
    let account = sched::payer();
    let mut growth = account.growth.get();
    let batch = growth.batch(size, total_frames(), now());
    account.growth.set(growth);
    if batch == 0 {
        return;
    }
    MEMORY.reclaim.boost.update(|boost| boost.max(batch));
    MEMORY.reclaim.growing_until.set(now() + GROWTH_GAP);
    // Others may take the frames as they come, so either is enough.
    let (freed, free) = (
        MEMORY.allocator.borrow().reclaimed + batch as u64,
        MEMORY.watermarks.high + batch,
    );
    let deadline = now() + GROWTH_PATIENCE;
    // The writes stay in the background, so that they do not take turns with the reads of its other threads.
    while MEMORY.allocator.borrow().reclaimed < freed
        && free_frames() < free
        && now() < deadline
        && let Some(write) = swap::oldest_write()
    {
        write
            .finished()
            .stall_until(|| write.result().is_some())
            .await;
        swap::collect();
        checkpoint().await;
    }
}

/// Keeps a task that has just lost its class from going on as if it had not.
fn highest_eviction(class: Class) -> ReclaimLevel {
    if class == Class::Interactive {
        ReclaimLevel::Protected
    } else {
        ReclaimLevel::Recent
    }
}

/// Counts the current task among the interactive ones that wait for frames.
struct UrgentWait;

impl UrgentWait {
    fn begin() -> Self {
        MEMORY.allocator.borrow_mut().urgent_waiters += 1;
        Self
    }
}

impl Drop for UrgentWait {
    fn drop(&mut self) {
        MEMORY.allocator.borrow_mut().urgent_waiters -= 1;
        if MEMORY.allocator.borrow().urgent_waiters == 0 {
            MEMORY.reclaim.boost.set(0);
            MEMORY.reclaim.urgent_done.wake_all();
        }
    }
}

/// Has `act` deal with the process that `pick` chooses, unless there is new hope of memory:
/// another task was already at this, or some has been freed or is about to be. It is an error if
/// there is no one to choose.
async fn with_victim(
    pick: impl Fn(&Victims<Pid>) -> Option<Pid>,
    act: impl AsyncFnOnce(&dyn Owner),
) -> Result {
    if MEMORY.reclaim.choosing.is_held() {
        MEMORY.reclaim.choosing.wait_until_free().await;
        return Ok(());
    }
    let _deciding = MEMORY.reclaim.choosing.acquire().await;
    let free = free_frames();
    let chosen = pick(&victims().await);
    if free_frames() <= free
        && !teardown::help()
        && let Some(process) = MEMORY.owners.get(chosen.ok_or(ENOMEM)?)
    {
        act(&*process).await;
    }
    Ok(())
}

/// Returns whether to try the lower levels again.
async fn demote() -> bool {
    with_victim(Victims::to_demote, async |victim| victim.demote())
        .await
        .is_ok()
}

/// Takes the interactive levels on behalf of those who have borrowed from the reserve, if they are
/// why there is no memory. Returns whether to try the lower levels again.
async fn recall_loan(scan: &ScanControl) -> bool {
    let owed = MEMORY.allocator.borrow().owed();
    let for_borrowers = ScanControl {
        class: Class::Interactive,
        ..*scan
    };
    MEMORY.mechanisms.protection
        && super::usage().free_swap > owed
        && victims().await.must_repay(owed, &MEMORY.watermarks)
        && (demote().await || for_borrowers.evict(ReclaimLevel::Protected).await)
}

async fn kill() -> Result<bool> {
    // Pages that were held when eviction last passed them may have been let go since.
    let before = free_frames();
    if cache::evict_all_unheld().await == 0 && free_frames() <= before {
        with_victim(Victims::to_kill, async |victim| _ = victim.kill().await).await?;
    }
    Ok(true)
}

pub(super) fn wake_background() {
    MEMORY.reclaim.background.wake_all();
}

/// Starts the task that keeps some memory free, and refills the reserve. It takes no protected
/// page, and harms no process.
pub(super) fn start() {
    sched::spawn_kernel_task(Class::Interactive, async {
        let watermarks = MEMORY.watermarks;
        let target = || watermarks.high + MEMORY.reclaim.boost.get();
        loop {
            MEMORY
                .reclaim
                .background
                .sleep_until(|| free_frames() < watermarks.low || swap::outgoing() > 0)
                .await;
            while free_frames() < target() {
                let is_urgent = MEMORY.allocator.borrow().is_urgent(now()) || is_anyone_growing();
                let (class, principal) = match is_urgent {
                    true => (Class::Interactive, Principal::current()),
                    false => (Class::BestEffort, Principal::default()),
                };
                let scan = ScanControl {
                    class,
                    principal,
                    target: target(),
                };
                let evict = |level| traced(scan.evict(level));
                let fruitful = evict(ReclaimLevel::Old).await || evict(ReclaimLevel::Recent).await;
                if !collect_quietly().await && !fruitful {
                    sched::sleep(Nanos::from_millis(100)).await;
                    break;
                }
            }
            collect_quietly().await;
        }
    });
}

/// Like [`collect`], but leaves a best-effort write best-effort.
async fn collect_quietly() -> bool {
    if let Some(write) = swap::oldest_write() {
        write.wait_patiently().await;
    }
    let collected = swap::collect();
    checkpoint().await;
    collected
}
