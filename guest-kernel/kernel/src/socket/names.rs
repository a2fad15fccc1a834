//! The names that sockets are bound to.

use redline_ext3::NewNode;

use super::{Socket, Style};
use crate::fs::{self, Kind, Place};
use crate::prelude::*;
use crate::process::Thread;

const AF_UNIX: u16 = 1;
const LONGEST: usize = 108;

/// A path, or an abstract name with its leading zero, or nothing.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address(Vec<u8>);

impl Address {
    /// Reads a `struct sockaddr_un`.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let name = bytes
            .strip_prefix(AF_UNIX.as_bytes())
            .filter(|name| name.len() <= LONGEST)
            .ok_or(EINVAL)?;
        let end = name
            .iter()
            .position(|&byte| byte == 0)
            .filter(|&end| end > 0);
        Ok(Self(name[..end.unwrap_or(name.len())].to_vec()))
    }

    /// As a `struct sockaddr_un`.
    pub fn to_bytes(&self) -> Vec<u8> {
        [
            AF_UNIX.as_bytes(),
            &self.0,
            if self.is_path() { &[0] } else { &[] },
        ]
        .concat()
    }

    pub fn is_unnamed(&self) -> bool {
        self.0.is_empty()
    }

    fn is_path(&self) -> bool {
        self.0.first().is_some_and(|&first| first != 0)
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Name {
    /// Each style has abstract names of its own.
    Abstract(u8, Address),
    Inode(u64),
}

#[derive(Default)]
struct Bound {
    sockets: BTreeMap<Name, Weak<Socket>>,
    /// By the socket's inode. The place keeps a file's number from being used again.
    names: BTreeMap<u64, (Name, Option<Rc<Place>>)>,
}

static BOUND: Global<RefCell<Bound>> = Global::new(RefCell::new(Bound {
    sockets: BTreeMap::new(),
    names: BTreeMap::new(),
}));

impl Socket {
    /// With no name, it is given one that is free.
    pub async fn bind(self: &Rc<Self>, thread: &Thread, mut address: Address) -> Result {
        if address.is_unnamed() {
            address = Address(format!("\0{:05x}", self.inode).into());
        }
        let mut place = None;
        if address.is_path() && self.address().is_unnamed() {
            let (process, workdir) = (&thread.process, thread.process.workdir.borrow().clone());
            let (folder, name) = fs::resolve_parent(process, workdir, &address.0).await?;
            let mode = Kind::Socket.with_permissions(0o777 & !process.umask.get()) as u16;
            let made = folder
                .create(
                    name,
                    NewNode {
                        mode,
                        uid: 0,
                        gid: 0,
                        device: (0, 0),
                        target: &[],
                    },
                )
                .await;
            place = Some(made.map_err(|error| if error == EEXIST { EADDRINUSE } else { error })?);
        }
        ensure(self.address().is_unnamed(), EINVAL)?;
        let name = match &place {
            Some(place) => Name::Inode(place.node.metadata().inode),
            None => Name::Abstract(self.style as u8, address.clone()),
        };
        let mut bound = BOUND.borrow_mut();
        ensure(!bound.sockets.contains_key(&name), EADDRINUSE)?;
        bound.sockets.insert(name.clone(), Rc::downgrade(self));
        bound.names.insert(self.inode, (name, place));
        self.address.replace(address);
        Ok(())
    }
}

pub(super) fn forget(socket: &Socket) {
    let entry = BOUND.borrow_mut().names.remove(&socket.inode);
    if let Some((name, _)) = &entry {
        BOUND.borrow_mut().sockets.remove(name);
    }
}

pub(super) async fn find(thread: &Thread, address: &Address, style: Style) -> Result<Rc<Socket>> {
    ensure(!address.is_unnamed(), EINVAL)?;
    let mut name = Name::Abstract(style as u8, address.clone());
    if address.is_path() {
        let workdir = thread.process.workdir.borrow().clone();
        let place = fs::resolve(&thread.process, workdir, &address.0, true).await?;
        ensure(
            place.kind() == Kind::Socket && place.on_disk().is_ok(),
            ECONNREFUSED,
        )?;
        name = Name::Inode(place.node.metadata().inode);
    }
    let socket = BOUND
        .borrow()
        .sockets
        .get(&name)
        .and_then(Weak::upgrade)
        .ok_or(ECONNREFUSED)?;
    ensure(socket.style == style, EPROTOTYPE)?;
    Ok(socket)
}
