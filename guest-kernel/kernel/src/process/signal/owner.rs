//! Signals from files: `O_ASYNC`, and `F_NOTIFY` on a folder.

use redline_abi::spec::Class;

use crate::credentials::Credentials;
use crate::prelude::*;
use crate::process::{Process, System, Thread};
use crate::sched::{self, Listener};
use crate::signal::{SigInfo, Signal};
use crate::vfs::notify::{Subject, Watch, Watcher};
use crate::vfs::{Caller, Events, Fd, File};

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
    is_listening: Cell<bool>,
    /// A change is yet to be looked at.
    is_queued: Cell<bool>,
    /// A task is on its way to send the signal to a group.
    is_sending: Rc<Cell<bool>>,
}

impl FileOwner {
    pub fn of(thread: &Thread, file: &Rc<File>) -> Rc<Self> {
        let new = || {
            let (recipient, signal, is_listening, is_queued, is_sending) = Default::default();
            let (system, file, fd) = (thread.system, Rc::downgrade(file), Cell::new(Fd(-1)));
            Rc::new(Self {
                system,
                file,
                recipient,
                signal,
                fd,
                is_listening,
                is_queued,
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
        use linux::*;
        ensure(file.path.is_directory(), ENOTDIR)?;
        let events = [
            (DN_ACCESS, IN_ACCESS),
            (DN_MODIFY, IN_MODIFY),
            (DN_CREATE, IN_CREATE | IN_MOVED_TO),
            (DN_DELETE, IN_DELETE | IN_MOVED_FROM),
            (DN_RENAME, IN_MOVED_FROM),
            (DN_ATTRIB, IN_ATTRIB),
        ];
        let events = events.into_iter().fold(0, |all, (bit, event)| {
            all | flag_if(wanted & bit != 0, event)
        });
        let (subject, watcher) = (
            Subject::of(file.path.vnode()),
            Rc::downgrade(self) as Weak<dyn Watcher>,
        );
        let old = subject
            .with_watch(&**self, |watch| watch.mask)
            .unwrap_or(IN_ONESHOT);
        subject.end_watches(|watch| watch.watcher.ptr_eq(&watcher));
        if events == 0 {
            return Ok(());
        }
        self.fd.set(fd);
        self.set_recipient(
            thread,
            self.recipient().or(Some(Recipient::Process(thread.pid()))),
        );
        let mask = (old | events) & !flag_if(wanted & DN_MULTISHOT != 0, IN_ONESHOT);
        subject.add(Watch {
            watcher,
            id: 0,
            mask,
        })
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
    /// A signal wakes listeners of its own, so it is sent when the change is complete.
    fn notify(self: Rc<Self>) {
        let Some(file) = self
            .file
            .upgrade()
            .filter(|it| it.flags() & linux::FASYNC != 0)
        else {
            return;
        };
        if !self.is_queued.replace(true) {
            sched::defer(Box::pin(async move {
                self.is_queued.set(false);
                match file.ops.poll() {
                    events if events.intersects(Events::READABLE) => {
                        self.send(linux::POLL_IN, Events::READABLE)
                    }
                    events if events.intersects(Events::HANG_UP) => {
                        self.send(linux::POLL_HUP, events)
                    }
                    _ if file.access == crate::vfs::Access::WRITE => {
                        self.send(linux::POLL_OUT, Events::WRITABLE)
                    }
                    _ => {}
                }
                Ok(())
            }));
        }
    }

    fn file_closed(self: Rc<Self>) {}
}

impl Watcher for FileOwner {
    fn notify(&self, _: i32, event: u32, _: u32, _: &[u8]) {
        if event != linux::IN_IGNORED {
            self.send(linux::POLL_MSG, Events::READABLE);
        }
    }
}
