//! Terminals: the console, and pseudo-terminals.

mod control;
pub mod discipline;
mod pty;

use redline_abi::boot::WindowSize;

use self::discipline::Discipline;
pub use self::pty::{DevPts, MAJOR as PTY_MAJOR};
use crate::prelude::*;
use crate::sched::{Sleep, WaitQueue, checkpoint};
use crate::signal::Signal;
use crate::vfs::{Caller, DeviceNumber, Driver, Events, FileOps, Transfer, Vnode};

/// Opening it gives the opener's controlling terminal.
pub const OWN: DeviceNumber = DeviceNumber(5, 0);
pub const CONSOLE: DeviceNumber = DeviceNumber(5, 1);
/// Opening it makes a pseudo-terminal.
pub const MULTIPLEXER: DeviceNumber = DeviceNumber(5, 2);

/// Where a process stands in job control.
#[derive(Clone, Copy)]
pub struct Job {
    pub pid: Pid,
    pub group: Pid,
    pub session: Pid,
}

/// What terminals need of processes.
pub trait JobControl {
    fn job(&self, caller: &dyn Caller) -> Job;

    /// Whether the caller blocks or ignores a signal.
    fn is_deaf_to(&self, caller: &dyn Caller, signal: Signal) -> bool;

    /// Whether there is no shell to continue the caller's group if that stopped.
    fn is_orphaned(&self, caller: &dyn Caller) -> bool;

    /// Fails with `EPERM` unless `session` has this group.
    fn check_group(&self, group: Pid, session: Pid) -> Boxed<'_>;

    fn signal_process(&self, pid: Pid, signal: Signal);

    fn signal_group(&self, group: Pid, signal: Signal) -> Boxed<'_>;
}

/// All terminals.
pub struct Terminals {
    jobs: &'static dyn JobControl,
    pub console: OnceCell<Rc<Terminal>>,
    /// By the session that each controls.
    controlling: RefCell<BTreeMap<Pid, Rc<Terminal>>>,
    masters: RefCell<BTreeMap<u32, Weak<pty::Master>>>,
}

impl Terminals {
    pub fn new(jobs: &'static dyn JobControl) -> Self {
        let (console, controlling, masters) = Default::default();
        Self {
            jobs,
            console,
            controlling,
            masters,
        }
    }

    pub fn of_session(&self, session: Pid) -> Option<Rc<Terminal>> {
        self.controlling.borrow().get(&session).cloned()
    }

    /// Lets go of the terminal of a session whose leader is ending, and hangs up on its foreground.
    pub async fn end_session(&self, session: Pid) {
        if let Some(group) = self.of_session(session).and_then(|it| it.give_up_control()) {
            _ = self.jobs.signal_group(group, Signal::HUP).await;
        }
    }

    fn open(
        &'static self,
        caller: &dyn Caller,
        file: &Vnode,
        flags: u32,
    ) -> Result<Rc<dyn FileOps>> {
        let job = self.jobs.job(caller);
        let terminal = match file.inode.metadata().device {
            MULTIPLEXER => return pty::open(self, caller),
            OWN => return Ok(self.of_session(job.session).ok_or(ENXIO)?.open()),
            CONSOLE => self.console.get().cloned().ok_or(ENXIO)?,
            DeviceNumber(PTY_MAJOR, number) if file.inode.is_current(now()) => {
                self.slave(number)?
            }
            _ => return Err(ENXIO),
        };
        ensure(!terminal.hung_up.get(), EIO)?;
        if flags & linux::O_NOCTTY == 0 {
            // It is no error if the opener cannot take it.
            _ = terminal.take_control(job);
        }
        Ok(terminal.open())
    }
}

impl Driver for &'static Terminals {
    fn open<'a>(
        &'a self,
        caller: &'a dyn Caller,
        file: &'a Vnode,
        flags: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>> {
        ready(Terminals::open(self, caller, file, flags))
    }
}

pub struct Terminal {
    all: &'static Terminals,
    pub device: DeviceNumber,
    pub discipline: RefCell<Discipline>,
    size: Cell<WindowSize>,
    /// The session that it is the controlling terminal of.
    session: Cell<Option<Pid>>,
    pub foreground: Cell<Option<Pid>>,
    /// Its other side has gone.
    pub hung_up: Cell<bool>,
    /// How many times it is open, and whether it ever was.
    users: Cell<Option<usize>>,
    pub changed: WaitQueue,
}

impl Terminal {
    pub fn new(all: &'static Terminals, device: DeviceNumber, size: WindowSize) -> Rc<Self> {
        let (discipline, session, foreground, hung_up, users, changed) = Default::default();
        Rc::new(Self {
            all,
            device,
            discipline,
            size: Cell::new(size),
            session,
            foreground,
            hung_up,
            users,
            changed,
        })
    }

    fn controls(&self, job: Job) -> bool {
        self.session.get() == Some(job.session)
    }

    /// Becomes the controlling terminal of a session, if that has none and `leader` leads it.
    fn take_control(self: &Rc<Self>, leader: Job) -> Result {
        let is_free = self.all.of_session(leader.session).is_none() && self.session.get().is_none();
        ensure(leader.session == leader.pid && is_free, EPERM)?;
        self.session.set(Some(leader.session));
        self.foreground.set(Some(leader.group));
        self.all
            .controlling
            .borrow_mut()
            .insert(leader.session, self.clone());
        Ok(())
    }

