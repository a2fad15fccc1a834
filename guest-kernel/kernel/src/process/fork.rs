//! Making processes and threads.

use redline_machine::{Context, Page};

use super::relatives::Relatives;
use super::{Limits, Process, System, Thread, run};
use crate::credentials::Credentials;
use crate::memory::{self, AddressSpace, Owner, UserMemory, UserPtr};
use crate::prelude::*;
use crate::sched::{Account, Mutex, Sleep, WaitQueue};
use crate::sched::{Wait, Waiting};
use crate::signal::{ProcessSignals, Signal, ThreadSignals};
use crate::vfs::{Caller, FileTable, FsContext};

/// An interactive process with fewer children and threads than this may use the room that is kept
/// from fork bombs, so a shell can still start `kill`.
const MODEST_FAMILY: usize = 64;

/// How a new task is related to its maker.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// A process with a copy of the memory.
    Copy,
    /// A process in the same memory.
    SameMemory,
    /// A thread of the same process.
    Thread,
}

/// What `clone` asks for.
pub struct CloneOptions {
    pub sharing: Sharing,
    /// The maker waits until the new process calls `exec` or ends.
    pub vfork: bool,
    pub exit_signal: Option<Signal>,
    pub reset_handlers: bool,
    pub stack: Option<u64>,
    pub thread_pointer: Option<u64>,
    /// Where to store the new id, in the maker's memory and in the new task's. They may be null.
    pub parent_id_at: UserPtr<u32>,
    pub child_id_at: UserPtr<u32>,
    pub clear_on_exit: UserPtr<u32>,
}

/// Enforces `RLIMIT_NPROC`, which does not bind root.
fn check_task_limit(maker: &Thread) -> Result {
    let who = maker.credentials();
    let count = Rc::strong_count(&maker.system.pids.tasks_of(who.uid.real)) - 1;
    let is_exempt =
        who.uid.real == Uid(0) || who.has(linux::CAP_SYS_RESOURCE) || who.has(linux::CAP_SYS_ADMIN);
    ensure(
        is_exempt || (count as u64) < maker.limit(linux::RLIMIT_NPROC),
        EAGAIN.because("the user has too many tasks"),
    )
}

/// Makes a process or a thread that returns 0 from the system call that `maker` is in.
/// `on_start` is given its process before any wait for that.
pub async fn clone(
    maker: &Thread,
    options: CloneOptions,
    on_start: impl AsyncFnOnce(&Rc<Process>),
) -> Result<Pid> {
    let cost = maker.space().cost_of_fork() + maker.process.files.cost_of_fork();
    let family = maker.process.relatives.child_count() + maker.process.threads.borrow().len();
    let privileged = maker.process.principal().spec.is_some() && family < MODEST_FAMILY;
    check_task_limit(maker)?;
    ensure(
        memory::has_room_for_task(cost, privileged),
        EAGAIN.because("too little memory for another task"),
    )?;
    if options.sharing == Sharing::Copy {
        memory::make_room(cost).await?;
    }
    let space = match options.sharing {
        Sharing::Copy => maker.space().fork().await?,
        _ => maker.space(),
    };
    memory::make_room(maker.process.files.cost_of_fork()).await?;
    // A signal to the group that came meanwhile would miss the child.
    let id = match ensure(!maker.is_interrupted(), RESTART_ALWAYS)
        .and_then(|()| check_task_limit(maker))
        .and_then(|()| maker.system.pids.new_id(privileged))
    {
        Ok(id) => id,
        Err(error) => {
            space.release().await;
            return Err(error);
        }
    };
    let (process, task) = match options.sharing {
        Sharing::Thread => (maker.process.clone(), maker.task.sibling()),
        _ => {
            let (account, task) = Account::fork(maker.task, id);
            (child_of(maker, id, account, space, &options), task)
        }
    };

    let mut context = maker.context.borrow().clone();
    context.registers.general.rax = 0;
    context.registers.rsp = options.stack.unwrap_or(context.registers.rsp);
    context.fs_base = options.thread_pointer.unwrap_or(context.fs_base);
    let signals = maker
        .signals
        .inherit(options.sharing == Sharing::Copy || options.vfork);
    let thread = Thread::new(
        id,
        process.clone(),
        maker.credentials(),
        task,
        context,
        signals,
    );
    thread.name.set(maker.name.get());
    thread.nice.set(maker.nice.get());
    match maker.policy.get().0 & linux::SCHED_RESET_ON_FORK {
        0 => thread.policy.set(maker.policy.get()),
        _ => {
            thread.nice.update(|nice| nice.max(0));
            task.set_nice(thread.nice.get());
        }
    }
    thread.clear_on_exit.set(options.clear_on_exit);
    // Linux too ignores a bad address for the id.
    let stored = Rc::new(Mutex::default());
    let storing = stored.acquire().await;
    let (stored_for_child, io_priority) = (stored.clone(), maker.io_priority.get());
    run::start(thread, async move |thread| {
        thread.set_io_priority(io_priority);
        stored_for_child.wait_until_free().await;
        _ = options.child_id_at.write_optional(thread, id.0).await;
    });
    _ = options.parent_id_at.write_optional(maker, id.0).await;
    drop(storing);
    on_start(&process).await;

    if options.vfork {
        let released =
            || process.has_execed.get() || process.space().is_none() || maker.is_ending();
        let _waiting = process
            .account()
            .map(|child| Waiting::begin(Wait::For(child.as_helper())));
        process.changed.sleep_until(released).await;
    }
    Ok(id)
}

