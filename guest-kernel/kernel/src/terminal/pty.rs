//! Pseudo-terminals: `/dev/ptmx` and `/dev/pts`.

use linux_raw_sys::ioctl::{TIOCGPTLCK, TIOCGPTN, TIOCSPTLCK};

use super::control::Side;
use super::{Port, Terminal};
use crate::fs::{
    Entry, Events, Kind, Metadata, Node, Transfer, Volume, character_device, parse_number,
};
use crate::memory::UserPtr;
use crate::prelude::*;
use crate::process::Thread;
use crate::sched::WaitQueue;

/// Linux's default `kernel.pty.max`.
const MOST: u32 = 4096;
const MAJOR: u32 = 136;
pub const MULTIPLEXER: (u32, u32) = (5, 2);

static MASTERS: Global<RefCell<BTreeMap<u32, Weak<Master>>>> =
    Global::new(RefCell::new(BTreeMap::new()));

/// The side that stands in for a keyboard and a screen.
struct Master {
    number: u32,
    terminal: Rc<Terminal>,
    locked: Cell<bool>,
}

fn master(number: u32) -> Option<Rc<Master>> {
    MASTERS.borrow().get(&number)?.upgrade()
}

pub(super) fn is_locked(terminal: &Terminal) -> bool {
    let (major, minor) = terminal.metadata.device;
    major == MAJOR && master(minor).is_some_and(|master| master.locked.get())
}

/// Makes a pseudo-terminal, and returns its master.
pub fn open() -> Result<Rc<dyn Node>> {
    let mut masters = MASTERS.borrow_mut();
    let number = (0..MOST)
        .find(|number| !masters.contains_key(number))
        .ok_or(ENOSPC)?;
    let terminal = Terminal::new(character_device((MAJOR, number)), [0; 4]);
    let master = Rc::new(Master {
        number,
        terminal,
        locked: Cell::new(true),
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
        MASTERS.borrow_mut().remove(&self.number);
        self.terminal.hang_up();
    }
}

impl Node for Master {
    fn metadata(&self) -> Metadata {
        character_device(MULTIPLEXER)
    }

    fn is_seekable(&self) -> bool {
        false
    }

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

    fn ioctl<'a>(&'a self, thread: &'a Thread, request: u32, argument: u64) -> Boxed<'a, usize> {
        let number = UserPtr::<u32>::new(argument);
        done(async move {
            match request {
                TIOCGPTN => number.write(thread, self.number).await,
                TIOCGPTLCK => number.write(thread, self.locked.get().into()).await,
                TIOCSPTLCK => number
                    .read(thread)
                    .await
                    .map(|lock| self.locked.set(lock != 0)),
                _ => {
                    self.terminal
                        .control(thread, request, argument, Side::Master)
                        .await
                }
            }
        })
    }
}

/// `/dev/pts`.
pub struct Folder;

impl Node for Folder {
    fn metadata(&self) -> Metadata {
        Metadata::synthetic(Volume::Devices, MAJOR.into(), Kind::Folder, 0o755)
    }

    fn has_fixed_names(&self) -> bool {
        false
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Node>> {
        let master = parse_number(name).and_then(master).ok_or(ENOENT);
        ready(master.map(|master| Rc::new(Port(master.terminal.clone())) as Rc<dyn Node>))
    }

    fn entries(&self, position: u64) -> Boxed<'_, Vec<Entry>> {
        let masters = MASTERS.borrow();
        let entry = |&number: &u32| {
            (
                u64::from(number) + 2,
                format!("{number}").into(),
                character_device((MAJOR, number)),
            )
        };
        ready(Ok(Entry::list(self, position, masters.keys().map(entry))))
    }
}
