//! The names that sockets are bound to.

use super::UnixSocket;
use crate::prelude::*;
use crate::vfs::{self, Caller, FileType, Name, NewInode};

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

impl UnixSocket {
    /// With no name, it is given one that is free.
    pub async fn take_name(self: &Rc<Self>, caller: &dyn Caller, mut address: Address) -> Result {
        if address.is_unnamed() {
            address = Address(format!("\0{:05x}", caller.fs().vfs.serial.next()).into());
        }
        let check_unbound = || ensure(self.address.borrow().is_unnamed(), EINVAL);
        check_unbound()?;
        if address.is_path() {
            let name = Name::find(caller, caller.fs().workdir(), &address.0).await?;
            let new = NewInode {
                file_type: FileType::Socket,
                permissions: 0o777,
                ..NewInode::default()
            };
            let made = name.create(new).await;
            let path = made.map_err(|error| if error == EEXIST { EADDRINUSE } else { error })?;
            check_unbound()?;
            path.vnode().attach(self);
            self.file.replace(Some(path));
        } else {
            let (mut names, key) = (
                self.family.names.borrow_mut(),
                (self.kind(), address.clone()),
            );
            ensure(!names.contains_key(&key), EADDRINUSE)?;
            names.insert(key, Rc::downgrade(self));
        }
        self.address.replace(address);
        Ok(())
    }

    /// A socket with `SO_PASSCRED` gets a name when it first reaches out, so that it can be answered.
    pub async fn name_if_passing_credentials(&self, caller: &dyn Caller) -> Result {
        if self.common.options.get().pass_credentials && self.address.borrow().is_unnamed() {
            let this = self.this.upgrade().expect("it is in use");
            this.take_name(caller, Address::default()).await?;
        }
        Ok(())
    }

    pub fn give_up_name(&self) {
        if let Some(path) = self.file.take() {
            path.vnode().attach(&Rc::new(()));
        }
        // An accepted socket has its listener's address, but not the name.
        let (mut names, key) = (
            self.family.names.borrow_mut(),
            (self.kind(), self.address.borrow().clone()),
        );
        if names
            .get(&key)
            .is_some_and(|bound| core::ptr::eq(bound.as_ptr(), self))
        {
            names.remove(&key);
        }
    }

    /// The socket of its own type that is bound to a `struct sockaddr_un`.
    pub async fn find(&self, caller: &dyn Caller, address: &[u8]) -> Result<Rc<Self>> {
        let address = Address::parse(address)?;
        ensure(!address.is_unnamed(), EINVAL)?;
        let found = if address.is_path() {
            let path = vfs::resolve(caller, caller.fs().workdir(), &address.0, true).await?;
            path.metadata()
                .check_access(&caller.credentials(), linux::W_OK)?;
            path.vnode().attached()
        } else {
            self.family
                .names
                .borrow()
                .get(&(self.kind(), address))
                .and_then(Weak::upgrade)
        };
        let found: Rc<Self> = found.ok_or(ECONNREFUSED)?;
        ensure(found.kind() == self.kind(), EPROTOTYPE).and(Ok(found))
    }
}