fn child_of(
    maker: &Thread,
    pid: Pid,
    account: Rc<Account>,
    space: Rc<AddressSpace>,
    options: &CloneOptions,
) -> Rc<Process> {
    let parent = &maker.process;
    let child = Rc::new(Process {
        group: parent.group.clone(),
        session: parent.session.clone(),
        relatives: Relatives::new(Some(parent), options.exit_signal),
        program: parent.program.clone(),
        files: parent.files.copy_for(pid),
        limits: parent.limits.clone(),
        signals: parent.signals.inherit(),
        fs: parent.fs.clone(),
        dumpable: parent.dumpable.clone(),
        oom_adjustment: parent.oom_adjustment.clone(),
        ..blank(parent.system, pid, maker.credentials(), account, space)
    });
    if options.reset_handlers {
        child.signals.reset_handlers();
    }
    parent.relatives.add_child(&child);
    parent.system.pids.add_process(&child);
    child
}

/// A process that inherits nothing.
fn blank(
    system: &'static System,
    pid: Pid,
    credentials: Rc<Credentials>,
    account: Rc<Account>,
    space: Rc<AddressSpace>,
) -> Process {
    Process {
        pid,
        group: Cell::new(pid),
        session: Cell::new(Pid::INIT),
        relatives: Relatives::new(None, None),
        threads: RefCell::default(),
        thread_group: Default::default(),
        account: RefCell::new(Some(account)),
        space: RefCell::new(Some(space)),
        program: RefCell::new(None),
        files: FileTable::new(pid),
        system,
        fs: FsContext::new(system.vfs),
        share: RefCell::new(system.pids.tasks_of(credentials.uid.real)),
        credentials: RefCell::new(credentials),
        dumpable: Cell::new(true),
        script_line: Cell::new(None),
        oom_adjustment: Cell::new(0),
        is_zombie: Cell::new(false),
        limits: Limits::default(),
        signals: ProcessSignals::default(),
        timers: Default::default(),
        posix_timers: Default::default(),
        last_name: Cell::default(),
        exit: Cell::new(None),
        has_execed: Cell::new(false),
        changed: WaitQueue::new(),
        fsync: Cell::default(),
        last_memory: Cell::new(None),
        started: now(),
        usage: Cell::default(),
    }
}

/// Starts the first process, which does `first` to get a program. The run ends when it does.
pub fn start_first(system: &'static System, first: impl AsyncFnOnce(&Thread) + 'static) -> Result {
    let (pid, credentials) = (system.pids.new_id(true)?, Rc::new(Credentials::root()));
    let space = AddressSpace::new(Page(0))?;
    let (account, task) = Account::open(Some(pid));
    let process = Rc::new(blank(system, pid, credentials.clone(), account, space));
    system.pids.add_process(&process);
    let (context, signals) = (Context::default(), ThreadSignals::default());
    run::start(
        Thread::new(pid, process, credentials, task, context, signals),
        first,
    );
    Ok(())
}
