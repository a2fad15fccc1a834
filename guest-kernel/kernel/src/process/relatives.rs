//! Parents and children: who is told of what, and who waits for whom.

use redline_abi::report::Exit;

use super::Process;
use crate::memory::Counts;
use crate::prelude::*;
use crate::sched::{Helper, WaitQueue, checkpoint};
use crate::signal::{SigInfo, Signal};
use crate::vfs::{Fd, File};

/// How many children of a process, and how many descriptors of each, are searched for a helper.
const MOST_RELATIVES: usize = 4;
const MOST_DESCRIPTORS: i32 = 64;

/// Resources that a process has used.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// All of its CPU time.
    pub cpu: Nanos,
    /// The part spent in its program.
    pub user: Nanos,
    pub memory: Counts,
}

impl core::ops::Add for Usage {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            cpu: self.cpu + other.cpu,
            user: self.user + other.user,
            memory: self.memory + other.memory,
        }
    }
}

/// What a parent can wait for.
#[derive(Clone, Copy)]
pub enum Event {
    Ended(Exit),
    Stopped(Signal),
    Continued,
}

impl Event {
    /// As `wait` encodes it.
    pub fn status(self) -> u32 {
        match self {
            Self::Ended(Exit::Status(status)) => u32::from(status) << 8,
            Self::Ended(Exit::Signal(signal)) => signal.into(),
            Self::Stopped(signal) => signal.number() << 8 | 0x7f,
            Self::Continued => 0xffff,
        }
    }

    /// As `signal` describes it to the parent of `child`.
    pub fn info(self, signal: Signal, child: &Process) -> SigInfo {
        let (code, status) = match self {
            Self::Ended(Exit::Status(status)) => (linux::CLD_EXITED, status.into()),
            Self::Ended(Exit::Signal(signal)) => (linux::CLD_KILLED, signal.into()),
            Self::Stopped(signal) => (linux::CLD_STOPPED, signal.number()),
            Self::Continued => (linux::CLD_CONTINUED, linux::SIGCONT),
        };
        SigInfo {
            signal,
            code: code as i32,
            fields: [
                SigInfo::sender(child.pid, child.credentials().uid.real),
                status.into(),
                0,
                0,
            ],
        }
    }
}

/// The children that a wait is for.
#[derive(Clone, Copy)]
pub enum Children {
    All,
    One(Pid),
    Group(Pid),
}

impl Children {
    /// Those among `all` that are meant.
    fn select<T>(
        self,
        all: &BTreeMap<Pid, (Rc<Process>, T)>,
    ) -> impl Iterator<Item = &(Rc<Process>, T)> {
        let pids = match self {
            Self::One(pid) => pid..=pid,
            _ => Pid(0)..=Pid(u32::MAX),
        };
        let in_group = move |child: &Process| !matches!(self, Self::Group(group) if group != child.group.get());
        all.range(pids)
            .map(|(_, entry)| entry)
            .filter(move |(child, _)| in_group(child))
    }
}

pub struct Relatives {
    /// Who forked it.
    pub(super) forked_by: Option<Pid>,
    parent: RefCell<Weak<Process>>,
    /// What its parent is sent when it ends.
    exit_signal: Cell<Option<Signal>>,
    /// What it is sent when its parent ends.
    pub parent_death_signal: Cell<Option<Signal>>,
    /// It becomes the parent of its descendants' orphans.
    pub adopts: Cell<bool>,
    children: RefCell<BTreeMap<Pid, (Rc<Process>, ())>>,
    /// The children that have an event not yet waited for.
    news: RefCell<BTreeMap<Pid, (Rc<Process>, Event)>>,
    pub changed: WaitQueue,
    /// Of the children that it has waited for, and theirs.
    pub children_usage: Cell<Usage>,
}

impl Relatives {
    pub(super) fn new(parent: Option<&Rc<Process>>, exit_signal: Option<Signal>) -> Self {
        Self {
            forked_by: parent.map(|parent| parent.pid),
            parent: RefCell::new(parent.map(Rc::downgrade).unwrap_or_default()),
            exit_signal: Cell::new(exit_signal),
            parent_death_signal: Cell::new(None),
            adopts: Cell::new(false),
            children: RefCell::default(),
            news: RefCell::default(),
            changed: WaitQueue::new(),
            children_usage: Cell::default(),
        }
    }

    pub fn parent(&self) -> Option<Rc<Process>> {
        self.parent.borrow().upgrade()
    }

    pub fn parent_id(&self) -> Pid {
        self.parent().map_or(Pid::INIT, |parent| parent.pid)
    }

    pub(super) fn child_count(&self) -> usize {
        self.children.borrow().len()
    }

    pub(super) fn add_child(&self, child: &Rc<Process>) {
        self.children
            .borrow_mut()
            .insert(child.pid, (child.clone(), ()));
    }

    /// The first event among `children` that is `wanted`. It is an error if there are no such
    /// children.
    pub fn find_event(
        &self,
        children: Children,
        wanted: impl Fn(Event) -> bool,
    ) -> Result<Option<(Rc<Process>, Event)>> {
        let found = children
            .select(&self.news.borrow())
            .find(|(_, event)| wanted(*event))
            .cloned();
        ensure(
            found.is_some() || children.select(&self.children.borrow()).next().is_some(),
            ECHILD,
        )?;
        Ok(found)
    }

