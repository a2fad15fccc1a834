//! Pseudo-terminals: `/dev/ptmx` and `/dev/pts`.

use linux_raw_sys::ioctl::{TIOCGPTLCK, TIOCGPTN, TIOCSPTLCK};

use super::control::Side;
use super::{Terminal, Terminals};
use crate::memory::UserPtr;
use crate::prelude::*;
use crate::sched::WaitQueue;
use crate::vfs::{
    Attributes, Caller, DeviceNumber, Entry, Events, FileOps, FileSystem, FileType, Inode,
    Metadata, PseudoInode, Transfer, parse_number,
};

/// Linux's default `kernel.pty.max`.
const MOST: u32 = 4096;
pub const MAJOR: u32 = 136;
/// The group that terminals belong to, as distributions mount `/dev/pts`.
const TTY_GROUP: Gid = Gid(5);

/// The side that stands in for a keyboard and a screen.
pub(super) struct Master {
    number: u32,
    terminal: Rc<Terminal>,
    locked: Cell<bool>,
    slave: Rc<Slave>,
}

/// A file in `/dev/pts`.
struct Slave {
    file: PseudoInode,
    has_master: Cell<bool>,
}

impl Terminals {
    fn master(&self, number: u32) -> Option<Rc<Master>> {
        self.masters.borrow().get(&number)?.upgrade()
    }

    pub(super) fn slave(&self, number: u32) -> Result<Rc<Terminal>> {
        let master = self.master(number).filter(|master| !master.locked.get());
        Ok(master.ok_or(EIO)?.terminal.clone())
    }
}

/// Makes a pseudo-terminal, and returns its master.
pub(super) fn open(all: &'static Terminals, caller: &dyn Caller) -> Result<Rc<dyn FileOps>> {
    let mut masters = all.masters.borrow_mut();
    let number = (0..MOST)
        .find(|number| !masters.contains_key(number))
        .ok_or(ENOSPC)?;
    let (device, uid) = (DeviceNumber(MAJOR, number), caller.credentials().uid.fs);
    let new = Metadata::new(
        u64::from(number) + 3,
        FileType::CharacterDevice,
        0o620,
        now(),
    );
    let file = PseudoInode(Cell::new(Metadata {
        device,
        uid,
        gid: TTY_GROUP,
        ..new
    }));
    let slave = Rc::new(Slave {
        file,
        has_master: Cell::new(true),
    });
    let (terminal, locked) = (Terminal::new(all, device, [0; 4]), Cell::new(true));
    let master = Rc::new(Master {
        number,
        terminal,
        locked,
        slave,
    });
    masters.insert(number, Rc::downgrade(&master));
    Ok(master)
}

impl Master {
    /// Whether the programs' side has been opened, and closed again.
    fn is_deserted(&self) -> bool {
        self.terminal.users.get() == Some(0)
    }

    fn has_output(&self) -> bool {
        self.terminal.discipline.borrow().pending_output() > 0
    }
}

impl Drop for Master {
    fn drop(&mut self) {
        self.terminal.all.masters.borrow_mut().remove(&self.number);
        self.slave.has_master.set(false);
        self.terminal.hang_up();
    }
}

impl FileOps for Master {
    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            transfer
                .wait(&self.terminal.changed, || {
                    self.has_output() || self.is_deserted()
                })
                .await?;
            ensure(self.has_output(), EIO)?;
            transfer
                .give_bytes(&self.terminal.take_output(transfer.remaining()))
                .await
        })
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            let terminal = &self.terminal;
            while transfer.remaining() > 0 {
                transfer
                    .wait(&terminal.changed, || {
                        terminal.discipline.borrow().has_input_room() || self.is_deserted()
                    })
                    .await?;
                let bytes = transfer.clone().take_bytes(PAGE_SIZE).await?;
                let taken = terminal.receive(&bytes).await;
                ensure(taken > 0 || !self.is_deserted(), EIO)?;
                transfer.advance(taken);
            }
            Ok(())
        })
    }

    fn poll(&self) -> Events {
        let mut events = Events::when(
            self.has_output(),
            self.terminal.discipline.borrow().has_input_room(),
        );
        events.set(Events::HANG_UP, self.is_deserted());
        events
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.terminal.changed)
    }

    fn ioctl<'a>(
        &'a self,
        caller: &'a dyn Caller,
        _: u32,
        request: u32,
        argument: u64,
    ) -> Boxed<'a, usize> {
        let number = UserPtr::<u32>::new(argument);
        done(async move {
            match request {
                TIOCGPTN => number.write(caller, self.number).await,
                TIOCGPTLCK => number.write(caller, self.locked.get().into()).await,
                TIOCSPTLCK => number
                    .read(caller)
                    .await
                    .map(|lock| self.locked.set(lock != 0)),
                _ => {
                    self.terminal
                        .control(caller, request, argument, Side::Master)
                        .await
                }
            }
        })
    }
}

impl Inode for Slave {
    fn metadata(&self) -> Metadata {
        self.file.metadata()
    }

    fn is_current(&self, _: Instant) -> bool {
        self.has_master.get()
    }

    fn set_attributes(&self, attributes: Attributes) -> Boxed<'_> {
        self.file.set_attributes(attributes)
    }
}

/// The file system at `/dev/pts`, which is also its one folder.
pub struct DevPts(pub &'static Terminals);

impl FileSystem for DevPts {
    fn identity(&self) -> (&'static str, u32) {
        ("devpts", linux::DEVPTS_SUPER_MAGIC)
    }

    fn root(self: Rc<Self>) -> Rc<dyn Inode> {
        self
    }
}

impl Inode for DevPts {
    fn metadata(&self) -> Metadata {
        Metadata::new(1, FileType::Directory, 0o755, Instant(0))
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Inode>> {
        let master = parse_number(name).and_then(|number| self.0.master(number));
        ready(
            master
                .map(|it| it.slave.clone() as Rc<dyn Inode>)
                .ok_or(ENOENT),
        )
    }

    fn entries(&self, position: u64) -> Boxed<'_, Vec<Entry>> {
        let masters = self.0.masters.borrow();
        let entry = |it: Rc<Master>| {
            (
                u64::from(it.number) + 2,
                format!("{}", it.number).into(),
                it.slave.metadata(),
            )
        };
        let children = masters.values().filter_map(Weak::upgrade).map(entry);
        ready(Ok(Entry::list(self.metadata(), position, children)))
    }
}
