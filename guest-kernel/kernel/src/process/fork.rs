//! Making processes and threads.

use redline_abi::control::StartStep;
use redline_machine::{Context, Page};

use super::family::Family;
use super::{Invocation, Limits, Pid, Process, Thread, run, table};
use crate::fs::{self, File, FileTable, Place};
use crate::init;
use crate::memory::{self, AddressSpace, UserPtr};
use crate::prelude::*;
use crate::sched::{Account, Lock, WaitQueue};
use crate::signal::{ProcessSignals, Signal, ThreadSignals};

/// An interactive process with fewer children and threads than this may use the room that is kept
/// from fork bombs, so a shell can still start `kill`.
const MODEST_FAMILY: usize = 64;

/// How a new task is related to its maker.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kinship {
    /// A process with a copy of the memory.
    Copy,
    /// A process in the same memory.
    SameMemory,
    /// A thread of the same process.
    Thread,
}

/// What `clone` asks for.
pub struct Birth {
    pub kinship: Kinship,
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

/// Makes a process or a thread that returns 0 from the system call that `maker` is in.
pub async fn clone(maker: &Thread, birth: Birth) -> Result<Pid> {
    let cost = maker.space().cost_of_fork() + maker.process.files.cost_of_fork();
    let family = maker.process.family.child_count() + maker.process.threads.borrow().len();
    let privileged = maker.process.claim().spec.is_some() && family < MODEST_FAMILY;
    ensure(
        memory::has_room_for_task(cost, privileged),
        EAGAIN.because("too little memory for another task"),
    )?;
    if birth.kinship == Kinship::Copy {
        memory::make_room(cost).await?;
    }
    let space = match birth.kinship {
        Kinship::Copy => maker.space().fork().await?,
        _ => maker.space(),
    };
    memory::make_room(maker.process.files.cost_of_fork()).await?;
    // A signal to the group that came meanwhile would miss the child.
    let id = match ensure(!maker.is_interrupted(), RESTART_ALWAYS)
        .and_then(|()| table::new_id(privileged))
    {
        Ok(id) => id,
        Err(error) => {
            space.release().await;
            return Err(error);
        }
    };
    let (process, task) = match birth.kinship {
        Kinship::Thread => (maker.process.clone(), maker.task.sibling()),
        _ => {
            let (account, task) = Account::fork(maker.task, id);
            (child_of(&maker.process, id, account, space, &birth), task)
        }
    };

    let mut context = maker.context.borrow().clone();
    context.registers.general.rax = 0;
    context.registers.rsp = birth.stack.unwrap_or(context.registers.rsp);
    context.fs_base = birth.thread_pointer.unwrap_or(context.fs_base);
    let signals = maker
        .signals
        .inherit(birth.kinship == Kinship::Copy || birth.vfork);
    let thread = Thread::new(id, process.clone(), task, context, signals);
    thread.name.set(maker.name.get());
    match maker.policy.get().0 & linux::SCHED_RESET_ON_FORK {
        0 => thread.policy.set(maker.policy.get()),
        _ => task.set_nice(maker.nice.get()),
    }
    thread.nice.set(maker.nice.get());
    thread.clear_on_exit.set(birth.clear_on_exit);
    // Linux too ignores a bad address for the id.
    let stored = Rc::new(Lock::default());
    let storing = stored.acquire().await;
    let stored_for_child = stored.clone();
    run::start(thread, async move |thread| {
        stored_for_child.wait_until_free().await;
        _ = birth.child_id_at.write_optional(thread, id.0).await;
    });
    _ = birth.parent_id_at.write_optional(maker, id.0).await;
    drop(storing);

    if birth.vfork {
        let released =
            || process.has_execed.get() || process.space().is_none() || maker.is_ending();
        process.changed.sleep_until(released).await;
    }
    Ok(id)
}

fn child_of(
    parent: &Rc<Process>,
    pid: Pid,
    account: Rc<Account>,
    space: Rc<AddressSpace>,
    birth: &Birth,
) -> Rc<Process> {
    let child = Rc::new(Process {
        group: parent.group.clone(),
        session: parent.session.clone(),
        family: Family::new(Some(parent), birth.exit_signal),
        program: parent.program.clone(),
        running: parent.running.clone(),
        files: parent.files.copy_for(pid),
        umask: parent.umask.clone(),
        limits: parent.limits.clone(),
        capabilities: parent.capabilities.clone(),
        signals: parent.signals.inherit(),
        ..blank(pid, account, space, parent.workdir.borrow().clone())
    });
    if birth.reset_handlers {
        child.signals.reset_handlers();
    }
    parent.family.add_child(&child);
    table::add_process(&child);
    child
}

/// A process that inherits nothing.
fn blank(pid: Pid, account: Rc<Account>, space: Rc<AddressSpace>, workdir: Rc<Place>) -> Process {
    Process {
        pid,
        group: Cell::new(pid),
        session: Cell::new(Pid::INIT),
        family: Family::new(None, None),
        threads: RefCell::default(),
        crew: Default::default(),
        account: RefCell::new(Some(account)),
        space: RefCell::new(Some(space)),
        program: RefCell::new(None),
        running: RefCell::new(None),
        files: FileTable::new(pid),
        workdir: RefCell::new(workdir),
        umask: Cell::new(0o022),
        limits: Limits::default(),
        capabilities: Cell::default(),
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

/// Starts the first program. The run ends when it does.
pub fn start_first(invocation: Invocation, workdir: Vec<u8>, stdio: [Rc<File>; 3]) -> Result {
    let pid = table::new_id(true)?;
    let space = AddressSpace::new(Page(0))?;
    let (account, task) = Account::open(Some(pid));
    let process = Rc::new(blank(pid, account, space, fs::root()));
    if let Some(console) = crate::terminal::console::terminal() {
        process.session.set(pid);
        console.take_control(&process)?;
    }
    for file in stdio {
        process.files.insert(&process.limits, 0, file, false)?;
    }
    table::add_process(&process);
    let thread = Thread::new(
        pid,
        process,
        task,
        Context::default(),
        ThreadSignals::default(),
    );
    run::start(thread, async move |thread| {
        let process = &thread.process;
        match fs::resolve_folder(process, fs::root(), &workdir).await {
            Ok(folder) => drop(process.workdir.replace(folder)),
            Err(error) => return init::fail(StartStep::Workdir, error),
        }
        if let Err(error) = super::exec(thread, invocation).await {
            init::fail(StartStep::Exec, error);
        }
    });
    Ok(())
}