    /// The youngest of `children` that is alive. A shell's is the command that it started last, and
    /// the rest of a pipeline is reached through the pipes that this reads.
    pub fn youngest(&self, children: Children) -> Option<Helper> {
        let candidates = match children {
            Children::One(pid) => self
                .children
                .borrow()
                .get(&pid)
                .map(|it| it.0.clone())
                .into_iter()
                .collect(),
            _ => self.youngest_children(),
        };
        let is_meant = |child: &&Rc<Process>| !matches!(children, Children::Group(group) if group != child.group.get());
        candidates
            .iter()
            .filter(is_meant)
            .find_map(|child| Some(child.account()?.as_helper()))
    }

    fn youngest_children(&self) -> Vec<Rc<Process>> {
        let children = self.children.borrow();
        children
            .values()
            .rev()
            .take(MOST_RELATIVES)
            .map(|(child, ())| child.clone())
            .collect()
    }

    /// Marks the event of `child` as waited for. A child that has ended is gone after this.
    pub fn consume_event(&self, child: &Process) {
        let news = self.news.borrow_mut().remove(&child.pid);
        if let Some((_, Event::Ended(_))) = news {
            self.children_usage
                .update(|sum| sum + child.usage() + child.relatives.children_usage.get());
            self.forget(child);
        }
    }

    fn forget(&self, child: &Process) {
        self.news.borrow_mut().remove(&child.pid);
        self.children.borrow_mut().remove(&child.pid);
        child.system.pids.remove_process(child.pid);
    }
}

impl Process {
    /// A child, sibling or parent that has a file open which passes `test`.
    pub(super) fn find_relative(&self, test: &dyn Fn(&File) -> bool) -> Option<Helper> {
        let parent = self.relatives.parent();
        let siblings = parent
            .iter()
            .flat_map(|parent| parent.relatives.youngest_children());
        let has_it = |process: &Rc<Self>| {
            let mut files = (0..MOST_DESCRIPTORS).filter_map(|fd| process.files.get(Fd(fd)).ok());
            process.pid != self.pid && files.any(|file| test(&file))
        };
        let mut relatives = self
            .relatives
            .youngest_children()
            .into_iter()
            .chain(siblings)
            .chain(parent.clone());
        Some(relatives.find(has_it)?.account()?.as_helper())
    }

    /// The nearest of its ancestors that takes in orphans.
    async fn subreaper(&self) -> Option<Rc<Self>> {
        let mut ancestor = self.relatives.parent()?;
        while !ancestor.relatives.adopts.get() {
            ancestor = ancestor.relatives.parent()?;
            checkpoint().await;
        }
        Some(ancestor)
    }

    /// Hands all children to a subreaper, or else makes orphans of them.
    pub(super) async fn abandon_children(&self) {
        self.relatives.adopts.set(false);
        let mut heir = None::<Option<Rc<Self>>>;
        while self.relatives.child_count() > 0 {
            if heir
                .as_ref()
                .is_none_or(|heir| heir.as_ref().is_some_and(|it| !it.relatives.adopts.get()))
            {
                heir = Some(self.subreaper().await);
                continue;
            }
            let Some((pid, (child, ()))) = self.relatives.children.borrow_mut().pop_first() else {
                break;
            };
            let heir = heir.as_ref().and_then(Option::as_ref);
            child
                .relatives
                .parent
                .replace(heir.map(Rc::downgrade).unwrap_or_default());
            child.relatives.exit_signal.set(Some(Signal::CHLD));
            heir.inspect(|heir| heir.relatives.add_child(&child));
            let news = self.relatives.news.borrow_mut().remove(&pid);
            match (news, child.relatives.parent_death_signal.get()) {
                (Some((_, event @ Event::Ended(_))), _) => child.announce(event),
                (_, Some(signal)) => child.send(SigInfo::from_kernel(signal)),
                _ => {}
            }
            checkpoint().await;
        }
    }

    /// Tells its parent of an event.
    pub fn announce(self: &Rc<Self>, event: Event) {
        let ended = matches!(event, Event::Ended(_));
        let Some(parent) = self.relatives.parent() else {
            if ended {
                self.system.pids.remove_process(self.pid);
            }
            return;
        };
        let action = parent.signals.action(Signal::CHLD);
        if ended && (action.is_explicit_ignore() || action.has(linux::SA_NOCLDWAIT)) {
            parent.relatives.forget(self);
        } else {
            parent
                .relatives
                .news
                .borrow_mut()
                .insert(self.pid, (self.clone(), event));
        }
        let signal = match ended {
            true => self.relatives.exit_signal.get(),
            false => Some(Signal::CHLD).filter(|_| !action.has(linux::SA_NOCLDSTOP)),
        };
        if let Some(signal) = signal {
            parent.send(event.info(signal, self));
        }
        parent.relatives.changed.wake_all();
    }
}
