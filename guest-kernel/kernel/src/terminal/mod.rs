//! Terminals: the console, and pseudo-terminals.

pub mod console;
mod control;
mod discipline;
pub mod pty;

use redline_abi::boot::WindowSize;

use self::discipline::Discipline;
use crate::fs::{Events, Metadata, Node, Transfer};
use crate::prelude::*;
use crate::process::{Pid, Process, Thread, signal_group, table};
use crate::sched::{WaitQueue, checkpoint};
use crate::signal::{Info, Signal};

pub struct Terminal {
    metadata: Metadata,
    discipline: RefCell<Discipline>,
    size: Cell<WindowSize>,
    /// The session that it is the controlling terminal of.
    session: Cell<Option<Pid>>,
    foreground: Cell<Option<Pid>>,
    /// Its other side has gone.
    hung_up: Cell<bool>,
    /// How many times it is open, and whether it ever was.
    users: Cell<Option<usize>>,
    changed: WaitQueue,
}

/// By the session that each controls.
static CONTROLLING: Global<RefCell<BTreeMap<Pid, Rc<Terminal>>>> =
    Global::new(RefCell::new(BTreeMap::new()));

impl Terminal {
    fn new(metadata: Metadata, size: WindowSize) -> Rc<Self> {
        let (discipline, session, foreground, hung_up, users, changed) = Default::default();
        Rc::new(Self {
            metadata,
            discipline,
            size: Cell::new(size),
            session,
            foreground,
            hung_up,
            users,
            changed,
        })
    }

    pub fn of(process: &Process) -> Option<Rc<Self>> {
        CONTROLLING.borrow().get(&process.session.get()).cloned()
    }

    /// Its device number, and its foreground process group.
    pub fn describe(&self) -> ((u32, u32), Option<Pid>) {
        (self.metadata.device, self.foreground.get())
    }

    fn controls(&self, process: &Process) -> bool {
        self.session.get() == Some(process.session.get())
    }

    /// Becomes the controlling terminal of a session, if that has none and `leader` leads it.
    pub fn take_control(self: &Rc<Self>, leader: &Process) -> Result {
        let session = leader.session.get();
        ensure(
            session == leader.pid && Self::of(leader).is_none() && self.session.get().is_none(),
            EPERM,
        )?;
        self.session.set(Some(session));
        self.foreground.set(Some(leader.group.get()));
        CONTROLLING.borrow_mut().insert(session, self.clone());
        Ok(())
    }

    /// Opens it for a program.
    pub fn open(self: &Rc<Self>) -> Rc<dyn Node> {
        self.users.update(|users| Some(users.unwrap_or(0) + 1));
        Rc::new(TerminalFile(self.clone()))
    }

    fn give_up_control(&self) -> Option<Pid> {
        let session = self.session.take()?;
        CONTROLLING.borrow_mut().remove(&session);
        self.foreground.take()
    }

    async fn signal_foreground(&self, signal: Signal) {
        if let Some(group) = self.foreground.get() {
            signal_group(group, signal).await;
        }
    }

    async fn resize(&self, size: WindowSize) {
        if self.size.replace(size) != size {
            self.signal_foreground(Signal::WINCH).await;
        }
    }

    /// Takes typed bytes, as many as it has room for, and counts them.
    async fn receive(&self, bytes: &[u8]) -> usize {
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

    fn hang_up(&self) {
        self.hung_up.set(true);
        self.changed.wake_all();
        if let Some(leader) = self
            .session
            .get()
            .and_then(|session| table::process(session).ok())
        {
            [Signal::HUP, Signal::CONT]
                .into_iter()
                .for_each(|signal| leader.send(Info::from_kernel(signal)));
        }
    }

    /// Job control: a process that is not in the foreground is sent `signal` instead.
    async fn check_foreground(&self, thread: &Thread, signal: Signal) -> Result {
        let (process, group) = (&thread.process, thread.process.group.get());
        if !self.controls(process)
            || self
                .foreground
                .get()
                .is_none_or(|foreground| foreground == group)
        {
            return Ok(());
        }
        if thread.signals.mask().contains(signal)
            || process.signals.action(signal).is_explicit_ignore()
        {
            return ensure(signal == Signal::TTOU, EIO);
        }
        ensure(!process.is_in_orphaned_group(), EIO)?;
        signal_group(group, signal).await;
        Err(RESTART)
    }

    async fn read(&self, transfer: &mut Transfer<'_>) -> Result {
        let thread = transfer.thread;
        let (least, patience) = self.discipline.borrow().read_rule();
        let mut deadline = patience
            .filter(|_| least == 0)
            .map(|patience| now() + patience);
        while transfer.remaining() > 0 && !self.hung_up.get() {
            self.check_foreground(thread, Signal::TTIN).await?;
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
                    thread.wait(&[&self.changed], deadline, is_ready).await != Err(RESTART),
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
            self.check_foreground(transfer.thread, Signal::TTOU).await?;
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
    fn take_output(&self, most: usize) -> Vec<u8> {
        self.changed.wake_all();
        self.discipline.borrow_mut().take_output(most)
    }
}

/// Lets go of the terminal of a session whose leader is ending, and hangs up on its foreground.
pub async fn end_session(leader: &Process) {
    let terminal = Terminal::of(leader).filter(|_| leader.session.get() == leader.pid);
    if let Some(group) = terminal.and_then(|terminal| terminal.give_up_control()) {
        signal_group(group, Signal::HUP).await;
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

impl Node for TerminalFile {
    fn metadata(&self) -> Metadata {
        self.0.metadata
    }

    fn is_seekable(&self) -> bool {
        false
    }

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

    fn ioctl<'a>(&'a self, thread: &'a Thread, request: u32, argument: u64) -> Boxed<'a, usize> {
        match self.0.hung_up.get() {
            true => ready(Err(EIO)),
            false => done(
                self.0
                    .control(thread, request, argument, control::Side::Program),
            ),
        }
    }
}

/// The name of a terminal in `/dev`.
pub struct Port(pub Rc<Terminal>);

impl Node for Port {
    fn metadata(&self) -> Metadata {
        self.0.metadata
    }

    fn open<'a>(&'a self, opener: &'a Thread, flags: u32) -> Boxed<'a, Option<Rc<dyn Node>>> {
        if self.0.hung_up.get() || pty::is_locked(&self.0) {
            return ready(Err(EIO));
        }
        if flags & linux::O_NOCTTY == 0 {
            // It is no error if the opener cannot take it.
            _ = self.0.take_control(&opener.process);
        }
        ready(Ok(Some(self.0.open())))
    }
}
