//! Signals from files: `O_ASYNC`, and `F_NOTIFY` on a folder.

use linux_raw_sys::general::*;
use redline_abi::spec::Class;

use crate::credentials::Credentials;
use crate::prelude::*;
use crate::process::{Process, System, Thread};
use crate::sched::{self, Listener, Timer, Turn};
use crate::signal::{SigInfo, Signal};
use crate::vfs::notify::{Subject, Watch, Watcher};
use crate::vfs::{Access, Caller, Events, Fd, File};

/// Whom a file's signals go to.
#[derive(Clone, Copy)]
pub enum Recipient {
    Thread(Pid),
    Process(Pid),
    Group(Pid),
}

/// What Linux keeps in `fown_struct`.
pub struct FileOwner {
    system: &'static System,
    file: Weak<File>,
    /// With the credentials of whoever chose it, which decide whether a signal may be sent.
    recipient: RefCell<Option<(Recipient, Rc<Credentials>)>>,
    /// `None` is `SIGIO`, with no details.
    pub signal: Cell<Option<Signal>>,
    /// The descriptor that signals tell of.
    fd: Cell<Fd>,
    /// The `DN_` events that it wants, and the cookie of the last name to leave its folder.
    wanted: Cell<u32>,
    last_move: Cell<u32>,
    is_listening: Cell<bool>,
    /// Set while a change is yet to be looked at.
    timer: RefCell<Option<Timer>>,
    folder: OnceCell<Subject>,
    /// A task is on its way to send the signal to a group.
    is_sending: Rc<Cell<bool>>,
}

impl FileOwner {
    pub fn of(thread: &Thread, file: &Rc<File>) -> Rc<Self> {
        let new = || {
            let (recipient, signal, wanted, last_move, is_listening, timer, folder, is_sending) =
                Default::default();
            let (system, file, fd) = (thread.system, Rc::downgrade(file), Cell::new(Fd(-1)));
            Rc::new(Self {
                system,
                file,
                recipient,
                signal,
                fd,
                wanted,
                last_move,
                is_listening,
                timer,
                folder,
                is_sending,
            }) as Rc<dyn Any>
        };
        file.owner
            .get_or_init(new)
            .clone()
            .downcast()
            .expect("only this module gives a file an owner")
    }

    pub fn recipient(&self) -> Option<Recipient> {
        Some(self.recipient.borrow().as_ref()?.0)
    }

    pub fn set_recipient(&self, thread: &Thread, recipient: Option<Recipient>) {
        self.recipient
            .replace(recipient.map(|it| (it, thread.credentials())));
    }

    /// Call this when `O_ASYNC` is set through `fd`.
    pub fn listen(self: &Rc<Self>, file: &File, fd: Fd) -> Result {
        self.fd.set(fd);
        if let Some(queue) = file.ops.changed().filter(|_| !self.is_listening.get()) {
            queue.listen(Rc::downgrade(self) as Weak<dyn Listener>)?;
            self.is_listening.set(true);
        }
        Ok(())
    }

    /// Adds `DN_` events to those that it wants of a folder, or with none ends that.
    pub fn watch(self: &Rc<Self>, thread: &Thread, file: &File, fd: Fd, wanted: u32) -> Result {
        ensure(file.path.is_directory(), ENOTDIR)?;
        let (subject, watcher) = (
            self.folder.get_or_init(|| Subject::of(file.path.vnode())),
            Rc::downgrade(self) as Weak<dyn Watcher>,
        );
        subject.end_watches(|watch| watch.watcher.ptr_eq(&watcher));
        if wanted & !DN_MULTISHOT == 0 {
            self.wanted.set(0);
            return Ok(());
        }
        self.fd.set(fd);
        self.wanted.update(|old| old | wanted);
        self.set_recipient(
            thread,
            self.recipient().or(Some(Recipient::Process(thread.pid()))),
        );
        subject.add(Watch {
            watcher,
            id: 0,
            mask: IN_ALL_EVENTS,
        })
    }

    fn look(&self) {
        self.timer.take();
        let Some(file) = self.file.upgrade() else {
            return;
        };
        match file.ops.poll() {
            events if events.intersects(Events::READABLE) => self.send(POLL_IN, Events::READABLE),
            events if events.intersects(Events::HANG_UP) => self.send(POLL_HUP, events),
            _ if file.access == Access::WRITE => self.send(POLL_OUT, Events::WRITABLE),
            _ => {}
        }
    }

    /// `code` is a `POLL_` constant.
    fn send(&self, code: u32, events: Events) {
        let Some((recipient, sender)) = self.recipient.borrow().clone() else {
            return;
        };
        let fields = [events.bits().into(), self.fd.get().0 as u64, 0, 0];
        let info = self
            .signal
            .get()
            .map_or(SigInfo::from_kernel(Signal::IO), |signal| SigInfo {
                signal,
                code: code as i32,
                fields,
            });
        let send = move |process: &Rc<Process>, thread: Option<&Thread>| {
            if sender.may_signal(&process.credentials()) && process.queue(thread, info).is_err() {
                process.send(SigInfo::from_kernel(Signal::IO));
            }
        };
        let (pids, is_sending) = (self.system.pids, self.is_sending.clone());
        match recipient {
            Recipient::Thread(id) => _ = pids.thread(id).map(|it| send(&it.process, Some(&it))),
            Recipient::Process(pid) => _ = pids.process(pid).map(|it| send(&it, None)),
            // Finding a group takes long, and whoever caused the event did not ask for that.
            Recipient::Group(_) if is_sending.replace(true) => {}
            Recipient::Group(group) => sched::spawn_kernel_task(Class::BestEffort, async move {
                is_sending.set(false);
                pids.for_each(|it| {
                    if it.group.get() == group {
                        send(it, None)
                    }
                })
                .await;
            }),
        }
    }
}

impl Listener for FileOwner {
    /// The file is in the middle of its change, so it is looked at after this step.
    fn notify(self: Rc<Self>, _: Turn) {
        let owner = Rc::downgrade(&self);
        let look = move || _ = owner.upgrade().map(|owner| owner.look());
        if self
            .file
            .upgrade()
            .is_some_and(|it| it.flags() & FASYNC != 0)
        {
            self.timer
                .borrow_mut()
                .get_or_insert_with(|| Timer::call(now(), look));
        }
    }

    fn file_closed(self: Rc<Self>) {}
}

impl Watcher for FileOwner {
    fn notify(&self, _: i32, event: u32, cookie: u32, _: &[u8]) {
        let stayed = self.last_move.replace(cookie) == cookie;
        let events = match event & IN_ALL_EVENTS {
            IN_ACCESS => DN_ACCESS,
            IN_MODIFY => DN_MODIFY,
            IN_ATTRIB => DN_ATTRIB,
            IN_CREATE => DN_CREATE,
            IN_DELETE | IN_MOVED_FROM => DN_DELETE,
            IN_MOVED_TO => DN_CREATE | flag_if(stayed, DN_RENAME),
            _ => 0,
        };
        if self.wanted.get() & events != 0 {
            self.wanted
                .update(|old| flag_if(old & DN_MULTISHOT != 0, old));
            self.send(POLL_MSG, Events::READABLE);
        }
    }
}

impl Drop for FileOwner {
    fn drop(&mut self) {
        self.folder
            .get()
            .inspect(|folder| folder.end_watches(|_| false));
    }
}
