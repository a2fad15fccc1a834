//! Whom a thread acts as, and what it may do because of that.

use crate::prelude::*;

const ALL_CAPABILITIES: u64 = (2 << linux::CAP_LAST_CAP) - 1;

/// The user ids of a thread, or its group ids.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Ids<T> {
    pub real: T,
    pub effective: T,
    pub saved: T,
    /// The one that files are checked against.
    pub fs: T,
}

/// Sets of capabilities, as bits.
#[derive(Clone, Copy, Default)]
pub struct Capabilities {
    pub effective: u64,
    pub permitted: u64,
    pub inheritable: u64,
}

/// These never change once they are shared. A thread that changes its own makes new ones.
#[derive(Clone, Default)]
pub struct Credentials {
    pub uid: Ids<Uid>,
    pub gid: Ids<Gid>,
    /// The supplementary groups, in order.
    pub groups: Rc<[Gid]>,
    pub capabilities: Capabilities,
    pub no_new_privs: bool,
}

impl Credentials {
    pub fn root() -> Self {
        Self::default().after_exec()
    }

    pub fn has(&self, capability: u32) -> bool {
        self.capabilities.effective >> capability & 1 != 0
    }

    pub fn require(&self, capability: u32) -> Result {
        ensure(self.has(capability), EPERM)
    }

    pub fn is_in_group(&self, group: Gid) -> bool {
        group == self.gid.fs || self.groups.binary_search(&group).is_ok()
    }

    /// Root gets all capabilities back, unless it has set `no_new_privs`.
    pub fn after_exec(&self) -> Self {
        let mut new = self.clone();
        if !self.no_new_privs {
            new.capabilities.permitted = ALL_CAPABILITIES;
        }
        new.capabilities.effective = new.capabilities.permitted;
        new
    }

    /// The sets are the effective, the permitted and the inheritable one.
    pub fn set_capabilities(&mut self, sets: [u64; 3]) -> Result {
        let (old, [effective, permitted, inheritable]) =
            (self.capabilities, sets.map(|set| set & ALL_CAPABILITIES));
        let gained = permitted & !old.permitted
            | effective & !permitted
            | inheritable & !(old.inheritable | old.permitted);
        ensure(gained == 0, EPERM)?;
        self.capabilities = Capabilities {
            effective,
            permitted,
            inheritable,
        };
        Ok(())
    }
}