    /// Opens it for a program.
    fn open(self: &Rc<Self>) -> Rc<dyn FileOps> {
        self.users.update(|users| Some(users.unwrap_or(0) + 1));
        Rc::new(TerminalFile(self.clone()))
    }

    fn give_up_control(&self) -> Option<Pid> {
        let session = self.session.take()?;
        self.all.controlling.borrow_mut().remove(&session);
        self.foreground.take()
    }

    async fn signal_foreground(&self, signal: Signal) {
        if let Some(group) = self.foreground.get() {
            _ = self.all.jobs.signal_group(group, signal).await;
        }
    }

    pub async fn resize(&self, size: WindowSize) {
        if self.size.replace(size) != size {
            self.signal_foreground(Signal::WINCH).await;
        }
    }

    /// Takes typed bytes, as many as it has room for, and counts them.
    pub async fn receive(&self, bytes: &[u8]) -> usize {
        for (done, &byte) in bytes.iter().enumerate() {
            if !self.discipline.borrow().has_input_room() {
                return done;
            }
            let signal = self.discipline.borrow_mut().receive(byte);
            self.changed.wake_all();
            if let Some(signal) = signal {
                self.signal_foreground(signal).await;
            }
            checkpoint().await;
        }
        bytes.len()
    }

    pub fn hang_up(&self) {
        self.hung_up.set(true);
        self.changed.wake_all();
        if let Some(leader) = self.session.get() {
            self.all.jobs.signal_process(leader, Signal::HUP);
            self.all.jobs.signal_process(leader, Signal::CONT);
        }
    }

    /// Job control: a process that is not in the foreground is sent `signal` instead.
    async fn check_foreground(&self, caller: &dyn Caller, signal: Signal) -> Result {
        let (jobs, job) = (self.all.jobs, self.all.jobs.job(caller));
        let group = job.group;
        if !self.controls(job) || self.foreground.get().is_none_or(|it| it == group) {
            return Ok(());
        }
        if jobs.is_deaf_to(caller, signal) {
            return ensure(signal == Signal::TTOU, EIO);
        }
        ensure(!jobs.is_orphaned(caller), EIO)?;
        _ = self.all.jobs.signal_group(group, signal).await;
        Err(RESTART)
    }

    async fn read(&self, transfer: &mut Transfer<'_>) -> Result {
        let caller = transfer.caller;
        let (least, patience) = self.discipline.borrow().read_rule();
        let mut deadline = patience
            .filter(|_| least == 0)
            .map(|patience| now() + patience);
        while transfer.remaining() > 0 && !self.hung_up.get() {
            self.check_foreground(caller, Signal::TTIN).await?;
            let Some(bytes) = self.discipline.borrow_mut().read(transfer.remaining()) else {
                if deadline.is_some_and(|deadline| deadline <= now()) {
                    break;
                }
                ensure(!transfer.has(linux::O_NONBLOCK), EAGAIN)?;
                let is_ready = || {
                    (self.hung_up.get() || self.discipline.borrow().readable().is_some())
                        .then_some(())
                };
                ensure(
                    caller.wait(&[&self.changed], deadline, is_ready).await != Err(RESTART),
                    RESTART,
                )?;
                continue;
            };
            self.changed.wake_all();
            transfer.give_bytes(&bytes).await?;
            if bytes.is_empty() || transfer.done() >= least {
                break;
            }
            deadline = patience.map(|patience| now() + patience);
        }
        Ok(())
    }

    async fn write(&self, transfer: &mut Transfer<'_>) -> Result {
        /// So many bytes go in together, whatever other writers do.
        const CHUNK: usize = 2048;
        if self.discipline.borrow().stops_background_output() {
            self.check_foreground(transfer.caller, Signal::TTOU).await?;
        }
        while transfer.remaining() > 0 {
            transfer
                .wait(&self.changed, || {
                    self.hung_up.get() || self.discipline.borrow().has_output_room()
                })
                .await?;
            ensure(!self.hung_up.get(), EIO)?;
            let bytes = transfer.take_bytes(CHUNK).await?;
            self.discipline.borrow_mut().write(&bytes);
            self.changed.wake_all();
        }
        Ok(())
    }

    /// Takes up to `most` bytes of what is to be shown.
    pub fn take_output(&self, most: usize) -> Vec<u8> {
        self.changed.wake_all();
        self.discipline.borrow_mut().take_output(most)
    }
}

/// A terminal as programs have it open.
struct TerminalFile(Rc<Terminal>);

impl Drop for TerminalFile {
    fn drop(&mut self) {
        self.0.users.update(|users| users.map(|users| users - 1));
        self.0.changed.wake_all();
    }
}

impl FileOps for TerminalFile {
    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.0.read(transfer))
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(self.0.write(transfer))
    }

    fn poll(&self) -> Events {
        let discipline = self.0.discipline.borrow();
        match self.0.hung_up.get() {
            true => Events::when(true, true) | Events::HANG_UP | Events::ERROR,
            false => Events::when(
                discipline.readable().is_some(),
                discipline.has_output_room(),
            ),
        }
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.0.changed)
    }

    fn ioctl<'a>(
        &'a self,
        caller: &'a dyn Caller,
        _: u32,
        request: u32,
        argument: u64,
    ) -> Boxed<'a, usize> {
        match self.0.hung_up.get() {
            true => ready(Err(EIO)),
            false => done(
                self.0
                    .control(caller, request, argument, control::Side::Program),
            ),
        }
    }
}
